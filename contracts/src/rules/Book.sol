// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Hashes} from "@openzeppelin/contracts/utils/cryptography/Hashes.sol";
import {Order} from "../Types.sol";

/// @title One slot's orders, kept as a running hash and checked in linear time when they come back.
/// @dev Mirrors `peerwatt_market.book`.
library Book {
    uint256 private constant MIX = 0x9E3779B97F4A7C15;

    error BadRanking(uint256 place);

    /// @return The hash of a book once it has also taken `order`.
    function extend(uint256 book, Order order) internal pure returns (uint256) {
        return uint248(uint256(Hashes.efficientKeccak256(bytes32(book), bytes32(Order.unwrap(order)))));
    }

    /// @notice Orders equals differently in every slot. Each step can be undone, so no two numbers draw the same.
    function lottery(uint256 slot, uint256 number) internal pure returns (uint256) {
        // Meant to wrap.
        unchecked {
            uint256 mixed = uint64(((slot << 32) | number) * MIX);
            return uint64((mixed ^ (mixed >> 32)) * MIX);
        }
    }

    /// @notice Sorts a book, bids before offers: best price first, then the highest tier, then by the lottery.
    /// @param ranking Indices into `orders`, and whatever follows them. Keys must rise strictly along it, so with
    /// one index for each order, none can be left out or repeated.
    function rank(Order[] memory orders, uint256[] calldata ranking, uint256 slot)
        internal
        pure
        returns (Order[] memory ranked, uint256 bidCount)
    {
        uint256 count = orders.length;
        if (ranking.length < count) revert BadRanking(ranking.length);
        ranked = new Order[](count);
        int256 previous = type(int256).min;
        // A key fits 128 bits, and counts stay below the book's length.
        unchecked {
            for (uint256 i; i < count; ++i) {
                uint256 index = ranking[i];
                if (index >= count) revert BadRanking(i);
                Order order = ranked[i] = orders[index];
                int256 key = (1 << 40) + order.limitPrice();
                if (order.energyWh() > 0) (key, bidCount) = (-order.limitPrice(), bidCount + 1);
                key = (((key << 8) - int256(order.tier())) << 64) + int256(lottery(slot, order.seat()));
                if (key <= previous) revert BadRanking(i);
                previous = key;
            }
        }
    }
}
