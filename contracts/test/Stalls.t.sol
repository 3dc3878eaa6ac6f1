// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Settlement} from "../src/Settlement.sol";
import {Order, Position} from "../src/Types.sol";
import {Ledger} from "../src/ledger/Ledger.sol";
import {CallAuction} from "../src/mechanisms/CallAuction.sol";
import {IMechanism} from "../src/mechanisms/IMechanism.sol";
import {Harness} from "./support/Harness.sol";
import {vm} from "./support/Vm.sol";

/// @dev Escrow comes back when nobody clears, and when the retailer does not pay.
contract StallsTest is Harness {
    function test_aSlotThatNobodyClearsLapsesAndFreesItsEscrow() public {
        (Order[] memory accepted, uint256[] memory ranking) = book();
        endOf(DAY, DEADLINE - 1);
        vm.expectPartialRevert(CallAuction.CanStillClear.selector);
        auction.lapse(1, DAY, accepted);
        endOf(DAY + 1, DEADLINE);
        vm.expectPartialRevert(CallAuction.WrongBook.selector);
        auction.lapse(1, DAY + 1, new Order[](0));
        vm.prank(STRANGER);
        auction.lapse(1, DAY, accepted);
        vm.expectPartialRevert(CallAuction.AlreadyCleared.selector);
        auction.clear(1, DAY, books(accepted, ranking));
        settlement.settle(1, DAY, cleared(1, DAY), readings(DAY, [int24(-1000), 1000, 0], 3));
        vm.assertEq(settlement.escrow(), uint256(0));
        assertPaid([int64(-0.2e9), 0.2e9, 0]);
    }

    function test_linkedZonesLapseOneAtATime() public {
        Options memory options = plain();
        options.zones = true;
        deploy(options);
        order(1, 1000, 300_000);
        Order[] memory third = new Order[](1);
        third[0] = order(3, 1000, 300_000);
        endOf(DAY, DEADLINE);
        auction.lapse(2, DAY, third);
        settlement.settle(2, DAY, cleared(2, DAY), nobody);
        vm.assertEq(balanceOf(3), 100e9);
    }

    function test_aRetailerThatEmptiesItsFloatKeepsEscrowForTwoWeeksAtTheMost() public {
        Position[] memory positions = trade();
        vm.prank(RETAILER);
        settlement.withdrawRetailer(1000e9);
        settlement.confirm(1, DAY, readings(DAY, [int24(-3000), 2000, 0], 3));
        endOf(DAY, DEADLINE + 14 days - 1);
        vm.expectPartialRevert(Ledger.RetailerUnderfunded.selector);
        settlement.settle(1, DAY, positions, nobody);
        vm.expectPartialRevert(Settlement.NotStalled.selector);
        settlement.freeEscrow(1, DAY, positions);
        skip(1);
        vm.expectPartialRevert(IMechanism.WrongPositions.selector);
        settlement.freeEscrow(1, DAY, none);
        vm.prank(STRANGER);
        settlement.freeEscrow(1, DAY, positions);
        assertPaid([int64(0), 0, 0]);
        vm.expectPartialRevert(Settlement.NotStalled.selector);
        settlement.freeEscrow(1, DAY, positions);

        settlement.fund(address(0), 0.1e9);
        settlement.settle(1, DAY, positions, nobody);
        assertPaid([int64(-0.5e9), 0.4e9, 0]);
        vm.expectPartialRevert(Settlement.NotStalled.selector);
        settlement.freeEscrow(1, DAY, positions);
    }
}
