// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {IERC20Metadata} from "@openzeppelin/contracts/token/ERC20/extensions/IERC20Metadata.sol";
import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {Multicall} from "@openzeppelin/contracts/utils/Multicall.sol";
import {BitMaps} from "@openzeppelin/contracts/utils/structs/BitMaps.sol";
import {GatewaySigned} from "./GatewaySigned.sol";
import {IMechanism} from "./IMechanism.sol";
import {Ledger} from "./Ledger.sol";
import {Registry} from "./Registry.sol";
import {Seat} from "./Seat.sol";
import {Tariffs} from "./Tariffs.sol";
import {Metered, Position, Quality, Signature, Tariff} from "./Types.sol";
import {Adjustment} from "./rules/Adjustment.sol";
import {Statement} from "./rules/Statement.sol";

/// @title Takes delivery confirmations, pays sellers and adjusts for what differed.
/// @notice Anyone may confirm, settle and correct: signatures and the mechanism's outcome decide the result, so
/// the aggregator needs no privilege, and a gateway that it leaves out can confirm for itself.
contract Settlement is Ledger, GatewaySigned, Multicall {
    using BitMaps for BitMaps.BitMap;

    struct Reading {
        Metered metered;
        Signature signature;
    }

    /// @dev A cell, by seat, is zero for no reading, else eight times the billed energy plus one plus its `Quality`.
    struct Confirmations {
        bool any;
        int32[512] cells;
    }

    bytes32 private constant READING_TYPE = keccak256("Reading(uint32 home,uint32 slot,int24 energyWh,uint8 quality)");

    Tariffs public immutable tariffs;
    IMechanism public immutable mechanism;
    Adjustment.Rule public immutable rule;
    /// @notice How long after a slot's end its zone waits for a silent gateway.
    uint32 public immutable deadlineSeconds;
    uint32 private immutable _slotSeconds;
    int24 private immutable _maxSlotWh;

    mapping(uint32 zone => uint32) private _settledUntil;
    mapping(uint32 zone => mapping(uint32 slot => Confirmations)) private _confirmed;
    /// @dev The slots that were settled without the home's reading, and are not yet corrected.
    mapping(uint32 home => BitMaps.BitMap) private _missing;

    /// @dev Bit `i` of `seats` is set if seat `i` was confirmed by this call.
    event Confirmed(uint32 indexed zone, uint32 indexed slot, uint256[2] seats);
    /// @dev `lines` are by seat.
    event Settled(uint32 indexed zone, uint32 indexed slot, Tariff tariff, bytes32[] lines);
    event LinePosted(uint32 indexed home, bytes32 line);

    error NotMechanism(address caller);
    error SlotNotOver(uint32 slot, uint256 endsAt);
    error AlreadySettled(uint32 zone, uint32 slot);
    error OutOfTurn(uint32 zone, uint32 slot, uint32 nextSlot);
    error UnknownSeat(uint32 zone, uint256 seat);
    error AlreadyConfirmed(uint32 home, uint32 slot);
    error AwaitingReading(uint32 home, uint32 slot, uint256 deadline);
    error NothingToCorrect(uint32 home, uint32 slot);
    error UnbalancedPositions(int256 energyWh, int256 payments);

    constructor(
        IERC20Metadata token_,
        Registry registry_,
        Tariffs tariffs_,
        IMechanism mechanism_,
        address retailer_,
        Adjustment.Rule rule_,
        uint32 deadlineSeconds_
    ) Ledger(token_, registry_, retailer_) {
        tariffs = tariffs_;
        mechanism = mechanism_;
        rule = rule_;
        deadlineSeconds = deadlineSeconds_;
        _slotSeconds = registry_.slotSeconds();
        _maxSlotWh = registry_.maxSlotWh();
        if (tariffs_.slotSeconds() != _slotSeconds) revert Registry.BadSlotLength(tariffs_.slotSeconds());
    }

    /// @notice Moves a home's money into escrow for its orders. A home in arrears is refused, even for zero.
    function hold(uint32 home, uint64 amount) external {
        if (msg.sender != address(mechanism)) revert NotMechanism(msg.sender);
        _spend(home, amount);
        escrow += amount;
    }

    /// @notice Records delivery confirmations ahead of settlement, which then has to use every one of them.
    function confirm(uint32 zone, uint32 slot, Reading[] calldata readings) external {
        _requireOver(slot);
        if (slot < nextSlot(zone)) revert AlreadySettled(zone, slot);
        Seat[] memory seats = registry.roster(zone, slot);
        Confirmations storage stored = _confirmed[zone][slot];
        stored.any = true;
        uint256[2] memory confirmed;
        for (uint256 i; i < readings.length; ++i) {
            (uint256 index, int256 cell) = _verify(zone, slot, seats, readings[i]);
            if (stored.cells[index] != 0) revert AlreadyConfirmed(seats[index].home(), slot);
            stored.cells[index] = int32(cell);
            confirmed[index >> 8] |= 1 << (index & 0xff);
        }
        emit Confirmed(zone, slot, confirmed);
    }

    /// @notice Pays for a slot's positions and adjusts for its imbalances. A zone's slots settle in turn, each once
    /// all its gateways have confirmed or the deadline has passed. A silent home counts as having metered zero.
    /// @param readings The delivery confirmations that are not yet recorded.
    function settle(uint32 zone, uint32 slot, Position[] calldata positions, Reading[] calldata readings) external {
        uint32 next = nextSlot(zone);
        if (slot < next) revert AlreadySettled(zone, slot);
        if (slot > next) revert OutOfTurn(zone, slot, next);
        _requireOver(slot);
        mechanism.requireOutcome(zone, slot, positions);
        (Tariff memory tariff,) = tariffs.tariffAt(slot);
        Seat[] memory seats = registry.roster(zone, slot);

        _settledUntil[zone] = slot + 1;
        int256[] memory cells = _takeReadings(zone, slot, seats, readings);
        int256[] memory imbalances = _payToSeller(cells, positions);
        int256[] memory pooled = Adjustment.pool(rule, imbalances, tariff, slot);
        bytes32[] memory lines = new bytes32[](seats.length);
        int256 toRetailer;
        // An imbalance fits 25 bits, its cost 57, and there are at most 512.
        unchecked {
            for (uint256 i; i < lines.length; ++i) {
                Position position = i < positions.length ? positions[i] : Position.wrap(0);
                (int256 cell, int256 pooledWh) = (cells[i], pooled[i]);
                int256 cost = Adjustment.cost((cell >> 3) - position.energyWh(), pooledWh, tariff);
                bytes32 line = lines[i] = Statement.line(
                    slot, Quality((cell & 7) - 1), Statement.Kind.Slot, position, cell >> 3, pooledWh, cost
                );
                toRetailer += _post(seats[i].home(), line, position.escrow());
            }
        }
        _moveRetailer(toRetailer);
        emit Settled(zone, slot, tariff, lines);
    }

    /// @notice Settles a reading that missed its slot with the retailer alone. No other home's line changes.
    function correct(uint32 home, uint32 slot, int24 energyWh, Quality quality, Signature calldata signature) external {
        if (!_missing[home].get(slot)) revert NothingToCorrect(home, slot);
        (,, Seat seat) = registry.seatOf(home);
        int256 billedWh = _requireReading(seat, slot, energyWh, uint256(quality), signature);
        (Tariff memory tariff,) = tariffs.tariffAt(slot);

        _missing[home].unset(slot);
        int256 cost = Adjustment.cost(billedWh, 0, tariff);
        bytes32 line = Statement.line(slot, quality, Statement.Kind.Correction, Position.wrap(0), billedWh, 0, cost);
        _moveRetailer(_post(home, line, 0));
        emit LinePosted(home, line);
    }

    /// @return The slot that `zone` settles next.
    function nextSlot(uint32 zone) public view returns (uint32) {
        uint32 settledUntil = _settledUntil[zone];
        if (settledUntil != 0) return settledUntil;
        return uint32(Math.max(registry.firstSlotOf(zone), tariffs.openingSlot()));
    }

    /// @return cells One for each seat, as in `Confirmations`, and none of them zero.
    function _takeReadings(uint32 zone, uint32 slot, Seat[] memory seats, Reading[] calldata readings)
        private
        returns (int256[] memory cells)
    {
        cells = new int256[](seats.length);
        Confirmations storage stored = _confirmed[zone][slot];
        if (stored.any) {
            for (uint256 i; i < cells.length; ++i) {
                cells[i] = stored.cells[i];
            }
        }
        for (uint256 i; i < readings.length; ++i) {
            (uint256 index, int256 cell) = _verify(zone, slot, seats, readings[i]);
            if (cells[index] != 0) revert AlreadyConfirmed(seats[index].home(), slot);
            cells[index] = cell;
        }
        if (readings.length == cells.length) return cells;
        uint256 deadline = _endOf(slot) + deadlineSeconds;
        for (uint256 i; i < cells.length; ++i) {
            if (cells[i] != 0) continue;
            Seat seat = seats[i];
            if (block.timestamp < deadline && seat.gateway() != address(0)) {
                revert AwaitingReading(seat.home(), slot, deadline);
            }
            cells[i] = 1 + int256(uint256(Quality.Missing));
            _missing[seat.home()].set(slot);
        }
    }

    /// @dev Buyers pay out of their escrow exactly what sellers receive. Posting the lines moves that money.
    /// @return imbalances Metered minus position, by seat.
    function _payToSeller(int256[] memory cells, Position[] calldata positions)
        private
        returns (int256[] memory imbalances)
    {
        imbalances = new int256[](cells.length);
        int256 energyWh;
        int256 payments;
        uint256 freed;
        // Sums of at most 512 values of 64 bits.
        unchecked {
            for (uint256 i; i < cells.length; ++i) {
                Position position = i < positions.length ? positions[i] : Position.wrap(0);
                imbalances[i] = (cells[i] >> 3) - position.energyWh();
                energyWh += position.energyWh();
                payments += position.payment();
                freed += position.escrow();
            }
        }
        if (energyWh != 0 || payments != 0) revert UnbalancedPositions(energyWh, payments);
        escrow -= uint128(freed);
    }

    function _verify(uint32 zone, uint32 slot, Seat[] memory seats, Reading calldata reading)
        private
        view
        returns (uint256 index, int256 cell)
    {
        Metered metered = reading.metered;
        index = metered.seat();
        if (index >= seats.length) revert UnknownSeat(zone, index);
        int256 billedWh = _requireReading(seats[index], slot, metered.energyWh(), metered.quality(), reading.signature);
        cell = (billedWh << 3) | int256(metered.quality() + 1);
    }

    /// @return billedWh Zero for a reading that is held for review.
    function _requireReading(Seat seat, uint32 slot, int256 energyWh, uint256 quality, Signature calldata signature)
        private
        view
        returns (int256 billedWh)
    {
        _requireSigned(seat, keccak256(abi.encode(READING_TYPE, seat.home(), slot, energyWh, quality)), signature);
        if (quality > uint256(Quality.Held)) revert BadSignature(seat.home());
        billedWh = quality == uint256(Quality.Held) ? int256(0) : energyWh;
        _requireInRange(seat, billedWh, _maxSlotWh);
    }

    function _requireOver(uint32 slot) private view {
        if (block.timestamp < _endOf(slot)) revert SlotNotOver(slot, _endOf(slot));
    }

    function _endOf(uint32 slot) private view returns (uint256) {
        return (uint256(slot) + 1) * _slotSeconds;
    }
}
