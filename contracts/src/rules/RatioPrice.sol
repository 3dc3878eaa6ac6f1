// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {Tariff} from "../Types.sol";

/// @title The supply-demand-ratio price of Yang et al. 2021.
/// @dev Mirrors `peerwatt_market.mechanisms.ratio`.
library RatioPrice {
    /// @dev Ratios are fixed-point numbers with 18 decimal places.
    uint256 private constant ONE = 1e18;
    /// @dev Prices are iterated this much finer than they are paid.
    uint256 private constant FINE = 1e6;
    uint256 private constant MAX_ROUNDS = 64;

    /// @notice Returns a price that falls from retail, with no supply, to export, once supply meets demand.
    /// @dev Their eq. 8 needs a positive export price; without one, the price falls with the ratio to the m.
    /// @param tariff One that allows trade.
    /// @param quarters Four times their exponent m.
    function price(Tariff memory tariff, uint256 supplyWh, uint256 demandWh, uint256 quarters)
        internal
        pure
        returns (int256)
    {
        if (supplyWh >= demandWh) return tariff.export;
        // The ratio and its power stay below one, and prices fit 32 bits.
        unchecked {
            uint256 ratio = supplyWh * ONE / demandWh;
            uint256 power = _toThePower(ratio, quarters);
            if (tariff.export > 0) return _meetingPrice(tariff, ratio, power);
            int256 spread = int256(tariff.retail) - tariff.export;
            return tariff.export + spread * int256(ONE - power) / int256(ONE);
        }
    }

    /// @dev Raises a ratio below one to the power `quarters / 4`, by multiplying its fourth root.
    function _toThePower(uint256 ratio, uint256 quarters) private pure returns (uint256 power) {
        // No product passes ONE squared.
        unchecked {
            uint256 squareRoot = Math.sqrt(ratio * ONE);
            uint256 fourthRoot = Math.sqrt(squareRoot * ONE);
            power = ONE;
            for (uint256 i; i < quarters; ++i) {
                power = power * fourthRoot / ONE;
            }
        }
    }

    /// @dev Iterates the selling price (eq. 8) and the buying price (eq. 10) until they meet, and rounds down.
    function _meetingPrice(Tariff memory tariff, uint256 ratio, uint256 power) private pure returns (int256) {
        // No product passes 2^170, and buying never falls below selling.
        unchecked {
            uint256 selling = uint32(tariff.export) * FINE;
            uint256 buying = uint32(tariff.retail) * FINE;
            for (uint256 i; i < MAX_ROUNDS && buying - selling > 1; ++i) {
                selling = buying * selling * ONE / ((buying - selling) * power + selling * ONE);
                buying = (selling * ratio + buying * (ONE - ratio)) / ONE;
            }
            return int256(selling / FINE);
        }
    }
}
