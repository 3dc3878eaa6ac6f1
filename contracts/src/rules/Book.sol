// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Hashes} from "@openzeppelin/contracts/utils/cryptography/Hashes.sol";
import {Order} from "../Types.sol";

/// @title One slot's orders, kept as a running hash and checked in linear time when they come back.
/// @dev Mirrors `peerwatt_market.book`.
library Book {
    /// @dev 2^64 over the golden ratio. It is odd, so multiplying by it can be undone.
    uint256 private constant MIX = 0x9E3779B97F4A7C15;
    /// @dev More than the range of prices, so that adding it puts every offer after every bid.
    int256 private constant OFFERS_OFFSET = 1 << 40;
    uint256 private constant TIER_BITS = 8;
    uint256 private constant LOTTERY_BITS = 64;

    error BadRanking(uint256 place);

    /// @notice Returns the hash of a book once it has also taken `order`, cut to 248 bits.
    function extend(uint256 book, Order order) internal pure returns (uint256) {
        return uint248(uint256(Hashes.efficientKeccak256(bytes32(book), bytes32(Order.unwrap(order)))));
    }

    /// @notice Draws 64 bits that break ties, differently in every slot.
    /// @dev Each step can be undone, so no two numbers draw the same.
    function lottery(uint256 slot, uint256 number) internal pure returns (uint256) {
        // The products are meant to wrap.
        unchecked {
            uint256 seed = (slot << 32) | number;
            uint256 mixed = uint64(seed * MIX);
            // A product's high bits are the well mixed ones, so they are folded into the low half.
            uint256 folded = mixed ^ (mixed >> 32);
            return uint64(folded * MIX);
        }
    }

    /// @notice Sorts a book, bids before offers: best price first, then the highest tier, then by the lottery.
    /// @param ranking Indices into `orders`, and whatever follows them. Keys must rise strictly along it, so with
    /// one index for each order, none can be left out or repeated.
    /// @return ranked The orders, sorted.
    /// @return bidCount How many of them are bids, and so the place of the best offer.
    function rank(Order[] memory orders, uint256[] calldata ranking, uint256 slot)
        internal
        pure
        returns (Order[] memory ranked, uint256 bidCount)
    {
        uint256 count = orders.length;
        if (ranking.length < count) revert BadRanking(ranking.length);
        ranked = new Order[](count);
        int256 previousKey = type(int256).min;
        // A key fits 128 bits, and counts stay below the book's length.
        unchecked {
            for (uint256 i; i < count; ++i) {
                uint256 index = ranking[i];
                if (index >= count) revert BadRanking(i);
                Order order = orders[index];
                ranked[i] = order;
                int256 byPrice = OFFERS_OFFSET + order.limitPrice();
                if (order.energyWh() > 0) {
                    byPrice = -order.limitPrice();
                    ++bidCount;
                }
                // Each part of the key lies below the one before, so it only breaks that one's ties.
                int256 thenByTier = (byPrice << TIER_BITS) - int256(order.tier());
                int256 key = (thenByTier << LOTTERY_BITS) + int256(lottery(slot, order.seat()));
                if (key <= previousKey) revert BadRanking(i);
                previousKey = key;
            }
        }
    }
}
