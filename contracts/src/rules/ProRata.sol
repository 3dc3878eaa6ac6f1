// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

/// @title Shares an amount by weight, in whole units that add up exactly.
/// @notice Each share rounds down and hands its remainder to the next. The first one starts with a remainder
/// that moves with the slot, so the odd units do not keep going to the same homes.
/// @dev Mirrors `peerwatt_market.prorata`.
library ProRata {
    struct Split {
        uint256 amount;
        uint256 totalWeight;
        uint256 remainder;
    }

    /// @dev 2^32 over the golden ratio: its multiples spread evenly.
    uint256 private constant STRIDE = 2654435769;

    function begin(uint256 amount, uint256 totalWeight, uint32 slot) internal pure returns (Split memory) {
        return Split(amount, totalWeight, (uint256(uint32(slot * STRIDE)) * totalWeight) >> 32);
    }

    /// @dev Call once for each positive weight that went into `totalWeight`.
    function take(Split memory split, uint256 weight) internal pure returns (uint256) {
        // Amounts and weights are sums of at most 512 energies of 25 bits.
        unchecked {
            uint256 scaled = split.remainder + weight * split.amount;
            split.remainder = scaled % split.totalWeight;
            return scaled / split.totalWeight;
        }
    }
}
