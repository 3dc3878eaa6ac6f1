// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

/// @title Shares an amount by weight, in whole units that add up exactly.
/// @notice Each share rounds down and hands its remainder to the next. The first one starts with a remainder
/// that moves with the slot, so the odd units do not keep going to the same homes.
/// @dev Mirrors `peerwatt_market.prorata`. Amounts and weights stay below 2^100, so nothing here can overflow.
library ProRata {
    struct Split {
        uint256 amount;
        uint256 totalWeight;
        uint256 remainder;
    }

    /// @dev 2^32 over the golden ratio: its multiples spread evenly.
    uint256 private constant STRIDE = 2654435769;

    function begin(uint256 amount, uint256 totalWeight, uint32 slot) internal pure returns (Split memory) {
        if (amount == 0) return Split(0, 1, 0);
        return Split(amount, totalWeight, (uint256(uint32(slot * STRIDE)) * totalWeight) >> 32);
    }

    /// @dev Call once for each weight that went into `totalWeight`.
    function take(Split memory split, uint256 weight) internal pure returns (uint256) {
        unchecked {
            (uint256 scaled, uint256 total) = (split.remainder + weight * split.amount, split.totalWeight);
            split.remainder = scaled % total;
            return scaled / total;
        }
    }

    /// @return positive The sum of the positive amounts.
    /// @return negative That of the negative ones, without its sign.
    function totals(int256[] memory amounts) internal pure returns (uint256 positive, uint256 negative) {
        unchecked {
            for (uint256 i; i < amounts.length; ++i) {
                int256 amount = amounts[i];
                if (amount > 0) positive += uint256(amount);
                else negative += uint256(-amount);
            }
        }
    }

    /// @return The part of each amount that those of the opposite sign cancel. It adds up to zero.
    function matchUp(int256[] memory amounts, uint32 slot) internal pure returns (int256[] memory) {
        (uint256 positive, uint256 negative) = totals(amounts);
        uint256 matched = positive < negative ? positive : negative;
        if (matched == 0) return new int256[](amounts.length);
        return _apply(amounts, begin(matched, positive, slot), begin(matched, negative, slot));
    }

    /// @return `total` split over the amounts that have its sign.
    function shareOut(int256[] memory amounts, int256 total, uint32 slot) internal pure returns (int256[] memory) {
        (uint256 positive, uint256 negative) = totals(amounts);
        (uint256 up, uint256 down) = total > 0 ? (uint256(total), uint256(0)) : (0, uint256(-total));
        return _apply(amounts, begin(up, positive, slot), begin(down, negative, slot));
    }

    function _apply(int256[] memory amounts, Split memory up, Split memory down)
        private
        pure
        returns (int256[] memory shares)
    {
        shares = new int256[](amounts.length);
        unchecked {
            for (uint256 i; i < amounts.length; ++i) {
                int256 amount = amounts[i];
                shares[i] = amount > 0 ? int256(take(up, uint256(amount))) : -int256(take(down, uint256(-amount)));
            }
        }
    }
}
