// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Lists} from "../Lists.sol";

/// @title Shares an amount by weight, in whole units that add up exactly.
/// @notice Each share rounds down and hands its remainder to the next. The first one starts with a remainder
/// that moves with the slot, so the odd units do not keep going to the same homes.
/// @dev Mirrors `peerwatt_market.prorata`. Amounts and weights stay below 2^100, so nothing here can overflow.
library ProRata {
    using Lists for int256[];

    /// @dev A split under way. `remainder` is in units of one over `totalWeight`.
    struct Split {
        uint256 amount;
        uint256 totalWeight;
        uint256 remainder;
    }

    uint256 private constant FRACTION_BITS = 32;
    /// @dev 2^32 over the golden ratio: its multiples spread evenly.
    uint256 private constant STRIDE = 2654435769;

    /// @notice Starts to split `amount` over weights that add up to `totalWeight`.
    function begin(uint256 amount, uint256 totalWeight, uint32 slot) internal pure returns (Split memory) {
        // The weights may all be zero too, and `take` divides by their total.
        if (amount == 0) return Split({amount: 0, totalWeight: 1, remainder: 0});
        // The low bits of the product are a fraction from zero to one that moves with the slot.
        uint256 fraction = uint32(slot * STRIDE);
        return Split({amount: amount, totalWeight: totalWeight, remainder: (fraction * totalWeight) >> FRACTION_BITS});
    }

    /// @notice Returns the next share of a split.
    /// @dev Call once for each weight that went into `totalWeight`.
    function take(Split memory split, uint256 weight) internal pure returns (uint256) {
        unchecked {
            uint256 scaled = split.remainder + weight * split.amount;
            uint256 totalWeight = split.totalWeight;
            split.remainder = scaled % totalWeight;
            return scaled / totalWeight;
        }
    }

    /// @notice Sums the amounts of each sign.
    /// @return positive The sum of the positive amounts.
    /// @return negative That of the negative ones, without its sign.
    function totals(int256[] memory amounts) internal pure returns (uint256 positive, uint256 negative) {
        unchecked {
            for (uint256 i; i < amounts.length; ++i) {
                int256 amount = amounts.get(i);
                if (amount > 0) positive += uint256(amount);
                else negative += uint256(-amount);
            }
        }
    }

    /// @notice Returns the part of each amount that those of the opposite sign cancel. The parts add up to zero.
    function matchUp(int256[] memory amounts, uint32 slot) internal pure returns (int256[] memory) {
        (uint256 positive, uint256 negative) = totals(amounts);
        if (positive == 0 || negative == 0) return new int256[](amounts.length);
        // The smaller side is cancelled whole, so only the larger one has to be split.
        if (positive > negative) return _splitSide(amounts, 1, begin(negative, positive, slot), true);
        return _splitSide(amounts, -1, begin(positive, negative, slot), true);
    }

    /// @notice Splits `total` over the amounts that have its sign. The others get nothing.
    function shareOut(int256[] memory amounts, int256 total, uint32 slot) internal pure returns (int256[] memory) {
        (uint256 positive, uint256 negative) = totals(amounts);
        if (total > 0) return _splitSide(amounts, 1, begin(uint256(total), positive, slot), false);
        return _splitSide(amounts, -1, begin(uint256(-total), negative, slot), false);
    }

    /// @dev Gives each amount of one sign its share of `split`. The others stay whole, or else get nothing.
    /// It is `take` in a loop, spelt out because settling a slot spends much of its gas here.
    function _splitSide(int256[] memory amounts, int256 sign, Split memory split, bool othersWhole)
        private
        pure
        returns (int256[] memory shares)
    {
        shares = new int256[](amounts.length);
        (uint256 total, uint256 totalWeight, uint256 remainder) = (split.amount, split.totalWeight, split.remainder);
        unchecked {
            for (uint256 i; i < amounts.length; ++i) {
                int256 amount = amounts.get(i);
                if (amount * sign > 0) {
                    uint256 scaled = remainder + uint256(amount * sign) * total;
                    remainder = scaled % totalWeight;
                    shares[i] = int256(scaled / totalWeight) * sign;
                } else if (othersWhole && amount != 0) {
                    shares[i] = amount;
                }
            }
        }
    }
}
