// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Ownable} from "@openzeppelin/contracts/access/Ownable.sol";
import {Readings} from "../src/Readings.sol";
import {Settlement} from "../src/Settlement.sol";
import {Position, Positions, Signature} from "../src/Types.sol";
import {MemberKeys} from "../src/keys/MemberKeys.sol";
import {Ledger} from "../src/ledger/Ledger.sol";
import {CallAuction} from "../src/mechanisms/CallAuction.sol";
import {IMechanism} from "../src/mechanisms/IMechanism.sol";
import {Harness} from "./support/Harness.sol";
import {vm} from "./support/Vm.sol";

contract SettlementTest is Harness {
    function testFuzz_theContractStaysSolventWhateverIsMetered(int16 a, int16 b, int16 c) public {
        Position[] memory positions = trade();
        settlement.settle(1, DAY, positions, readings(DAY, [int24(a), b, c], 3));
        vm.assertEq(settlement.escrow(), uint256(0));
        assertSolvent();
    }

    function test_aSlotSettlesOnlyWhenOverAndInTurn() public {
        Readings.Reading[] memory all = readings(DAY, [int24(1), 2, 3], 3);
        vm.expectPartialRevert(Readings.SlotNotOver.selector);
        settlement.settle(1, DAY, none, all);
        endOf(DAY + 1, 0);
        all = readings(DAY + 1, [int24(1), 2, 3], 3);
        vm.expectPartialRevert(Settlement.OutOfTurn.selector);
        settlement.settle(1, DAY + 1, none, all);
    }

    function test_aSlotSettlesOnlyWithTheAuctionsOwnPositions() public {
        Position[] memory positions = trade();
        Readings.Reading[] memory all = readings(DAY, [int24(1), 2, 3], 3);
        vm.expectPartialRevert(IMechanism.WrongPositions.selector);
        settlement.settle(1, DAY, none, all);
        (positions[0], positions[1]) = (positions[1], positions[0]);
        vm.expectPartialRevert(IMechanism.WrongPositions.selector);
        settlement.settle(1, DAY, positions, all);
    }

    function test_evenItsOwnMechanismCannotSettleADeficit() public {
        Position[] memory positions = new Position[](1);
        positions[0] = Positions.fill(0, -1);
        vm.mockCall(address(auction), abi.encodePacked(auction.requireOutcome.selector), abi.encode(0));
        endOf(DAY, DEADLINE);
        vm.expectPartialRevert(Settlement.UnbalancedPositions.selector);
        settlement.settle(1, DAY, positions, nobody);
    }

    function test_aSlotWithOrdersWaitsForItsClearing() public {
        book();
        endOf(DAY, DEADLINE);
        vm.expectPartialRevert(CallAuction.NotCleared.selector);
        settlement.settle(1, DAY, none, nobody);
    }

    function test_aSilentGatewayHoldsUpItsZoneOnlyUntilTheDeadline() public {
        Readings.Reading[] memory two = readings(DAY, [int24(1000), 1000, 0], 2);
        endOf(DAY, DEADLINE - 1);
        vm.expectPartialRevert(Readings.AwaitingReading.selector);
        settlement.settle(1, DAY, none, two);
        endOf(DAY, DEADLINE);
        settlement.settle(1, DAY, none, two);
        vm.assertEq(balanceOf(3), 100e9);
    }

    function test_aRevokedGatewayIsNotWaitedFor() public {
        registry.revokeGateway(3);
        endOf(DAY, 0);
        settlement.settle(1, DAY, none, readings(DAY, [int24(1000), 1000, 0], 2));
        vm.assertEq(settlement.nextSlot(1), uint256(DAY + 1));
    }

    function test_aConfirmedReadingCannotBeLeftOutOfSettlement() public {
        endOf(DAY, DEADLINE);
        settlement.confirm(1, DAY, readings(DAY, [int24(1000), 0, 0], 1));
        settlement.settle(1, DAY, none, nobody);
        vm.assertEq(balanceOf(1), 99.7e9);
    }

    function test_aLateReadingIsBilledOnceAndAtFirstAtTheRetailersPrices() public {
        endOf(DAY, DEADLINE);
        settlement.settle(1, DAY, none, readings(DAY, [int24(1000), 1000, 0], 2));
        Signature memory late = reading(3, 3, DAY, -2000).signature;
        settlement.correct(3, DAY, -2000, 0, late);
        vm.assertEq(balanceOf(3), 100.2e9);
        vm.assertEq(balanceOf(1), 99.7e9);
        vm.expectPartialRevert(Readings.NothingToCorrect.selector);
        settlement.correct(3, DAY, -2000, 0, late);
        assertSolvent();
    }

    function test_aHomeInArrearsCannotOrderAndItsNeighbourIsStillPaid() public {
        vm.prank(member(2));
        settlement.withdraw(2, 100e9);
        endOf(DAY, 0);
        settlement.settle(1, DAY, none, readings(DAY, [int24(-1000), 1000, 0], 3));
        vm.assertEq(balanceOf(1), 100.2e9);
        vm.assertEq(balanceOf(2), -0.2e9);
        vm.assertEq(settlement.retailerBalance(), 999.8e9);

        tariffs.publish(DAY + 48, flat(48, 300_000, 100_000));
        CallAuction.DayOrders[] memory offer = orders(2, 2, DAY + 48, -1000, 100_000);
        vm.expectPartialRevert(Ledger.InArrears.selector);
        auction.submit(1, DAY + 48, offer);
        settlement.deposit(2, 1e9);
        vm.assertEq(settlement.retailerBalance(), 1000e9);
        auction.submit(1, DAY + 48, offer);
        assertSolvent();
    }

    function test_settlementWaitsForARetailerThatCannotPay() public {
        vm.prank(RETAILER);
        settlement.withdrawRetailer(1000e9);
        endOf(DAY, 0);
        Readings.Reading[] memory all = readings(DAY, [int24(-1000), 0, 0], 3);
        vm.expectPartialRevert(Ledger.RetailerUnderfunded.selector);
        settlement.settle(1, DAY, none, all);
        settlement.fund(address(0), 0.1e9);
        settlement.settle(1, DAY, none, all);
        assertSolvent();
    }

    function test_onlyAMemberWithdrawsAndNeverItsEscrow() public {
        order(1, 2000, 300_000);
        vm.expectPartialRevert(MemberKeys.NotMember.selector);
        settlement.withdraw(1, 1);
        vm.prank(member(1));
        vm.expectPartialRevert(Ledger.InsufficientFunds.selector);
        settlement.withdraw(1, 100e9);
        vm.prank(member(1));
        settlement.withdraw(1, 99.4e9);
        vm.assertEq(token.balanceOf(member(1)), 99.4e18);
    }

    function test_nobodyElseHoldsEscrowOrTakesTheRetailersMoney() public {
        vm.expectPartialRevert(Settlement.NotAPart.selector);
        settlement.hold(1, 1, DAY);
        vm.expectPartialRevert(Ownable.OwnableUnauthorizedAccount.selector);
        settlement.withdrawRetailer(1);
    }
}
