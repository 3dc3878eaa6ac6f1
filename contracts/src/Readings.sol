// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {BitMaps} from "@openzeppelin/contracts/utils/structs/BitMaps.sol";
import {GatewaySigned} from "./GatewaySigned.sol";
import {Registry} from "./Registry.sol";
import {Seat} from "./Seat.sol";
import {Cell, Cells, Metered, Quality, Signature} from "./Types.sol";

/// @title Delivery confirmations: checks them, and keeps track of those that came early or are still missing.
abstract contract Readings is GatewaySigned {
    using BitMaps for BitMaps.BitMap;

    struct Reading {
        Metered metered;
        Signature signature;
    }

    struct Confirmations {
        bool any;
        int32[512] cells;
    }

    bytes32 private constant READING_TYPE = keccak256("Reading(uint32 home,uint32 slot,int24 energyWh,uint8 quality)");

    /// @notice How long after a slot's end its zone waits for a silent gateway.
    uint32 public immutable deadlineSeconds;
    uint32 internal immutable _slotSeconds;
    int24 internal immutable _maxSlotWh;

    mapping(uint32 zone => mapping(uint32 slot => Confirmations)) private _confirmed;
    /// @dev The slots that were settled without the home's reading, and are not yet corrected.
    mapping(uint32 home => BitMaps.BitMap) private _missing;

    /// @dev Bit `i` of `seats` is set if seat `i` was confirmed by this call.
    event Confirmed(uint32 indexed zone, uint32 indexed slot, uint256[2] seats);

    error SlotNotOver(uint32 slot, uint256 endsAt);
    error UnknownSeat(uint32 zone, uint256 seat);
    error AlreadyConfirmed(uint32 home, uint32 slot);
    error AwaitingReading(uint32 home, uint32 slot, uint256 deadline);
    error NothingToCorrect(uint32 home, uint32 slot);

    constructor(Registry registry_, uint32 deadlineSeconds_) {
        deadlineSeconds = deadlineSeconds_;
        (_slotSeconds, _maxSlotWh) = (registry_.slotSeconds(), registry_.maxSlotWh());
    }

    function _confirm(uint32 zone, uint32 slot, Seat[] memory seats, Reading[] calldata readings) internal {
        Cell[] memory cells = _gather(zone, slot, seats, readings);
        Confirmations storage stored = _confirmed[zone][slot];
        stored.any = true;
        uint256[2] memory confirmed;
        for (uint256 i; i < readings.length; ++i) {
            uint256 index = readings[i].metered.seat();
            stored.cells[index] = int32(Cell.unwrap(cells[index]));
            confirmed[index >> 8] |= 1 << (index & 0xff);
        }
        emit Confirmed(zone, slot, confirmed);
    }

    /// @return cells One for each seat, and none of them empty.
    function _takeReadings(uint32 zone, uint32 slot, Seat[] memory seats, Reading[] calldata readings)
        internal
        returns (Cell[] memory cells)
    {
        cells = _gather(zone, slot, seats, readings);
        if (readings.length == cells.length) return cells;
        uint256 deadline = _endOf(slot) + deadlineSeconds;
        for (uint256 i; i < cells.length; ++i) {
            if (!cells[i].isEmpty()) continue;
            Seat seat = seats[i];
            if (block.timestamp < deadline && seat.gateway() != address(0)) {
                revert AwaitingReading(seat.home(), slot, deadline);
            }
            cells[i] = Cells.pack(0, uint256(Quality.Missing));
            _missing[seat.home()].set(slot);
        }
    }

    function _takeLateReading(Seat seat, uint32 slot, int256 energyWh, uint256 quality, Signature calldata signature)
        internal
        returns (int256 billedWh)
    {
        if (!_missing[seat.home()].get(slot)) revert NothingToCorrect(seat.home(), slot);
        _stopAwaiting(seat.home(), slot);
        return _verify(seat, slot, energyWh, quality, signature);
    }

    function _stopAwaiting(uint32 home, uint32 slot) internal {
        _missing[home].unset(slot);
    }

    function _endOf(uint32 slot) internal view returns (uint256) {
        return (uint256(slot) + 1) * _slotSeconds;
    }

    /// @return cells By seat: the readings that are recorded, and these.
    function _gather(uint32 zone, uint32 slot, Seat[] memory seats, Reading[] calldata readings)
        private
        view
        returns (Cell[] memory cells)
    {
        if (block.timestamp < _endOf(slot)) revert SlotNotOver(slot, _endOf(slot));
        cells = new Cell[](seats.length);
        Confirmations storage stored = _confirmed[zone][slot];
        if (stored.any) {
            for (uint256 i; i < cells.length; ++i) {
                cells[i] = Cell.wrap(stored.cells[i]);
            }
        }
        // Only the loop's index is counted up.
        unchecked {
            for (uint256 i; i < readings.length; ++i) {
                Reading calldata reading = readings[i];
                Metered metered = reading.metered;
                uint256 index = metered.seat();
                if (index >= seats.length) revert UnknownSeat(zone, index);
                Seat seat = seats[index];
                int256 billedWh = _verify(seat, slot, metered.energyWh(), metered.quality(), reading.signature);
                if (!cells[index].isEmpty()) revert AlreadyConfirmed(seat.home(), slot);
                cells[index] = Cells.pack(billedWh, metered.quality());
            }
        }
    }

    /// @return billedWh Zero for a reading that is held for review.
    function _verify(Seat seat, uint32 slot, int256 energyWh, uint256 quality, Signature calldata signature)
        private
        view
        returns (int256 billedWh)
    {
        _requireSigned(seat, keccak256(abi.encode(READING_TYPE, seat.home(), slot, energyWh, quality)), signature);
        if (quality > uint256(Quality.Held)) revert BadSignature(seat.home());
        if (quality != uint256(Quality.Held)) _requireInRange(seat, billedWh = energyWh, _maxSlotWh);
    }
}
