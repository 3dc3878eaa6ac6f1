// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Order, Position, Positions, Tariff} from "../Types.sol";
import {Book} from "../rules/Book.sol";
import {ProRata} from "../rules/ProRata.sol";
import {RatioPrice} from "../rules/RatioPrice.sol";
import {IClearing} from "./IClearing.sol";

/// @title Clears at the supply-demand-ratio price of Yang et al. 2021.
/// @notice The orders that beat the retailer's prices set the ratio. Those that accept its price trade pro rata.
/// @dev Mirrors `peerwatt_market.mechanisms.ratio`.
contract RatioAuction is IClearing {
    /// @notice Four times the exponent m.
    uint8 public immutable quarters;

    constructor(uint8 quarters_) {
        quarters = quarters_;
    }

    /// @inheritdoc IClearing
    function clear(
        Order[] calldata orders,
        uint256[] calldata hints,
        Tariff calldata tariff,
        uint32 slot,
        uint256 seats
    ) external view returns (Position[] memory fills, uint256[] memory trace) {
        // Ranked only so that the odd units do not depend on the order of submission.
        (Order[] memory ranked,) = Book.rank(orders, hints, slot);
        int256[] memory willing = new int256[](ranked.length);
        for (uint256 i; i < ranked.length; ++i) {
            Order order = ranked[i];
            if (order.accepts(order.energyWh() > 0 ? tariff.export : tariff.retail)) willing[i] = order.energyWh();
        }
        (uint256 demand, uint256 supply) = ProRata.totals(willing);
        int256 price = RatioPrice.price(tariff, supply, demand, quarters);
        for (uint256 i; i < ranked.length; ++i) {
            if (!ranked[i].accepts(price)) willing[i] = 0;
        }
        int256[] memory matched = ProRata.matchUp(willing, slot);
        (fills, trace) = (new Position[](seats), new uint256[](0));
        for (uint256 i; i < ranked.length; ++i) {
            fills[ranked[i].seat()] = Positions.fill(matched[i], matched[i] * price);
        }
    }
}
