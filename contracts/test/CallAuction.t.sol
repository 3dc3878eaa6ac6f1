// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Order, Position} from "../src/Types.sol";
import {GatewaySigned} from "../src/keys/GatewaySigned.sol";
import {Ledger} from "../src/ledger/Ledger.sol";
import {CallAuction} from "../src/mechanisms/CallAuction.sol";
import {Book} from "../src/rules/Book.sol";
import {Harness} from "./support/Harness.sol";
import {vm} from "./support/Vm.sol";

contract CallAuctionTest is Harness {
    function test_theMarginalPairTradesAtItsMidpoint() public {
        Position[] memory positions = trade();
        vm.assertEq(positions[0].energyWh(), -2000);
        vm.assertEq(positions[0].payment(), -0.4e9);
        vm.assertEq(positions[1].payment(), 0.4e9);
    }

    function test_whatAnOrderCanCostAHomeThatMetersNothingIsHeldInEscrow() public {
        order(1, 2000, 300_000);
        order(2, -1000, -50_000);
        order(3, -1000, 250_000);
        assertPaid([int64(0.6e9), 0.2e9, 0.05e9]);
    }

    function test_anOrderBeyondTheBalanceOrTheMetersReachIsRefused() public {
        withdraw(1, 85e9 + 1);
        refused(orders(1, 1, DAY, 50_000, 300_000), Ledger.InsufficientFunds.selector);
        refused(orders(1, 1, DAY, 50_001, 1), GatewaySigned.EnergyOutOfRange.selector);
    }

    function test_aReplacedKeyNoLongerOrdersAndTheNewOneDoes() public {
        replaceGateway(1, vm.addr(11));
        refused(orders(1, 1, DAY, 1000, 1), GatewaySigned.BadSignature.selector);
        auction.submit(1, DAY, orders(1, 11, DAY, 1000, 1));
        vm.assertEq(auction.lastOrderedDay(1), uint256(DAY));
    }

    function test_aRevokedHomeTakesNoSignatureAtAll() public {
        registry.revokeGateway(1);
        CallAuction.DayOrders[] memory batch = orders(1, 1, DAY, 1000, 1);
        (batch[0].signature.r, batch[0].signature.vs) = (0, 0);
        refused(batch, GatewaySigned.BadSignature.selector);
    }

    function test_aHomeOrdersOnlyInItsOwnZone() public {
        CallAuction.DayOrders[] memory batch = orders(1, 1, DAY, 1000, 1);
        vm.expectPartialRevert(GatewaySigned.NotInZone.selector);
        auction.submit(2, DAY, batch);
    }

    function test_nothingClearsBeforeTheGateOrTwice() public {
        (Order[] memory accepted, uint256[] memory ranking) = book();
        vm.warp(tariffs.gateOf(DAY) - 1);
        vm.expectPartialRevert(CallAuction.GateOpen.selector);
        auction.clear(1, DAY, books(accepted, ranking));
        vm.warp(tariffs.gateOf(DAY));
        auction.clear(1, DAY, books(accepted, ranking));
        vm.expectPartialRevert(CallAuction.AlreadyCleared.selector);
        auction.clear(1, DAY, books(accepted, ranking));
    }

    function test_aBookThatOmitsReordersOrAltersAnOrderIsRefused() public {
        (Order[] memory accepted, uint256[] memory ranking) = book();
        Order[] memory fewer = new Order[](1);
        fewer[0] = accepted[0];
        vm.expectPartialRevert(CallAuction.WrongBook.selector);
        auction.clear(1, DAY, books(fewer, new uint256[](1)));
        (accepted[0], accepted[1]) = (accepted[1], accepted[0]);
        vm.expectPartialRevert(CallAuction.WrongBook.selector);
        auction.clear(1, DAY, books(accepted, ranking));
        (accepted[0], accepted[1]) = (accepted[1], Order.wrap(Order.unwrap(accepted[0]) + 1));
        vm.expectPartialRevert(CallAuction.WrongBook.selector);
        auction.clear(1, DAY, books(accepted, ranking));
    }

    function testFuzz_onlyTheTrueRankingClears(uint8 first, uint8 second) public {
        (Order[] memory accepted, uint256[] memory ranking) = book();
        (ranking[0], ranking[1]) = (first % 3, second % 3);
        if (ranking[0] != 1 || ranking[1] != 0) vm.expectPartialRevert(Book.BadRanking.selector);
        auction.clear(1, DAY, books(accepted, ranking));
    }

    function test_ordersComeOnceForAPublishedDayAndCoverIt() public {
        refused(orders(1, 2, DAY, 1000, 1), GatewaySigned.BadSignature.selector);
        order(1, 1000, 1);
        refused(orders(1, 1, DAY, 1000, 1), CallAuction.AlreadyOrdered.selector);
        CallAuction.DayOrders[] memory batch = orders(1, 1, DAY + 48, 1000, 1);
        vm.expectPartialRevert(CallAuction.UnknownDay.selector);
        auction.submit(1, DAY + 48, batch);
        tariffs.publish(DAY + 48, flat(46, 2, 1));
        vm.expectPartialRevert(CallAuction.WrongOrderCount.selector);
        auction.submit(1, DAY + 48, batch);
    }

    function test_anEmptyBookIsNotClearedAndNothingTradesWhenExportPaysAsMuchAsImport() public {
        tariffs.publish(DAY + 48, flat(48, 100_000, 100_000));
        auction.submit(1, DAY + 48, orders(1, 1, DAY + 48, -1000, 1));
        vm.warp(tariffs.gateOf(DAY + 48));
        Order[] memory one = new Order[](0);
        vm.expectPartialRevert(CallAuction.WrongBook.selector);
        auction.clear(1, DAY, books(one, new uint256[](0)));
        (one = new Order[](1))[0] = Order.wrap(400 << 72).revised(-1000, 100_000);
        auction.clear(1, DAY + 48, books(one, new uint256[](0)));
        vm.assertEq(cleared(1, DAY + 48)[0].energyWh(), 0);
    }

    function refused(CallAuction.DayOrders[] memory batch, bytes4 reason) private {
        vm.expectPartialRevert(reason);
        auction.submit(1, DAY, batch);
    }
}
