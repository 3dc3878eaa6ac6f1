// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Entry} from "../src/Entry.sol";
import {Settlement} from "../src/Settlement.sol";
import {SpendingCaps} from "../src/SpendingCaps.sol";
import {Quality, Tariff} from "../src/Types.sol";
import {MemberKeys} from "../src/keys/MemberKeys.sol";
import {CallAuction} from "../src/mechanisms/CallAuction.sol";
import {Lot} from "../src/rules/Lots.sol";
import {BilateralHarness} from "./support/BilateralHarness.sol";
import {vm} from "./support/Vm.sol";

/// @dev Home 1 may spend 1.00 a day.
contract SpendingCapsTest is BilateralHarness {
    function setUp() public override {
        capped(plain());
    }

    function capped(Options memory options) private {
        deploy(options);
        vm.prank(member(1));
        caps.setDailyCap(1, 1e9);
    }

    function test_aStolenGatewayKeyCostsItsHomeTheCapForEachDay() public {
        for (uint256 i; i < 96; ++i) {
            meter([int24(1000), 0, 0]);
        }
        assertPaid([int64(1.8e9), 0, 0]);
        vm.assertTrue(recorded(1, DAY + 3)[0].cell().quality() == Quality.Held);
    }

    function test_aReadingOverTheCapIsHeldUntilAnAmendmentReleasesIt() public {
        meter([int24(4000), 4000, 0]);
        assertPaid([int64(0), 1.2e9, 0]);
        amend(DAY, change(1, 0, 4000));
        assertPaid([int64(1.2e9), 1.2e9, 0]);
    }

    function test_aLateReadingCountsAgainstTheDayOfItsSlot() public {
        settleUntil(DAY + 50);
        correct(1, DAY, 3000);
        correct(1, DAY + 1, 1000);
        correct(1, DAY + 48, 1000);
        assertPaid([int64(1.2e9), 0, 0]);
    }

    function test_ordersAndReadingsShareTheCapWhereAnOrderCanCostMoney() public {
        CallAuction.DayOrders[] memory batch = orders(1, 1, DAY, -5001, 100_000);
        vm.expectPartialRevert(SpendingCaps.OverDailyCap.selector);
        auction.submit(1, DAY, batch);
        order(1, -5000, 100_000);
        (uint256 cap, uint256 spent) = caps.dailyCapOf(1, DAY);
        vm.assertEq(spent, cap);
    }

    function test_underDeliveredAnOrderCostsNothingAndDoesNotCount() public {
        capped(delivered());
        order(1, 50_000, 300_000);
        (, uint256 spent) = caps.dailyCapOf(1, DAY);
        vm.assertEq(spent, uint256(0));
    }

    function test_aLotOrABidOverTheCapIsRefused() public {
        Options memory options = plain();
        options.bilateralOnly = true;
        capped(options);
        vm.expectPartialRevert(SpendingCaps.OverDailyCap.selector);
        open(lotOf(1, DAY, ENDS, 0, 4000, 300_000));
        Lot lot = open(lotOf(2, DAY, ENDS, 0, -4000, 100_000));
        bid(1, lot, 250_000);
        vm.expectPartialRevert(SpendingCaps.OverDailyCap.selector);
        bid(1, lot, 250_001);
    }

    function test_onlyItsMemberSetsOrLiftsACapAndNoStrangerUsesItUp() public {
        vm.expectPartialRevert(MemberKeys.NotMember.selector);
        caps.setDailyCap(1, 0);
        vm.expectPartialRevert(Settlement.NotAPart.selector);
        caps.spend(1, DAY, 1e9);
        vm.expectPartialRevert(Settlement.NotAPart.selector);
        caps.admit(1, DAY, Tariff(1, 0), new Entry[](0));
        vm.prank(member(1));
        caps.setDailyCap(1, 0);
        vm.assertEq(caps.cappedHomes(1), uint256(0));
        meter([int24(4000), 0, 0]);
        assertPaid([int64(1.2e9), 0, 0]);
    }
}
