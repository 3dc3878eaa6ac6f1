// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {Order, Position, Positions, Tariff} from "../Types.sol";
import {Book} from "../rules/Book.sol";
import {IClearing} from "./IClearing.sol";

/// @title The competition padding auctions of Cui et al. 2024.
/// @notice A phantom buyer outbids everyone for as much as the largest offer. The bids that are still filled whole
/// buy at one price, and each seller gets what it would cost to replace. Padding the supply is the mirror image.
/// @dev Mirrors `peerwatt_market.mechanisms.padding`.
contract PaddingAuction is IClearing {
    enum Padding {
        Demand,
        Supply,
        Better
    }

    /// @dev Written for takers that buy. With a `sign` of -1, energies and prices are negated, so that they sell.
    /// `ends[i]` is the energy of the first `i` givers, and `values[i]` its cost.
    struct Side {
        int256 sign;
        Order[] takers;
        Order[] givers;
        int256[] ends;
        int256[] values;
        uint256 winners;
        int256 volume;
        int256 price;
        int256 welfare;
    }

    Padding public immutable padding;

    error BadStep(uint256 place);

    constructor(Padding padding_) {
        padding = padding_;
    }

    /// @inheritdoc IClearing
    /// @dev After the ranking, `hints` has for each giver that trades the step at which its replacement ends.
    function clear(Order[] calldata orders, uint256[] calldata hints, Tariff calldata, uint32 slot, uint256 seats)
        external
        view
        returns (Position[] memory fills, uint256[] memory trace)
    {
        (Order[] memory ranked, uint256 bidCount) = Book.rank(orders, hints, slot);
        (Order[] memory bids, Order[] memory offers) =
            (_slice(ranked, 0, bidCount), _slice(ranked, bidCount, ranked.length));
        Side memory side = padding == Padding.Supply ? _pad(offers, bids, -1) : _pad(bids, offers, 1);
        if (padding == Padding.Better) {
            Side memory mirror = _pad(offers, bids, -1);
            if (mirror.welfare > side.welfare) side = mirror;
        }
        return (_pay(side, hints[orders.length:], seats), new uint256[](0));
    }

    function _pad(Order[] memory takers, Order[] memory givers, int256 sign) private pure returns (Side memory side) {
        side = Side(sign, takers, givers, new int256[](givers.length + 1), new int256[](givers.length + 1), 0, 0, 0, 0);
        int256[] memory ends = side.ends;
        int256 reach;
        // Sums of at most 512 energies of 24 bits, times prices of 32.
        unchecked {
            for (uint256 i; i < givers.length; ++i) {
                int256 energyWh = -sign * givers[i].energyWh();
                ends[i + 1] = ends[i] + energyWh;
                side.values[i + 1] = side.values[i] + energyWh * sign * givers[i].limitPrice();
                reach = SignedMath.max(reach, energyWh);
            }
            for (uint256 step; side.winners < takers.length; ++side.winners) {
                Order order = takers[side.winners];
                reach += sign * order.energyWh();
                while (step < givers.length && ends[step + 1] < reach) ++step;
                if (step == givers.length || sign * order.limitPrice() < sign * givers[step].limitPrice()) {
                    // Any less, and this bid would come first.
                    side.price = SignedMath.max(side.price, sign * order.limitPrice());
                    break;
                }
                side.price = sign * givers[step].limitPrice();
                side.volume += sign * order.energyWh();
                side.welfare += order.energyWh() * order.limitPrice();
            }
            if (side.volume == 0) return side;
            uint256 last;
            while (ends[last + 1] < side.volume) ++last;
            side.welfare -= _value(side, last, side.volume);
        }
    }

    function _pay(Side memory side, uint256[] calldata steps, uint256 seats)
        private
        pure
        returns (Position[] memory fills)
    {
        fills = new Position[](seats);
        int256[] memory ends = side.ends;
        for (uint256 i; i < side.winners; ++i) {
            Order order = side.takers[i];
            fills[order.seat()] = Positions.fill(order.energyWh(), side.sign * order.energyWh() * side.price);
        }
        uint256 last;
        while (side.volume > 0 && ends[last + 1] < side.volume) ++last;
        for (uint256 i; ends[i] < side.volume; ++i) {
            int256 sold = SignedMath.min(ends[i + 1], side.volume) - ends[i];
            // The padding keeps the replacement within the curve, and no dearer than the takers' price.
            int256 start = SignedMath.max(ends[i + 1], side.volume);
            if (i >= steps.length) revert BadStep(i);
            uint256 step = steps[i];
            if (step >= side.givers.length || ends[step] >= start + sold || ends[step + 1] < start + sold) {
                revert BadStep(i);
            }
            int256 payment = _value(side, last, start) - _value(side, step, start + sold);
            fills[side.givers[i].seat()] = Positions.fill(-side.sign * sold, payment);
        }
    }

    /// @return The cost of the first `energyWh`, whose end lies in `step`.
    function _value(Side memory side, uint256 step, int256 energyWh) private pure returns (int256) {
        return side.values[step] + (energyWh - side.ends[step]) * side.sign * side.givers[step].limitPrice();
    }

    function _slice(Order[] memory orders, uint256 start, uint256 end) private pure returns (Order[] memory part) {
        part = new Order[](end - start);
        for (uint256 i; i < part.length; ++i) {
            part[i] = orders[start + i];
        }
    }
}
