// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Order, Position, Positions} from "../Types.sol";
import {ProRata} from "./ProRata.sol";

/// @title The uniform-price double auction.
/// @notice Trades as much as the limits allow, all at the midpoint of the last bid and offer to match, rounded
/// down. Orders tied with either of those two in price and tier share what is left pro rata.
/// @dev Mirrors `peerwatt_market.mechanisms.uniform`.
library UniformPrice {
    using ProRata for ProRata.Split;

    /// @notice Clears a book at one price.
    /// @param ranked The bids and then the offers, as `Book.rank` gives them.
    /// @param fills By seat; those of the orders that trade are written here.
    function clear(Order[] memory ranked, uint256 bidCount, uint32 slot, Position[] memory fills) internal pure {
        (int256 volume, Order lastBid, Order lastOffer) = _cross(ranked, bidCount);
        if (volume == 0) return;
        int256 price = _halfRoundedDown(lastBid.limitPrice() + lastOffer.limitPrice());
        _fill(ranked, 0, bidCount, volume, lastBid, price, slot, fills);
        _fill(ranked, bidCount, ranked.length, -volume, lastOffer, price, slot, fills);
    }

    /// @dev Finds how much can trade, and the last bid and offer that match, by walking down both sides at once.
    function _cross(Order[] memory ranked, uint256 bidCount)
        private
        pure
        returns (int256 volume, Order lastBid, Order lastOffer)
    {
        uint256 nextBid = 0;
        uint256 nextOffer = bidCount;
        int256 demandBefore = 0;
        int256 supplyBefore = 0;
        // Sums of at most 512 energies of 24 bits.
        unchecked {
            while (nextBid < bidCount && nextOffer < ranked.length) {
                Order bid = ranked[nextBid];
                Order offer = ranked[nextOffer];
                if (bid.limitPrice() < offer.limitPrice()) break;
                lastBid = bid;
                lastOffer = offer;
                int256 demand = demandBefore + bid.energyWh();
                int256 supply = supplyBefore - offer.energyWh();
                volume = demand < supply ? demand : supply;
                // Whichever order is used up gives way to the next of its side.
                if (demand == volume) {
                    demandBefore = demand;
                    ++nextBid;
                }
                if (supply == volume) {
                    supplyBefore = supply;
                    ++nextOffer;
                }
            }
        }
    }

    /// @dev Fills one side, `ranked[i:end]`: the orders ahead of `marginal` whole, and those tied with it pro rata.
    /// @param volume What that side trades, with its sign.
    function _fill(
        Order[] memory ranked,
        uint256 i,
        uint256 end,
        int256 volume,
        Order marginal,
        int256 price,
        uint32 slot,
        Position[] memory fills
    ) private pure {
        int256 sign = volume > 0 ? int256(1) : -1;
        // Orders ahead of the marginal one add up to less than `volume`, and no fill exceeds its order.
        unchecked {
            for (; i < end; ++i) {
                Order order = ranked[i];
                if (order.ties(marginal)) break;
                volume -= order.energyWh();
                fills[order.seat()] = Positions.fill(order.energyWh(), order.energyWh() * price);
            }
            (uint256 tiedEnd, int256 tiedWh) = _tiedWith(marginal, ranked, i, end);
            ProRata.Split memory split = ProRata.begin(uint256(sign * volume), uint256(sign * tiedWh), slot);
            for (; i < tiedEnd; ++i) {
                Order order = ranked[i];
                int256 energyWh = sign * int256(split.take(uint256(sign * order.energyWh())));
                fills[order.seat()] = Positions.fill(energyWh, energyWh * price);
            }
        }
    }

    /// @dev Finds where the run of orders from `start` that tie with `marginal` ends, and sums their energy.
    function _tiedWith(Order marginal, Order[] memory ranked, uint256 start, uint256 end)
        private
        pure
        returns (uint256 tiedEnd, int256 tiedWh)
    {
        // A sum of at most 512 energies of 24 bits.
        unchecked {
            for (tiedEnd = start; tiedEnd < end; ++tiedEnd) {
                Order order = ranked[tiedEnd];
                if (!order.ties(marginal)) break;
                tiedWh += order.energyWh();
            }
        }
    }

    /// @dev Halves by shifting, since dividing would round a negative price up.
    function _halfRoundedDown(int256 value) private pure returns (int256) {
        return value >> 1;
    }
}
