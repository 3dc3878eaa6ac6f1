// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {IERC20Metadata} from "@openzeppelin/contracts/token/ERC20/extensions/IERC20Metadata.sol";
import {Multicall} from "@openzeppelin/contracts/utils/Multicall.sol";
import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {Billing} from "./Billing.sol";
import {Cell, Entries, Entry} from "./Entry.sol";
import {Readings} from "./Readings.sol";
import {Registry} from "./Registry.sol";
import {Revisions} from "./Revisions.sol";
import {Seat} from "./Seat.sol";
import {SpendingCaps} from "./SpendingCaps.sol";
import {Tariffs} from "./Tariffs.sol";
import {Position, Signature, Tariff} from "./Types.sol";
import {Carbon} from "./addons/Carbon.sol";
import {BilledSlot, IFollowsSlots} from "./addons/IFollowsSlots.sol";
import {Incentives} from "./addons/Incentives.sol";
import {Staking} from "./addons/Staking.sol";
import {Trader} from "./addons/Trader.sol";
import {MemberKeys} from "./keys/MemberKeys.sol";
import {Ledger} from "./ledger/Ledger.sol";
import {Payouts} from "./ledger/Payouts.sol";
import {Succession} from "./ledger/Succession.sol";
import {IMechanism} from "./mechanisms/IMechanism.sol";
import {Statement} from "./rules/Statement.sol";

/// @title Pays sellers on delivery and adjusts for what differed: the one path from any mechanism's positions.
/// @notice Anyone may confirm, settle and correct: signatures and the mechanism's outcome decide the result,
/// so the aggregator needs no privilege, and a gateway that it leaves out can confirm for itself. A hash of each slot's
/// entries is kept, so that a late or amended reading can leave the whole zone as if it had been on time.
contract Settlement is Succession, Readings, Multicall {
    /// @dev Fixed for good. `retailer`, and those from `mechanism` on, are zero where a community does without.
    struct Parts {
        IERC20Metadata token;
        Registry registry;
        Tariffs tariffs;
        Billing billing;
        SpendingCaps caps;
        Revisions revisions;
        address amendments;
        address retailer;
        address treasury;
        address networkOperator;
        IMechanism mechanism;
        address bilateral;
        Incentives incentives;
        Trader trader;
        Carbon carbon;
        Staking staking;
        address predecessor;
    }

    /// @notice How long after a slot's end its escrow can be freed, if the slot is still not settled.
    uint256 public constant STALLED_SECONDS = 14 days;
    /// @dev Well within the notice of a move, so that no escrow waits for a slot that is never settled here.
    uint256 private constant HORIZON_SECONDS = 7 days;
    /// @dev Stands for the hash of a slot that is not settled, and whose escrow has been freed.
    bytes32 private constant ESCROW_FREED = bytes32(uint256(1));

    Tariffs public immutable tariffs;
    Billing public immutable billing;
    SpendingCaps public immutable caps;
    Revisions public immutable revisions;
    address public immutable amendments;
    address public immutable treasury;
    address public immutable networkOperator;
    IMechanism public immutable mechanism;
    address public immutable bilateral;
    Incentives public immutable incentives;
    Trader public immutable trader;
    Carbon public immutable carbon;
    Staking public immutable staking;
    /// @notice Without a retailer, a home that owes more than this gets no energy from its neighbours.
    uint64 public immutable creditLimit;

    mapping(uint32 zone => uint32) private _settledUntil;
    mapping(uint32 zone => mapping(uint32 slot => bytes32)) private _entriesHash;

    /// @dev What a slot is billed from, by seat. It comes before the slot's lines, and again when they change.
    event Recorded(uint32 indexed zone, uint32 indexed slot, Entry[] entries);
    /// @dev `lines` are by seat, and zero where that is vacant.
    event Settled(uint32 indexed zone, uint32 indexed slot, Tariff tariff, bytes32[] lines);
    event LinesPosted(uint32[] homes, bytes32[] lines);
    event EscrowFreed(uint32 indexed zone, uint32 indexed slot, uint32[] homes);

    error NotAPart(address caller);
    error NotSettledHere(uint32 slot);
    error AlreadySettled(uint32 zone, uint32 slot);
    error OutOfTurn(uint32 zone, uint32 slot, uint32 nextSlot);
    error UnbalancedPositions(int256 energyWh, int256 payments);
    error WrongEntries(uint32 zone, uint32 slot);
    error NotStalled(uint32 zone, uint32 slot);
    error PartsDisagree();

    constructor(Parts memory parts, uint32 deadlineSeconds_, uint32 payoutSeconds_, uint64 creditLimit_)
        Payouts(payoutSeconds_)
        Ledger(parts.token, parts.registry, parts.retailer)
        Succession(parts.predecessor)
        Readings(parts.registry, deadlineSeconds_)
    {
        if (parts.treasury == address(0) || parts.networkOperator == address(0)) {
            revert MemberKeys.ZeroAddress();
        }
        Billing.Terms memory terms = parts.billing.terms();
        if (
            parts.tariffs.slotSeconds() != _slotSeconds || address(parts.registry.settlement()) != address(this)
                || terms.sharedOnly == hasRetailer || terms.incentives != (address(parts.incentives) != address(0))
                || (address(parts.trader) != address(0) && !terms.network)
        ) revert PartsDisagree();
        (tariffs, billing, caps) = (parts.tariffs, parts.billing, parts.caps);
        (revisions, amendments) = (parts.revisions, parts.amendments);
        (treasury, networkOperator, creditLimit) = (parts.treasury, parts.networkOperator, creditLimit_);
        (mechanism, bilateral, staking) = (parts.mechanism, parts.bilateral, parts.staking);
        (incentives, trader, carbon) = (parts.incentives, parts.trader, parts.carbon);
    }

    /// @notice Moves a home's money into escrow, until `slot` is settled. A home in arrears is refused, even for zero.
    function hold(uint32 home, uint64 amount, uint32 slot) external {
        if (msg.sender != address(mechanism) && msg.sender != bilateral) revert NotAPart(msg.sender);
        if (_endOf(slot) > block.timestamp + HORIZON_SECONDS) revert NotSettledHere(slot);
        _requireRunning(slot);
        _spend(home, amount);
        escrow += amount;
    }

    /// @notice Hands back escrow that no longer stands behind a bid.
    function release(uint32 home, uint64 amount) external {
        if (msg.sender != bilateral) revert NotAPart(msg.sender);
        _release(home, amount);
    }

    /// @notice Posts an add-on's lines. Their payments go to `payee`, and their adjustments to the retailer.
    function post(uint32[] memory homes, bytes32[] memory lines, address payee) external {
        if (msg.sender != address(revisions) && msg.sender != address(trader) && msg.sender != address(carbon)) {
            revert NotAPart(msg.sender);
        }
        _moveRetailer(_postLines(homes, lines, payee));
    }

    /// @notice Records delivery confirmations ahead of settlement, which then has to use every one of them.
    function confirm(uint32 zone, uint32 slot, Reading[] calldata readings) external {
        if (slot < nextSlot(zone)) revert AlreadySettled(zone, slot);
        _confirm(zone, slot, registry.roster(zone, slot), readings);
    }

    /// @notice Bills a slot. A zone's slots settle in turn, each once all its gateways have confirmed or the deadline
    /// has passed. A silent home counts as having metered zero.
    /// @param positions The mechanism's outcome, by seat.
    /// @param readings The delivery confirmations that are not yet recorded.
    function settle(uint32 zone, uint32 slot, Position[] calldata positions, Reading[] calldata readings) external {
        uint32 next = nextSlot(zone);
        if (slot < next) revert AlreadySettled(zone, slot);
        if (slot > next) revert OutOfTurn(zone, slot, next);
        _requireRunning(slot);
        _requireOutcome(zone, slot, positions);
        _settledUntil[zone] = slot + 1;

        Tariff memory tariff = _tariffAt(slot);
        Entry[] memory entries = _enter(zone, slot, positions, readings);
        if (caps.watches(zone)) entries = caps.admit(zone, slot, tariff, entries);
        if (address(incentives) != address(0)) entries = incentives.withFeeSteps(entries);
        _bill(zone, slot, tariff, new Entry[](0), entries);
    }

    /// @notice Takes a reading that missed its slot. Its home is billed at once, and `Revisions.reshare` does the rest.
    function correct(uint32 home, uint32 slot, int24 energyWh, uint8 quality, Signature calldata signature) external {
        registry.requireNotPaused();
        (uint32 zone, uint16 index, Seat seat) = registry.seatOf(home);
        Cell cell = _takeLateReading(seat, slot, energyWh, quality, signature);
        revisions.takeLate(zone, index, slot, Entries.pack(seat, cell, Position.wrap(0)));
    }

    /// @notice Posts what each home's bill from `entries` differs by from that from `billed`, beyond its own lines.
    /// @param billed What the slot was last billed from.
    function rebill(uint32 zone, uint32 slot, Entry[] memory billed, Entry[] memory entries) external {
        if (msg.sender != address(revisions)) revert NotAPart(msg.sender);
        registry.requireNotPaused();
        if (_hash(billed) != _entriesHash[zone][slot]) revert WrongEntries(zone, slot);
        _bill(zone, slot, _tariffAt(slot), billed, entries);
    }

    /// @notice Hands back the escrow of a slot that has long waited to be settled, as it does when the retailer's float
    /// is empty. Anyone may. The slot is still billed when it can be.
    function freeEscrow(uint32 zone, uint32 slot, Position[] calldata positions) external {
        if (_entriesHash[zone][slot] != 0 || block.timestamp < _endOf(slot) + deadlineSeconds + STALLED_SECONDS) {
            revert NotStalled(zone, slot);
        }
        _requireOutcome(zone, slot, positions);
        _entriesHash[zone][slot] = ESCROW_FREED;
        Seat[] memory seats = registry.roster(zone, slot);
        uint32[] memory homes = new uint32[](positions.length);
        for (uint256 i; i < positions.length; ++i) {
            homes[i] = seats[i].home();
            _release(homes[i], uint64(positions[i].escrow()));
        }
        emit EscrowFreed(zone, slot, homes);
    }

    /// @notice Takes a payee's funds to the successor; with a `payee` of zero, the retailer's float. The carbon pot
    /// goes to the successor's pot, or if it has none to its treasury, once the last period here is closed.
    function moveFunds(address payee) external {
        Settlement next = Settlement(address(successor));
        address heir = payee;
        bool allowed = _mayMove(payee);
        if (payee == address(0)) {
            allowed = closingSlot != 0 && msg.sender == owner() && next.owner() == owner();
        } else if (allowed && payee == address(carbon)) {
            allowed = carbon.isFinished();
            heir = address(next.carbon()) == address(0) ? next.treasury() : address(next.carbon());
        }
        if (!allowed) revert CannotMoveFunds(payee);
        _moveFundsOut(payee, heir);
    }

    /// @return The slot that `zone` settles next.
    function nextSlot(uint32 zone) public view returns (uint32) {
        uint32 settledUntil = _settledUntil[zone];
        if (settledUntil != 0) return settledUntil;
        return uint32(Math.max(registry.firstSlotOf(zone), tariffs.openingSlot()));
    }

    /// @return Whether a home gets no energy from its neighbours, as it owes too much and no retailer carries that.
    function isBarred(uint32 home) public view returns (bool) {
        return !hasRetailer && _balanceOf(home) < -int256(uint256(creditLimit));
    }

    /// @return entries By seat: each home with its reading and its position.
    function _enter(uint32 zone, uint32 slot, Position[] calldata positions, Reading[] calldata readings)
        private
        returns (Entry[] memory entries)
    {
        Seat[] memory seats = registry.rosterForSettling(zone, slot);
        Cell[] memory cells = _takeReadings(zone, slot, seats, readings);
        entries = new Entry[](seats.length);
        int256 energyWh;
        int256 payments;
        // Sums of at most 512 values of 64 bits.
        unchecked {
            for (uint256 i; i < seats.length; ++i) {
                Position position = i < positions.length ? positions[i] : Position.wrap(0);
                energyWh += position.energyWh();
                payments += position.payment();
                Entry entry = Entries.pack(seats[i], cells[i], position);
                entries[i] = !hasRetailer && isBarred(entry.home()) ? entry.asBarred() : entry;
            }
        }
        if (energyWh != 0 || payments < 0) revert UnbalancedPositions(energyWh, payments);
    }

    /// @dev Keeps the hash of a slot's entries, and posts the lines that they make.
    /// @param billed What the slot was billed from before; empty the first time.
    function _bill(uint32 zone, uint32 slot, Tariff memory tariff, Entry[] memory billed, Entry[] memory entries)
        private
    {
        bytes32 before = _entriesHash[zone][slot];
        _entriesHash[zone][slot] = _hash(entries);
        emit Recorded(zone, slot, entries);
        Billing.Bill memory bill = billing.bill(slot, tariff, billed, entries);
        _tellAddOns(BilledSlot(zone, slot, tariff, billed, entries, bill.gridWh, bill.letDown));

        int256 toRetailer = _postBySeat(entries, bill.shortfalls, treasury);
        toRetailer += _postBySeat(entries, bill.serviceFees, treasury);
        if (before == 0 || before == ESCROW_FREED) {
            toRetailer += _postSlotLines(entries, bill.slots, before == 0, _surplusPayee(zone, slot));
            emit Settled(zone, slot, tariff, bill.slots);
        } else {
            toRetailer += _postBySeat(entries, bill.slots, _surplusPayee(zone, slot));
        }
        toRetailer += _postBySeat(entries, bill.betweenZones, networkOperator);
        toRetailer += _postBySeat(entries, bill.gridFees, networkOperator);
        _moveRetailer(toRetailer);
    }

    function _tellAddOns(BilledSlot memory done) private {
        IFollowsSlots[4] memory addOns = [IFollowsSlots(incentives), trader, carbon, staking];
        for (uint256 i; i < addOns.length; ++i) {
            if (address(addOns[i]) != address(0)) addOns[i].afterSlot(done);
        }
    }

    /// @dev Buyers pay out of their escrow what sellers receive, and any surplus.
    function _postSlotLines(Entry[] memory entries, bytes32[] memory lines, bool inEscrow, address surplusPayee)
        private
        returns (int256 toRetailer)
    {
        int256 surplus;
        uint256 allFreed;
        // Sums of at most 512 values of 66 bits.
        unchecked {
            for (uint256 i; i < lines.length; ++i) {
                (Entry entry, bytes32 line) = (entries[i], lines[i]);
                if (line == 0) continue;
                uint256 freed = inEscrow ? entry.position().escrow() : 0;
                allFreed += freed;
                surplus += Statement.payment(line);
                toRetailer += _post(entry.home(), line, freed);
            }
        }
        escrow -= uint128(allFreed);
        toRetailer += _moveFunds(surplusPayee, surplus);
    }

    /// @param lines By seat, or none.
    function _postBySeat(Entry[] memory entries, bytes32[] memory lines, address payee) private returns (int256) {
        uint32[] memory homes = new uint32[](lines.length);
        for (uint256 i; i < lines.length; ++i) {
            homes[i] = entries[i].home();
        }
        return _postLines(homes, lines, payee);
    }

    /// @dev Posts the lines that say something, each to the home of the same index.
    function _postLines(uint32[] memory homes, bytes32[] memory lines, address payee)
        private
        returns (int256 toRetailer)
    {
        (uint32[] memory to, bytes32[] memory posted) = (new uint32[](lines.length), new bytes32[](lines.length));
        uint256 count;
        int256 payments;
        // Sums of 66-bit values, of which a block holds far fewer than 2^32.
        unchecked {
            for (uint256 i; i < lines.length; ++i) {
                bytes32 line = lines[i];
                if (!Statement.isWorthPosting(line)) continue;
                (to[count], posted[count]) = (homes[i], line);
                payments += Statement.payment(line);
                toRetailer += _post(homes[i], line, 0);
                ++count;
            }
        }
        if (count == 0) return 0;
        // Cuts both lists to what was posted.
        // solhint-disable-next-line no-inline-assembly
        assembly ("memory-safe") {
            mstore(to, count)
            mstore(posted, count)
        }
        emit LinesPosted(to, posted);
        toRetailer += _moveFunds(payee, payments);
    }

    function _release(uint32 home, uint64 amount) private {
        escrow -= amount;
        _moveRetailer(_move(home, int256(uint256(amount)), 0));
    }

    /// @return Who gets what buyers pay beyond what sellers receive. Under `delivered` that is nothing.
    function _surplusPayee(uint32 zone, uint32 slot) private view returns (address) {
        address solver = address(staking) == address(0) ? address(0) : staking.solverOf(zone, slot);
        return solver == address(0) ? treasury : solver;
    }

    function _requireOutcome(uint32 zone, uint32 slot, Position[] calldata positions) private view {
        if (address(mechanism) != address(0)) mechanism.requireOutcome(zone, slot, positions);
        else if (positions.length != 0) revert IMechanism.WrongPositions(zone, slot);
    }

    function _requireRunning(uint32 slot) private view {
        registry.requireNotPaused();
        if (closingSlot != 0 && slot >= closingSlot) revert NotSettledHere(slot);
    }

    function _tariffAt(uint32 slot) private view returns (Tariff memory tariff) {
        (tariff,) = tariffs.tariffAt(slot);
    }

    function _hash(Entry[] memory entries) private pure returns (bytes32 hash) {
        // As `keccak256(abi.encodePacked(entries))`, without the copy.
        // solhint-disable-next-line no-inline-assembly
        assembly ("memory-safe") {
            hash := keccak256(add(entries, 32), mul(mload(entries), 32))
        }
    }
}
