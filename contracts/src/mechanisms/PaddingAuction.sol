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

    /// @dev The auction with one side padded. *Takers* are that side, and trade whole orders at one price. *Givers*
    /// are the other side; in rank order they form a curve, with one *step* for each.
    /// All is written for takers that buy. With a `sign` of -1, energies and prices are negated, so that they sell.
    struct Side {
        int256 sign;
        Order[] takers;
        Order[] givers;
        int256[] whBefore; // By step: the energy of the givers before it. The last entry is that of them all.
        int256[] costBefore; // What that energy costs at their limit prices.
        uint256 winners; // How many takers trade.
        int256 volume;
        uint256 lastStep; // The step in which `volume` ends.
        int256 price; // The takers'.
        int256 welfare;
    }

    /// @notice Which side is padded. `Better` tries both, and takes the one with more welfare.
    Padding public immutable padding;

    error BadStep(uint256 place);

    constructor(Padding padding_) {
        padding = padding_;
    }

    /// @notice Clears a book with its demand or its supply padded.
    /// @dev After the ranking, `hints` has for each giver that trades the step at which its replacement ends.
    /// @inheritdoc IClearing
    function clear(Order[] calldata orders, uint256[] calldata hints, Tariff calldata, uint32 slot, uint256 seats)
        external
        view
        returns (Position[] memory fills, uint256[] memory trace)
    {
        (Order[] memory ranked, uint256 bidCount) = Book.rank(orders, hints, slot);
        Order[] memory bids = _slice(ranked, 0, bidCount);
        Order[] memory offers = _slice(ranked, bidCount, ranked.length);
        Side memory side = padding == Padding.Supply ? _pad(offers, bids, -1) : _pad(bids, offers, 1);
        if (padding == Padding.Better) {
            Side memory mirror = _pad(offers, bids, -1);
            if (mirror.welfare > side.welfare) side = mirror;
        }
        return (_pay(side, hints[orders.length:], seats), new uint256[](0));
    }

    /// @dev Finds the takers that are still filled whole behind the phantom, their price, and the welfare.
    function _pad(Order[] memory takers, Order[] memory givers, int256 sign) private pure returns (Side memory side) {
        side.sign = sign;
        side.takers = takers;
        side.givers = givers;
        int256 paddedWh = _buildCurve(side); // The phantom comes first, and each taker adds to it.
        int256[] memory whBefore = side.whBefore;
        // Sums of at most 512 energies of 24 bits, times prices of 32.
        unchecked {
            uint256 step = 0;
            for (; side.winners < takers.length; ++side.winners) {
                Order order = takers[side.winners];
                paddedWh += sign * order.energyWh();
                while (step < givers.length && whBefore[step + 1] < paddedWh) ++step;
                if (step == givers.length || sign * order.limitPrice() < sign * givers[step].limitPrice()) {
                    // This taker is the first to lose. At any lower price, it would want to trade.
                    side.price = SignedMath.max(side.price, sign * order.limitPrice());
                    break;
                }
                side.price = sign * givers[step].limitPrice();
                side.volume += sign * order.energyWh();
                side.welfare += order.energyWh() * order.limitPrice();
            }
            if (side.volume == 0) return side;
            while (whBefore[side.lastStep + 1] < side.volume) ++side.lastStep;
            side.welfare -= _value(side, side.lastStep, side.volume);
        }
    }

    /// @dev Sums the givers into `whBefore` and `costBefore`.
    /// @return largestWh The largest giver's energy, which is the size of the phantom.
    function _buildCurve(Side memory side) private pure returns (int256 largestWh) {
        Order[] memory givers = side.givers;
        int256[] memory whBefore = new int256[](givers.length + 1);
        int256[] memory costBefore = new int256[](givers.length + 1);
        int256 sign = side.sign;
        // Sums of at most 512 energies of 24 bits, times prices of 32.
        unchecked {
            for (uint256 i; i < givers.length; ++i) {
                int256 energyWh = -sign * givers[i].energyWh();
                whBefore[i + 1] = whBefore[i] + energyWh;
                costBefore[i + 1] = costBefore[i] + energyWh * sign * givers[i].limitPrice();
                largestWh = SignedMath.max(largestWh, energyWh);
            }
        }
        side.whBefore = whBefore;
        side.costBefore = costBefore;
    }

    /// @dev Fills the winners at their one price, and pays each giver what the next energy on the curve would cost.
    /// @param steps For each giver that trades, the step in which its replacement ends. Each is checked.
    function _pay(Side memory side, uint256[] calldata steps, uint256 seats)
        private
        pure
        returns (Position[] memory fills)
    {
        fills = new Position[](seats);
        for (uint256 i; i < side.winners; ++i) {
            Order order = side.takers[i];
            fills[order.seat()] = Positions.fill(order.energyWh(), side.sign * order.energyWh() * side.price);
        }
        int256[] memory whBefore = side.whBefore;
        for (uint256 i; whBefore[i] < side.volume; ++i) {
            int256 soldWh = SignedMath.min(whBefore[i + 1], side.volume) - whBefore[i];
            // The replacement starts past all that trades, and past the giver's own order. The padding keeps it
            // within the curve, and no dearer than the takers' price.
            int256 fromWh = SignedMath.max(whBefore[i + 1], side.volume);
            int256 toWh = fromWh + soldWh;
            if (i >= steps.length) revert BadStep(i);
            uint256 step = steps[i];
            if (step >= side.givers.length || whBefore[step] >= toWh || whBefore[step + 1] < toWh) revert BadStep(i);
            int256 payment = _value(side, side.lastStep, fromWh) - _value(side, step, toWh);
            fills[side.givers[i].seat()] = Positions.fill(-side.sign * soldWh, payment);
        }
    }

    /// @dev Returns the cost of the curve's first `energyWh`, whose end lies in `step`.
    function _value(Side memory side, uint256 step, int256 energyWh) private pure returns (int256) {
        return side.costBefore[step] + (energyWh - side.whBefore[step]) * side.sign * side.givers[step].limitPrice();
    }

    /// @dev Copies `orders[start:end]`, which Solidity can slice only in calldata.
    function _slice(Order[] memory orders, uint256 start, uint256 end) private pure returns (Order[] memory part) {
        part = new Order[](end - start);
        for (uint256 i; i < part.length; ++i) {
            part[i] = orders[start + i];
        }
    }
}
