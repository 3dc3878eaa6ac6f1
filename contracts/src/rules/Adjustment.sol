// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {Entry} from "../Entry.sol";
import {Tariff} from "../Types.sol";
import {ProRata} from "./ProRata.sol";
import {RatioPrice} from "./RatioPrice.sol";

/// @title The pool in which opposite imbalances cancel. Under `delivered`, a home's whole meter goes in as one.
/// @dev Mirrors `peerwatt_market.adjustment`.
library Adjustment {
    using ProRata for ProRata.Split;

    enum Sharing {
        None,
        ProRata,
        StaticKeys
    }

    enum Pricing {
        Midpoint,
        Ratio,
        Fixed
    }

    /// @dev `value` is the exponent in quarters for `Ratio`, and the community's price for `Fixed`.
    struct Terms {
        Sharing sharing;
        Pricing pricing;
        int32 value;
    }

    /// @return pooled The part of each imbalance that opposite imbalances cancel. It adds up to zero.
    /// @return price What that part is paid.
    function pool(
        Terms memory terms,
        int256[] memory imbalances,
        Entry[] calldata entries,
        Tariff memory tariff,
        uint32 slot
    ) internal pure returns (int256[] memory pooled, int256 price) {
        if (terms.sharing == Sharing.None || !tariff.allowsTrade()) {
            return (new int256[](imbalances.length), 0);
        }
        pooled =
            terms.sharing == Sharing.ProRata ? ProRata.matchUp(imbalances, slot) : _byKeys(imbalances, entries, slot);
        if (terms.pricing == Pricing.Midpoint) return (pooled, tariff.midpoint());
        if (terms.pricing == Pricing.Fixed) {
            // Outside the retailer's prices, one side would lose by sharing.
            return (pooled, SignedMath.min(SignedMath.max(terms.value, tariff.export), tariff.retail));
        }
        (uint256 shortfall, uint256 surplus) = ProRata.totals(imbalances);
        price = RatioPrice.price(tariff, surplus, shortfall, uint32(terms.value));
    }

    /// @dev Each home has a fixed share of the surplus. What it cannot use goes to the retailer.
    function _byKeys(int256[] memory imbalances, Entry[] calldata entries, uint32 slot)
        private
        pure
        returns (int256[] memory pooled)
    {
        int256[] memory taken = new int256[](entries.length);
        (, uint256 surplus) = ProRata.totals(imbalances);
        uint256 shares;
        int256 used;
        // Sums of at most 512 values of 25 bits.
        unchecked {
            for (uint256 i; i < entries.length; ++i) {
                shares += entries[i].share();
            }
            ProRata.Split memory split = ProRata.begin(shares == 0 ? 0 : surplus, shares, slot);
            for (uint256 i; i < entries.length; ++i) {
                int256 entitled = int256(split.take(entries[i].share()));
                taken[i] = SignedMath.min(SignedMath.max(imbalances[i], 0), entitled);
                used += taken[i];
            }
            pooled = ProRata.shareOut(imbalances, -used, slot);
            for (uint256 i; i < entries.length; ++i) {
                pooled[i] += taken[i];
            }
        }
    }
}
