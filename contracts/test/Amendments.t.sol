// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Amendments} from "../src/Amendments.sol";
import {Change, Entry} from "../src/Entry.sol";
import {Settlement} from "../src/Settlement.sol";
import {GatewaySigned} from "../src/keys/GatewaySigned.sol";
import {MemberKeys} from "../src/keys/MemberKeys.sol";
import {TwoKeys} from "../src/keys/TwoKeys.sol";
import {Harness} from "./support/Harness.sol";
import {vm} from "./support/Vm.sol";

/// @dev One slot is settled, in which home 1 imported 1 kWh. `raise` puts that at 3.
contract AmendmentsTest is Harness {
    Change[] private raise;
    Entry[] private entries;

    function setUp() public override {
        deploy(delivered());
        meter([int24(1000), 0, 0]);
        (raise, entries) = (change(1, 1000, 3000), recorded(1, DAY));
    }

    function refused(uint32 job, Change[] memory changes, bytes4 reason) private {
        vm.expectPartialRevert(reason);
        amendments.carryOut(job, DAY, entries, changes);
    }

    function test_aJobWaitsAndThenAnyoneCarriesItOutOnce() public {
        uint32 job = amendments.open(1, "");
        amendments.add(job, DAY, raise);
        refused(job, raise, Amendments.JobNotSealed.selector);
        amendments.seal(job);
        skip(AMENDMENT_WAIT - 1);
        refused(job, raise, Amendments.JobWaiting.selector);
        skip(1);
        refused(job, change(1, 1000, 3001), Amendments.BadChanges.selector);
        vm.prank(STRANGER);
        amendments.carryOut(job, DAY, entries, raise);
        refused(job, raise, Amendments.BadChanges.selector);
        assertPaid([int64(0.9e9), 0, 0]);
    }

    function test_aChangeThatMisstatesWhatWasBilledOrWhoseItIsChangesNothing() public {
        amend(DAY, change(1, -50_000, 50_000));
        Change[] memory changes = change(1, 1000, 0);
        changes[0] = Change.wrap(Change.unwrap(changes[0]) + (1 << 48));
        amend(DAY, changes);
        changes[0] = Change.wrap(Change.unwrap(raise[0]) + (9 << 80));
        amend(DAY, changes);
        assertPaid([int64(0.3e9), 0, 0]);
    }

    function test_theOperatorAloneChangesNoMoreThanTheCapInAPeriod() public {
        Change[] memory most = change(1, 1000, 21_000);
        uint32 first = propose(DAY, most);
        Change[] memory more = change(1, 21_000, 21_001);
        uint32 second = propose(DAY, more);
        vm.assertEq(amendments.amendedWhOf(1), uint256(20_001));
        skip(AMENDMENT_WAIT);
        amendments.carryOut(first, DAY, entries, most);
        refused(second, more, Amendments.SecondKeyMissing.selector);
        assertPaid([int64(0.3e9 + 6e9), 0, 0]);
    }

    function test_theOperatorAloneCannotAmendItsOwnHomeRich() public {
        Change[] memory own = change(3, 0, -50_000);
        uint32 job = propose(DAY, own);
        vm.expectPartialRevert(TwoKeys.NotAParty.selector);
        amendments.agree(job);
        skip(AMENDMENT_WAIT);
        refused(job, own, Amendments.SecondKeyMissing.selector);
    }

    function test_theCapsOfSeveralPeriodsCannotBeSavedUpInOneJob() public {
        uint32 job = amendments.open(1, "");
        amendments.add(job, DAY, raise);
        skip(7 days);
        vm.expectPartialRevert(Amendments.JobNotOpen.selector);
        amendments.seal(job);
    }

    function test_aHomeThatHadLeftBeforeAJobsSlotsCannotContestIt() public {
        registry.endMembership(3, DAY + 48);
        settleUntil(DAY + 49);
        uint32 job = propose(DAY + 48, change(1, 0, 1000));
        vm.prank(member(3));
        vm.expectPartialRevert(TwoKeys.NotAParty.selector);
        amendments.contest(job, 3);
    }

    function test_aContestedJobNeedsTheSecondKeyEvenIfItHadAgreedBefore() public {
        uint32 job = propose(DAY, raise);
        vm.prank(ARBITER);
        amendments.agree(job);
        vm.prank(member(2));
        amendments.contest(job, 2);
        skip(AMENDMENT_WAIT);
        refused(job, raise, Amendments.SecondKeyMissing.selector);
        vm.prank(ARBITER);
        amendments.agree(job);
        vm.prank(member(1));
        vm.expectPartialRevert(Amendments.TooLateToContest.selector);
        amendments.contest(job, 1);
        amendments.carryOut(job, DAY, entries, raise);
    }

    function test_theRetailerAndTheOfficersContestButNoStrangerAndNoOtherZone() public {
        registry.enrol(registry.addZone(), member(4), vm.addr(4), DAY + 5);
        uint32 job = propose(DAY, raise);
        for (uint32 i; i < 3; ++i) {
            vm.prank(member(4));
            vm.expectPartialRevert(TwoKeys.NotAParty.selector);
            amendments.contest(job, [0, 1, 4][i]);
        }
        vm.prank(RETAILER);
        amendments.contest(job, 0);
        skip(AMENDMENT_WAIT);
        refused(job, raise, Amendments.SecondKeyMissing.selector);
    }

    function test_theArbitersJobNeedsTheOperatorOnceContested() public {
        vm.prank(ARBITER);
        uint32 job = amendments.open(1, "");
        vm.prank(ARBITER);
        amendments.add(job, DAY, raise);
        vm.prank(ARBITER);
        amendments.seal(job);
        amendments.contest(job, 0);
        vm.prank(ARBITER);
        vm.expectPartialRevert(TwoKeys.NotAParty.selector);
        amendments.agree(job);
        amendments.agree(job);
        skip(AMENDMENT_WAIT);
        amendments.carryOut(job, DAY, entries, raise);
    }

    function test_anOperatorCannotAgreeWithItselfUnderANewKey() public {
        uint32 job = propose(DAY, raise);
        registry.transferOwnership(STRANGER);
        vm.prank(STRANGER);
        registry.acceptOwnership();
        vm.prank(STRANGER);
        vm.expectPartialRevert(TwoKeys.NotAParty.selector);
        amendments.agree(job);
    }

    function test_aJobEndsWhenItsProposerCancelsItOrAPeriodAfterItIsReady() public {
        (uint32 cancelled, uint32 forgotten) = (propose(DAY, raise), propose(DAY, raise));
        vm.prank(ARBITER);
        vm.expectPartialRevert(Amendments.NotProposer.selector);
        amendments.cancel(cancelled);
        amendments.cancel(cancelled);
        skip(AMENDMENT_WAIT);
        refused(cancelled, raise, Amendments.JobOver.selector);
        skip(30 days);
        refused(forgotten, raise, Amendments.JobOver.selector);
    }

    function test_aJobTakesOnlyItsProposersChangesToSettledSlotsEachOnce() public {
        vm.prank(member(1));
        vm.expectPartialRevert(MemberKeys.NotOperator.selector);
        amendments.open(1, "");
        uint32 job = amendments.open(1, "");
        vm.prank(ARBITER);
        notAdded(job, DAY, raise, Amendments.NotProposer.selector);
        notAdded(job, DAY + 1, raise, Settlement.NotSettledHere.selector);
        notAdded(job, DAY, new Change[](0), Amendments.BadChanges.selector);
        notAdded(job, DAY, change(1, 1000, 50_001), GatewaySigned.EnergyOutOfRange.selector);
        Change[] memory twice = new Change[](2);
        twice[0] = twice[1] = raise[0];
        notAdded(job, DAY, twice, Amendments.BadChanges.selector);
        amendments.add(job, DAY, raise);
        notAdded(job, DAY, raise, Amendments.BadChanges.selector);
        amendments.seal(job);
        notAdded(job, DAY, raise, Amendments.JobNotOpen.selector);
    }

    function notAdded(uint32 job, uint32 slot, Change[] memory changes, bytes4 reason) private {
        vm.expectPartialRevert(reason);
        amendments.add(job, slot, changes);
    }
}
