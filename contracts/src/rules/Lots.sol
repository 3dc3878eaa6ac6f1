// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

/// @dev A bilateral auction's terms, which are also its id: home (32 bits), slot (32), end time (40), commodity (8),
/// sealed (8), quantity (24), limit price (32). Its owner buys if the quantity is positive.
type Lot is uint176;

using Lots for Lot global;

/// @dev Mirrors `peerwatt_market.mechanisms.lots`.
library Lots {
    /// @return Whether the owner of a lot of `quantity_` accepts `price`.
    function meets(int256 quantity_, int256 limit, int256 price) internal pure returns (bool) {
        return quantity_ > 0 ? price <= limit : price >= limit;
    }

    function home(Lot lot) internal pure returns (uint32) {
        return uint32(Lot.unwrap(lot) >> 144);
    }

    function slot(Lot lot) internal pure returns (uint32) {
        return uint32(Lot.unwrap(lot) >> 112);
    }

    function endsAt(Lot lot) internal pure returns (uint256) {
        return uint40(Lot.unwrap(lot) >> 72);
    }

    /// @return Whether each flag is 0 or 1, so that no two ids mean the same.
    function isWellFormed(Lot lot) internal pure returns (bool) {
        return (Lot.unwrap(lot) >> 56) & 0xfefe == 0 && quantity(lot) != 0;
    }

    function isAllowance(Lot lot) internal pure returns (bool) {
        return uint8(Lot.unwrap(lot) >> 64) != 0;
    }

    function isSealed(Lot lot) internal pure returns (bool) {
        return uint8(Lot.unwrap(lot) >> 56) != 0;
    }

    function quantity(Lot lot) internal pure returns (int256) {
        return int24(uint24(Lot.unwrap(lot) >> 32));
    }

    function limitPrice(Lot lot) internal pure returns (int256) {
        return int32(uint32(Lot.unwrap(lot)));
    }
}
