// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {Tariff} from "../Types.sol";

/// @title The supply-demand-ratio price of Yang et al. 2021.
/// @dev Mirrors `peerwatt_market.mechanisms.ratio`.
library RatioPrice {
    uint256 private constant ONE = 1e18;
    /// @dev Prices are iterated this much finer than they are paid.
    uint256 private constant FINE = 1e6;
    uint256 private constant MAX_ROUNDS = 64;

    /// @notice Eq. 8 and 10, iterated until selling and buying price meet, and rounded down. Eq. 8 needs a positive
    /// export price; without one, the price falls from retail to export with the ratio to the m.
    /// @param tariff One that allows trade.
    /// @param quarters Four times their exponent m.
    function price(Tariff memory tariff, uint256 supplyWh, uint256 demandWh, uint256 quarters)
        internal
        pure
        returns (int256)
    {
        if (supplyWh >= demandWh) return tariff.export;
        // No product passes 2^170, the ratio and its power stay below one, and buying never falls below selling.
        unchecked {
            uint256 ratio = supplyWh * ONE / demandWh;
            (uint256 root, uint256 power) = (Math.sqrt(Math.sqrt(ratio * ONE) * ONE), ONE);
            for (uint256 i; i < quarters; ++i) {
                power = power * root / ONE;
            }
            if (tariff.export <= 0) {
                return tariff.export + (int256(tariff.retail) - tariff.export) * int256(ONE - power) / int256(ONE);
            }
            (uint256 selling, uint256 buying) = (uint32(tariff.export) * FINE, uint32(tariff.retail) * FINE);
            for (uint256 i; i < MAX_ROUNDS && buying - selling > 1; ++i) {
                selling = buying * selling * ONE / ((buying - selling) * power + selling * ONE);
                buying = (selling * ratio + buying * (ONE - ratio)) / ONE;
            }
            return int256(selling / FINE);
        }
    }
}
