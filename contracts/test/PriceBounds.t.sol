// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Readings} from "../src/Readings.sol";
import {Order, Position} from "../src/Types.sol";
import {Ledger} from "../src/ledger/Ledger.sol";
import {Bilateral} from "../src/mechanisms/Bilateral.sol";
import {CallAuction} from "../src/mechanisms/CallAuction.sol";
import {Lot} from "../src/rules/Lots.sol";
import {BilateralHarness} from "./support/BilateralHarness.sol";
import {Hints} from "./support/Hints.sol";
import {vm} from "./support/Vm.sol";

/// @dev What orders can do under `pooled`, where a position is paid whatever the meters say.
contract PriceBoundsTest is BilateralHarness {
    function test_aBystanderPaysNoMoreThanItSignedForWhenOthersTradeAndDoNotDeliver() public {
        Options memory options = plain();
        (options.bilateralOnly, options.incentives) = (true, true);
        deploy(options);
        enrol(DAY);
        vm.expectPartialRevert(Bilateral.PriceOutOfBounds.selector);
        open(lotOf(1, DAY, ENDS, 1, -100, -1000e6));

        Lot[2] memory sold = [lotOf(1, DAY, ENDS, 1, -100, 100_000), lotOf(4, DAY, ENDS, 1, -5000, 200_000)];
        commit(2, open(sold[0]), 100, 100_000, 0);
        commit(3, open(sold[1]), 5000, 200_000, 0);
        vm.warp(ENDS);
        bilateral.reveal(sold[0], 2, 100, 100_000, SALT);
        bilateral.close(sold[0], homes(2, 0));
        bilateral.reveal(sold[1], 3, 5000, 200_000, SALT);
        bilateral.close(sold[1], homes(3, 0));
        endOf(DAY, 0);
        Readings.Reading[] memory fourth = new Readings.Reading[](1);
        fourth[0] = reading(4, 4, DAY, -5000);
        settlement.confirm(1, DAY, fourth);
        settlement.settle(1, DAY, bilateral.positionsOf(1, DAY), readings(DAY, [int24(0), 100, 5000], 3));

        // It loses 98 Wh to the grid, gets its own price back for them, and 98 % of the compensation of 0.001.
        vm.assertEq(100e9 - balanceOf(3), 4902 * 200_000 + 98 * 300_000 - 980_000);
        vm.assertLe(balanceOf(1) + balanceOf(2), 200e9, "the two have gained");
        assertSolvent();
    }

    function test_aSealedBidOutsideTheTariffCannotBeRevealed() public {
        Options memory options = plain();
        options.bilateralOnly = true;
        deploy(options);
        Lot lot = open(lotOf(1, DAY, ENDS, 1, -100, 200_000));
        commit(2, lot, 100, 300_001, 0);
        commit(3, lot, 101, 200_000, 0);
        enrol(DAY);
        commit(4, lot, 100, 199_999, 0);
        vm.warp(ENDS);
        vm.expectPartialRevert(Bilateral.PriceOutOfBounds.selector);
        bilateral.reveal(lot, 2, 100, 300_001, SALT);
        vm.expectPartialRevert(Bilateral.BidTooWeak.selector);
        bilateral.reveal(lot, 3, 101, 200_000, SALT);
        vm.expectPartialRevert(Bilateral.BidTooWeak.selector);
        bilateral.reveal(lot, 4, 100, 199_999, SALT);
    }

    function test_aStolenGatewayKeyCannotBuyAboveTheRetailPrice() public {
        Order[] memory accepted = new Order[](3);
        (accepted[0], accepted[1]) = (order(1, -100, 1000e6), order(2, 100, 1000e6));
        accepted[2] = order(3, -50, 300_000);
        vm.warp(tariffs.gateOf(DAY));
        Position[] memory positions = clear(accepted, Hints.ranking(accepted, DAY));
        endOf(DAY, 0);
        settlement.settle(1, DAY, positions, readings(DAY, [int24(0), 100, -50], 3));
        assertPaid([int64(0), 0.03e9, -0.015e9]);
    }

    function test_homesWithNoMoneyCannotTradeWhatTheRetailerWouldHaveToBack() public {
        withdraw(1, 100e9);
        withdraw(2, 100e9);
        for (uint32 home = 1; home <= 2; ++home) {
            CallAuction.DayOrders[] memory batch = orderAllDay(home, home == 1 ? -50_000 : int24(50_000), 100_000);
            vm.expectPartialRevert(Ledger.InsufficientFunds.selector);
            auction.submit(1, DAY, batch);
        }
    }

    function test_whatASellerDoesNotDeliverComesOutOfItsCollateralAndNotTheFloat() public {
        withdraw(1, 90e9);
        Order[] memory accepted = new Order[](2);
        (accepted[0], accepted[1]) = (order(1, -50_000, 0), order(2, 50_000, 100_000));
        vm.assertEq(balanceOf(1), 0);
        vm.warp(tariffs.gateOf(DAY));
        Position[] memory positions = clear(accepted, Hints.ranking(accepted, DAY));
        endOf(DAY, 0);
        settlement.settle(1, DAY, positions, readings(DAY, [int24(0), 50_000, 0], 3));
        vm.assertEq(balanceOf(1), 0);
        vm.assertEq(settlement.retailerBalance(), 1015e9);
        assertSolvent();
    }

    function test_noHomeBothBuysAndSellsInASlot() public {
        Options memory options = plain();
        options.bilateralOnly = true;
        deploy(options);
        Lot[2] memory lots = [lotOf(1, DAY, ENDS, 0, -1000, 300_000), lotOf(3, DAY, ENDS, 0, 999, 100_000)];
        bid(2, open(lots[0]), 300_000);
        bid(2, open(lots[1]), 100_000);
        vm.warp(ENDS);
        bilateral.close(lots[0], homes(0, 0));
        bilateral.close(lots[1], homes(0, 0));
        vm.assertEq(bilateral.positionsOf(1, DAY)[1].energyWh(), 1000);
    }
}
