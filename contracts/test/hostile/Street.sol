// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Entry} from "../../src/Entry.sol";
import {Seat} from "../../src/Seat.sol";
import {Settlement} from "../../src/Settlement.sol";
import {Tariff} from "../../src/Types.sol";
import {Staking} from "../../src/addons/Staking.sol";
import {Statement} from "../../src/rules/Statement.sol";
import {BilateralHarness} from "../support/BilateralHarness.sol";
import {Vm, vm} from "../support/Vm.sol";

/// @dev Five homes over four slots, with seeded dice and a tally of every statement line. Homes 1 to 3 are honest.
/// Homes 4 and 5 are in the hands of whichever role is hostile.
abstract contract Street is BilateralHarness {
    /// @dev What a run has come across, so that a test can show that it was not idle. `lines` are by their kind.
    struct Reached {
        uint256 trades;
        uint256 lapses;
        uint256 escrowsFreed;
        uint256 rewards;
        uint256 misdeeds;
        uint256[11] lines;
    }

    /// @dev One home's slot: what it really used, what it ordered, and the sums of its lines for energy.
    struct HomeSlot {
        int256 trueWh;
        int256 askedWh;
        int256 sharedWh;
        int256 cost;
    }

    uint32 internal constant HOMES = 5;
    uint32 internal constant HONEST = 3;
    uint32 internal constant END = DAY + 4;
    uint32 internal constant INTENSITY = 500;

    Options internal terms;
    Reached internal reached;
    mapping(uint32 home => mapping(uint32 slot => HomeSlot)) internal homeSlots;
    mapping(uint32 home => mapping(Statement.Kind kind => int256)) internal charged;
    mapping(uint32 slot => int256) internal toRetailer;

    uint256 internal seed;

    /// @return Below `sides`.
    function roll(uint256 sides) internal returns (uint256) {
        seed = uint256(keccak256(abi.encode(seed)));
        return seed % sides;
    }

    function oneIn(uint256 sides) internal returns (bool) {
        return roll(sides) == 0;
    }

    function between(int256 low, int256 high) internal returns (int256) {
        return high <= low ? low : low + int256(roll(uint256(high - low + 1)));
    }

    function anyHonestHome() internal returns (uint32) {
        return uint32(1 + roll(HONEST));
    }

    /// @dev A call that may be refused.
    function attempt(address caller, address target, bytes memory data) internal returns (bool passed) {
        follow();
        vm.prank(caller);
        (passed,) = target.call(data);
        if (!passed) forgetEvents();
    }

    /// @dev As `attempt`, for what only a hostile party would try.
    function misdeed(address caller, address target, bytes memory data) internal {
        if (attempt(caller, target, data)) ++reached.misdeeds;
    }

    function take(Vm.Log memory log) internal override {
        super.take(log);
        if (log.topics[0] == Settlement.LinesPosted.selector) {
            (uint32[] memory to, bytes32[] memory lines) = abi.decode(log.data, (uint32[], bytes32[]));
            for (uint256 i; i < lines.length; ++i) {
                tally(to[i], lines[i]);
            }
        } else if (log.topics[0] == Settlement.Settled.selector) {
            (, bytes32[] memory lines) = abi.decode(log.data, (Tariff, bytes32[]));
            Seat[] memory seats = registry.roster(uint32(uint256(log.topics[1])), uint32(uint256(log.topics[2])));
            for (uint256 i; i < lines.length; ++i) {
                tally(seats[i].home(), lines[i]);
            }
        } else if (log.topics[0] == Staking.Rewarded.selector) {
            ++reached.rewards;
        }
    }

    function tally(uint32 home, bytes32 line) private {
        (uint32 slot, Statement.Kind kind) = (uint32(bytes4(line)), Statement.Kind(uint8(line[5])));
        int256 cost = Statement.payment(line) + Statement.adjustment(line);
        ++reached.lines[uint256(kind)];
        charged[home][kind] += cost;
        if (kind == Statement.Kind.Allowance || kind == Statement.Kind.Carbon) return;
        homeSlots[home][slot].cost += cost;
        homeSlots[home][slot].sharedWh += Statement.positionWh(line) + Statement.pooledWh(line);
        toRetailer[slot] += Statement.adjustment(line);
        if (kind == Statement.Kind.Slot && home <= HONEST && Statement.positionWh(line) != 0) ++reached.trades;
    }

    function entryOf(uint32 home, uint32 slot) internal returns (Entry) {
        return recorded(zoneOf(home), slot)[seatOf(home)];
    }

    function magnitude(int256 amount) internal pure returns (int256) {
        return amount < 0 ? -amount : amount;
    }
}
