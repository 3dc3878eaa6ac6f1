// SPDX-License-Identifier: Apache-2.0
// solhint-disable one-contract-per-file
pragma solidity ^0.8.28;

import {Seat} from "./Seat.sol";
import {Position, Quality} from "./Types.sol";

/// @dev A reading as it is billed: energy (24 bits), and one more than its `Quality` (3). Zero is no reading.
type Cell is uint32;

/// @dev All that one seat's lines for a slot are worked out from: home (32 bits), static key (16), fee steps (4),
/// barred (1), `Cell` (27), `Position` (176). Zero is a vacant seat. Mirrors `peerwatt_market.revision.SeatEntry`.
type Entry is uint256;

/// @dev One home's part of an amendment: is a release (8 bits), seat (16), home (32), the energy that has been billed
/// (24), and the energy to bill (24). Mirrors `peerwatt_market.revision.ReadingChange`.
type Change is uint256;

using Cells for Cell global;
using Entries for Entry global;
using Changes for Change global;

library Cells {
    /// @dev The caller knows that the energy fits 24 bits.
    function pack(int256 billedWh_, Quality quality_) internal pure returns (Cell) {
        // A quality is at most 3.
        unchecked {
            return Cell.wrap((uint32(uint24(int24(billedWh_))) << 3) | (uint32(quality_) + 1));
        }
    }

    function isEmpty(Cell cell) internal pure returns (bool) {
        return Cell.unwrap(cell) == 0;
    }

    function billedWh(Cell cell) internal pure returns (int256) {
        return int24(uint24(Cell.unwrap(cell) >> 3));
    }

    /// @dev For a cell that is not empty.
    function quality(Cell cell) internal pure returns (Quality) {
        // An empty cell wraps to no quality, which reverts.
        unchecked {
            return Quality((Cell.unwrap(cell) & 7) - 1);
        }
    }
}

library Entries {
    uint256 private constant POSITION_MASK = (1 << 176) - 1;
    uint256 private constant CELL_MASK = (1 << 27) - 1;
    uint256 private constant BARRED = 1 << 203;

    function pack(Seat seat, Cell cell_, Position position_) internal pure returns (Entry) {
        uint256 who = (uint256(seat.home()) << 224) | (uint256(seat.share()) << 208);
        return Entry.wrap(who | (uint256(Cell.unwrap(cell_)) << 176) | (Position.unwrap(position_) & POSITION_MASK));
    }

    function withCell(Entry entry, Cell cell_) internal pure returns (Entry) {
        return Entry.wrap((Entry.unwrap(entry) & ~(CELL_MASK << 176)) | (uint256(Cell.unwrap(cell_)) << 176));
    }

    /// @dev For an entry that has none yet. `steps` is at most 5.
    function withFeeSteps(Entry entry, uint256 steps) internal pure returns (Entry) {
        return Entry.wrap(Entry.unwrap(entry) | (steps << 204));
    }

    function asBarred(Entry entry) internal pure returns (Entry) {
        return Entry.wrap(Entry.unwrap(entry) | BARRED);
    }

    function isVacant(Entry entry) internal pure returns (bool) {
        return Entry.unwrap(entry) == 0;
    }

    function home(Entry entry) internal pure returns (uint32) {
        return uint32(Entry.unwrap(entry) >> 224);
    }

    function share(Entry entry) internal pure returns (uint256) {
        return uint16(Entry.unwrap(entry) >> 208);
    }

    /// @return How many fifths of the service fee the home pays.
    function feeSteps(Entry entry) internal pure returns (uint256) {
        return (Entry.unwrap(entry) >> 204) & 0xf;
    }

    /// @return Whether the home could not pay, and so got no energy from its neighbours.
    function isBarred(Entry entry) internal pure returns (bool) {
        return Entry.unwrap(entry) & BARRED != 0;
    }

    function cell(Entry entry) internal pure returns (Cell) {
        return Cell.wrap(uint32((Entry.unwrap(entry) >> 176) & CELL_MASK));
    }

    function billedWh(Entry entry) internal pure returns (int256) {
        return int24(uint24(Entry.unwrap(entry) >> 179));
    }

    /// @return What the home has to share, or may take.
    function flowWh(Entry entry) internal pure returns (int256) {
        int256 energyWh = billedWh(entry);
        return isBarred(entry) && energyWh > 0 ? int256(0) : energyWh;
    }

    function position(Entry entry) internal pure returns (Position) {
        return Position.wrap(Entry.unwrap(entry) & POSITION_MASK);
    }
}

library Changes {
    function isRelease(Change change) internal pure returns (bool) {
        return uint8(Change.unwrap(change) >> 96) != 0;
    }

    function seat(Change change) internal pure returns (uint256) {
        return uint16(Change.unwrap(change) >> 80);
    }

    function home(Change change) internal pure returns (uint32) {
        return uint32(Change.unwrap(change) >> 48);
    }

    function billedWh(Change change) internal pure returns (int256) {
        return int24(uint24(Change.unwrap(change) >> 24));
    }

    function energyWh(Change change) internal pure returns (int256) {
        return int24(uint24(Change.unwrap(change)));
    }
}
