// SPDX-License-Identifier: Apache-2.0
// solhint-disable one-contract-per-file
pragma solidity ^0.8.28;

import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";

// Units, everywhere: energy in Wh, positive for import. Prices in millionths of the currency per kWh.
// Money in billionths, positive when the home pays, so that price times energy is exact.
//
// What exists once for each home and slot is packed into one word, with its fields listed from the high end.
// As structs, decoding and copying them would cost more gas than the signatures and the storage together.

/// @dev What the retailer charges for import and pays for export in one slot.
struct Tariff {
    int32 retail;
    int32 export;
}

/// @dev An ECDSA signature in the compact form of EIP-2098.
struct Signature {
    bytes32 r;
    bytes32 vs;
}

enum Quality {
    Measured,
    Estimated,
    Held,
    Missing
}

/// @dev One home's order for one slot, a bid if its energy is positive: tier (8 bits), elasticity (16), seat (16),
/// energy (24), limit price (32).
type Order is uint256;

/// @dev What a mechanism gave one home in one slot: energy from other zones (24 bits), escrow that settling
/// frees (64), and the payment (64) and energy (24) within its zone.
type Position is uint256;

/// @dev What a gateway metered in one slot: seat (16 bits), energy (24), `Quality` (8).
type Metered is uint256;

/// @dev A verified reading as it is billed: energy (29 bits when stored), and one plus its `Quality` (3), so that
/// zero is no reading.
type Cell is int256;

using Prices for Tariff global;
using Orders for Order global;
using Positions for Position global;
using Meters for Metered global;
using Cells for Cell global;

library Prices {
    /// @notice Neighbours gain from each other only while the retailer sells dearer than it buys.
    function allowsTrade(Tariff memory tariff) internal pure returns (bool) {
        return tariff.export < tariff.retail;
    }

    /// @return Rounded down.
    function midpoint(Tariff memory tariff) internal pure returns (int256) {
        return (int256(tariff.retail) + tariff.export) >> 1;
    }

    function gridCost(Tariff memory tariff, int256 energyWh) internal pure returns (int256) {
        // 26 bits times 32.
        unchecked {
            return energyWh * (energyWh > 0 ? tariff.retail : tariff.export);
        }
    }
}

library Orders {
    function tier(Order order) internal pure returns (uint256) {
        return uint8(Order.unwrap(order) >> 88);
    }

    function elasticity(Order order) internal pure returns (uint256) {
        return uint16(Order.unwrap(order) >> 72);
    }

    function seat(Order order) internal pure returns (uint256) {
        return uint16(Order.unwrap(order) >> 56);
    }

    function energyWh(Order order) internal pure returns (int256) {
        return int24(uint24(Order.unwrap(order) >> 32));
    }

    function limitPrice(Order order) internal pure returns (int256) {
        return int32(uint32(Order.unwrap(order)));
    }

    function accepts(Order order, int256 price) internal pure returns (bool) {
        return energyWh(order) > 0 ? price <= limitPrice(order) : price >= limitPrice(order);
    }

    /// @return Whether two orders have the same price and tier.
    function ties(Order order, Order other) internal pure returns (bool) {
        return (Order.unwrap(order) ^ Order.unwrap(other)) & 0xff00000000000000ffffffff == 0;
    }

    /// @dev The caller knows that each value fits its field.
    function revised(Order order, int256 energyWh_, int256 price) internal pure returns (Order) {
        uint256 head = (Order.unwrap(order) >> 56) << 56;
        return Order.wrap(head | (uint256(uint24(int24(energyWh_))) << 32) | uint32(int32(price)));
    }

    /// @return The most that an order can cost: a bid at a positive price, or an offer at a negative one.
    function escrow(Order order) internal pure returns (uint256) {
        // 24 bits times 32.
        unchecked {
            int256 cost = energyWh(order) * limitPrice(order);
            return cost > 0 ? uint256(cost) : 0;
        }
    }
}

library Positions {
    /// @dev The caller knows that each value fits its field.
    function fill(int256 energyWh_, int256 payment_) internal pure returns (Position) {
        return Position.wrap((uint256(uint64(int64(payment_))) << 24) | uint24(int24(energyWh_)));
    }

    /// @dev For a position that has none yet.
    function withEscrow(Position position, uint256 escrow_) internal pure returns (Position) {
        return Position.wrap(Position.unwrap(position) | (escrow_ << 88));
    }

    /// @dev For a position that has none yet.
    function withBetween(Position position, int256 energyWh_) internal pure returns (Position) {
        return Position.wrap(Position.unwrap(position) | (uint256(uint24(int24(energyWh_))) << 152));
    }

    function plus(Position position, int256 energyWh_, int256 payment_, uint256 escrow_)
        internal
        pure
        returns (Position)
    {
        Position sum = fill(energyWh(position) + energyWh_, SafeCast.toInt64(payment(position) + payment_));
        return withEscrow(sum, SafeCast.toUint64(escrow(position) + escrow_));
    }

    function betweenWh(Position position) internal pure returns (int256) {
        return int24(uint24(Position.unwrap(position) >> 152));
    }

    function energyWh(Position position) internal pure returns (int256) {
        return int24(uint24(Position.unwrap(position)));
    }

    function payment(Position position) internal pure returns (int256) {
        return int64(uint64(Position.unwrap(position) >> 24));
    }

    function escrow(Position position) internal pure returns (uint256) {
        return uint64(Position.unwrap(position) >> 88);
    }
}

library Meters {
    function seat(Metered metered) internal pure returns (uint256) {
        return uint16(Metered.unwrap(metered) >> 32);
    }

    function energyWh(Metered metered) internal pure returns (int256) {
        return int24(uint24(Metered.unwrap(metered) >> 8));
    }

    function quality(Metered metered) internal pure returns (uint256) {
        return uint8(Metered.unwrap(metered));
    }
}

library Cells {
    uint256 private constant QUALITY_BITS = 3;
    int256 private constant QUALITY_MASK = 7;

    /// @dev The caller knows that each value fits its field.
    function pack(int256 billedWh_, uint256 quality_) internal pure returns (Cell) {
        unchecked {
            return Cell.wrap((billedWh_ << QUALITY_BITS) | int256(quality_ + 1));
        }
    }

    function isEmpty(Cell cell) internal pure returns (bool) {
        return Cell.unwrap(cell) == 0;
    }

    function billedWh(Cell cell) internal pure returns (int256) {
        return Cell.unwrap(cell) >> QUALITY_BITS;
    }

    /// @dev For a cell that is not empty, so that nothing wraps.
    function quality(Cell cell) internal pure returns (uint256) {
        unchecked {
            return uint256(Cell.unwrap(cell) & QUALITY_MASK) - 1;
        }
    }
}
