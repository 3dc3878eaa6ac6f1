// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {Order, Position, Positions, Tariff} from "../Types.sol";
import {Book} from "../rules/Book.sol";
import {Lots} from "../rules/Lots.sol";
import {IClearing} from "./IClearing.sol";

/// @title The negotiation of Hua et al. 2022: prices move by each home's elasticity until one side is exhausted.
/// @notice The contract bids for each home from its signed order, so nobody can pick a worse price for it. Buyers
/// open at the export price and sellers at the retail price. Rounds alternate between the sellers' auctions, won at
/// the highest bid, and the buyers' auctions, won at the lowest offer.
/// @dev Mirrors `peerwatt_market.mechanisms.negotiation`.
contract Negotiation is IClearing {
    /// @dev The smallest step is an eighth of the spread, so by then every price is at its limit.
    uint256 private constant MAX_ROUNDS = 9;

    /// @inheritdoc IClearing
    /// @dev `hints` has each round's ranking of the orders still open. A round's trace is four fields of 64 bits:
    /// the best bid and offer with which it began, and the demand and supply that it left.
    function clear(
        Order[] calldata orders,
        uint256[] calldata hints,
        Tariff calldata tariff,
        uint32 slot,
        uint256 seats
    ) external pure returns (Position[] memory fills, uint256[] memory trace) {
        fills = new Position[](seats);
        uint256[MAX_ROUNDS] memory rounds;
        uint256 count;
        for (; count < MAX_ROUNDS; ++count) {
            Order[] memory open = _open(orders, fills, tariff, count == 0);
            if (open.length == 0) break;
            (Order[] memory ranked, uint256 bidCount) = Book.rank(open, hints, slot);
            hints = hints[open.length:];
            rounds[count] = _auctions(ranked, bidCount, count % 2 == 1, fills);
        }
        trace = new uint256[](count);
        for (uint256 i; i < count; ++i) {
            trace[i] = rounds[i];
        }
        for (uint256 i; i < seats; ++i) {
            fills[i] = Positions.fill(fills[i].energyWh(), fills[i].payment());
        }
    }

    /// @dev Until the end, a fill's escrow field holds its home's current price.
    /// @return open What is left of each order, at its next price. Empty once one side is exhausted.
    function _open(Order[] calldata orders, Position[] memory fills, Tariff calldata tariff, bool first)
        private
        pure
        returns (Order[] memory open)
    {
        Order[] memory found = new Order[](orders.length);
        uint256 count;
        uint256 bids;
        for (uint256 i; i < orders.length; ++i) {
            Order order = orders[i];
            Position fill = fills[order.seat()];
            int256 left = order.energyWh() - fill.energyWh();
            if (left == 0) continue;
            int256 price = left > 0 ? tariff.export : tariff.retail;
            if (!first) {
                price = int32(uint32(fill.escrow())) + _step(order, left, int256(tariff.retail) - tariff.export);
            }
            // Eq. 27, and the home's own limit.
            price = left > 0
                ? SignedMath.min(price, SignedMath.min(order.limitPrice(), tariff.retail))
                : SignedMath.max(price, SignedMath.max(order.limitPrice(), tariff.export));
            fills[order.seat()] = Positions.fill(fill.energyWh(), fill.payment()).withEscrow(uint32(int32(price)));
            found[count++] = order.revised(left, price);
            if (left > 0) ++bids;
        }
        open = new Order[](bids == 0 || bids == count ? 0 : count);
        for (uint256 i; i < open.length; ++i) {
            open[i] = found[i];
        }
    }

    /// @dev Eq. 25 and 26, with the spread for the price, which may be zero, and the step between 1/8 and 1/2 of it.
    function _step(Order order, int256 left, int256 spread) private pure returns (int256 step) {
        int256 unmatched = int256(SignedMath.abs(left));
        int256 matched = SignedMath.max(int256(SignedMath.abs(order.energyWh())) - unmatched, unmatched);
        step = spread * unmatched * 100 / (matched * SignedMath.max(int256(order.elasticity()), 1));
        step = SignedMath.max(SignedMath.min(step, spread / 2), (spread + 7) / 8);
        if (left < 0) step = -step;
    }

    function _auctions(Order[] memory ranked, uint256 bidCount, bool buyersOwn, Position[] memory fills)
        private
        pure
        returns (uint256 trace)
    {
        trace = (uint256(uint64(int64(ranked[0].limitPrice()))) << 192)
            | (uint256(uint64(int64(ranked[bidCount].limitPrice()))) << 128);
        (uint256 b, uint256 o) = (0, bidCount);
        while (b < bidCount && o < ranked.length) {
            (Order bid, Order offer) = (ranked[b], ranked[o]);
            (Order owner, Order bidder) = buyersOwn ? (bid, offer) : (offer, bid);
            if (!Lots.meets(owner.energyWh(), owner.limitPrice(), bidder.limitPrice())) break;
            int256 traded = SignedMath.min(bid.energyWh(), -offer.energyWh());
            fills[bid.seat()] = fills[bid.seat()].plus(traded, traded * bidder.limitPrice(), 0);
            fills[offer.seat()] = fills[offer.seat()].plus(-traded, -traded * bidder.limitPrice(), 0);
            ranked[b] = bid.revised(bid.energyWh() - traded, bid.limitPrice());
            ranked[o] = offer.revised(offer.energyWh() + traded, offer.limitPrice());
            if (traded == bid.energyWh()) ++b;
            if (traded == -offer.energyWh()) ++o;
        }
        for (uint256 i = b; i < ranked.length; ++i) {
            trace += SignedMath.abs(ranked[i].energyWh()) << (i < bidCount ? 64 : 0);
        }
    }
}
