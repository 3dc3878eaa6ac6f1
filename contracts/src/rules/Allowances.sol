// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {ProRata} from "./ProRata.sol";
import {Statement} from "./Statement.sol";

/// @title What the end of a carbon period costs or earns each generator (Hua et al. 2020).
/// @dev Mirrors `peerwatt_market.addons.allowances.close`.
library Allowances {
    /// @dev The caller gives the first two.
    struct Retiring {
        int256 heldG;
        int256 emittedG;
        int256 boughtG;
        int256 payment;
    }

    /// @dev Per kg; `incentive` is their alpha, per kg squared.
    struct Prices {
        uint32 allowance;
        uint32 buyout;
        uint32 incentive;
    }

    /// @notice The traders first match what is short with what is spare, pro rata. What stays short is bought out, into
    /// the pot. What stays spare earns the incentive of eq. 2, rounded down, and cut pro rata if the pot cannot pay it.
    /// @return lines One for each generator.
    function retire(Retiring[] memory generators, Prices memory prices, int256 pot, uint32 slot)
        internal
        pure
        returns (bytes32[] memory lines)
    {
        _trade(generators, prices, slot);
        _reward(generators, prices, pot + _buyOut(generators, prices), slot);
        lines = new bytes32[](generators.length);
        for (uint256 i; i < lines.length; ++i) {
            Retiring memory g = generators[i];
            lines[i] = Statement.line(slot, Statement.Kind.Carbon, g.heldG, g.emittedG, g.boughtG, g.payment, 0);
        }
    }

    function _trade(Retiring[] memory generators, Prices memory prices, uint32 slot) private pure {
        int256[] memory shortG = new int256[](generators.length);
        for (uint256 i; i < shortG.length; ++i) {
            shortG[i] = generators[i].emittedG - generators[i].heldG;
        }
        int256[] memory boughtG = ProRata.matchUp(shortG, slot);
        for (uint256 i; i < boughtG.length; ++i) {
            generators[i].boughtG = boughtG[i];
            generators[i].payment = boughtG[i] * int256(uint256(prices.allowance));
        }
    }

    /// @return total What goes into the pot.
    function _buyOut(Retiring[] memory generators, Prices memory prices) private pure returns (int256 total) {
        for (uint256 i; i < generators.length; ++i) {
            Retiring memory g = generators[i];
            int256 buyout = SignedMath.max(g.emittedG - g.heldG - g.boughtG, 0) * int256(uint256(prices.buyout));
            g.payment += buyout;
            total += buyout;
        }
    }

    function _reward(Retiring[] memory generators, Prices memory prices, int256 pot, uint32 slot) private pure {
        int256[] memory rewards = new int256[](generators.length);
        int256 earned;
        for (uint256 i; i < rewards.length; ++i) {
            rewards[i] = _incentive(generators[i], prices.incentive);
            earned += rewards[i];
        }
        rewards = ProRata.shareOut(rewards, SignedMath.min(earned, SignedMath.max(pot, 0)), slot);
        for (uint256 i; i < rewards.length; ++i) {
            generators[i].payment -= rewards[i];
        }
    }

    function _incentive(Retiring memory g, uint256 alpha) private pure returns (int256) {
        int256 allowedG = g.heldG + g.boughtG;
        return
            allowedG > g.emittedG ? (allowedG * allowedG - g.emittedG * g.emittedG) * int256(alpha) / 1000 : int256(0);
    }
}
