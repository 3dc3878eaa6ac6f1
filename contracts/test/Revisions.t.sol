// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Cells, Change, Entry} from "../src/Entry.sol";
import {Readings} from "../src/Readings.sol";
import {Revisions} from "../src/Revisions.sol";
import {Settlement} from "../src/Settlement.sol";
import {Position, Quality} from "../src/Types.sol";
import {AddOn} from "../src/addons/AddOn.sol";
import {Adjustment} from "../src/rules/Adjustment.sol";
import {Harness} from "./support/Harness.sol";
import {vm} from "./support/Vm.sol";

contract RevisionsTest is Harness {
    function test_aFalseExportKeepsNothingOnceItIsAmended() public {
        meter([int24(-10_000), 5000, 5000]);
        assertPaid([int64(-2e9), 1e9, 1e9]);
        amend(DAY, change(1, -10_000, 0));
        assertPaid([int64(0), 1.5e9, 1.5e9]);
        vm.assertEq(settlement.retailerBalance(), 1003e9);
    }

    function test_lateReadingsGetTheirTradeBack() public {
        Position[] memory positions = trade();
        endOf(DAY, DEADLINE);
        settlement.settle(1, DAY, positions, nobody);
        correct(1, DAY, -2000);
        correct(2, DAY, 2000);
        reshare(1, DAY);
        assertPaid([int64(-0.4e9), 0.4e9, 0]);
        vm.assertEq(settlement.retailerBalance(), 1000e9);
    }

    function test_anAmendmentThatRacesALateReadingBillsItOnce() public {
        settleUntil(DAY + 1);
        Change[] memory changes = change(1, 0, 1000);
        uint32 job = propose(DAY, changes);
        correct(1, DAY, 1000);
        skip(AMENDMENT_WAIT);
        amendments.carryOut(job, DAY, recorded(1, DAY), changes);
        assertPaid([int64(0.3e9), 0, 0]);
    }

    function test_aGatewayCannotPutOffAnAmendmentBySigningLate() public {
        settleUntil(DAY + 1);
        Change[] memory changes = change(1, 0, 1000);
        uint32 job = propose(DAY, changes);
        correct(1, DAY, 1);
        skip(AMENDMENT_WAIT);
        amendments.carryOut(job, DAY, recorded(1, DAY), changes);
        assertPaid([int64(0.3e9), 0, 0]);
        amend(DAY, change(1, 0, 2000));
        assertPaid([int64(0.3e9), 0, 0]);
    }

    function test_aSlotIsResharedOnceAndOnlyFromWhatItWasBilled() public {
        settleUntil(DAY + 1);
        correct(3, DAY, 1000);
        Entry[] memory entries = recorded(1, DAY);
        vm.expectPartialRevert(Settlement.WrongEntries.selector);
        revisions.reshare(1, DAY, new Entry[](2));
        entries[0] = entries[0].withCell(Cells.pack(-1000, Quality.Measured));
        vm.expectPartialRevert(Settlement.WrongEntries.selector);
        revisions.reshare(1, DAY, entries);
        reshare(1, DAY);
        entries = recorded(1, DAY);
        vm.expectPartialRevert(Revisions.NothingToReshare.selector);
        revisions.reshare(1, DAY, entries);
    }

    function test_noStrangerBillsASlotAgain() public {
        settleUntil(DAY + 1);
        Entry[] memory entries = recorded(1, DAY);
        Change[] memory changes = change(1, 0, 1000);
        vm.expectPartialRevert(Settlement.NotAPart.selector);
        settlement.rebill(1, DAY, entries, entries);
        vm.expectPartialRevert(Settlement.NotAPart.selector);
        revisions.amend(1, DAY, entries, changes, 0);
        vm.expectPartialRevert(AddOn.NotSettlement.selector);
        revisions.takeLate(1, 0, DAY, entries[0]);
    }

    function test_aPayeeThatHasWithdrawnARefundedFeeOwesItAndRepaysFirst() public {
        Options memory options = delivered();
        options.incentives = true;
        deploy(options);
        Position[] memory positions = trade();
        settlement.settle(1, DAY, positions, readings(DAY, [int24(-2000), 2000, 0], 3));
        vm.prank(TREASURY);
        settlement.withdrawFunds(0.016e9);
        amend(DAY, change(2, 2000, 0));
        vm.assertEq(settlement.funds(TREASURY), -0.016e9);
        assertPaid([int64(-0.2e9), 0, 0]);
        settlement.fund(TREASURY, 1e9);
        vm.assertEq(settlement.retailerBalance(), 999.8e9);
        assertSolvent();
    }

    /// forge-config: default.fuzz.runs = 96
    function testFuzz_aLateOrAmendedReadingLeavesEveryoneAsIfItHadBeenOnTime(
        uint8 terms,
        int16[3] memory metered,
        int16 falseWh
    ) public {
        deployWith(terms);
        int24[3] memory energyWh = [int24(metered[0]), metered[1], metered[2]];
        uint256 traded = snapshot();
        settleAll(energyWh, 2);
        int256[8] memory onTime = finish(terms);

        restore(traded);
        settleAll(energyWh, 1);
        finish(terms);
        correct(2, DAY, energyWh[1]);
        reshare(1, DAY);
        assertSame(finish(terms), onTime);

        restore(traded);
        settleAll([int24(falseWh), energyWh[1], energyWh[2]], 2);
        finish(terms);
        amend(DAY, change(1, falseWh, energyWh[0]));
        assertSame(finish(terms), onTime);
    }

    /// @dev Each bit of `terms` is a setting.
    function deployWith(uint8 terms) private {
        Options memory o = plain();
        (o.delivered, o.sharedOnly, o.incentives) = (terms & 1 != 0, terms & 3 == 3, terms & 4 != 0);
        (o.zones, o.carbon) = (terms & 9 == 9, terms & 16 != 0);
        if (terms & 32 != 0) o.pool = Adjustment.Terms(Adjustment.Sharing.StaticKeys, Adjustment.Pricing.Ratio, 4);
        deploy(o);
        setGenerator(1, 500, 8000);
        setGenerator(2, 700, 3000);
        settlement.fund(address(carbon), 0.1e9);
        trade();
    }

    /// @dev Settles a carbon period, with the readings of the first `onTime` homes and of the third.
    function settleAll(int24[3] memory energyWh, uint32 onTime) private {
        endOf(DAY + 1, DEADLINE);
        Readings.Reading[] memory third = new Readings.Reading[](1);
        third[0] = reading(3, 3, DAY, energyWh[2]);
        settlement.confirm(zoneOf(3), DAY, third);
        settlement.confirm(1, DAY, readings(DAY, energyWh, onTime));
        for (uint32 zone = 1; zone <= registry.zoneCount(); ++zone) {
            settlement.settle(zone, DAY, cleared(zone, DAY), nobody);
            settlement.settle(zone, DAY + 1, none, nobody);
        }
    }

    /// @dev Does what is left to anyone once a slot is billed.
    function finish(uint8 terms) private returns (int256[8] memory money) {
        pool(1, DAY);
        pool(2, DAY);
        if (terms & 16 != 0) {
            if (carbon.openPeriod() == 0) carbon.closePeriod();
            else closeAgainIfChanged(0);
        }
        assertSolvent();
        (money[0], money[1], money[2]) = (balanceOf(1), balanceOf(2), balanceOf(3));
        (money[3], money[4]) = (settlement.funds(TREASURY), settlement.funds(NETWORK));
        (money[5], money[6]) = (settlement.funds(address(carbon)), settlement.retailerBalance());
        (uint32 good,) = incentives.recordOf(1);
        money[7] = int256(uint256(good));
    }

    function assertSame(int256[8] memory found, int256[8] memory expected) private pure {
        for (uint256 i; i < found.length; ++i) {
            vm.assertEq(found[i], expected[i], vm.toString(i));
        }
    }
}
