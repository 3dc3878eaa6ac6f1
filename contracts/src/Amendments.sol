// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Multicall} from "@openzeppelin/contracts/utils/Multicall.sol";
import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {Change, Entry} from "./Entry.sol";
import {Seat} from "./Seat.sol";
import {Settlement} from "./Settlement.sol";
import {AddOn} from "./addons/AddOn.sol";
import {GatewaySigned} from "./keys/GatewaySigned.sol";
import {MemberKeys} from "./keys/MemberKeys.sol";
import {TwoKeys} from "./keys/TwoKeys.sol";

/// @title Puts the grid operator's readings in place of the gateways', and releases held ones.
/// @notice The operator or the arbiter opens a job for one zone, adds its changes slot by slot, and seals it. The job
/// then waits in public. If anyone whom it concerns contests it, or it passes a home's cap, the other of those two keys
/// has to agree. Then anyone may carry it out, and each slot is billed as if these had been its readings.
contract Amendments is AddOn, Multicall {
    /// @dev `readyAt` is zero until the job is sealed.
    struct Job {
        address proposer;
        uint32 zone;
        uint48 readyAt;
        bool needsSecondKey;
        bool cancelled;
    }

    /// @dev When a job was opened, and the earliest slot that it changes.
    struct Reach {
        uint48 openedAt;
        uint32 firstSlot;
    }

    /// @notice How long a job may stay unsealed, so that the caps of many periods cannot be saved up in one.
    uint256 public constant FILING_SECONDS = 7 days;
    /// @notice A home's cap holds for each period of this length, and a job expires this long after it is ready.
    uint256 public constant PERIOD_SECONDS = 30 days;

    /// @notice How long a sealed job waits.
    uint32 public immutable waitSeconds;
    /// @notice How much of a home's energy one key alone can change in a period, up and down counted alike.
    uint32 public immutable capWh;
    int24 private immutable _maxSlotWh;

    /// @notice Jobs are numbered from 1.
    uint32 public jobCount;
    mapping(uint32 job => Job) public jobs;

    /// @dev The hash of a slot's changes, until they are carried out.
    mapping(uint32 job => mapping(uint32 slot => bytes32)) private _changes;
    /// @dev By home, so that eight share a word.
    mapping(uint256 period => uint32[2 ** 32]) private _amendedWh;
    mapping(uint32 job => Reach) private _reach;

    event JobOpened(uint32 indexed job, uint32 indexed zone, address proposer, string reason);
    event ChangesAdded(uint32 indexed job, uint32 indexed slot, Change[] changes);
    event JobSealed(uint32 indexed job, uint256 readyAt, bool overCap);
    /// @dev `home` is zero if the operator, the arbiter or the retailer contests.
    event JobContested(uint32 indexed job, uint32 indexed home);
    event JobAgreed(uint32 indexed job, address by);
    event JobCancelled(uint32 indexed job);
    event SlotAmended(uint32 indexed job, uint32 indexed slot);

    error BadAmendmentTerms();
    error NotProposer(uint32 job, address caller);
    error JobNotOpen(uint32 job);
    error JobNotSealed(uint32 job);
    error JobWaiting(uint32 job, uint256 readyAt);
    error JobOver(uint32 job);
    error SecondKeyMissing(uint32 job);
    error TooLateToContest(uint32 job);
    error BadChanges(uint32 job, uint32 slot);

    constructor(Settlement settlement_, uint32 waitSeconds_, uint32 capWh_) AddOn(settlement_) {
        if (waitSeconds_ < 1 days) revert BadAmendmentTerms();
        (waitSeconds, capWh, _maxSlotWh) = (waitSeconds_, capWh_, _registry.maxSlotWh());
    }

    /// @notice Starts a job. `reason` stays on the chain for good, so it should name no person.
    function open(uint32 zone, string calldata reason) external returns (uint32 job) {
        if (!_isOfficer(msg.sender)) revert MemberKeys.NotOperator(msg.sender);
        job = ++jobCount;
        jobs[job] = Job(msg.sender, zone, 0, false, false);
        _reach[job] = Reach(uint48(block.timestamp), type(uint32).max);
        emit JobOpened(job, zone, msg.sender, reason);
    }

    /// @notice Adds all of a job's changes for one settled slot, in the order of their seats.
    function add(uint32 job, uint32 slot, Change[] calldata changes) external {
        Job storage opened = _unsealed(job);
        if (slot >= settlement.nextSlot(opened.zone)) revert Settlement.NotSettledHere(slot);
        if (changes.length == 0 || _changes[job][slot] != 0) revert BadChanges(job, slot);

        uint32[2 ** 32] storage amendedWh = _amendedWh[block.timestamp / PERIOD_SECONDS];
        uint256 nextSeat;
        uint256 most;
        // Sums of a few values of 32 bits.
        unchecked {
            for (uint256 i; i < changes.length; ++i) {
                Change change = changes[i];
                if (change.seat() < nextSeat) revert BadChanges(job, slot);
                nextSeat = change.seat() + 1;
                if (SignedMath.abs(change.energyWh()) > uint24(_maxSlotWh)) {
                    revert GatewaySigned.EnergyOutOfRange(change.home(), change.energyWh());
                }
                uint256 total = amendedWh[change.home()] + SignedMath.abs(change.energyWh() - change.billedWh());
                amendedWh[change.home()] = uint32(Math.min(total, type(uint32).max));
                if (total > most) most = total;
            }
        }
        if (slot < _reach[job].firstSlot) _reach[job].firstSlot = slot;
        if (most > capWh) opened.needsSecondKey = true;
        _changes[job][slot] = keccak256(abi.encode(changes));
        emit ChangesAdded(job, slot, changes);
    }

    /// @notice Closes a job to further changes, and starts its wait.
    function seal(uint32 job) external {
        Job storage opened = _unsealed(job);
        opened.readyAt = uint48(block.timestamp + waitSeconds);
        emit JobSealed(job, opened.readyAt, opened.needsSecondKey);
    }

    /// @notice The proposer drops what is left of a job.
    function cancel(uint32 job) external {
        if (msg.sender != jobs[job].proposer) revert NotProposer(job, msg.sender);
        jobs[job].cancelled = true;
        emit JobCancelled(job);
    }

    /// @notice Objects to a job while it waits. The second key then has to agree, even if it had done so before.
    /// @param home One of the caller's whose bill the job can change: in its zone, or in any if zones trade, and not
    /// gone before its first slot. Zero for the operator, the arbiter and the retailer.
    function contest(uint32 job, uint32 home) external {
        Job storage waiting = _sealed(job);
        if (block.timestamp >= waiting.readyAt) revert TooLateToContest(job);
        if (home == 0) {
            if (!_isOfficer(msg.sender) && msg.sender != settlement.owner()) revert TwoKeys.NotAParty(msg.sender);
        } else {
            (uint32 zone,, Seat seat) = _registry.seatOf(home);
            bool near = zone == waiting.zone || address(settlement.trader()) != address(0);
            if (!near || seat.endSlot() <= _reach[job].firstSlot || msg.sender != _registry.memberOf(home)) {
                revert TwoKeys.NotAParty(msg.sender);
            }
        }
        waiting.needsSecondKey = true;
        emit JobContested(job, home);
    }

    /// @notice Gives the second key: the arbiter's for the operator's job, and the operator's for the arbiter's.
    /// @dev The proposer has to hold its role still, so that it cannot agree under a new key of its own.
    function agree(uint32 job) external {
        Job storage waiting = _sealed(job);
        if (!_isOfficer(msg.sender) || !_isOfficer(waiting.proposer) || msg.sender == waiting.proposer) {
            revert TwoKeys.NotAParty(msg.sender);
        }
        waiting.needsSecondKey = false;
        emit JobAgreed(job, msg.sender);
    }

    /// @notice Carries out one slot of a job that is ready. Anyone may, once.
    /// @param entries As in the slot's latest `Recorded`.
    /// @param changes As in the job's `ChangesAdded` for the slot.
    function carryOut(uint32 job, uint32 slot, Entry[] calldata entries, Change[] calldata changes) external {
        Job storage ready = _sealed(job);
        if (block.timestamp < ready.readyAt) revert JobWaiting(job, ready.readyAt);
        if (ready.needsSecondKey) revert SecondKeyMissing(job);
        if (_changes[job][slot] != keccak256(abi.encode(changes))) revert BadChanges(job, slot);
        delete _changes[job][slot];
        emit SlotAmended(job, slot);
        settlement.revisions().amend(ready.zone, slot, entries, changes, _reach[job].openedAt);
    }

    /// @return How much of a home's energy has been put up for amendment in the present period.
    function amendedWhOf(uint32 home) external view returns (uint256) {
        return _amendedWh[block.timestamp / PERIOD_SECONDS][home];
    }

    function _unsealed(uint32 job) private view returns (Job storage found) {
        found = jobs[job];
        if (msg.sender != found.proposer || !_isOfficer(msg.sender)) revert NotProposer(job, msg.sender);
        bool stale = block.timestamp >= _reach[job].openedAt + FILING_SECONDS;
        if (found.readyAt != 0 || found.cancelled || stale) revert JobNotOpen(job);
    }

    function _sealed(uint32 job) private view returns (Job storage found) {
        found = jobs[job];
        if (found.readyAt == 0) revert JobNotSealed(job);
        if (found.cancelled || block.timestamp >= found.readyAt + PERIOD_SECONDS) revert JobOver(job);
    }

    function _isOfficer(address key) private view returns (bool) {
        return key == _registry.owner() || key == _registry.arbiter();
    }
}
