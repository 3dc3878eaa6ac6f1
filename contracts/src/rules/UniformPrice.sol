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

    /// @param ranked See `Book.rank`.
    /// @param fills By seat; those of the orders that trade are written here.
    function clear(Order[] memory ranked, uint256 bidCount, uint32 slot, Position[] memory fills) internal pure {
        (int256 volume, Order lastBid, Order lastOffer) = _cross(ranked, bidCount);
        if (volume == 0) return;
        int256 price = (lastBid.limitPrice() + lastOffer.limitPrice()) >> 1;
        _fill(ranked, 0, bidCount, volume, lastBid, price, slot, fills);
        _fill(ranked, bidCount, ranked.length, -volume, lastOffer, price, slot, fills);
    }

    function _cross(Order[] memory ranked, uint256 bidCount)
        private
        pure
        returns (int256 volume, Order lastBid, Order lastOffer)
    {
        (uint256 b, uint256 o) = (0, bidCount);
        int256 demandBefore;
        int256 supplyBefore;
        // Sums of at most 512 energies of 24 bits.
        unchecked {
            while (b < bidCount && o < ranked.length) {
                (Order bid, Order offer) = (ranked[b], ranked[o]);
                if (bid.limitPrice() < offer.limitPrice()) break;
                (lastBid, lastOffer) = (bid, offer);
                (int256 demand, int256 supply) = (demandBefore + bid.energyWh(), supplyBefore - offer.energyWh());
                volume = demand < supply ? demand : supply;
                if (demand == volume) (b, demandBefore) = (b + 1, demand);
                if (supply == volume) (o, supplyBefore) = (o + 1, supply);
            }
        }
    }

    /// @dev Fills one side, `ranked[i:end]`. `volume` has that side's sign.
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
            for (Order order; !(order = ranked[i]).ties(marginal); ++i) {
                volume -= order.energyWh();
                fills[order.seat()] = Positions.fill(order.energyWh(), order.energyWh() * price);
            }
            uint256 tiedEnd = i;
            int256 tiedWh;
            for (Order order; tiedEnd < end && (order = ranked[tiedEnd]).ties(marginal); ++tiedEnd) {
                tiedWh += order.energyWh();
            }
            ProRata.Split memory split = ProRata.begin(uint256(sign * volume), uint256(sign * tiedWh), slot);
            for (; i < tiedEnd; ++i) {
                Order order = ranked[i];
                int256 energyWh = sign * int256(split.take(uint256(sign * order.energyWh())));
                fills[order.seat()] = Positions.fill(energyWh, energyWh * price);
            }
        }
    }
}
