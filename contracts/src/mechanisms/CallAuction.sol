// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Multicall} from "@openzeppelin/contracts/utils/Multicall.sol";
import {GatewaySigned} from "../GatewaySigned.sol";
import {Registry} from "../Registry.sol";
import {Seat} from "../Seat.sol";
import {Settlement} from "../Settlement.sol";
import {Tariffs} from "../Tariffs.sol";
import {Order, Position, Signature, Tariff} from "../Types.sol";
import {Incentives} from "../addons/Incentives.sol";
import {Staking} from "../addons/Staking.sol";
import {Book} from "../rules/Book.sol";
import {ProRata} from "../rules/ProRata.sol";
import {UniformPrice} from "../rules/UniformPrice.sol";
import {IClearing} from "./IClearing.sol";
import {IMechanism} from "./IMechanism.sol";

/// @title The day-ahead auction: takes signed orders until the gate closes, then clears each slot.
/// @notice Anyone may submit, and without stake anyone may clear. Storage holds one hash for each slot and the
/// events hold the rest, so anyone who reads the chain can also finish what an aggregator began.
contract CallAuction is IMechanism, GatewaySigned, Multicall {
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
    int24 private immutable _maxSlotWh;

    /// @notice The first slot of the latest day for which each home has ordered.
    mapping(uint32 home => uint32) public lastOrderedDay;
    mapping(uint32 zone => mapping(uint32 slot => SlotState)) private _slots;
    mapping(uint32 zone => mapping(uint32 slot => address)) private _solvers;

    event OrdersAccepted(
        uint32 indexed zone, uint32 indexed firstSlot, uint32 indexed home, uint16 elasticity, uint8 tier, bytes orders
    );
    event Cleared(uint32 indexed zone, uint32 indexed slot, Position[] positions);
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

    constructor(Settlement settlement_, IClearing rule_, Staking staking_, bool linked_) {
        if (address(settlement_.mechanism()) != address(this)) revert NotItsMechanism(address(settlement_));
        (settlement, rule, staking, linked) = (settlement_, rule_, staking_, linked_);
        _registry = settlement_.registry();
        _tariffs = settlement_.tariffs();
        _incentives = settlement_.incentives();
        _maxSlotWh = _registry.maxSlotWh();
    }

    /// @notice Accepts each home's orders for one day, once, and holds in escrow the most that they can cost.
    /// @dev Holding the worst case now means that clearing never depends on anyone's balance.
    function submit(uint32 zone, uint32 firstSlot, DayOrders[] calldata batch) external {
        uint256[] memory books = new uint256[](_tariffs.slotsOf(firstSlot));
        if (books.length == 0) revert UnknownDay(firstSlot);
        _tariffs.requireGateOpen(firstSlot);

        mapping(uint32 slot => SlotState) storage slots = _slots[zone];
        for (uint32 i; i < books.length; ++i) {
            books[i] = slots[firstSlot + i].hash;
        }
        uint64[] memory escrows = new uint64[](batch.length);
        for (uint256 i; i < batch.length; ++i) {
            escrows[i] = _accept(zone, firstSlot, batch[i], books);
        }
        for (uint32 i; i < books.length; ++i) {
            slots[firstSlot + i] = SlotState(uint248(books[i]), false);
        }
        for (uint256 i; i < batch.length; ++i) {
            settlement.hold(batch[i].home, escrows[i], firstSlot + uint32(books.length) - 1);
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
            if (positions[i].length == 0) continue;
            _slots[firstZone + i][slot] = SlotState(uint248(uint256(keccak256(abi.encode(positions[i])))), true);
            emit Cleared(firstZone + i, slot, positions[i]);
        }
        if (address(staking) == address(0)) return;
        address solver = staking.solved(msg.sender, firstZone, slot, gate, positions);
        for (uint32 i; i < books.length; ++i) {
            _solvers[firstZone + i][slot] = solver;
        }
    }

    /// @inheritdoc IMechanism
    function requireOutcome(uint32 zone, uint32 slot, Position[] calldata positions)
        external
        view
        returns (address solver)
    {
        SlotState memory state = _slots[zone][slot];
        if (!state.cleared && state.hash != 0) revert NotCleared(zone, slot);
        uint248 given = positions.length == 0 ? 0 : uint248(uint256(keccak256(abi.encode(positions))));
        if (given != state.hash) revert WrongPositions(zone, slot);
        if (address(staking) != address(0)) solver = _solvers[zone][slot];
    }

    function _accept(uint32 zone, uint32 firstSlot, DayOrders calldata day, uint256[] memory books)
        private
        returns (uint64)
    {
        (uint32 home, bytes calldata orders) = (day.home, day.orders);
        (uint32 homeZone, uint16 index, Seat seat) = _registry.seatOf(home);
        bytes32 signed = keccak256(abi.encode(ORDERS_TYPE, home, firstSlot, day.elasticity, keccak256(orders)));
        _requireSigned(seat, signed, day.signature);
        if (homeZone != zone || seat.firstSlot() > firstSlot) revert NotInZone(home, zone, firstSlot);
        if (orders.length != books.length * ORDER_BYTES) revert WrongOrderCount(home, books.length);
        if (firstSlot <= lastOrderedDay[home]) revert AlreadyOrdered(home, firstSlot);

        lastOrderedDay[home] = firstSlot;
        uint8 tier = address(_incentives) == address(0) ? 0 : _incentives.tierOf(home);
        emit OrdersAccepted(zone, firstSlot, home, day.elasticity, tier, orders);
        return
            _enter(
                seat, (uint256(tier) << 88) | (uint256(day.elasticity) << 72) | (uint256(index) << 56), orders, books
            );
    }

    /// @param head The fields that all of the home's orders share.
    function _enter(Seat seat, uint256 head, bytes calldata orders, uint256[] memory books)
        private
        view
        returns (uint64)
    {
        uint256 escrow;
        // At most 104 slots, each with an escrow below 2^54.
        unchecked {
            for (uint256 i; i < books.length; ++i) {
                uint256 word;
                // The caller has checked the length. A slice would check it again for every order.
                // solhint-disable-next-line no-inline-assembly
                assembly ("memory-safe") {
                    word := calldataload(add(orders.offset, mul(i, ORDER_BYTES)))
                }
                Order order = Order.wrap(head | (word >> 200));
                if (order.energyWh() == 0) continue;
                _requireInRange(seat, order.energyWh(), _maxSlotWh);
                books[i] = Book.extend(books[i], order);
                escrow += order.escrow();
            }
        }
        return uint64(escrow);
    }

    function _clearZone(uint32 zone, uint32 slot, ZoneBook calldata book, Tariff memory tariff)
        private
        returns (Position[] memory positions)
    {
        SlotState memory state = _slots[zone][slot];
        if (state.cleared) revert AlreadyCleared(zone, slot);
        Order[] memory orders = book.orders;
        (uint256 hash, uint256 seats) = _hashBook(orders);
        if (hash != state.hash) revert WrongBook(zone, slot);

        if (seats == 0 || !tariff.allowsTrade()) {
            positions = new Position[](seats);
        } else if (address(rule) == address(0)) {
            (Order[] memory ranked, uint256 bidCount) = Book.rank(orders, book.hints, slot);
            UniformPrice.clear(ranked, bidCount, slot, positions = new Position[](seats));
        } else {
            uint256[] memory trace;
            (positions, trace) = rule.clear(orders, book.hints, tariff, slot, seats);
            if (trace.length != 0) emit Traced(zone, slot, trace);
        }
        for (uint256 i; i < orders.length; ++i) {
            Order order = orders[i];
            positions[order.seat()] = positions[order.seat()].withEscrow(order.escrow());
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
                nets[z] += unfilled[z][order.seat()] = order.energyWh() - positions[z][order.seat()].energyWh();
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

    /// @return book The running hash of `orders`.
    /// @return seats One more than the highest seat among them.
    function _hashBook(Order[] memory orders) private pure returns (uint256 book, uint256 seats) {
        // A seat has 16 bits.
        unchecked {
            for (uint256 i; i < orders.length; ++i) {
                Order order = orders[i];
                book = Book.extend(book, order);
                if (order.seat() >= seats) seats = order.seat() + 1;
            }
        }
    }
}
