// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Billing} from "../src/Billing.sol";
import {Readings} from "../src/Readings.sol";
import {Settlement} from "../src/Settlement.sol";
import {Order, Position} from "../src/Types.sol";
import {AddOn} from "../src/addons/AddOn.sol";
import {Carbon} from "../src/addons/Carbon.sol";
import {BilledSlot} from "../src/addons/IFollowsSlots.sol";
import {Trader} from "../src/addons/Trader.sol";
import {MemberKeys} from "../src/keys/MemberKeys.sol";
import {TwoKeys} from "../src/keys/TwoKeys.sol";
import {Bilateral} from "../src/mechanisms/Bilateral.sol";
import {CallAuction} from "../src/mechanisms/CallAuction.sol";
import {Lot} from "../src/rules/Lots.sol";
import {BilateralHarness} from "./support/BilateralHarness.sol";
import {Harness} from "./support/Harness.sol";
import {vm} from "./support/Vm.sol";

contract IncentivesTest is Harness {
    function setUp() public override {
        Options memory options = plain();
        options.incentives = true;
        deploy(options);
    }

    function test_aSellerThatFallsShortRefundsAndCompensatesAndItsBuyerPaysNoFee() public {
        Position[] memory positions = trade();
        settlement.settle(1, DAY, positions, readings(DAY, [int24(-1000), 1000, 0], 3));
        vm.assertEq(balanceOf(1), 100e9 + 0.2e9 - 0.02e9 - 0.008e9);
        vm.assertEq(balanceOf(2), 100e9 - 0.2e9 + 0.02e9);
        vm.assertEq(settlement.funds(TREASURY), 0.008e9);
        (, bool waived) = incentives.recordOf(2);
        vm.assertTrue(waived);
        assertSolvent();
    }

    function test_withinTheToleranceASellerPaysNoCompensationAndHasPerformedWell() public {
        Position[] memory positions = trade();
        settlement.settle(1, DAY, positions, readings(DAY, [int24(-1900), 1900, 0], 3));
        vm.assertEq(balanceOf(2), 100e9 - 0.38e9);
        (uint32 good,) = incentives.recordOf(1);
        vm.assertEq(good, uint256(1));
    }

    function test_aHomeThatTradesNothingPaysNoFee() public {
        Order[] memory one = new Order[](1);
        one[0] = order(1, 1000, 1);
        vm.warp(tariffs.gateOf(DAY));
        Position[] memory positions = clear(one, new uint256[](1));
        endOf(DAY, 0);
        settlement.settle(1, DAY, positions, readings(DAY, [int24(0), 0, 0], 3));
        vm.assertEq(balanceOf(1), 100e9);
    }

    function test_onlySettlementCallsAnAddOnAndOnlyAnAddOnPosts() public {
        BilledSlot memory done;
        vm.expectPartialRevert(AddOn.NotSettlement.selector);
        incentives.afterSlot(done);
        vm.expectPartialRevert(Settlement.NotAPart.selector);
        settlement.post(new uint32[](0), new bytes32[](0), address(this));
        vm.expectPartialRevert(Settlement.NotAPart.selector);
        settlement.release(1, 0);
        Billing.Terms memory terms = billing.terms();
        terms.serviceFee = 501;
        refusedAtCreation("Billing", abi.encode(terms), Billing.FeeTooHigh.selector);
    }
}

contract TraderTest is BilateralHarness {
    function setUp() public override {
        Options memory options = plain();
        options.zones = true;
        deploy(options);
    }

    function settleZone(uint32 zone, Position[] memory positions, int24[3] memory energyWh) private {
        Readings.Reading[] memory own = zone == 1 ? readings(DAY, energyWh, 2) : new Readings.Reading[](1);
        if (zone == 2) own[0] = reading(3, 3, DAY, energyWh[2]);
        settlement.settle(zone, DAY, positions, own);
    }

    function test_zonesClearTogetherAndTradeWhatTheyCannotMatch() public {
        CallAuction.ZoneBook[] memory both = new CallAuction.ZoneBook[](2);
        both[0] = CallAuction.ZoneBook(new Order[](2), new uint256[](2));
        both[1] = CallAuction.ZoneBook(new Order[](1), new uint256[](1));
        (both[0].orders[0], both[0].orders[1]) = (order(1, 3000, 300_000), order(2, 3000, 150_000));
        (both[0].hints[1], both[1].orders[0]) = (1, order(3, -2000, 100_000));
        vm.warp(tariffs.gateOf(DAY));
        vm.expectPartialRevert(CallAuction.WrongZones.selector);
        auction.clear(1, DAY, books(both[0].orders, both[0].hints));
        auction.clear(1, DAY, both);
        Position[] memory first = cleared(1, DAY);
        vm.assertEq(first[0].betweenWh(), 2000);

        endOf(DAY, 0);
        settleZone(1, first, [int24(2000), 0, 0]);
        vm.assertEq(balanceOf(1), 100e9 - 0.4e9 - 0.04e9);
        vm.assertEq(settlement.funds(NETWORK), 0.04e9);
        vm.prank(NETWORK);
        settlement.withdrawFunds(0.04e9);
        assertSolvent();
    }

    function test_aZoneWithoutOrdersClearsWithTheOthers() public {
        CallAuction.ZoneBook[] memory both = new CallAuction.ZoneBook[](2);
        both[1] = CallAuction.ZoneBook(new Order[](1), new uint256[](1));
        both[1].orders[0] = order(3, -2000, 100_000);
        vm.warp(tariffs.gateOf(DAY));
        auction.clear(1, DAY, both);
        auction.requireOutcome(1, DAY, none);
        vm.assertEq(cleared(2, DAY)[0].energyWh(), 0);
    }

    function test_residualsPoolOnceEveryZoneHasSettledAndOnlyOnce() public {
        endOf(DAY, 0);
        int24[3] memory energyWh = [int24(-500), 1500, -4000];
        settleZone(1, none, energyWh);
        int256[] memory gridWh = new int256[](2);
        gridWh[1] = 1000;
        vm.expectPartialRevert(AddOn.ZoneNotSettled.selector);
        trader.pool(1, DAY, homes(1, 2), gridWh, new int256[](0));
        settleZone(2, none, energyWh);
        trader.pool(1, DAY, homes(1, 2), gridWh, new int256[](0));
        // 500 Wh from its neighbour and 1,000 from the other zone, at 0.20 and their fees.
        vm.assertEq(balanceOf(2), 100e9 - 0.105e9 - 0.22e9);
        vm.expectPartialRevert(Trader.WrongResidual.selector);
        trader.pool(1, DAY, homes(1, 2), gridWh, new int256[](0));
        assertSolvent();
    }
}

/// @dev Periods are two slots. Home 1 is issued 900 g and home 2 90 g; each emits 500 g for each kWh that it exports.
contract CarbonTest is BilateralHarness {
    function setUp() public override {
        Options memory options = plain();
        (options.carbon, options.noOrders) = (true, true);
        deploy(options);
        setGenerator(1, 500, 2000);
        setGenerator(2, 500, 200);
        vm.warp(uint256(DAY) * 1800);
    }

    function sell(int24 grams, uint32 buyer) private returns (Lot lot) {
        bid(buyer, lot = open(lotOf(1, DAY + 1, uint256(DAY) * 1800 + 60, 0x100, -grams, 60_000)), 60_000);
    }

    function settlePeriod(int24[3] memory energyWh) private {
        endOf(DAY + 1, 0);
        settlement.settle(1, DAY, none, readings(DAY, energyWh, 3));
        vm.expectPartialRevert(AddOn.ZoneNotSettled.selector);
        carbon.closePeriod();
        settlement.settle(1, DAY + 1, none, readings(DAY + 1, [int24(0), 0, 0], 3));
    }

    function heldBy(uint32 home) private view returns (int256 grams) {
        (grams,) = carbon.holdingOf(home, DAY);
    }

    function testFuzz_noAllowanceIsSoldTwice(uint16 first, uint16 second) public {
        Lot[3] memory sold =
            [sell(int24(uint24(first % 900 + 1)), 2), sell(int24(uint24(second % 900 + 901)), 3), sell(5000, 2)];
        vm.warp(uint256(DAY) * 1800 + 60);
        for (uint32 i; i < 3; ++i) {
            bilateral.close(sold[i], homes(0, 0));
            bilateral.withdraw(sold[i], i == 1 ? 3 : 2);
        }
        vm.assertEq(heldBy(1), 0);
        vm.assertEq(heldBy(2) + heldBy(3), 990);
        vm.assertEq(balanceOf(1), 100e9 + 900 * 60_000);
        vm.assertEq(settlement.escrow(), uint256(0));
    }

    function test_aRetiredAllowanceCannotBeSold() public {
        Lot lot = sell(900, 2);
        settlePeriod([int24(0), 0, 0]);
        carbon.closePeriod();
        bilateral.close(lot, homes(0, 0));
        vm.assertEq(heldBy(2), 90);
    }

    function test_aShortageIsBoughtFromWhatIsSpareAndThenBoughtOut() public {
        settlePeriod([int24(-1000), -2000, -700]);
        int256 before = balanceOf(2);
        carbon.closePeriod();
        vm.assertEq(before - balanceOf(2), 400 * 50_000 + 510 * 100_000);
        vm.assertEq(settlement.funds(address(carbon)), 510 * 100_000);
        assertSolvent();
    }

    function testFuzz_theIncentiveNeverOverdrawsThePot(uint32 pot) public {
        settlement.fund(address(carbon), pot % 20e6);
        settlePeriod([int24(0), 0, 0]);
        carbon.closePeriod();
        int256 earned = (900 ** 2 + 90 ** 2) * 10;
        int256 given = int256(uint256(pot % 20e6));
        vm.assertEq(balanceOf(1) + balanceOf(2) - 200e9, earned < given ? earned : given);
        assertSolvent();
    }

    function test_aLateExportStillEmitsAndAChangedGeneratorWaitsForTheNextPeriod() public {
        setGenerator(2, 1, 1);
        endOf(DAY, DEADLINE);
        settlement.settle(1, DAY, none, readings(DAY, [int24(0), 0, 0], 1));
        correct(2, DAY, -100);
        reshare(1, DAY);
        (, uint256 emittedMg) = carbon.holdingOf(2, DAY);
        vm.assertEq(emittedMg, uint256(50_000));
    }

    function test_anExportThatIsReportedAfterItsPeriodClosedTakesNothingFromThePot() public {
        settlement.fund(address(carbon), 1e9);
        settleUntil(DAY + 2);
        carbon.closePeriod();
        vm.assertEq(settlement.funds(address(carbon)), 1e9 - (900 ** 2 + 90 ** 2) * 10);
        correct(1, DAY, -1800);
        correct(2, DAY, -180);
        reshare(1, DAY);
        vm.expectPartialRevert(Carbon.WrongLines.selector);
        carbon.closeAgain(0, new bytes32[](2));
        carbon.closeAgain(0, retired(0));
        vm.assertEq(settlement.funds(address(carbon)), 1e9);
        assertPaid([int64(-0.18e9), -0.018e9, 0]);
    }

    function test_aFalseExportThatIsAmendedGetsItsBuyoutBack() public {
        settlePeriod([int24(-5000), -180, 0]);
        carbon.closePeriod();
        vm.assertEq(settlement.funds(address(carbon)), 1600 * 100_000);
        amend(DAY, change(1, -5000, -1800));
        carbon.closeAgain(0, retired(0));
        vm.assertEq(settlement.funds(address(carbon)), 0);
        assertPaid([int64(-0.18e9), -0.018e9, 0]);
    }

    function test_aRefundWaitsUntilThePotCanPayIt() public {
        settlePeriod([int24(-1900), -180, 0]);
        carbon.closePeriod();
        settleUntil(DAY + 4);
        carbon.closePeriod();
        amend(DAY, change(1, -1900, -1800));
        bytes32[] memory lines = retired(0);
        vm.expectPartialRevert(Carbon.PotUnderfunded.selector);
        carbon.closeAgain(0, lines);
        settlement.fund(address(carbon), 50 * 100_000);
        carbon.closeAgain(0, lines);
        assertSolvent();
    }

    function test_onceFoundedTheOperatorAloneChangesNoGenerator() public {
        carbon.setGenerator(1, 900, 1e9);
        (int256 heldG,) = carbon.holdingOf(1, DAY + 2);
        vm.assertEq(heldG, 900);
        vm.prank(ARBITER);
        carbon.setGenerator(1, 900, 1e9);
        (heldG,) = carbon.holdingOf(1, DAY + 2);
        vm.assertEq(heldG, type(int24).max);
    }

    function test_theOperatorAloneRegistersOnlyWhileThereIsNoMoneyAndNoTariff() public {
        Options memory options = delivered();
        (options.carbon, options.sharedOnly, options.predecessor) = (true, true, address(settlement));
        deploy(options);
        vm.prank(ARBITER);
        vm.expectPartialRevert(MemberKeys.NotOperator.selector);
        carbon.setGenerator(1, 500, 2000);
        carbon.setGenerator(1, 500, 2000);
        settlement.deposit(1, 1);
        carbon.setGenerator(1, 500, 0);
        (int256 heldG,) = carbon.holdingOf(1, CLOSING);
        vm.assertEq(heldG, 900);
    }

    function test_generatorsAreLimitedInNumberAndIntensity() public {
        vm.expectPartialRevert(Carbon.BadCarbonTerms.selector);
        carbon.setGenerator(3, 10_001, 1);
        setGenerator(3, 10_000, 1);
        carbon.setGenerator(enrol(DAY + 1), 1, 1);
        vm.prank(ARBITER);
        vm.expectPartialRevert(Carbon.TooManyGenerators.selector);
        carbon.setGenerator(4, 1, 1);
    }

    function test_strangersRegisterAndMoveNothing() public {
        vm.prank(member(1));
        vm.expectPartialRevert(TwoKeys.NotAParty.selector);
        carbon.setGenerator(1, 1, 1e9);
        vm.expectPartialRevert(Carbon.NotBilateral.selector);
        carbon.deliver(DAY, 1, 2, 900, 0);
        vm.expectPartialRevert(Bilateral.BadLot.selector);
        open(lotOf(1, DAY + 1, uint256(DAY) * 1800 + 8 days, 0x100, -1, 1));
        vm.assertTrue(!carbon.isOpen(DAY - 1) && !carbon.isOpen(DAY + 2));
        bytes4 reason = Carbon.BadCarbonTerms.selector;
        refusedAtCreation("Carbon", abi.encode(settlement, Carbon.Terms(DAY, 0, 0, 0, 0, 0), 1), reason);
        refusedAtCreation("Carbon", abi.encode(settlement, Carbon.Terms(DAY, 1, 0, 2, 1, 0), 1), reason);
    }
}
