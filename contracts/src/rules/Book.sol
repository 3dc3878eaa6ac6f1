// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Hashes} from "@openzeppelin/contracts/utils/cryptography/Hashes.sol";
import {Order} from "../Types.sol";

/// @title One slot's orders, kept as a running hash and checked in linear time when they come back.
/// @dev Mirrors `peerwatt_market.book`.
library Book {
    error BadRanking(uint256 place);

    /// @return The hash of a book once it has also taken `order`.
    function extend(uint256 book, Order order) internal pure returns (uint256) {
        return uint248(uint256(Hashes.efficientKeccak256(bytes32(book), bytes32(Order.unwrap(order)))));
    }

    /// @notice Sorts a book: the bids and then the offers, best price first and lowest seat first among equals.
    /// @param ranking Indices into `orders`. Keys must rise strictly along it, so with one index for each order,
    /// none can be left out or repeated.
    function rank(Order[] calldata orders, uint256[] calldata ranking)
        internal
        pure
        returns (Order[] memory ranked, uint256 bidCount)
    {
        if (ranking.length != orders.length) revert BadRanking(ranking.length);
        ranked = new Order[](orders.length);
        int256 previous = type(int256).min;
        // A key fits 64 bits, and counts stay below the book's length.
        unchecked {
            for (uint256 i; i < ranking.length; ++i) {
                uint256 index = ranking[i];
                if (index >= orders.length) revert BadRanking(i);
                Order order = ranked[i] = orders[index];
                int256 key = (1 << 40) + order.limitPrice();
                if (order.energyWh() > 0) (key, bidCount) = (-order.limitPrice(), bidCount + 1);
                key = (key << 16) + int256(order.seat());
                if (key <= previous) revert BadRanking(i);
                previous = key;
            }
        }
    }
}
