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

    /// @notice Negotiates a book round by round, until one side is exhausted or the rounds run out.
    /// @dev `hints` has each round's ranking of the orders still open. The trace has a word for each round: see
    /// `_packTrace`.
    /// @inheritdoc IClearing
    function clear(
        Order[] calldata orders,
        uint256[] calldata hints,
        Tariff calldata tariff,
        uint32 slot,
        uint256 seats
    ) external pure returns (Position[] memory fills, uint256[] memory trace) {
        fills = new Position[](seats);
        uint256[MAX_ROUNDS] memory rounds;
        uint256 round = 0;
        for (; round < MAX_ROUNDS; ++round) {
            Order[] memory open = _open(orders, fills, tariff, round == 0);
            if (open.length == 0) break;
            (Order[] memory ranked, uint256 bidCount) = Book.rank(open, hints, slot);
            hints = hints[open.length:];
            rounds[round] = _auctions(ranked, bidCount, round % 2 == 1, fills);
        }
        trace = new uint256[](round);
        for (uint256 i; i < round; ++i) {
            trace[i] = rounds[i];
        }
        for (uint256 i; i < seats; ++i) {
            fills[i] = _withoutPrice(fills[i]);
        }
    }

    /// @dev Moves each home that still has energy to trade to its next price, and notes that price in its fill.
    /// @return open What is left of each order, at that price. Empty once one side is exhausted.
    function _open(Order[] calldata orders, Position[] memory fills, Tariff calldata tariff, bool first)
        private
        pure
        returns (Order[] memory open)
    {
        Order[] memory found = new Order[](orders.length);
        uint256 count = 0;
        uint256 bids = 0;
        for (uint256 i; i < orders.length; ++i) {
            Order order = orders[i];
            Position fill = fills[order.seat()];
            int256 left = order.energyWh() - fill.energyWh();
            if (left == 0) continue;
            int256 price = left > 0 ? tariff.export : tariff.retail;
            if (!first) price = _priceOf(fill) + _step(order, left, int256(tariff.retail) - tariff.export);
            // No home goes past the retailer's price (eq. 27), or past its own limit.
            if (left > 0) {
                price = SignedMath.min(price, SignedMath.min(order.limitPrice(), tariff.retail));
                ++bids;
            } else {
                price = SignedMath.max(price, SignedMath.max(order.limitPrice(), tariff.export));
            }
            fills[order.seat()] = _withPrice(fill, price);
            found[count] = order.revised(left, price);
            ++count;
        }
        if (bids == 0 || bids == count) return new Order[](0);
        open = new Order[](count);
        for (uint256 i; i < count; ++i) {
            open[i] = found[i];
        }
    }

    /// @dev Returns how far a home's price moves after a round: up for a buyer, and down for a seller. This is eq. 25
    /// and 26, with the spread in place of the price, which may be zero.
    /// @param left What is still unmatched of its order.
    function _step(Order order, int256 left, int256 spread) private pure returns (int256 step) {
        int256 unmatched = int256(SignedMath.abs(left));
        // Never less than `unmatched`, since nothing may have matched yet.
        int256 matched = SignedMath.max(int256(SignedMath.abs(order.energyWh())) - unmatched, unmatched);
        int256 elasticityHundredths = SignedMath.max(int256(order.elasticity()), 1);
        step = spread * unmatched * 100 / (matched * elasticityHundredths);
        int256 eighthRoundedUp = (spread + 7) / 8;
        step = SignedMath.max(SignedMath.min(step, spread / 2), eighthRoundedUp);
        if (left < 0) step = -step;
    }

    /// @dev Runs one round: the best bid and offer trade at the bidder's price, for as long as that meets the owner's.
    /// @param ranked The open orders. What trades is taken out of them, and added to `fills`.
    /// @param buyersOwn Whether the buyers hold the auctions, and the sellers bid in them.
    function _auctions(Order[] memory ranked, uint256 bidCount, bool buyersOwn, Position[] memory fills)
        private
        pure
        returns (uint256 trace)
    {
        uint256 nextBid = 0;
        uint256 nextOffer = bidCount;
        while (nextBid < bidCount && nextOffer < ranked.length) {
            Order bid = ranked[nextBid];
            Order offer = ranked[nextOffer];
            (Order owner, Order bidder) = buyersOwn ? (bid, offer) : (offer, bid);
            if (!Lots.meets(owner.energyWh(), owner.limitPrice(), bidder.limitPrice())) break;
            int256 traded = SignedMath.min(bid.energyWh(), -offer.energyWh());
            fills[bid.seat()] = fills[bid.seat()].plus(traded, traded * bidder.limitPrice(), 0);
            fills[offer.seat()] = fills[offer.seat()].plus(-traded, -traded * bidder.limitPrice(), 0);
            ranked[nextBid] = bid.revised(bid.energyWh() - traded, bid.limitPrice());
            ranked[nextOffer] = offer.revised(offer.energyWh() + traded, offer.limitPrice());
            if (traded == bid.energyWh()) ++nextBid;
            if (traded == -offer.energyWh()) ++nextOffer;
        }
        uint256 demandWh = _totalWh(ranked, nextBid, bidCount);
        uint256 supplyWh = _totalWh(ranked, nextOffer, ranked.length);
        return _packTrace(ranked[0].limitPrice(), ranked[bidCount].limitPrice(), demandWh, supplyWh);
    }

    /// @dev Sums the energy of `orders[start:end]`, without its sign.
    function _totalWh(Order[] memory orders, uint256 start, uint256 end) private pure returns (uint256 total) {
        for (uint256 i = start; i < end; ++i) {
            total += SignedMath.abs(orders[i].energyWh());
        }
    }

    /// @dev Packs a round into four fields of 64 bits, from the high end: the best bid and offer with which it began,
    /// and the demand and supply that it left.
    function _packTrace(int256 bestBid, int256 bestOffer, uint256 demandWh, uint256 supplyWh)
        private
        pure
        returns (uint256)
    {
        uint256 bidField = uint64(int64(bestBid));
        uint256 offerField = uint64(int64(bestOffer));
        return (bidField << 192) | (offerField << 128) | (demandWh << 64) | supplyWh;
    }

    /// @dev Notes a home's current price in its fill. It borrows the field for escrow, which a fill does not use.
    function _withPrice(Position fill, int256 price) private pure returns (Position) {
        return _withoutPrice(fill).withEscrow(uint32(int32(price)));
    }

    /// @dev Returns the price that `_withPrice` noted.
    function _priceOf(Position fill) private pure returns (int256) {
        return int32(uint32(fill.escrow()));
    }

    /// @dev Clears the price that `_withPrice` noted.
    function _withoutPrice(Position fill) private pure returns (Position) {
        return Positions.fill(fill.energyWh(), fill.payment());
    }
}
