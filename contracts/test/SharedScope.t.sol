// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Ledger} from "../src/ledger/Ledger.sol";
import {Harness} from "./support/Harness.sol";
import {vm} from "./support/Vm.sol";

/// @dev There is no retailer. A home that owes more than 1.00 gets nothing from its neighbours.
contract SharedScopeTest is Harness {
    function setUp() public override {
        Options memory options = delivered();
        options.sharedOnly = true;
        deploy(options);
    }

    function test_onlyEnergyBetweenNeighboursIsBilledAndNoFloatIsNeeded() public {
        meter([int24(-1500), 1600, 400]);
        meter([int24(-9000), 0, 0]);
        meter([int24(0), 9000, 0]);
        assertPaid([int64(-0.3e9), 0.24e9, 0.06e9]);
        vm.assertEq(settlement.retailerBalance(), 0);
        vm.expectPartialRevert(Ledger.NoRetailer.selector);
        settlement.fund(address(0), 1);
    }

    function test_aHomeThatDoesNotPayOwesTheCreditLimitAndOneSlotAtTheMost() public {
        withdraw(2, 100e9);
        meter([int24(-5000), 5000, 0]);
        meter([int24(-5000), 5000, 0]);
        vm.assertTrue(settlement.isBarred(2));
        meter([int24(-5000), 5000, 5000]);
        assertPaid([int64(-3e9), 102e9, 1e9]);

        meter([int24(0), -5000, 5000]);
        vm.assertTrue(!settlement.isBarred(2));
    }

    function test_everyWithdrawalLeavesTheDeficitBehindUntilItIsPaid() public {
        settlement.fund(TREASURY, 1e9);
        withdraw(2, 100e9);
        meter([int24(-5000), 5000, 0]);
        vm.assertEq(settlement.retailerBalance(), -1e9);
        vm.expectPartialRevert(Ledger.DeficitUncovered.selector);
        withdraw(1, 100e9 + 1);
        vm.prank(TREASURY);
        vm.expectPartialRevert(Ledger.DeficitUncovered.selector);
        settlement.withdrawFunds(1);
        withdraw(1, 100e9);
        settlement.deposit(2, 1e9);
        withdraw(1, 1e9);
        withdraw(3, 100e9);
        assertSolvent();
    }

    function test_aBarredHomeGetsNoEnergyByReportingItLate() public {
        endOf(DAY, DEADLINE);
        settlement.settle(1, DAY, none, readings(DAY, [int24(-9000), 0, 0], 1));
        withdraw(2, 100e9);
        meter([int24(-9000), 9000, 0]);
        correct(2, DAY, 9000);
        reshare(1, DAY);
        assertPaid([int64(-1.8e9), 101.8e9, 0]);
    }

    function test_anAmendedFalseExportIsPaidBackToTheNeighbours() public {
        meter([int24(-10_000), 5000, 5000]);
        amend(DAY, change(1, -10_000, 0));
        assertPaid([int64(0), 0, 0]);
    }
}
