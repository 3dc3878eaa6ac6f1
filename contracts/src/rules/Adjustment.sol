// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Tariff} from "../Types.sol";
import {ProRata} from "./ProRata.sol";

/// @title What a home pays for the difference between its meter and its position.
/// @dev Mirrors `peerwatt_market.adjustment`.
library Adjustment {
    using ProRata for ProRata.Split;

    enum Rule {
        Retailer,
        Pooled
    }

    /// @notice Neighbours gain from each other only while the retailer sells dearer than it buys.
    function allowsTrade(Tariff memory tariff) internal pure returns (bool) {
        return tariff.export < tariff.retail;
    }

    /// @return pooled The part of each imbalance that opposite imbalances cancel. It adds up to zero.
    function pool(Rule rule, int256[] memory imbalances, Tariff memory tariff, uint32 slot)
        internal
        pure
        returns (int256[] memory pooled)
    {
        pooled = new int256[](imbalances.length);
        if (rule == Rule.Retailer || !allowsTrade(tariff)) return pooled;
        // Sums of at most 512 energies of 25 bits.
        unchecked {
            uint256 shortfall;
            uint256 surplus;
            for (uint256 i; i < imbalances.length; ++i) {
                int256 imbalance = imbalances[i];
                if (imbalance > 0) shortfall += uint256(imbalance);
                else surplus += uint256(-imbalance);
            }
            uint256 matched = shortfall < surplus ? shortfall : surplus;
            if (matched == 0) return pooled;
            ProRata.Split memory buyers = ProRata.begin(matched, shortfall, slot);
            ProRata.Split memory sellers = ProRata.begin(matched, surplus, slot);
            for (uint256 i; i < imbalances.length; ++i) {
                int256 imbalance = imbalances[i];
                if (imbalance > 0) pooled[i] = int256(buyers.take(uint256(imbalance)));
                else if (imbalance < 0) pooled[i] = -int256(sellers.take(uint256(-imbalance)));
            }
        }
    }

    /// @return The pooled part at the midpoint of the tariff, rounded down, and the rest at the retailer's price.
    function cost(int256 imbalanceWh, int256 pooledWh, Tariff memory tariff) internal pure returns (int256) {
        // 25 bits times 32.
        unchecked {
            int256 gridWh = imbalanceWh - pooledWh;
            int256 poolPrice = (int256(tariff.retail) + tariff.export) >> 1;
            return pooledWh * poolPrice + gridWh * (gridWh > 0 ? tariff.retail : tariff.export);
        }
    }
}
