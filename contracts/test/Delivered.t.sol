// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Readings} from "../src/Readings.sol";
import {Settlement} from "../src/Settlement.sol";
import {Order, Tariff} from "../src/Types.sol";
import {Lot} from "../src/rules/Lots.sol";
import {Statement} from "../src/rules/Statement.sol";
import {BilateralHarness} from "./support/BilateralHarness.sol";
import {Hints} from "./support/Hints.sol";
import {vm} from "./support/Vm.sol";

contract DeliveredTest is BilateralHarness {
    function setUp() public override {
        deploy(delivered());
    }

    function tradeAt(int24 energyWh, int32 price) private {
        Order[] memory accepted = new Order[](2);
        (accepted[0], accepted[1]) = (order(1, -energyWh, price), order(2, energyWh, price));
        vm.warp(tariffs.gateOf(DAY));
        clear(accepted, Hints.ranking(accepted, DAY));
    }

    function settle(int24[3] memory energyWh) private {
        endOf(DAY, 0);
        settlement.settle(1, DAY, cleared(1, DAY), readings(DAY, energyWh, 3));
    }

    function test_onlyWhatWasPromisedAndSharedIsPaidAtTheAgreedPrice() public {
        tradeAt(2000, 220_000);
        settle([int24(-1500), 1600, 400]);
        assertPaid([int64(-0.324e9), 0.384e9, 0.09e9]);
        bytes32[] memory lines = settledLines(DAY);
        vm.assertEq(Statement.positionWh(lines[0]), -1200);
        vm.assertEq(Statement.pooledWh(lines[0]), -300);
        vm.assertEq(Statement.positionWh(lines[1]), 1200);
        vm.assertEq(Statement.pooledWh(lines[2]), 300);
        vm.assertEq(settlement.retailerBalance(), 1000.15e9);
    }

    function test_energyThatWasNotMeteredEarnsNothing() public {
        tradeAt(50_000, 100_000);
        settle([int24(0), 0, 0]);
        assertPaid([int64(0), 0, 0]);
        vm.assertEq(settlement.retailerBalance(), 1000e9);
    }

    function testFuzz_noSlotCostsAHomeMoreThanTheGrid(uint16 tradedWh, uint32 price, int16[3] memory energyWh) public {
        tradeAt(int24(uint24(tradedWh % 50_000 + 1)), int32(100_000 + price % 200_001));
        settle([int24(energyWh[0]), energyWh[1], energyWh[2]]);
        for (uint32 home = 1; home <= 3; ++home) {
            vm.assertLe(100e9 - balanceOf(home), tariffAt(DAY).gridCost(energyWh[home - 1]), "above the grid");
        }
        assertSolvent();
    }

    function test_sellersShareTheGapThatACutLeavesBetweenDifferentPrices() public {
        Options memory options = delivered();
        options.bilateralOnly = true;
        deploy(options);
        enrol(DAY);
        Lot[2] memory sold = [lotOf(1, DAY, ENDS, 0, -1000, 280_000), lotOf(3, DAY, ENDS, 0, -1000, 120_000)];
        bid(2, open(sold[0]), 280_000);
        bid(4, open(sold[1]), 120_000);
        vm.warp(ENDS);
        bilateral.close(sold[0], homes(0, 0));
        bilateral.close(sold[1], homes(0, 0));

        // Only the dear seller and the cheap buyer turn up.
        endOf(DAY, DEADLINE);
        Readings.Reading[] memory two = readings(DAY, [int24(-1000), 0, 0], 2);
        two[1] = reading(4, 4, DAY, 1000);
        settlement.settle(1, DAY, bilateral.positionsOf(1, DAY), two);
        assertPaid([int64(-0.12e9), 0, 0]);
        vm.assertEq(balanceOf(4), 99.88e9);
    }

    function test_aSellerCompensatesOnlyForWhatItsBuyerUsedAndHadToTakeFromTheGrid() public {
        Options memory options = delivered();
        options.incentives = true;
        deploy(options);
        tradeAt(2000, 200_000);
        uint256 traded = snapshot();
        settle([int24(0), 0, 0]);
        assertPaid([int64(0), 0, 0]);
        restore(traded);
        settle([int24(0), 1000, 0]);
        assertPaid([int64(0.02e9), 0.28e9, 0]);
    }

    function settledLines(uint32 slot) private returns (bytes32[] memory lines) {
        (, lines) = abi.decode(latestOf(Settlement.Settled.selector, 1, slot), (Tariff, bytes32[]));
    }
}
