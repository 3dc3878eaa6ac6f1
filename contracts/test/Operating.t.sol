// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {ERC20} from "@openzeppelin/contracts/token/ERC20/ERC20.sol";
import {GatewaySigned} from "../src/GatewaySigned.sol";
import {Ledger} from "../src/Ledger.sol";
import {Readings} from "../src/Readings.sol";
import {Registry} from "../src/Registry.sol";
import {Settlement} from "../src/Settlement.sol";
import {Metered, Position} from "../src/Types.sol";
import {CallAuction} from "../src/mechanisms/CallAuction.sol";
import {IMechanism} from "../src/mechanisms/IMechanism.sol";
import {TrialToken} from "../src/TrialToken.sol";
import {Adjustment} from "../src/rules/Adjustment.sol";
import {Harness} from "./Harness.sol";

/// @dev Two decimals, and a fee on transfers once asked for.
contract AwkwardToken is ERC20("", "") {
    uint256 public fee;

    constructor() {
        _mint(msg.sender, 1e30);
    }

    function charge() external {
        fee = 1;
    }

    function decimals() public pure override returns (uint8) {
        return 2;
    }

    function _update(address from, address to, uint256 amount) internal override {
        super._update(from, to, amount - fee);
    }
}

contract OperatingTest is Harness {
    Position[] private none;

    function signedAs(uint8 quality, int24 energyWh) private view returns (Readings.Reading memory) {
        bytes32 kind = keccak256("Reading(uint32 home,uint32 slot,int24 energyWh,uint8 quality)");
        return Readings.Reading(
            Metered.wrap((uint256(uint24(energyWh)) << 8) | quality),
            sign(1, address(settlement), keccak256(abi.encode(kind, 1, DAY, energyWh, quality)))
        );
    }

    function test_aHeldReadingIsBilledOnlyWhenTheOperatorReleasesIt() public {
        Readings.Reading[] memory all = readings(DAY, [int24(0), 0, 0], 3);
        endOf(DAY, 0);
        all[0] = signedAs(3, 1000);
        vm.expectPartialRevert(GatewaySigned.BadSignature.selector);
        settlement.settle(1, DAY, none, all);
        vm.expectPartialRevert(Settlement.NotSettledHere.selector);
        settlement.review(1, DAY, true, 0, 1000, "");
        all[0] = signedAs(2, 1000);
        settlement.settle(1, DAY, none, all);
        vm.assertEq(balanceOf(1), 100e9);

        vm.prank(member(1));
        vm.expectPartialRevert(Registry.NotOperator.selector);
        settlement.review(1, DAY, true, 0, 1000, "");
        settlement.review(1, DAY, true, 0, 1000, "the display agrees");
        vm.expectPartialRevert(Settlement.StaleReview.selector);
        settlement.review(1, DAY, true, 0, 1000, "the display agrees");
        settlement.review(1, DAY, false, 1000, -500, "official");
        vm.assertEq(balanceOf(1), 100.05e9);
        assertSolvent();
    }

    function test_anOfficialReadingTakesThePlaceOfALateOne() public {
        endOf(DAY, DEADLINE);
        settlement.settle(1, DAY, none, new Readings.Reading[](0));
        settlement.review(1, DAY, false, 0, 1000, "official");
        Readings.Reading memory late = signedAs(0, 1000);
        vm.expectPartialRevert(Readings.NothingToCorrect.selector);
        settlement.correct(1, DAY, 1000, 0, late.signature);
    }

    function test_aReadingCountsOnceAndOnlyForASeatAndASlotThatAreOpen() public {
        endOf(DAY, DEADLINE);
        Readings.Reading[] memory one = readings(DAY, [int24(5), 0, 0], 1);
        settlement.confirm(1, DAY, one);
        vm.expectPartialRevert(Readings.AlreadyConfirmed.selector);
        settlement.confirm(1, DAY, one);
        one[0].metered = Metered.wrap(3 << 32);
        vm.expectPartialRevert(Readings.UnknownSeat.selector);
        settlement.confirm(1, DAY, one);
        settlement.settle(1, DAY, none, new Readings.Reading[](0));
        vm.expectPartialRevert(Settlement.AlreadySettled.selector);
        settlement.confirm(1, DAY, one);
        vm.expectPartialRevert(Settlement.AlreadySettled.selector);
        settlement.settle(1, DAY, none, one);
    }

    function test_aPauseStopsOrdersAndSettlementButNoWithdrawalAndEndsByItself() public {
        CallAuction.DayOrders[] memory batch = orders(1, 1, DAY, 1000, 1);
        registry.pause();
        vm.expectPartialRevert(Registry.Paused.selector);
        auction.submit(1, DAY, batch);
        endOf(DAY, DEADLINE);
        settlement.confirm(1, DAY, readings(DAY, [int24(0), 0, 0], 3));
        vm.expectPartialRevert(Registry.Paused.selector);
        settlement.settle(1, DAY, none, new Readings.Reading[](0));
        vm.prank(member(1));
        settlement.withdraw(1, 100e9);
        vm.prank(RETAILER);
        settlement.withdrawRetailer(1000e9);

        vm.warp(registry.pausedUntil());
        registry.unpause();
        vm.expectPartialRevert(Registry.PausedRecently.selector);
        registry.pause();
        settlement.settle(1, DAY, none, new Readings.Reading[](0));
    }

    function test_aPauseThatIsEndedEarlyCanBeRenewedAfterAsLongAgain() public {
        registry.pause();
        vm.warp(uint256(DAY) * 1800 - 11 hours);
        registry.unpause();
        vm.assertEq(registry.nextPauseAt(), uint256(DAY) * 1800 - 10 hours);
        order(1, 1000, 1);
    }

    function test_controlPassesOnlyOnceItIsAccepted() public {
        registry.transferOwnership(member(1));
        vm.assertEq(registry.owner(), address(this));
        vm.prank(member(1));
        registry.acceptOwnership();
        vm.assertEq(registry.owner(), member(1));
        vm.assertEq(settlement.owner(), RETAILER);
    }

    function test_aCommunityMovesToNewContractsWithItsBalancesAndArrears() public {
        vm.prank(member(2));
        settlement.withdraw(2, 100e9);
        endOf(DAY, 0);
        settlement.settle(1, DAY, none, readings(DAY, [int24(0), 1000, 0], 3));
        Settlement old = settlement;
        Options memory options = plain();
        options.predecessor = address(old);
        deploy(options);
        uint32 closing = DAY + 15 * 48;

        vm.prank(member(1));
        vm.expectPartialRevert(Registry.NotOperator.selector);
        old.announceMove(settlement, closing);
        vm.expectPartialRevert(Ledger.BadSuccessor.selector);
        old.announceMove(old, closing);
        vm.expectPartialRevert(Ledger.NoticeTooShort.selector);
        old.announceMove(settlement, DAY + 14 * 48);
        old.announceMove(settlement, closing);
        vm.prank(RETAILER);
        vm.expectPartialRevert(Ledger.CannotMove.selector);
        old.moveOut(1);
        vm.prank(member(1));
        old.moveOut(1);

        endOf(closing, DEADLINE);
        vm.expectPartialRevert(Ledger.CannotMove.selector);
        old.moveOut(2);
        vm.expectPartialRevert(Ledger.CannotMove.selector);
        settlement.moveIn(3, member(3), 1e18);
        vm.prank(RETAILER);
        old.moveOut(2);
        vm.assertEq(balanceOf(1), 100e9);
        vm.assertEq(balanceOf(2), -0.3e9);
        assertSolvent();
        settlement = old;
        vm.assertEq(balanceOf(1) | balanceOf(2), 0);
        assertSolvent();
        for (uint32 slot = DAY + 1; slot < closing; ++slot) {
            old.settle(1, slot, none, new Readings.Reading[](0));
        }
        vm.expectPartialRevert(Settlement.NotSettledHere.selector);
        old.settle(1, closing, none, new Readings.Reading[](0));
    }

    function test_nothingIsHeldForASlotMoreThanAWeekAway() public {
        tariffs.publish(DAY + 7 * 48, flat(48, 2, 1));
        CallAuction.DayOrders[] memory batch = orders(1, 1, DAY + 7 * 48, 1000, 1);
        vm.expectPartialRevert(Settlement.NotSettledHere.selector);
        auction.submit(1, DAY + 7 * 48, batch);
    }

    function test_sharingWithoutOrdersTakesNoPositionsAndFollowsTheKeys() public {
        Options memory options = plain();
        (options.noOrders, options.adjustment.rule) = (true, type(Adjustment.Rule).max);
        deploy(options);
        registry.setShare(2, 2);
        endOf(DAY, 0);
        Readings.Reading[] memory all = readings(DAY, [int24(-1000), 1000, 0], 3);
        vm.expectPartialRevert(IMechanism.WrongPositions.selector);
        settlement.settle(1, DAY, new Position[](1), all);
        settlement.settle(1, DAY, none, all);
        vm.assertEq(balanceOf(2), 100e9 - 0.1e9 - 0.15e9);
    }

    function test_moneyIsNeitherOverdrawnNorRoundedNorLostToAFee() public {
        vm.expectPartialRevert(Ledger.FundsOverdrawn.selector);
        settlement.withdrawFunds(1);
        vm.expectPartialRevert(Ledger.BalanceTooLarge.selector);
        settlement.deposit(1, type(uint64).max);
        vm.expectPartialRevert(Registry.UnknownHome.selector);
        settlement.deposit(4, 1);

        AwkwardToken awkward = new AwkwardToken();
        token = TrialToken(address(awkward));
        Options memory options = plain();
        options.predecessor = address(1);
        deploy(options);
        vm.expectPartialRevert(Ledger.FinerThanToken.selector);
        settlement.deposit(1, 1);
        awkward.charge();
        vm.expectPartialRevert(Ledger.TokenTookFee.selector);
        settlement.deposit(1, 1e9);
    }

    function test_contractsThatDoNotFitAreNotCreated() public {
        refusedAtCreation("Registry", abi.encode(this, 1000, 1));
        refusedAtCreation("Registry", abi.encode(this, 900, 0));
        refusedAtCreation("CallAuction", abi.encode(settlement, 0, 0, false));
        Settlement.Parts memory parts;
        (parts.token, parts.registry, parts.tariffs, parts.retailer) = (token, registry, tariffs, RETAILER);
        refusedAtCreation("Settlement", abi.encode(parts, plain().adjustment, 1));
        (parts.treasury, parts.registry) = (TREASURY, Registry(create("Registry", abi.encode(this, 900, 1))));
        refusedAtCreation("Settlement", abi.encode(parts, plain().adjustment, 1));
    }
}
