// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Registry} from "../src/Registry.sol";
import {Settlement} from "../src/Settlement.sol";
import {Carbon} from "../src/addons/Carbon.sol";
import {MemberKeys} from "../src/keys/MemberKeys.sol";
import {TwoKeys} from "../src/keys/TwoKeys.sol";
import {Ledger} from "../src/ledger/Ledger.sol";
import {Payouts} from "../src/ledger/Payouts.sol";
import {Succession} from "../src/ledger/Succession.sol";
import {Harness} from "./support/Harness.sol";
import {vm} from "./support/Vm.sol";

/// @dev Once `succeed` has run, `old` is the first settlement and the harness names the new contracts.
contract SuccessionTest is Harness {
    address private constant NEW_RETAILER = address(0xD00D);

    Settlement private old;

    function succeed(Options memory options) private {
        old = settlement;
        options.predecessor = address(old);
        deploy(options);
        old.announceMove(settlement, CLOSING);
    }

    /// @dev Home 2 owes the retailer 3.00.
    function runUpArrears() private {
        withdraw(2, 100e9);
        meter([int24(0), 10_000, 0]);
    }

    function moveOut(address caller, uint32 home) private {
        vm.prank(caller);
        old.moveOut(home);
    }

    function staysFor(address caller, uint32 home) private {
        vm.expectPartialRevert(Succession.CannotMove.selector);
        moveOut(caller, home);
    }

    function moveFunds(address caller, address payee) private {
        vm.prank(caller);
        old.moveFunds(payee);
    }

    function acceptArrears(address caller, uint256 amount) private {
        vm.prank(caller);
        registry.acceptArrears(2, amount);
    }

    function settleOld() private {
        endOf(CLOSING, DEADLINE);
        for (uint32 slot = old.nextSlot(1); slot < CLOSING; ++slot) {
            old.settle(1, slot, none, nobody);
        }
    }

    function test_theOperatorAnnouncesOneMoveWithTwoWeeksNotice() public {
        old = settlement;
        staysFor(member(1), 1);
        Options memory options = plain();
        options.predecessor = address(old);
        deploy(options);
        vm.prank(member(1));
        vm.expectPartialRevert(MemberKeys.NotOperator.selector);
        old.announceMove(settlement, CLOSING);
        vm.expectPartialRevert(Succession.BadSuccessor.selector);
        old.announceMove(old, CLOSING);
        vm.expectPartialRevert(Succession.NoticeTooShort.selector);
        old.announceMove(settlement, DAY + 13 * 48);
        old.announceMove(settlement, CLOSING);
        vm.expectPartialRevert(Succession.BadSuccessor.selector);
        old.announceMove(settlement, CLOSING + 1);

        settleOld();
        vm.expectPartialRevert(Settlement.NotSettledHere.selector);
        old.settle(1, CLOSING, none, nobody);
    }

    function test_aCommunityMovesToNewContractsWithItsBalancesAndArrears() public {
        runUpArrears();
        succeed(plain());
        moveOut(member(1), 1);
        staysFor(member(2), 2);
        acceptArrears(member(2), 3e9);
        moveOut(RETAILER, 2);
        vm.expectPartialRevert(Succession.CannotMove.selector);
        settlement.moveIn(3, member(3), 1e18);
        assertPaid([int64(0), 103e9, 100e9]);
        settlement = old;
        assertPaid([int64(100e9), 100e9, 0]);
    }

    function test_aPredecessorBringsNoMoneyThatItDidNotSendAndNoArrearsThatNobodyAccepted() public {
        runUpArrears();
        succeed(plain());
        vm.prank(address(old));
        vm.expectPartialRevert(Ledger.TokenTookFee.selector);
        settlement.moveIn(1, member(1), 1);
        vm.expectPartialRevert(TwoKeys.NotAParty.selector);
        acceptArrears(address(this), 3e9);
        vm.expectPartialRevert(TwoKeys.NotAParty.selector);
        registry.useAcceptedArrears(2, RETAILER, 0);
        acceptArrears(member(2), 3e9 - 1);
        vm.expectPartialRevert(Registry.ArrearsNotAccepted.selector);
        moveOut(RETAILER, 2);
    }

    function test_neitherTheOperatorNorTheRetailerMovesAMembersMoneyAndTheArbiterOnlyAtTheEnd() public {
        succeed(plain());
        vm.warp(uint256(CLOSING) * 1800 - 1 days - 1);
        staysFor(ARBITER, 1);
        skip(1);
        staysFor(address(this), 1);
        staysFor(RETAILER, 1);
        moveOut(ARBITER, 1);
        vm.assertEq(balanceOf(1), 100e9);
    }

    function test_aMemberCannotCutShortTheWaitForItsEarningsByMoving() public {
        Options memory options = plain();
        options.payoutSeconds = 30 days;
        deploy(options);
        meter([int24(-1000), 0, 0]);
        succeed(options);
        vm.expectPartialRevert(Payouts.EarningsWaiting.selector);
        moveOut(member(1), 1);
    }

    function test_arrearsStayOwedToTheRetailerThatSupplied() public {
        runUpArrears();
        succeed(plain());
        vm.prank(RETAILER);
        settlement.transferOwnership(NEW_RETAILER);
        vm.prank(NEW_RETAILER);
        settlement.acceptOwnership();
        settlement.deposit(2, 1e9);
        acceptArrears(ARBITER, 3e9);
        moveOut(RETAILER, 2);
        vm.assertEq(settlement.funds(RETAILER), 1e9);
        vm.expectPartialRevert(Ledger.InArrears.selector);
        withdraw(2, 0);
        settlement.deposit(2, 5e9);
        vm.assertEq(settlement.funds(RETAILER), 3e9);
        vm.assertEq(balanceOf(2), 3e9);
        vm.assertEq(settlement.retailerBalance(), 1000e9);
        assertSolvent();

        vm.prank(RETAILER);
        vm.expectPartialRevert(Succession.CannotMoveFunds.selector);
        old.moveFunds(address(0));
    }

    function test_withoutARetailerArrearsStayAndTheDeficitIsLeftBehind() public {
        Options memory options = delivered();
        options.sharedOnly = true;
        deploy(options);
        withdraw(2, 100e9);
        meter([int24(-5000), 5000, 0]);
        succeed(options);
        endOf(CLOSING, 0);
        staysFor(ARBITER, 2);
        moveOut(ARBITER, 1);
        vm.assertEq(balanceOf(1), 100e9);
        settlement = old;
        assertPaid([int64(99e9), 101e9, 0]);
    }

    function test_everyFundMovesAndThePeriodAcrossTheMoveCloses() public {
        Carbon oldCarbon = moveWithAPot(true);
        vm.expectPartialRevert(Succession.CannotMoveFunds.selector);
        moveFunds(ARBITER, address(oldCarbon));
        closeEveryPeriod(oldCarbon);
        vm.expectPartialRevert(Succession.CannotMoveFunds.selector);
        moveFunds(address(this), address(oldCarbon));
        moveFunds(ARBITER, address(oldCarbon));
        moveFunds(TREASURY, TREASURY);
        moveFunds(RETAILER, address(0));
        for (uint32 home = 1; home <= 3; ++home) {
            moveOut(ARBITER, home);
        }

        vm.assertEq(token.balanceOf(address(old)), uint256(0));
        vm.assertEq(settlement.funds(address(carbon)), 500e9);
        vm.assertEq(settlement.funds(TREASURY), 7e9);
        vm.assertEq(settlement.retailerBalance(), 2000e9);
        assertPaid([int64(0), 0, 0]);
    }

    function test_thePotGoesToTheTreasuryOfASuccessorWithoutCarbon() public {
        Carbon oldCarbon = moveWithAPot(false);
        closeEveryPeriod(oldCarbon);
        moveFunds(ARBITER, address(oldCarbon));
        vm.assertEq(settlement.funds(TREASURY), 500e9);
    }

    function moveWithAPot(bool keepsCarbon) private returns (Carbon oldCarbon) {
        Options memory options = plain();
        options.carbon = true;
        deploy(options);
        oldCarbon = carbon;
        setGenerator(1, 500, 0);
        settlement.fund(address(carbon), 500e9);
        settlement.fund(TREASURY, 7e9);
        options.carbon = keepsCarbon;
        succeed(options);
        settleOld();
    }

    function closeEveryPeriod(Carbon oldCarbon) private {
        for (uint256 period; period <= 15 * 24; ++period) {
            oldCarbon.closePeriod();
        }
        vm.expectPartialRevert(Carbon.NoPeriodLeft.selector);
        oldCarbon.closePeriod();
    }
}
