// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Multicall} from "@openzeppelin/contracts/utils/Multicall.sol";
import {Registry} from "../Registry.sol";
import {Seat} from "../Seat.sol";
import {Settlement} from "../Settlement.sol";
import {SpendingCaps} from "../SpendingCaps.sol";
import {Tariffs} from "../Tariffs.sol";
import {Order, Orders, Position, Signature, Tariff} from "../Types.sol";
import {Incentives} from "../addons/Incentives.sol";
import {Staking} from "../addons/Staking.sol";
import {GatewaySigned} from "../keys/GatewaySigned.sol";
import {Book} from "../rules/Book.sol";
import {Collateral} from "../rules/Collateral.sol";
import {ProRata} from "../rules/ProRata.sol";
import {UniformPrice} from "../rules/UniformPrice.sol";
import {IClearing} from "./IClearing.sol";
import {IMechanism} from "./IMechanism.sol";

/// @title The day-ahead auction: takes signed orders until the gate closes, then clears each slot.
/// @notice Anyone may submit, and without stake anyone may clear. Storage holds one hash for each slot and the
/// events hold the rest, so anyone who reads the chain can also finish what an aggregator began.
contract CallAuction is IMechanism, GatewaySigned, Multicall {
    using Collateral for Collateral.Rates;
    using Collateral for Collateral.Risks;

    /// @dev `orders` has seven bytes for each slot of the day: energy (int24, zero for none), limit price (int32).
    struct DayOrders {
        uint32 home;
        uint16 elasticity;
        bytes orders;
        Signature signature;
    }

    /// @dev A zone's orders for a slot, in the order of their acceptance, and the hints that its rule takes.
    struct ZoneBook {
        Order[] orders;
        uint256[] hints;
    }

    /// @dev `hash` is that of the book until the slot is cleared, and that of its positions afterwards.
    struct SlotState {
        uint248 hash;
        bool cleared;
    }

    /// @dev A slot while it takes a batch of orders. `book` is the running hash.
    struct OpenSlot {
        Tariff tariff;
        Collateral.Rates rates;
        uint256 book;
    }

    bytes32 private constant ORDERS_TYPE =
        keccak256("DayOrders(uint32 home,uint32 firstSlot,uint16 elasticity,bytes orders)");
    uint256 private constant ORDER_BYTES = 7;

    Settlement public immutable settlement;
    /// @notice Zero for the uniform price.
    IClearing public immutable rule;
    /// @notice Zero if anyone may clear.
    Staking public immutable staking;
    /// @notice Whether zones trade what they cannot match with each other. They then clear together.
    bool public immutable linked;
    Registry private immutable _registry;
    Tariffs private immutable _tariffs;
    Incentives private immutable _incentives;
    SpendingCaps private immutable _caps;
    int24 private immutable _maxSlotWh;

    /// @notice By home, the first slot of the latest day for which it has ordered. Eight homes share a word.
    uint32[2 ** 32] public lastOrderedDay;
    mapping(uint32 zone => mapping(uint32 slot => SlotState)) private _slots;
    Collateral.Risks private _risks;

    /// @dev `orders` are as signed. The books hold them with their limits brought within the tariff.
    event OrdersAccepted(
        uint32 indexed zone, uint32 indexed firstSlot, uint32 indexed home, uint16 elasticity, uint8 tier, bytes orders
    );
    event Cleared(uint32 indexed zone, uint32 indexed slot, Position[] positions);
    event Lapsed(uint32 indexed zone, uint32 indexed slot);
    event Traced(uint32 indexed zone, uint32 indexed slot, uint256[] trace);

    error NotItsMechanism(address settlement);
    error UnknownDay(uint32 firstSlot);
    error WrongOrderCount(uint32 home, uint256 slots);
    error AlreadyOrdered(uint32 home, uint32 firstSlot);
    error GateOpen(uint32 slot, uint256 closesAt);
    error AlreadyCleared(uint32 zone, uint32 slot);
    error NotCleared(uint32 zone, uint32 slot);
    error WrongBook(uint32 zone, uint32 slot);
    error WrongZones(uint32 slot);
    error CanStillClear(uint32 slot, uint256 lapsesAt);

    constructor(Settlement settlement_, IClearing rule_, bool linked_) {
        if (address(settlement_.mechanism()) != address(this)) revert NotItsMechanism(address(settlement_));
        (settlement, rule, staking, linked) = (settlement_, rule_, settlement_.staking(), linked_);
        _registry = settlement_.registry();
        _tariffs = settlement_.tariffs();
        _incentives = settlement_.incentives();
        _caps = settlement_.caps();
        _risks = settlement_.billing().risks();
        _maxSlotWh = _registry.maxSlotWh();
    }

    /// @notice Accepts each home's orders for one day, once, and holds in escrow the most that they can cost. A bid
    /// above the retail price counts at that price, and an offer below the export price at that.
    /// @dev Holding the worst case now means that clearing never depends on anyone's balance.
    function submit(uint32 zone, uint32 firstSlot, DayOrders[] calldata batch) external {
        OpenSlot[] memory day = _openDay(zone, firstSlot);
        uint64[] memory escrows = new uint64[](batch.length);
        for (uint256 i; i < batch.length; ++i) {
            escrows[i] = _accept(zone, firstSlot, day, batch[i]);
        }
        for (uint32 i; i < day.length; ++i) {
            _slots[zone][firstSlot + i] = SlotState(uint248(day[i].book), false);
        }
        bool capped = _risks.exist() && _caps.cappedHomes(zone) != 0;
        for (uint256 i; i < batch.length; ++i) {
            settlement.hold(batch[i].home, escrows[i], firstSlot + uint32(day.length) - 1);
            // The middle of a local day lies in the UTC day that has the most of it.
            if (capped) _caps.spend(batch[i].home, firstSlot + uint32(day.length) / 2, escrows[i]);
        }
    }

    /// @notice Computes a slot's positions. A slot without orders needs no clearing.
    /// @param books That of `firstZone` alone; or if zones are linked, those of all zones from 1 on.
    function clear(uint32 firstZone, uint32 slot, ZoneBook[] calldata books) external {
        if (linked ? firstZone != 1 || books.length != _registry.zoneCount() : books.length != 1) {
            revert WrongZones(slot);
        }
        (Tariff memory tariff, uint32 firstSlot) = _tariffs.tariffAt(slot);
        uint256 gate = _tariffs.gateOf(firstSlot);
        if (block.timestamp < gate) revert GateOpen(slot, gate);

        Position[][] memory positions = new Position[][](books.length);
        uint256 seats;
        for (uint32 i; i < books.length; ++i) {
            positions[i] = _clearZone(firstZone + i, slot, books[i], tariff);
            seats += positions[i].length;
        }
        if (seats == 0) revert WrongBook(firstZone, slot);
        if (linked && tariff.allowsTrade()) _tradeBetween(books, positions, tariff.midpoint(), slot);
        for (uint32 i; i < books.length; ++i) {
            if (positions[i].length != 0) _store(firstZone + i, slot, positions[i]);
        }
        if (address(staking) != address(0)) staking.solved(msg.sender, firstZone, uint32(books.length), slot, gate);
    }

    /// @notice Gives up on a slot that nobody has cleared by the deadline for its readings. Nothing is traded ahead,
    /// so its zone can settle, which frees the escrow. Anyone may. It takes one zone at a time, linked or not.
    /// @param orders The zone's book.
    function lapse(uint32 zone, uint32 slot, Order[] calldata orders) external {
        uint256 lapsesAt = (uint256(slot) + 1) * _registry.slotSeconds() + settlement.deadlineSeconds();
        if (block.timestamp < lapsesAt) revert CanStillClear(slot, lapsesAt);
        Position[] memory positions = new Position[](_requireBook(zone, slot, orders));
        if (positions.length == 0) revert WrongBook(zone, slot);
        (Tariff memory tariff,) = _tariffs.tariffAt(slot);
        _addEscrow(orders, tariff, positions);
        emit Lapsed(zone, slot);
        _store(zone, slot, positions);
    }

    /// @inheritdoc IMechanism
    function requireOutcome(uint32 zone, uint32 slot, Position[] calldata positions) external view {
        SlotState memory state = _slots[zone][slot];
        if (!state.cleared && state.hash != 0) revert NotCleared(zone, slot);
        uint248 given = positions.length == 0 ? 0 : uint248(uint256(keccak256(abi.encode(positions))));
        if (given != state.hash) revert WrongPositions(zone, slot);
    }

    function _accept(uint32 zone, uint32 firstSlot, OpenSlot[] memory day, DayOrders calldata signed)
        private
        returns (uint64 escrow)
    {
        (uint32 home, bytes calldata orders) = (signed.home, signed.orders);
        (uint32 homeZone, uint16 index, Seat seat) = _registry.seatOf(home);
        bytes32 hash = keccak256(abi.encode(ORDERS_TYPE, home, firstSlot, signed.elasticity, keccak256(orders)));
        _requireSigned(seat, hash, signed.signature);
        if (homeZone != zone || !seat.takesPartIn(firstSlot) || !seat.takesPartIn(firstSlot + day.length - 1)) {
            revert NotInZone(home, zone, firstSlot);
        }
        if (orders.length != day.length * ORDER_BYTES) revert WrongOrderCount(home, day.length);
        if (firstSlot <= lastOrderedDay[home]) revert AlreadyOrdered(home, firstSlot);

        lastOrderedDay[home] = firstSlot;
        uint8 tier = address(_incentives) == address(0) ? 0 : _incentives.tierOf(home);
        emit OrdersAccepted(zone, firstSlot, home, signed.elasticity, tier, orders);
        return _enter(day, seat, Orders.blank(tier, signed.elasticity, index), orders);
    }

    function _clearZone(uint32 zone, uint32 slot, ZoneBook calldata book, Tariff memory tariff)
        private
        returns (Position[] memory positions)
    {
        Order[] memory orders = book.orders;
        uint256 seats = _requireBook(zone, slot, orders);
        if (seats == 0 || !tariff.allowsTrade()) {
            positions = new Position[](seats);
        } else if (address(rule) == address(0)) {
            (Order[] memory ranked, uint256 bidCount) = Book.rank(orders, book.hints, slot);
            positions = new Position[](seats);
            UniformPrice.clear(ranked, bidCount, slot, positions);
        } else {
            uint256[] memory trace;
            (positions, trace) = rule.clear(orders, book.hints, tariff, slot, seats);
            if (trace.length != 0) emit Traced(zone, slot, trace);
        }
        _addEscrow(orders, tariff, positions);
    }

    function _store(uint32 zone, uint32 slot, Position[] memory positions) private {
        _slots[zone][slot] = SlotState(uint248(uint256(keccak256(abi.encode(positions)))), true);
        emit Cleared(zone, slot, positions);
    }

    /// @dev Reverts unless the day is published and its gate is open.
    function _openDay(uint32 zone, uint32 firstSlot) private view returns (OpenSlot[] memory day) {
        Tariff[] memory tariffs = _tariffs.dayOf(firstSlot);
        if (tariffs.length == 0) revert UnknownDay(firstSlot);
        _tariffs.requireGateOpen(firstSlot);
        day = new OpenSlot[](tariffs.length);
        Collateral.Risks memory risks = _risks;
        for (uint32 i; i < tariffs.length; ++i) {
            day[i] = OpenSlot(tariffs[i], risks.forEnergy(tariffs[i]), _slots[zone][firstSlot + i].hash);
        }
    }

    /// @dev Adds one home's orders to the day's books.
    /// @param blank The fields that all of them share.
    function _enter(OpenSlot[] memory day, Seat seat, Order blank, bytes calldata orders)
        private
        view
        returns (uint64)
    {
        uint256 escrow;
        // At most 104 slots, each with an escrow below 2^57.
        unchecked {
            for (uint256 i; i < day.length; ++i) {
                uint256 word;
                // The caller has checked the length. A slice would check it again for every order.
                // solhint-disable-next-line no-inline-assembly
                assembly ("memory-safe") {
                    word := calldataload(add(orders.offset, mul(i, ORDER_BYTES)))
                }
                Order order = Order.wrap(Order.unwrap(blank) | (word >> (256 - 8 * ORDER_BYTES)));
                int256 energyWh = order.energyWh();
                if (energyWh == 0) continue;
                _requireInRange(seat, energyWh, _maxSlotWh);
                OpenSlot memory open = day[i];
                order = order.withinTariff(open.tariff);
                open.book = Book.extend(open.book, order);
                escrow += open.rates.escrow(energyWh, order.limitPrice());
            }
        }
        return uint64(escrow);
    }

    /// @dev Reverts unless `orders` are the book of a slot that is not yet cleared.
    /// @return seats One more than the highest seat among them.
    function _requireBook(uint32 zone, uint32 slot, Order[] memory orders) private view returns (uint256 seats) {
        SlotState memory state = _slots[zone][slot];
        if (state.cleared) revert AlreadyCleared(zone, slot);
        uint256 hash;
        // A seat has 16 bits.
        unchecked {
            for (uint256 i; i < orders.length; ++i) {
                Order order = orders[i];
                hash = Book.extend(hash, order);
                if (order.seat() >= seats) seats = order.seat() + 1;
            }
        }
        if (hash != state.hash) revert WrongBook(zone, slot);
    }

    /// @dev Notes in each position what `submit` held for its order.
    function _addEscrow(Order[] memory orders, Tariff memory tariff, Position[] memory positions) private view {
        Collateral.Rates memory rates = _risks.forEnergy(tariff);
        for (uint256 i; i < orders.length; ++i) {
            Order order = orders[i];
            uint256 escrow = rates.escrow(order.energyWh(), order.limitPrice());
            if (escrow != 0) positions[order.seat()] = positions[order.seat()].withEscrow(escrow);
        }
    }

    /// @dev Each zone's trader brings the net of the unfilled orders that accept `price`, and shares out what it
    /// gets pro rata. Mirrors `peerwatt_market.addons.trader.ahead`.
    function _tradeBetween(ZoneBook[] calldata books, Position[][] memory positions, int256 price, uint32 slot)
        private
        pure
    {
        int256[][] memory unfilled = new int256[][](books.length);
        int256[] memory nets = new int256[](books.length);
        for (uint256 z; z < books.length; ++z) {
            unfilled[z] = new int256[](positions[z].length);
            Order[] calldata orders = books[z].orders;
            for (uint256 i; i < orders.length; ++i) {
                Order order = orders[i];
                if (!order.accepts(price)) continue;
                int256 unfilledWh = order.energyWh() - positions[z][order.seat()].energyWh();
                unfilled[z][order.seat()] = unfilledWh;
                nets[z] += unfilledWh;
            }
        }
        int256[] memory traded = ProRata.matchUp(nets, slot);
        for (uint256 z; z < books.length; ++z) {
            int256[] memory shares = ProRata.shareOut(unfilled[z], traded[z], slot);
            for (uint256 i; i < shares.length; ++i) {
                positions[z][i] = positions[z][i].withBetween(shares[i]);
            }
        }
    }
}
