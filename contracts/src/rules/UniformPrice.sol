// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Order, Position, Positions} from "../Types.sol";
import {ProRata} from "./ProRata.sol";

/// @title The uniform-price double auction.
/// @notice Trades as much as the limits allow, all at the midpoint of the last bid and offer to match,
/// rounded down. Orders tied at either of those two prices share what is left pro rata.
/// @dev Mirrors `peerwatt_market.uniform`.
library UniformPrice {
    using ProRata for ProRata.Split;

    /// @param ranked See `Book.rank`.
    /// @param positions By seat; the position of each order that trades is written here.
    function clear(Order[] memory ranked, uint256 bidCount, uint32 slot, Position[] memory positions) internal pure {
        (int256 volume, int256 lastBid, int256 lastOffer) = _cross(ranked, bidCount);
        if (volume == 0) return;
        int256 price = (lastBid + lastOffer) >> 1;
        _fill(ranked, 0, bidCount, volume, lastBid, price, slot, positions);
        _fill(ranked, bidCount, ranked.length, -volume, lastOffer, price, slot, positions);
    }

    function _cross(Order[] memory ranked, uint256 bidCount)
        private
        pure
        returns (int256 volume, int256 lastBid, int256 lastOffer)
    {
        (uint256 b, uint256 o) = (0, bidCount);
        int256 demandBefore;
        int256 supplyBefore;
        // Sums of at most 512 energies of 24 bits.
        unchecked {
            while (b < bidCount && o < ranked.length) {
                (Order bid, Order offer) = (ranked[b], ranked[o]);
                if (bid.limitPrice() < offer.limitPrice()) break;
                (lastBid, lastOffer) = (bid.limitPrice(), offer.limitPrice());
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
        int256 marginalPrice,
        int256 price,
        uint32 slot,
        Position[] memory positions
    ) private pure {
        int256 sign = volume > 0 ? int256(1) : -1;
        // Orders ahead of the marginal price add up to less than `volume`, and no fill exceeds its order.
        unchecked {
            for (Order order; (order = ranked[i]).limitPrice() != marginalPrice; ++i) {
                volume -= order.energyWh();
                positions[order.seat()] = Positions.pack(order.energyWh(), order.energyWh() * price, order.escrow());
            }
            uint256 tiedEnd = i;
            int256 tiedWh;
            for (; tiedEnd < end && ranked[tiedEnd].limitPrice() == marginalPrice; ++tiedEnd) {
                tiedWh += ranked[tiedEnd].energyWh();
            }
            ProRata.Split memory split = ProRata.begin(uint256(sign * volume), uint256(sign * tiedWh), slot);
            for (; i < tiedEnd; ++i) {
                Order order = ranked[i];
                int256 fill = sign * int256(split.take(uint256(sign * order.energyWh())));
                positions[order.seat()] = Positions.pack(fill, fill * price, order.escrow());
            }
        }
    }
}
