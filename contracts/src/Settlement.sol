// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {IERC20Metadata} from "@openzeppelin/contracts/token/ERC20/extensions/IERC20Metadata.sol";
import {Multicall} from "@openzeppelin/contracts/utils/Multicall.sol";
import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {Ledger} from "./Ledger.sol";
import {Readings} from "./Readings.sol";
import {Registry} from "./Registry.sol";
import {Seat} from "./Seat.sol";
import {Tariffs} from "./Tariffs.sol";
import {Cell, Position, Signature, Tariff} from "./Types.sol";
import {Carbon} from "./addons/Carbon.sol";
import {Incentives} from "./addons/Incentives.sol";
import {Trader} from "./addons/Trader.sol";
import {IMechanism} from "./mechanisms/IMechanism.sol";
import {Adjustment} from "./rules/Adjustment.sol";
import {Statement} from "./rules/Statement.sol";

/// @title Pays sellers on delivery and adjusts for what differed: the one path from any mechanism's positions.
/// @notice Anyone may confirm, settle and correct: signatures and the mechanism's outcome decide the result, so
/// the aggregator needs no privilege, and a gateway that it leaves out can confirm for itself.
contract Settlement is Ledger, Readings, Multicall {
    /// @dev Fixed for good. Those from `mechanism` on are zero where a community does without.
    struct Parts {
        IERC20Metadata token;
        Registry registry;
        Tariffs tariffs;
        address retailer;
        address treasury;
        IMechanism mechanism;
        address bilateral;
        Incentives incentives;
        Trader trader;
        Carbon carbon;
        address predecessor;
    }

    /// @dev Well within the notice of a move, so that no escrow waits for a slot that is never settled here.
    uint256 private constant HORIZON_SECONDS = 7 days;

    Tariffs public immutable tariffs;
    address public immutable treasury;
    IMechanism public immutable mechanism;
    address public immutable bilateral;
    Incentives public immutable incentives;
    Trader public immutable trader;
    Carbon public immutable carbon;

    Adjustment.Terms public adjustment;
    mapping(uint32 zone => uint32) private _settledUntil;
    /// @dev Twice what the last review of a slot billed, plus one.
    mapping(uint32 home => mapping(uint32 slot => int256)) private _reviewed;

    /// @dev `lines` are by seat.
    event Settled(uint32 indexed zone, uint32 indexed slot, Tariff tariff, bytes32[] lines);
    event LinePosted(uint32 indexed home, bytes32 line);
    event Reviewed(uint32 indexed home, uint32 indexed slot, int24 energyWh, string reason);

    error NotAPart(address caller);
    error NotSettledHere(uint32 slot);
    error AlreadySettled(uint32 zone, uint32 slot);
    error OutOfTurn(uint32 zone, uint32 slot, uint32 nextSlot);
    error UnbalancedPositions(int256 energyWh, int256 payments);
    error StaleReview(uint32 home, uint32 slot);

    constructor(Parts memory parts, Adjustment.Terms memory adjustment_, uint32 deadlineSeconds_)
        Ledger(parts.token, parts.registry, parts.retailer, parts.predecessor)
        Readings(parts.registry, deadlineSeconds_)
    {
        if (parts.treasury == address(0)) revert Registry.ZeroAddress();
        if (parts.tariffs.slotSeconds() != _slotSeconds) revert Registry.BadSlotLength(parts.tariffs.slotSeconds());
        (tariffs, treasury, mechanism, bilateral) = (parts.tariffs, parts.treasury, parts.mechanism, parts.bilateral);
        (incentives, trader, carbon, adjustment) = (parts.incentives, parts.trader, parts.carbon, adjustment_);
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
        escrow -= amount;
        _moveRetailer(_move(home, int256(uint256(amount)), 0));
    }

    /// @notice Posts an add-on's lines, but for empty ones. Their payments go to `payee`, or if that is zero, to the
    /// treasury. Their adjustments go to the retailer.
    function post(uint32[] calldata homes, bytes32[] calldata lines, address payee) external {
        if (msg.sender != address(incentives) && msg.sender != address(trader) && msg.sender != address(carbon)) {
            revert NotAPart(msg.sender);
        }
        int256 payments;
        int256 toRetailer;
        for (uint256 i; i < homes.length; ++i) {
            if (Statement.isEmpty(lines[i])) continue;
            payments += Statement.payment(lines[i]);
            toRetailer += _postOne(homes[i], lines[i]);
        }
        _moveFunds(payee == address(0) ? treasury : payee, payments);
        _moveRetailer(toRetailer);
    }

    /// @notice Records delivery confirmations ahead of settlement, which then has to use every one of them.
    function confirm(uint32 zone, uint32 slot, Reading[] calldata readings) external {
        if (slot < nextSlot(zone)) revert AlreadySettled(zone, slot);
        _confirm(zone, slot, registry.roster(zone, slot), readings);
    }

    /// @notice Pays for a slot's positions and adjusts for its imbalances. A zone's slots settle in turn, each once
    /// all its gateways have confirmed or the deadline has passed. A silent home counts as having metered zero.
    /// @param readings The delivery confirmations that are not yet recorded.
    function settle(uint32 zone, uint32 slot, Position[] calldata positions, Reading[] calldata readings) external {
        uint32 next = nextSlot(zone);
        if (slot < next) revert AlreadySettled(zone, slot);
        if (slot > next) revert OutOfTurn(zone, slot, next);
        _requireRunning(slot);
        _settledUntil[zone] = slot + 1;

        (Tariff memory tariff,) = tariffs.tariffAt(slot);
        Seat[] memory seats = registry.rosterForSettling(zone, slot);
        Cell[] memory cells = _takeReadings(zone, slot, seats, readings);
        int256[] memory imbalances = _payToSeller(zone, slot, cells, positions);
        if (address(incentives) != address(0)) _applyIncentives(slot, seats, positions, cells, imbalances);
        bytes32[] memory lines = _adjust(slot, tariff, seats, positions, cells, imbalances);
        emit Settled(zone, slot, tariff, lines);
        if (address(trader) != address(0)) trader.afterSlot(zone, slot, tariff, seats, positions, lines, imbalances);
        if (address(carbon) != address(0)) carbon.afterSlot(slot, seats, lines);
    }

    /// @notice Settles a reading that missed its slot with the retailer alone. No other home's line changes.
    function correct(uint32 home, uint32 slot, int24 energyWh, uint8 quality, Signature calldata signature) external {
        (,, Seat seat) = registry.seatOf(home);
        int256 billedWh = _takeLateReading(seat, slot, energyWh, quality, signature);
        _rebill(home, slot, Statement.Kind.Correction, quality, 0, billedWh);
    }

    /// @notice The operator releases a held reading, or amends a slot to the grid operator's official one. The
    /// difference is settled with the retailer alone, and stands in the home's statement as the operator's doing.
    /// @param billedWh What the slot has been billed so far. The home's gateway can check that against its statement.
    function review(uint32 home, uint32 slot, bool isRelease, int24 billedWh, int24 energyWh, string calldata reason)
        external
    {
        if (msg.sender != registry.owner()) revert Registry.NotOperator(msg.sender);
        (uint32 zone,, Seat seat) = registry.seatOf(home);
        if (slot < seat.firstSlot() || slot >= nextSlot(zone)) revert NotSettledHere(slot);
        _requireInRange(seat, billedWh, _maxSlotWh);
        _requireInRange(seat, energyWh, _maxSlotWh);
        int256 last = _reviewed[home][slot];
        if (last != 0 && last != int256(billedWh) * 2 + 1) revert StaleReview(home, slot);

        _reviewed[home][slot] = int256(energyWh) * 2 + 1;
        _stopAwaiting(home, slot);
        emit Reviewed(home, slot, energyWh, reason);
        _rebill(home, slot, isRelease ? Statement.Kind.Release : Statement.Kind.Amendment, 0, billedWh, energyWh);
    }

    /// @return The slot that `zone` settles next.
    function nextSlot(uint32 zone) public view returns (uint32) {
        uint32 settledUntil = _settledUntil[zone];
        if (settledUntil != 0) return settledUntil;
        return uint32(Math.max(registry.firstSlotOf(zone), tariffs.openingSlot()));
    }

    /// @dev Buyers pay out of their escrow what sellers receive, and any surplus. Posting the lines moves that money.
    /// @return imbalances Metered minus position, by seat.
    function _payToSeller(uint32 zone, uint32 slot, Cell[] memory cells, Position[] calldata positions)
        private
        returns (int256[] memory imbalances)
    {
        address solver;
        if (address(mechanism) != address(0)) solver = mechanism.requireOutcome(zone, slot, positions);
        else if (positions.length != 0) revert IMechanism.WrongPositions(zone, slot);

        imbalances = new int256[](cells.length);
        int256 energyWh;
        int256 payments;
        uint256 freed;
        // Sums of at most 512 values of 64 bits.
        unchecked {
            for (uint256 i; i < cells.length; ++i) {
                Position position = i < positions.length ? positions[i] : Position.wrap(0);
                imbalances[i] = cells[i].billedWh() - position.energyWh() - position.betweenWh();
                energyWh += position.energyWh();
                payments += position.payment();
                freed += position.escrow();
            }
        }
        if (energyWh != 0 || payments < 0) revert UnbalancedPositions(energyWh, payments);
        escrow -= uint128(freed);
        _moveFunds(solver == address(0) ? treasury : solver, payments);
    }

    function _applyIncentives(
        uint32 slot,
        Seat[] memory seats,
        Position[] calldata positions,
        Cell[] memory cells,
        int256[] memory imbalances
    ) private {
        int256[] memory meteredWh = new int256[](cells.length);
        for (uint256 i; i < cells.length; ++i) {
            meteredWh[i] = cells[i].billedWh();
        }
        int256[] memory changes = incentives.deliver(slot, seats, positions, meteredWh);
        for (uint256 i; i < cells.length; ++i) {
            imbalances[i] -= changes[i];
        }
    }

    function _adjust(
        uint32 slot,
        Tariff memory tariff,
        Seat[] memory seats,
        Position[] calldata positions,
        Cell[] memory cells,
        int256[] memory imbalances
    ) private returns (bytes32[] memory lines) {
        (int256[] memory pooled, int256 price) = Adjustment.pool(adjustment, imbalances, seats, tariff, slot);
        lines = new bytes32[](seats.length);
        int256 toRetailer;
        // An imbalance fits 26 bits, its cost 58, and there are at most 512.
        unchecked {
            for (uint256 i; i < lines.length; ++i) {
                Position position = i < positions.length ? positions[i] : Position.wrap(0);
                (Cell cell, int256 pooledWh) = (cells[i], pooled[i]);
                int256 cost = pooledWh * price + tariff.gridCost(imbalances[i] - pooledWh);
                bytes32 line = Statement.line(
                    slot, Statement.Kind.Slot, position.energyWh(), cell.billedWh(), pooledWh, position.payment(), cost
                );
                lines[i] = line = Statement.withQuality(line, cell.quality());
                toRetailer += _post(seats[i].home(), line, position.escrow());
            }
        }
        _moveRetailer(toRetailer);
    }

    function _rebill(uint32 home, uint32 slot, Statement.Kind kind, uint256 quality, int256 fromWh, int256 toWh)
        private
    {
        registry.requireNotPaused();
        (Tariff memory tariff,) = tariffs.tariffAt(slot);
        bytes32 line =
            Statement.line(slot, kind, 0, toWh - fromWh, 0, 0, tariff.gridCost(toWh) - tariff.gridCost(fromWh));
        _moveRetailer(_postOne(home, Statement.withQuality(line, quality)));
        if (address(carbon) != address(0)) {
            carbon.afterCorrection(home, SignedMath.min(fromWh, 0) - SignedMath.min(toWh, 0));
        }
    }

    function _postOne(uint32 home, bytes32 line) private returns (int256 toRetailer) {
        emit LinePosted(home, line);
        return _post(home, line, 0);
    }

    function _requireRunning(uint32 slot) private view {
        registry.requireNotPaused();
        if (closingSlot != 0 && slot >= closingSlot) revert NotSettledHere(slot);
    }
}
