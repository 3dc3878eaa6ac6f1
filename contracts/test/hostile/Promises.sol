// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {Position, Tariff} from "../../src/Types.sol";
import {Delivered} from "../../src/rules/Delivered.sol";
import {Statement} from "../../src/rules/Statement.sol";
import {vm} from "../support/Vm.sol";
import {Trading} from "./Trading.sol";

/// @dev What has to hold whichever one role is hostile.
abstract contract Promises is Trading {
    /// @dev Billionths that the refunds for a shortfall can be rounded up by: one for each buyer.
    int256 private constant ROUNDING = 4;

    /// @dev How much of an honest home's energy may have been amended against it.
    int256 internal amendableWh;

    /// @dev From here, and with no help, a stranger gets all escrow back to its owners. It is then undone.
    function assertAStrangerCanFreeEveryEscrow() internal {
        (uint256 before, uint256 now_) = (snapshot(), vm.getBlockTimestamp());
        bool wasHeld = settlement.escrow() != 0;
        vm.warp(Math.max(now_, uint256(END) * 1800 + DEADLINE + 14 days));
        windUpLots();
        for (uint32 zone = 1; zone <= registry.zoneCount(); ++zone) {
            for (uint32 slot = settlement.nextSlot(zone); slot < END; ++slot) {
                Position[] memory positions = outcome(zone, slot);
                vm.prank(STRANGER);
                settlement.freeEscrow(zone, slot, positions);
            }
        }
        vm.assertEq(int128(settlement.escrow()), 0, "escrow is stuck");
        assertSolvent();
        restore(before);
        vm.warp(now_);
        if (wasHeld) ++reached.escrowsFreed;
    }

    /// @dev For when every slot is settled.
    function assertNobodyHonestHasLost() internal {
        follow();
        assertSolvent();
        vm.assertEq(int128(settlement.escrow()), 0, "escrow is left");
        for (uint32 home = 1; home <= HONEST; ++home) {
            vm.assertEq(balanceOf(home), 100e9 - allCharged(home), "money left without a line");
            vm.assertEq(registry.memberOf(home), member(home));
            int256 offWh;
            for (uint32 slot = DAY; slot < END; ++slot) {
                offWh += assertNoWorseThanTheGrid(home, slot);
            }
            vm.assertLe(offWh, amendableWh, "billed for other readings than its own");
            assertCarbonCostsTheBuyoutAtTheMost(home);
        }
        for (uint32 slot = DAY; slot < END; ++slot) {
            assertTheRetailerIsPaid(slot);
        }
        if (terms.stake) {
            vm.assertEq(int256(staking.stakeOf(member(1))), 100e9, "a staker that did its turn is slashed");
        }
    }

    function allCharged(uint32 home) internal view returns (int256 sum) {
        for (uint256 kind; kind <= uint256(type(Statement.Kind).max); ++kind) {
            sum += charged[home][Statement.Kind(kind)];
        }
    }

    /// @return offWh How far the reading that is billed lies from the true one.
    function assertNoWorseThanTheGrid(uint32 home, uint32 slot) private returns (int256 offWh) {
        (HomeSlot memory own, Tariff memory tariff) = (homeSlots[home][slot], tariffAt(slot));
        offWh = magnitude(entryOf(home, slot).billedWh() - own.trueWh);
        // Without a retailer, the home's own supplier bills what was not shared.
        int256 cost = own.cost + (terms.sharedOnly ? tariff.gridCost(own.trueWh - own.sharedWh) : int256(0));
        vm.assertLe(cost, tariff.gridCost(own.trueWh) + allowance(own, tariff, offWh), "above the grid");
    }

    /// @return most What the terms let a slot cost above the grid. It is nothing under `delivered` without add-ons.
    function allowance(HomeSlot memory own, Tariff memory tariff, int256 offWh) private view returns (int256 most) {
        int256 dearest = SignedMath.max(magnitude(tariff.retail), magnitude(tariff.export));
        int256 spread = positive(int256(tariff.retail) - tariff.export);
        int256 gridFee = terms.zones ? int256(uint256(BETWEEN_ZONES_FEE)) : int256(0);
        int256 overorderedWh = magnitude(own.askedWh - Delivered.overlap(own.askedWh, own.trueWh));

        most = positive(own.trueWh) * gridFee + offWh * (dearest + spread + gridFee);
        if (!terms.delivered) most += overorderedWh * (spread + gridFee);
        if (terms.incentives) {
            most += magnitude(own.askedWh) * dearest * int256(uint256(SERVICE_FEE)) / 10_000;
            if (own.askedWh < 0) most += (overorderedWh + offWh) * dearest / 10 + ROUNDING;
        }
    }

    function assertCarbonCostsTheBuyoutAtTheMost(uint32 home) private {
        int256 emittedG;
        for (uint32 slot = DAY; slot < END && home == 1; ++slot) {
            emittedG += positive(-entryOf(home, slot).billedWh()) * int256(uint256(INTENSITY)) / 1000 + 1;
        }
        vm.assertLe(charged[home][Statement.Kind.Carbon], emittedG * int256(uint256(BUYOUT_PRICE)), "carbon");
    }

    /// @dev It gets at least the price of the community's net flow; without a retailer, nothing is left over.
    function assertTheRetailerIsPaid(uint32 slot) private {
        if (terms.sharedOnly) return vm.assertEq(toRetailer[slot], 0, "money for a retailer that is not there");
        int256 netWh;
        for (uint32 home = 1; home <= HOMES; ++home) {
            netWh += entryOf(home, slot).billedWh();
        }
        Tariff memory tariff = tariffAt(slot);
        if (tariff.allowsTrade()) vm.assertLe(tariff.gridCost(netWh), toRetailer[slot], "the retailer is short");
    }
}
