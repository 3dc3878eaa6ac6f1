// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {Checkpoints} from "@openzeppelin/contracts/utils/structs/Checkpoints.sol";
import {Registry} from "../Registry.sol";
import {Seat} from "../Seat.sol";
import {Settlement} from "../Settlement.sol";
import {ProRata} from "../rules/ProRata.sol";
import {Statement} from "../rules/Statement.sol";
import {AddOn} from "./AddOn.sol";

/// @title Carbon allowances (Hua et al. 2020): issued for a period, traded, and retired against metered emissions.
/// @notice A home emits its generator's intensity for each kWh that it exports. The pot is this contract's funds in
/// the ledger: anyone may add to it, buyouts go into it, and incentives come out of it.
/// @dev Mirrors `peerwatt_market.addons.allowances`.
contract Carbon is AddOn {
    using Checkpoints for Checkpoints.Trace224;

    /// @dev Prices are per kg. `incentive` is their alpha, per kg squared. `reduction` is in basis points.
    struct Terms {
        uint32 firstSlot;
        uint32 periodSlots;
        uint16 reduction;
        uint32 allowancePrice;
        uint32 buyoutPrice;
        uint32 incentive;
    }

    struct Tally {
        int64 boughtG;
        uint128 emittedMg;
    }

    /// @dev All of them are retired in one transaction.
    uint256 public constant MAX_GENERATORS = 1024;
    int256 private constant MAX_GRAMS = type(int24).max;

    Terms public terms;
    /// @notice The earliest period that is not closed, counted from 0.
    uint32 public openPeriod;

    uint32[] private _generators;
    /// @dev By period: intensity in g/kWh (32 bits) and baseline in Wh (32).
    mapping(uint32 home => Checkpoints.Trace224) private _registered;
    mapping(uint32 period => mapping(uint32 home => Tally)) private _tallies;

    event GeneratorSet(uint32 indexed home, uint32 fromPeriod, uint32 intensity, uint32 baselineWh);
    event PeriodClosed(uint32 indexed period, uint32 lastSlot);

    error BadCarbonTerms();
    error TooManyGenerators();
    error NotBilateral(address caller);

    constructor(Settlement settlement_, Terms memory terms_) AddOn(settlement_) {
        if (terms_.periodSlots == 0 || terms_.reduction > 10_000) revert BadCarbonTerms();
        terms = terms_;
    }

    /// @notice Registers a home's generator, or changes it, from the next period to begin.
    /// @param baselineWh What it would send to others in a period with no target.
    function setGenerator(uint32 home, uint32 intensity, uint32 baselineWh) external {
        if (msg.sender != _registry.owner()) revert Registry.NotOperator(msg.sender);
        _registry.homeOf(home); // Reverts for an unknown home.
        if (_registered[home].length() == 0) _generators.push(home);
        if (_generators.length > MAX_GENERATORS) revert TooManyGenerators();
        uint32 slot = uint32(block.timestamp / _registry.slotSeconds());
        uint32 period = slot < terms.firstSlot ? 0 : _periodOf(slot) + 1;
        _registered[home].push(period, (uint224(intensity) << 32) | baselineWh);
        emit GeneratorSet(home, period, intensity, baselineWh);
    }

    function afterSlot(uint32 slot, Seat[] calldata seats, bytes32[] calldata lines) external onlySettlement {
        if (slot < terms.firstSlot) return;
        uint32 period = _periodOf(slot);
        for (uint256 i; i < seats.length; ++i) {
            int256 meteredWh = Statement.meteredWh(lines[i]);
            if (meteredWh < 0) _emit(period, seats[i].home(), -meteredWh);
        }
    }

    /// @notice Counts a late or amended export in the earliest period that is still open.
    function afterCorrection(uint32 home, int256 exportedWh) external onlySettlement {
        _emit(openPeriod, home, exportedWh);
    }

    /// @notice Moves allowance against payment, for the bilateral auctions. They pass no more than is `movable`.
    function deliver(uint32 slot, uint32 seller, uint32 buyer, int256 grams, int256 price) external {
        if (msg.sender != settlement.bilateral()) revert NotBilateral(msg.sender);
        mapping(uint32 home => Tally) storage tallies = _tallies[_periodOf(slot)];
        tallies[buyer].boughtG += int64(grams);
        tallies[seller].boughtG -= int64(grams);
        (uint32[] memory homes, bytes32[] memory lines) = (new uint32[](2), new bytes32[](2));
        (homes[0], homes[1]) = (buyer, seller);
        lines[0] = Statement.line(slot, Statement.Kind.Allowance, grams, 0, 0, grams * price, 0);
        lines[1] = Statement.line(slot, Statement.Kind.Allowance, -grams, 0, 0, -grams * price, 0);
        settlement.post(homes, lines, address(this));
    }

    /// @notice Retires the open period's allowances, once every zone has settled it. Anyone may.
    /// The traders first match what is short with what is spare, pro rata. The rest of a shortage is bought out. What
    /// stays spare earns the incentive of eq. 2, rounded down, and cut pro rata if the pot cannot pay it.
    function closePeriod() external {
        Terms memory t = terms;
        uint32 period = openPeriod++;
        uint32 slot = t.firstSlot + (period + 1) * t.periodSlots - 1;
        _requireSettledEverywhere(slot);
        uint32[] memory homes = _generators;
        (int256[] memory held, int256[] memory short) = (new int256[](homes.length), new int256[](homes.length));
        for (uint256 i; i < homes.length; ++i) {
            uint256 emittedMg;
            (held[i], emittedMg) = _holding(period, homes[i]);
            short[i] = SignedMath.min(int256(Math.ceilDiv(emittedMg, 1000)), MAX_GRAMS) - held[i];
        }
        int256[] memory bought = ProRata.matchUp(short, slot);
        int256[] memory payments = _payments(t, held, short, bought, slot);
        bytes32[] memory lines = new bytes32[](homes.length);
        for (uint256 i; i < homes.length; ++i) {
            lines[i] =
                Statement.line(slot, Statement.Kind.Carbon, held[i], held[i] + short[i], bought[i], payments[i], 0);
        }
        emit PeriodClosed(period, slot);
        settlement.post(homes, lines, address(this));
    }

    /// @return heldG What a home was issued for the period of `slot`, and has bought since.
    /// @return emittedMg What it has emitted in it so far.
    function holdingOf(uint32 home, uint32 slot) external view returns (int256 heldG, uint256 emittedMg) {
        return _holding(_periodOf(slot), home);
    }

    /// @return As much of `grams` as the seller holds and the buyer has room for.
    function movable(uint32 slot, uint32 seller, uint32 buyer, int256 grams) external view returns (int256) {
        (int256 sellers,) = _holding(_periodOf(slot), seller);
        (int256 buyers,) = _holding(_periodOf(slot), buyer);
        return SignedMath.min(grams, SignedMath.min(sellers, MAX_GRAMS - buyers));
    }

    /// @return Whether the allowances of the period of `slot` can be traded: they are issued, and not yet retired.
    function isOpen(uint32 slot) external view returns (bool) {
        if (slot < terms.firstSlot) return false;
        uint32 period = _periodOf(slot);
        uint256 begins = uint256(terms.firstSlot + period * terms.periodSlots) * _registry.slotSeconds();
        return period >= openPeriod && block.timestamp >= begins;
    }

    function _emit(uint32 period, uint32 home, int256 exportedWh) private {
        int256 intensity = int256(uint256(_registered[home].upperLookupRecent(period) >> 32));
        if (intensity == 0) return;
        Tally storage tally = _tallies[period][home];
        int256 emittedMg = int256(uint256(tally.emittedMg)) + exportedWh * intensity;
        tally.emittedMg = uint128(uint256(SignedMath.max(emittedMg, 0)));
    }

    function _payments(Terms memory t, int256[] memory held, int256[] memory short, int256[] memory bought, uint32 slot)
        private
        view
        returns (int256[] memory payments)
    {
        int256[] memory rewards = new int256[](held.length);
        payments = new int256[](held.length);
        int256 pot = int256(Math.min(settlement.funds(address(this)), 2 ** 62));
        int256 earned;
        for (uint256 i; i < held.length; ++i) {
            (int256 allowed, int256 emitted) = (held[i] + bought[i], held[i] + short[i]);
            int256 buyout = SignedMath.max(emitted - allowed, 0) * int256(uint256(t.buyoutPrice));
            earned += rewards[i] = SignedMath.max(allowed ** 2 - emitted ** 2, 0) * int256(uint256(t.incentive)) / 1000;
            payments[i] = bought[i] * int256(uint256(t.allowancePrice)) + buyout;
            pot += buyout;
        }
        rewards = ProRata.shareOut(rewards, SignedMath.min(earned, pot), slot);
        for (uint256 i; i < held.length; ++i) {
            payments[i] -= rewards[i];
        }
    }

    function _holding(uint32 period, uint32 home) private view returns (int256 heldG, uint256 emittedMg) {
        uint256 generator = _registered[home].upperLookupRecent(period);
        uint256 issued = (generator >> 32) * uint32(generator) * (10_000 - terms.reduction) / 1e7;
        Tally memory tally = _tallies[period][home];
        return (SignedMath.min(int256(issued), MAX_GRAMS) + tally.boughtG, tally.emittedMg);
    }

    function _periodOf(uint32 slot) private view returns (uint32) {
        return (slot - terms.firstSlot) / terms.periodSlots;
    }
}
