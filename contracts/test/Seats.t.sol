// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Readings} from "../src/Readings.sol";
import {Registry} from "../src/Registry.sol";
import {Seats} from "../src/Seat.sol";
import {GatewaySigned} from "../src/keys/GatewaySigned.sol";
import {MemberKeys} from "../src/keys/MemberKeys.sol";
import {CallAuction} from "../src/mechanisms/CallAuction.sol";
import {Harness} from "./support/Harness.sol";
import {vm} from "./support/Vm.sol";

contract SeatsTest is Harness {
    uint32 private constant END = DAY + 48;

    function giveNotice(uint32 home, uint32 endSlot) private {
        vm.prank(member(home));
        registry.endMembership(home, endSlot);
    }

    function test_aSeatPassesToTheNextHomeOnceItsSlotsAreSettled() public {
        giveNotice(2, END);
        vm.assertEq(seatOf(enrol(END)), 3);
        settleUntil(END + 1);
        vm.assertTrue(recorded(1, END)[1].isVacant());
        vm.assertEq(seatOf(enrol(END + 20)), 1);
        vm.assertEq(registry.totalSeats(), uint256(4));
    }

    function test_theLeaverKeepsItsMoneyAndItsLateReadingsAndTheNextHomeGetsNeither() public {
        giveNotice(2, END);
        settleUntil(END);
        uint32 next = enrol(END + 20);
        correct(2, DAY, 1000);
        reshare(1, DAY);
        amend(DAY + 1, change(2, 0, 1000));
        registry.revokeGateway(2);
        withdraw(2, 99.4e9);
        (int256 balance, uint24 lines,) = settlement.accounts(next);
        vm.assertEq(balance, 100e9);
        vm.assertEq(lines, uint256(0));
        vm.assertEq(registry.roster(1, END + 20)[1].gateway(), vm.addr(next));
        assertSolvent();
    }

    function test_aHomeThatHasLeftNeitherOrdersNorReportsNorIsWaitedFor() public {
        giveNotice(1, END);
        tariffs.publish(END, flat(48, 300_000, 100_000));
        CallAuction.DayOrders[] memory batch = orders(1, 1, END, 1000, 1);
        vm.expectPartialRevert(GatewaySigned.NotInZone.selector);
        auction.submit(1, END, batch);
        settleUntil(END);
        Readings.Reading[] memory all = readings(END, [int24(1), 0, 0], 3);
        vm.expectPartialRevert(Readings.UnknownSeat.selector);
        settlement.settle(1, END, none, all);
        Readings.Reading[] memory others = new Readings.Reading[](2);
        (others[0], others[1]) = (all[1], all[2]);
        settlement.settle(1, END, none, others);
    }

    function test_aMembershipEndsOnceAndAfterEveryDayThatTakesOrders() public {
        vm.expectPartialRevert(Registry.EndsTooEarly.selector);
        giveNotice(1, END - 1);
        vm.expectPartialRevert(Registry.SlotOutOfReach.selector);
        giveNotice(1, Seats.NO_END);
        vm.prank(member(2));
        vm.expectPartialRevert(Registry.NotMemberOrOperator.selector);
        registry.endMembership(1, END);
        giveNotice(1, END + 10);
        vm.expectPartialRevert(Registry.AlreadyEnding.selector);
        giveNotice(1, END + 5);
        vm.expectPartialRevert(Registry.AlreadyEnding.selector);
        registry.endMembership(1, END + 11);
        registry.endMembership(1, END);
        vm.assertTrue(registry.roster(1, END)[0].isVacant());
    }

    function test_aHomeThatTheOperatorAloneEnrolsSellsNothingUntilTheArbiterVouches() public {
        registry.enrol(1, member(4), vm.addr(4), DAY);
        settleUntil(DAY + 3);
        correct(4, DAY, -50_000);
        correct(4, DAY + 1, 1000);
        vm.assertEq(balanceOf(4), -0.3e9);
        vm.expectPartialRevert(MemberKeys.NotArbiter.selector);
        registry.vouch(4);
        for (uint256 i; i < 2; ++i) {
            vm.prank(ARBITER);
            registry.vouch(4);
        }
        correct(4, DAY + 2, -3000);
        vm.assertEq(balanceOf(4), 0);
    }

    function test_aCommunityGrowsNoFurtherThanItsCapacity() public {
        Registry.Capacity memory capacity = Registry.Capacity(2, 1, 1);
        registry = Registry(create("Registry", abi.encode(this, ARBITER, settlement, 1800, 1, capacity)));
        registry.addZone();
        vm.expectPartialRevert(Registry.CommunityFull.selector);
        registry.addZone();
        vm.expectPartialRevert(Registry.SlotOutOfReach.selector);
        registry.enrol(1, member(1), address(1), Seats.NO_END);
        registry.enrol(1, member(1), address(1), DAY);
        vm.expectPartialRevert(Registry.KeyAlreadyUsed.selector);
        registry.enrol(1, member(2), address(1), DAY);
        vm.expectPartialRevert(MemberKeys.ZeroAddress.selector);
        registry.enrol(1, member(2), address(0), DAY);
        vm.expectPartialRevert(Registry.CommunityFull.selector);
        registry.enrol(1, member(2), address(2), DAY);
        vm.expectPartialRevert(MemberKeys.UnknownHome.selector);
        registry.seatOf(2);
    }
}
