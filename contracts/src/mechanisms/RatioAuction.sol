// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Order, Position, Positions, Tariff} from "../Types.sol";
import {Book} from "../rules/Book.sol";
import {ProRata} from "../rules/ProRata.sol";
import {RatioPrice} from "../rules/RatioPrice.sol";
import {IClearing} from "./IClearing.sol";

/// @title Clears at the supply-demand-ratio price of Yang et al. 2021.
/// @notice The orders that could trade within the tariff set the ratio. Those that accept its price trade pro rata.
/// @dev Mirrors `peerwatt_market.mechanisms.ratio`.
contract RatioAuction is IClearing {
    /// @notice Four times the exponent m.
    uint8 public immutable quarters;

    constructor(uint8 quarters_) {
        quarters = quarters_;
    }

    /// @notice Clears a book at the price that its supply and demand give.
    /// @dev `hints` is the book's ranking. There is no trace.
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
        int256[] memory willing = _tradableWh(ranked, tariff);
        (uint256 demand, uint256 supply) = ProRata.totals(willing);
        int256 price = RatioPrice.price(tariff, supply, demand, quarters);
        for (uint256 i; i < ranked.length; ++i) {
            if (!ranked[i].accepts(price)) willing[i] = 0;
        }
        int256[] memory matched = ProRata.matchUp(willing, slot);
        fills = new Position[](seats);
        for (uint256 i; i < ranked.length; ++i) {
            fills[ranked[i].seat()] = Positions.fill(matched[i], matched[i] * price);
        }
        trace = new uint256[](0);
    }

    /// @dev Returns each order's energy, or zero if it refuses even the best price that the tariff leaves room for.
    function _tradableWh(Order[] memory orders, Tariff calldata tariff) private pure returns (int256[] memory wh) {
        wh = new int256[](orders.length);
        for (uint256 i; i < orders.length; ++i) {
            Order order = orders[i];
            int256 bestPrice = order.energyWh() > 0 ? tariff.export : tariff.retail;
            if (order.accepts(bestPrice)) wh[i] = order.energyWh();
        }
    }
}
