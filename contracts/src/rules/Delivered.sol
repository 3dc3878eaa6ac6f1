// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Entry} from "../Entry.sol";
import {Lists} from "../Lists.sol";
import {Position, Tariff} from "../Types.sol";
import {ProRata} from "./ProRata.sol";

/// @title The `delivered` adjustment: meters decide how much is shared, and orders only the price of what was
/// delivered.
/// @dev Mirrors `peerwatt_market.delivered`. Sums are of at most 512 values of 80 bits, so nothing can overflow.
library Delivered {
    using Lists for Entry[];
    using Lists for int256[];

    /// @return The part of each home's flow that its position covers. The larger side is cut pro rata to equal the
    /// other.
    function promised(Entry[] calldata entries, int256[] memory flowsWh, uint32 slot)
        internal
        pure
        returns (int256[] memory)
    {
        int256[] memory coveredWh = new int256[](entries.length);
        for (uint256 i; i < entries.length; ++i) {
            coveredWh[i] = overlap(entries.get(i).position().energyWh(), flowsWh.get(i));
        }
        return ProRata.matchUp(coveredWh, slot);
    }

    /// @return The smaller of two amounts of the same sign, and zero if their signs differ.
    function overlap(int256 first, int256 second) internal pure returns (int256) {
        (int256 low, int256 high) = first < second ? (first, second) : (second, first);
        if (low > 0) return low;
        return high < 0 ? high : int256(0);
    }

    /// @return premiums What each home pays for its promised part, above the export price. A seller's is negative.
    /// @dev Where homes hold different prices, the two sides' premiums can differ, and the larger is cut pro rata.
    /// Sellers so share a gap, and buyers a surplus. No price leaves the tariff's two, and nothing is left for a third
    /// party, who could otherwise widen a surplus with orders that cost it nothing.
    function premiumsOf(Entry[] calldata entries, int256[] memory promisedWh, Tariff memory tariff, uint32 slot)
        internal
        pure
        returns (int256[] memory premiums)
    {
        premiums = new int256[](entries.length);
        int256 imbalance;
        unchecked {
            for (uint256 i; i < entries.length; ++i) {
                if (promisedWh.get(i) == 0) continue;
                int256 premium = _premium(entries.get(i).position(), promisedWh.get(i), tariff);
                premiums[i] = premium;
                imbalance += premium;
            }
        }
        if (imbalance != 0) premiums = ProRata.matchUp(premiums, slot);
    }

    /// @return What `energyWh` of a position costs above the export price, rounded towards zero.
    function _premium(Position position, int256 energyWh, Tariff memory tariff) private pure returns (int256) {
        unchecked {
            int256 wholeWh = position.energyWh();
            int256 whole = position.payment() - wholeWh * tariff.export;
            int256 atRetail = wholeWh * (int256(tariff.retail) - tariff.export);
            return overlap(whole, atRetail) * energyWh / wholeWh;
        }
    }
}
