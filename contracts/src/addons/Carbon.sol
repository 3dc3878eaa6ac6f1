// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {Checkpoints} from "@openzeppelin/contracts/utils/structs/Checkpoints.sol";
import {Entry} from "../Entry.sol";
import {Seat} from "../Seat.sol";
import {Settlement} from "../Settlement.sol";
import {MemberKeys} from "../keys/MemberKeys.sol";
import {TwoKeys} from "../keys/TwoKeys.sol";
import {Allowances} from "../rules/Allowances.sol";
import {Statement} from "../rules/Statement.sol";
import {AddOn} from "./AddOn.sol";
import {BilledSlot, IFollowsSlots} from "./IFollowsSlots.sol";

/// @title Carbon allowances (Hua et al. 2020): issued for a period, traded, and retired against metered emissions.
/// @notice A home emits its generator's intensity for each kWh that it exports. The pot is this contract's funds in
/// the ledger: anyone may add to it, buyouts go into it, and incentives come out of it. An export counts in the period
/// of its slot however late it is known, and a period that it changes is closed again.
/// @dev Mirrors `peerwatt_market.addons.allowances`.
contract Carbon is AddOn, IFollowsSlots, TwoKeys {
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

    struct Holding {
        int64 boughtG;
        int128 emittedMg;
    }

    /// @dev The hash of a period's latest `Retired`, the pot before its first, and whether an export has changed since.
    struct Closed {
        bytes23 hash;
        int64 pot;
        bool changed;
    }

    int256 private constant MAX_GRAMS = type(int24).max;
    uint256 private constant MAX_INTENSITY = 10_000;
    int256 private constant MAX_POT = 2 ** 62;

    /// @notice All of them are retired in one transaction, which has to fit a block.
    uint256 public immutable maxGenerators;

    Terms public terms;
    /// @notice The earliest period that is not closed, counted from 0.
    uint32 public openPeriod;

    uint32[] private _generators;
    /// @dev By period: intensity in g/kWh (32 bits) and baseline in Wh (32).
    mapping(uint32 home => Checkpoints.Trace224) private _registered;
    mapping(uint32 period => mapping(uint32 home => Holding)) private _holdings;
    mapping(uint32 period => Closed) private _closed;

    event GeneratorSet(uint32 indexed home, uint32 fromPeriod, uint32 intensity, uint32 baselineWh);
    event PeriodClosed(uint32 indexed period, uint32 lastSlot);
    /// @dev What the period now comes to in all, for each generator in the order of registration.
    event Retired(uint32 indexed period, bytes32[] lines);
    /// @dev A closed period's emissions have changed, so it is due to be closed again.
    event PeriodChanged(uint32 indexed period);

    error BadCarbonTerms();
    error TooManyGenerators();
    error NotBilateral(address caller);
    error NoPeriodLeft();
    error NothingToCloseAgain(uint32 period);
    error WrongLines(uint32 period);
    error PotUnderfunded(uint256 shortfall);

    constructor(Settlement settlement_, Terms memory terms_, uint256 maxGenerators_) AddOn(settlement_) {
        if (terms_.periodSlots == 0 || terms_.reduction > 10_000) revert BadCarbonTerms();
        if (terms_.allowancePrice > terms_.buyoutPrice || terms_.buyoutPrice >= 2 ** 31) revert BadCarbonTerms();
        (terms, maxGenerators) = (terms_, maxGenerators_);
    }

    /// @notice Registers a home's generator, or changes it, from the next period to begin. While the community is being
    /// founded, the operator does so alone. Later the arbiter has to name the same, as it decides who pays whom.
    /// @param baselineWh What it would send to others in a period with no target.
    function setGenerator(uint32 home, uint32 intensity, uint32 baselineWh) external {
        _registry.memberOf(home); // Reverts for an unknown home.
        if (intensity > MAX_INTENSITY) revert BadCarbonTerms();
        if (_registry.isFounding()) {
            if (msg.sender != _registry.owner()) revert MemberKeys.NotOperator(msg.sender);
        } else {
            bytes32 step = keccak256(abi.encode("generator", home, intensity, baselineWh));
            if (!_agreed(step, home, [_registry.owner(), _registry.arbiter(), address(0)])) return;
        }
        uint32 slot = uint32(block.timestamp / _registry.slotSeconds());
        uint32 period = slot < terms.firstSlot ? 0 : _periodOf(slot) + 1;
        if (_registered[home].length() == 0) _generators.push(home);
        if (_generators.length > maxGenerators) revert TooManyGenerators();
        _registered[home].push(period, (uint224(intensity) << 32) | baselineWh);
        emit GeneratorSet(home, period, intensity, baselineWh);
    }

    /// @notice Counts a slot's exports, or what they have changed by.
    function afterSlot(BilledSlot calldata done) external onlySettlement {
        if (done.slot < terms.firstSlot) return;
        (uint32 period, Entry[] calldata billed, Entry[] calldata entries) =
            (_periodOf(done.slot), done.billed, done.entries);
        for (uint256 i; i < entries.length; ++i) {
            int256 exportedWh = _exportWh(entries[i]) - (billed.length == 0 ? int256(0) : _exportWh(billed[i]));
            if (exportedWh != 0) _countExport(period, entries[i].home(), exportedWh);
        }
    }

    /// @notice Moves allowance against payment, for the bilateral auctions. They pass no more than is `movable`.
    function deliver(uint32 slot, uint32 seller, uint32 buyer, int256 grams, int256 price) external {
        if (msg.sender != settlement.bilateral()) revert NotBilateral(msg.sender);
        mapping(uint32 home => Holding) storage holdings = _holdings[_periodOf(slot)];
        holdings[buyer].boughtG += int64(grams);
        holdings[seller].boughtG -= int64(grams);
        (uint32[] memory homes, bytes32[] memory lines) = (new uint32[](2), new bytes32[](2));
        (homes[0], homes[1]) = (buyer, seller);
        lines[0] = Statement.line(slot, Statement.Kind.Allowance, grams, 0, 0, grams * price, 0);
        lines[1] = Statement.line(slot, Statement.Kind.Allowance, -grams, 0, 0, -grams * price, 0);
        settlement.post(homes, lines, address(this));
    }

    /// @notice Retires the open period's allowances, once every zone has settled it. Anyone may. A move to new
    /// contracts cuts the last period short.
    function closePeriod() external {
        if (isFinished()) revert NoPeriodLeft();
        uint32 period = openPeriod++;
        uint32 lastSlot = _endOf(period) - 1;
        _requireSettledEverywhere(lastSlot);
        uint32[] memory homes = _generators;
        int256 pot = _pot();
        bytes32[] memory lines = _retire(period, homes, pot);
        _closed[period] = Closed(_hash(lines), int64(pot), false);
        emit PeriodClosed(period, lastSlot);
        emit Retired(period, lines);
        settlement.post(homes, lines, address(this));
    }

    /// @notice Closes a period again after a late or amended export, and posts the differences. Anyone may.
    /// @dev If later periods have spent a buyout that is now to be refunded, it waits until the pot can pay.
    /// @param retired As in the period's latest `Retired`.
    function closeAgain(uint32 period, bytes32[] calldata retired) external {
        Closed memory closed = _closed[period];
        if (!closed.changed) revert NothingToCloseAgain(period);
        if (_hash(retired) != closed.hash) revert WrongLines(period);
        uint32[] memory homes = new uint32[](retired.length);
        int256 potWithout = _pot();
        for (uint256 i; i < homes.length; ++i) {
            homes[i] = _generators[i];
            potWithout -= Statement.payment(retired[i]);
        }
        bytes32[] memory lines = _retire(period, homes, SignedMath.min(closed.pot, potWithout));
        _closed[period] = Closed(_hash(lines), closed.pot, false);
        emit Retired(period, lines);

        uint32 lastSlot = _endOf(period) - 1;
        for (uint256 i; i < homes.length; ++i) {
            lines[i] = Statement.difference(lastSlot, Statement.Kind.Carbon, retired[i], lines[i]);
        }
        settlement.post(homes, lines, address(this));
        if (_pot() < 0) revert PotUnderfunded(uint256(-_pot()));
    }

    /// @return heldG What a home was issued for the period of `slot`, and has bought since.
    /// @return emittedMg What it has emitted in it so far.
    function holdingOf(uint32 home, uint32 slot) external view returns (int256 heldG, uint256 emittedMg) {
        return _holding(_periodOf(slot), home);
    }

    /// @return As much of `grams` as the seller holds and the buyer has room for.
    function movable(uint32 slot, uint32 seller, uint32 buyer, int256 grams) external view returns (int256) {
        // Only a registered home's allowance is ever retired.
        if (_registered[buyer].length() == 0) return 0;
        (int256 sellers,) = _holding(_periodOf(slot), seller);
        (int256 buyers,) = _holding(_periodOf(slot), buyer);
        return SignedMath.max(SignedMath.min(grams, SignedMath.min(sellers, MAX_GRAMS - buyers)), 0);
    }

    /// @return Whether the allowances of the period of `slot` can be traded: they are issued, and not yet retired.
    function isOpen(uint32 slot) external view returns (bool) {
        if (slot < terms.firstSlot) return false;
        uint32 period = _periodOf(slot);
        return period >= openPeriod && block.timestamp >= uint256(_startOf(period)) * _registry.slotSeconds();
    }

    /// @return Whether every period before a move to new contracts is closed.
    function isFinished() public view returns (bool) {
        return _endOf(openPeriod) <= _startOf(openPeriod);
    }

    function _countExport(uint32 period, uint32 home, int256 exportedWh) private {
        int256 intensity = int256(uint256(_registered[home].upperLookupRecent(period) >> 32));
        if (intensity == 0) return;
        _holdings[period][home].emittedMg += int128(exportedWh * intensity);
        if (period < openPeriod && !_closed[period].changed) {
            _closed[period].changed = true;
            emit PeriodChanged(period);
        }
    }

    /// @return lines What a period comes to for each of `homes`.
    function _retire(uint32 period, uint32[] memory homes, int256 pot) private view returns (bytes32[] memory lines) {
        Allowances.Retiring[] memory generators = new Allowances.Retiring[](homes.length);
        for (uint256 i; i < homes.length; ++i) {
            (int256 heldG, uint256 emittedMg) = _holding(period, homes[i]);
            generators[i].heldG = heldG;
            generators[i].emittedG = SignedMath.min(int256(Math.ceilDiv(emittedMg, 1000)), MAX_GRAMS);
        }
        Allowances.Prices memory prices = Allowances.Prices(terms.allowancePrice, terms.buyoutPrice, terms.incentive);
        return Allowances.retire(generators, prices, pot, _endOf(period) - 1);
    }

    /// @dev A home is issued allowance only for the slots in which it takes part.
    function _holding(uint32 period, uint32 home) private view returns (int256 heldG, uint256 emittedMg) {
        uint256 generator = _registered[home].upperLookupRecent(period);
        (uint256 intensity, uint256 baselineWh) = (generator >> 32, uint32(generator));
        uint256 issuedG = Math.min(intensity * baselineWh * (10_000 - terms.reduction) / 1e7, uint256(MAX_GRAMS));
        (,, Seat seat) = _registry.seatOf(home);
        uint256 from = Math.max(seat.firstSlot(), _startOf(period));
        uint256 until = Math.max(Math.min(seat.endSlot(), _endOf(period)), from);
        Holding memory holding = _holdings[period][home];
        return (int256(issuedG * (until - from) / terms.periodSlots) + holding.boughtG, uint128(holding.emittedMg));
    }

    function _pot() private view returns (int256) {
        return SignedMath.min(settlement.funds(address(this)), MAX_POT);
    }

    function _periodOf(uint32 slot) private view returns (uint32) {
        return (slot - terms.firstSlot) / terms.periodSlots;
    }

    function _startOf(uint32 period) private view returns (uint32) {
        return terms.firstSlot + period * terms.periodSlots;
    }

    /// @return The first slot after the period, or of the contracts that take over if that is earlier.
    function _endOf(uint32 period) private view returns (uint32) {
        (uint32 end, uint32 closingSlot) = (_startOf(period + 1), settlement.closingSlot());
        return closingSlot != 0 && closingSlot < end ? closingSlot : end;
    }

    function _exportWh(Entry entry) private pure returns (int256) {
        return SignedMath.max(-entry.billedWh(), 0);
    }

    function _hash(bytes32[] memory lines) private pure returns (bytes23) {
        return bytes23(keccak256(abi.encode(lines)));
    }
}
