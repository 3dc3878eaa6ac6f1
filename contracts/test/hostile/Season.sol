// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {Readings} from "../../src/Readings.sol";
import {Seat} from "../../src/Seat.sol";
import {Quality, Signature} from "../../src/Types.sol";
import {Negotiation} from "../../src/mechanisms/Negotiation.sol";
import {Adjustment} from "../../src/rules/Adjustment.sol";
import {Delivered} from "../../src/rules/Delivered.sol";
import {Statement} from "../../src/rules/Statement.sol";
import {vm} from "../support/Vm.sol";
import {Promises} from "./Promises.sol";

/// @dev Plays a market from the orders to the last amendment, under every mechanism, adjustment, scope and add-on,
/// while one role does its worst. The dice are seeded, so a failure repeats; its message names the terms.
/// Forge's own invariant runs pick calls blindly, and seldom get as far as an amendment.
abstract contract Season is Promises {
    enum Mechanism {
        Uniform,
        PaddedDemand,
        PaddedSupply,
        BetterPadding,
        Ratio,
        Negotiation,
        SealedLots,
        OpenLots,
        ProRataKeys,
        StaticKeys
    }

    enum Rule {
        Pooled,
        Retailer,
        Delivered,
        SharedScope
    }

    /// @dev One bit each for incentives, zones, carbon and stake.
    uint256 private constant ALL_ADD_ONS = 15;

    mapping(uint32 home => uint256) private newKeys;

    error RunFailed(uint256 mechanism, uint256 rule, uint256 addOns, bytes reason);

    function setUp() public override {}

    /// @dev Called between any two steps of the others.
    function meddle() internal virtual;

    /// @return What a home's gateway signs.
    function reported(uint32 home, uint32 slot) internal virtual returns (int256) {
        return homeSlots[home][slot].trueWh;
    }

    /// @dev By default the two officers put right what homes 4 and 5 have reported.
    function amendReadings() internal virtual {
        for (uint32 slot = DAY; slot < END; ++slot) {
            uint32 home = uint32(4 + roll(2));
            // The grid operator's meter differs a little even from an honest gateway's.
            amend(slot, change(home, entryOf(home, slot).billedWh(), homeSlots[home][slot].trueWh + between(-50, 50)));
        }
    }

    /// @dev What else has to hold for this role, before and after the amendments.
    function assertOwnBound() internal virtual {}

    /// @dev Each mechanism under each rule: with every add-on, with some, and with the others.
    function playEveryMarket() internal {
        Reached memory all;
        for (uint256 mechanism; mechanism <= uint256(type(Mechanism).max); ++mechanism) {
            uint256 tradesBefore = all.trades;
            for (uint256 rule; rule <= uint256(type(Rule).max); ++rule) {
                uint256 some = (mechanism * 3 + rule) % 8;
                play(mechanism, rule, ALL_ADD_ONS, all);
                play(mechanism, rule, some, all);
                if (some != 0) play(mechanism, rule, ALL_ADD_ONS - some, all);
            }
            if (mechanism < uint256(Mechanism.ProRataKeys)) vm.assertGe(all.trades, tradesBefore + 5, "trades");
        }
        for (uint256 kind; kind < all.lines.length; ++kind) {
            if (kind == uint256(Statement.Kind.Release)) continue;
            vm.assertGe(all.lines[kind], 5, string.concat("lines of kind ", vm.toString(kind)));
        }
        vm.assertGe(all.escrowsFreed, 50, "escrows freed");
        vm.assertGe(all.rewards, 5, "rewards");
        assertReached(all);
    }

    function assertReached(Reached memory all) internal pure virtual {
        vm.assertGe(all.misdeeds, 50, "misdeeds");
    }

    /// @dev External, so that each run has memory of its own.
    function run(Mechanism mechanism, Rule rule, uint256 addOns) external returns (Reached memory) {
        seed = uint256(keccak256(abi.encode(mechanism, rule, addOns)));
        found(mechanism, rule, addOns);
        tradeAhead();
        assertAStrangerCanFreeEveryEscrow();
        deliver();
        assertAStrangerCanFreeEveryEscrow();
        catchUp();
        finish();
        amendReadings();
        finish();
        return reached;
    }

    function waitOutPause() internal {
        if (vm.getBlockTimestamp() < registry.pausedUntil()) vm.warp(registry.pausedUntil());
    }

    function play(uint256 mechanism, uint256 rule, uint256 addOns, Reached memory all) private {
        uint256 empty = vm.snapshotState();
        try this.run(Mechanism(mechanism), Rule(rule), addOns) returns (Reached memory one) {
            (all.trades, all.lapses) = (all.trades + one.trades, all.lapses + one.lapses);
            (all.rewards, all.misdeeds) = (all.rewards + one.rewards, all.misdeeds + one.misdeeds);
            all.escrowsFreed += one.escrowsFreed;
            for (uint256 kind; kind < all.lines.length; ++kind) {
                all.lines[kind] += one.lines[kind];
            }
        } catch (bytes memory reason) {
            revert RunFailed(mechanism, rule, addOns, reason);
        }
        forgetEvents();
        vm.revertToStateAndDelete(empty);
    }

    function found(Mechanism mechanism, Rule rule, uint256 addOns) private {
        chooseTerms(mechanism, rule, addOns);
        deploy(terms);
        enrol(DAY);
        enrol(DAY);
        for (uint32 slot = DAY; slot < END; ++slot) {
            drawTrueReadings(slot);
        }
        if (terms.carbon) {
            settlement.fund(address(carbon), 5e9);
            for (uint256 i; i < 3; ++i) {
                setGenerator([1, 4, 5][i], INTENSITY, uint32(roll(4000)));
            }
        }
        for (uint32 home = 1; home <= HOMES && terms.stake; home += 4) {
            credit.mint(member(home), 100e18);
            vm.prank(member(home));
            credit.approve(address(staking), 100e18);
            vm.prank(member(home));
            staking.stake(100e9, member(home));
        }
    }

    /// @dev In half of the slots one small home faces all the others, as a padding auction trades little otherwise.
    function drawTrueReadings(uint32 slot) private {
        (bool lopsided, uint32 small, int256 side) = (oneIn(2), uint32(1 + roll(2)), oneIn(2) ? int256(1) : -1);
        for (uint32 home = 1; home <= HOMES; ++home) {
            int256 energyWh = side * (home == small ? -between(1, 1500) : between(2000, 4000));
            homeSlots[home][slot].trueWh = lopsided ? energyWh : between(-4000, 4000);
        }
    }

    function chooseTerms(Mechanism mechanism, Rule rule, uint256 addOns) private {
        Options memory o = plain();
        if (mechanism >= Mechanism.PaddedDemand && mechanism <= Mechanism.BetterPadding) {
            (o.rule, o.ruleArguments) = ("PaddingAuction", abi.encode(uint256(mechanism) - 1));
        }
        if (mechanism == Mechanism.Ratio) (o.rule, o.ruleArguments) = ("RatioAuction", abi.encode(4));
        if (mechanism == Mechanism.Negotiation) o.rule = "Negotiation";
        lotsAreSealed = mechanism == Mechanism.SealedLots;
        o.bilateralOnly = lotsAreSealed || mechanism == Mechanism.OpenLots;
        o.noOrders = mechanism >= Mechanism.ProRataKeys;

        (o.delivered, o.sharedOnly) = (rule >= Rule.Delivered, rule == Rule.SharedScope);
        if (mechanism == Mechanism.StaticKeys) o.pool.sharing = Adjustment.Sharing.StaticKeys;
        else if (rule == Rule.Retailer) o.pool.sharing = Adjustment.Sharing.None;
        o.pool.pricing = Adjustment.Pricing(roll(3));
        o.pool.value = o.pool.pricing == Adjustment.Pricing.Fixed ? int32(between(0, 400_000)) : int32(4);

        (o.incentives, o.zones, o.carbon) = (addOns & 1 != 0, addOns & 2 != 0, addOns & 4 != 0);
        o.stake = addOns & 8 != 0 && !o.bilateralOnly && !o.noOrders;
        o.payoutSeconds = oneIn(2) ? 30 days : 0;
        terms = o;
    }

    function tradeAhead() private {
        meddle();
        for (uint32 i; i < HOMES && !terms.noOrders; ++i) {
            if (!terms.bilateralOnly) placeOrders(i + 1);
            else if (DAY + i < END) tradeLots(DAY + i);
        }
        meddle();
        vm.warp(tariffs.gateOf(DAY));
        if (terms.bilateralOnly) closeLots();
        for (uint32 slot = DAY; slot < END && !terms.bilateralOnly && !terms.noOrders; ++slot) {
            clearSlot(slot);
        }
        vm.warp(uint256(DAY) * 1800);
        if (terms.carbon) tradeAllowance();
        assertSolvent();
    }

    /// @dev Some gateways are offline, and a slot that cannot be settled is left for later.
    function deliver() private {
        for (uint32 slot = DAY; slot < END; ++slot) {
            meddle();
            endOf(slot, DEADLINE);
            for (uint32 home = 1; home <= HOMES; ++home) {
                Readings.Reading[] memory one = new Readings.Reading[](1);
                one[0] = reading(home, home, slot, int24(reported(home, slot)));
                if (oneIn(8) || withholds()) continue;
                attempt(STRANGER, address(settlement), abi.encodeCall(settlement.confirm, (zoneOf(home), slot, one)));
            }
            for (uint32 zone = 1; zone <= registry.zoneCount() && !withholds(); ++zone) {
                bytes memory data = abi.encodeCall(settlement.settle, (zone, slot, outcome(zone, slot), nobody));
                attempt(STRANGER, address(settlement), data);
            }
            assertSolvent();
        }
    }

    /// @dev What the honest do about a pause, an empty float, a revoked gateway and a missing reading.
    function catchUp() private {
        waitOutPause();
        windUpLots();
        if (!terms.sharedOnly) settlement.fund(address(0), 10_000e9);
        for (uint32 slot = DAY; slot < END; ++slot) {
            for (uint32 zone = 1; zone <= registry.zoneCount(); ++zone) {
                if (settlement.nextSlot(zone) == slot) settlement.settle(zone, slot, outcome(zone, slot), nobody);
                if (oneIn(2) && zone == registry.zoneCount()) pool(1, slot);
            }
            if (terms.carbon && slot == DAY + 1) carbon.closePeriod();
            for (uint32 home = 1; home <= HOMES; ++home) {
                if (entryOf(home, slot).cell().quality() == Quality.Missing) sendLate(home, slot);
            }
        }
        if (terms.carbon) carbon.closePeriod();
    }

    function sendLate(uint32 home, uint32 slot) private {
        (,, Seat seat) = registry.seatOf(home);
        if (seat.gateway() == address(0)) {
            newKeys[home] = 100 + home;
            address gateway = vm.addr(newKeys[home]);
            vm.prank(member(home));
            registry.replaceGateway(home, gateway);
            vm.prank(honestOfficer());
            registry.replaceGateway(home, gateway);
        }
        int24 energyWh = int24(reported(home, slot));
        Signature memory signature = reading(home, Math.max(newKeys[home], home), slot, energyWh).signature;
        settlement.correct(home, slot, energyWh, 0, signature);
        reshare(zoneOf(home), slot);
    }

    function honestOfficer() internal view virtual returns (address) {
        return address(this);
    }

    function finish() private {
        waitOutPause();
        for (uint32 slot = DAY; slot < END && terms.zones; ++slot) {
            pool(1, slot);
            pool(2, slot);
        }
        for (uint32 period; period < 2 && terms.carbon; ++period) {
            closeAgainIfChanged(period);
        }
        assertNobodyHonestHasLost();
        assertOwnBound();
    }
}
