// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {MemberKeys} from "../src/keys/MemberKeys.sol";
import {Ledger} from "../src/ledger/Ledger.sol";
import {Payouts} from "../src/ledger/Payouts.sol";
import {Harness} from "./support/Harness.sol";
import {vm} from "./support/Vm.sol";

/// @dev Home 1 has earned 5.00 on top of its 100, and earnings wait 30 days.
contract PayoutsTest is Harness {
    function setUp() public override {
        Options memory options = delivered();
        options.payoutSeconds = 30 days;
        deploy(options);
        meter([int24(-50_000), 0, 0]);
    }

    function request() private {
        vm.prank(member(1));
        settlement.requestPayout(1);
    }

    function waits(uint64 amount) private {
        vm.expectPartialRevert(Payouts.EarningsWaiting.selector);
        withdraw(1, amount);
    }

    function test_depositsLeaveAtOnceAndEarningsAfterARequestAndTheWait() public {
        withdraw(1, 100e9);
        waits(1);
        vm.expectPartialRevert(MemberKeys.NotMember.selector);
        settlement.requestPayout(1);
        request();
        skip(30 days - 1);
        waits(1);
        skip(1);
        withdraw(1, 5e9);
        assertSolvent();
    }

    function test_aRequestCoversOnlyWhatHadBeenEarnedByThen() public {
        request();
        skip(30 days);
        meter([int24(-50_000), 0, 0]);
        waits(105e9 + 1);
        withdraw(1, 105e9);
    }

    function test_aRequestLapsesThirtyDaysAfterItIsDue() public {
        request();
        skip(60 days);
        waits(100e9 + 1);
    }

    function test_aFalseExportIsAmendedWhileItsMoneyIsStillHere() public {
        withdraw(1, 100e9);
        request();
        amend(DAY, change(1, -50_000, 0));
        skip(30 days);
        vm.expectPartialRevert(Ledger.InsufficientFunds.selector);
        withdraw(1, 1);
        vm.assertEq(settlement.retailerBalance(), 1000e9);
    }

    function test_aDepositThatIsSpentNoLongerCountsAfterTheNextOne() public {
        meter([int24(50_000), 0, 0]);
        settlement.deposit(1, 1e9);
        meter([int24(-50_000), 0, 0]);
        waits(91e9 + 1);
        withdraw(1, 91e9);
    }
}
