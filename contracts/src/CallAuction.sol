// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Multicall} from "@openzeppelin/contracts/utils/Multicall.sol";
import {GatewaySigned} from "./GatewaySigned.sol";
import {IMechanism} from "./IMechanism.sol";
import {Registry} from "./Registry.sol";
import {Seat} from "./Seat.sol";
import {Settlement} from "./Settlement.sol";
import {Tariffs} from "./Tariffs.sol";
import {Order, Position, Positions, Signature, Tariff} from "./Types.sol";
import {Adjustment} from "./rules/Adjustment.sol";
import {Book} from "./rules/Book.sol";
import {UniformPrice} from "./rules/UniformPrice.sol";

/// @title The day-ahead auction: takes signed orders until the gate closes, then clears each slot.
/// @notice Anyone may submit and clear. Storage holds one hash for each slot and the events hold the rest, so
/// anyone who reads the chain can also finish what an aggregator began.
contract CallAuction is IMechanism, GatewaySigned, Multicall {
    /// @dev `orders` has seven bytes for each slot of the day: energy (int24, zero for none), limit price (int32).
    struct DayOrders {
        uint32 home;
        bytes orders;
        Signature signature;
    }

    /// @dev `hash` is that of the book until the slot is cleared, and that of its positions afterwards.
    struct SlotState {
        uint248 hash;
        bool cleared;
    }

    bytes32 private constant ORDERS_TYPE = keccak256("DayOrders(uint32 home,uint32 firstSlot,bytes orders)");
    uint256 private constant ORDER_BYTES = 7;

    Settlement public immutable settlement;
    Registry private immutable _registry;
    Tariffs private immutable _tariffs;
    int24 private immutable _maxSlotWh;

    /// @notice The first slot of the latest day for which each home has ordered.
    mapping(uint32 home => uint32) public lastOrderedDay;
    mapping(uint32 zone => mapping(uint32 slot => SlotState)) private _slots;

    event OrdersAccepted(uint32 indexed zone, uint32 indexed firstSlot, uint32 indexed home, bytes orders);
    event Cleared(uint32 indexed zone, uint32 indexed slot, Position[] positions);

    error NotItsMechanism(address settlement);
    error UnknownDay(uint32 firstSlot);
    error NotInZone(uint32 home, uint32 zone, uint32 slot);
    error WrongOrderCount(uint32 home, uint256 slots);
    error AlreadyOrdered(uint32 home, uint32 firstSlot);
    error GateOpen(uint32 slot, uint256 closesAt);
    error AlreadyCleared(uint32 zone, uint32 slot);
    error NotCleared(uint32 zone, uint32 slot);
    error WrongBook(uint32 zone, uint32 slot);
    error WrongPositions(uint32 zone, uint32 slot);

    constructor(Settlement settlement_) {
        if (address(settlement_.mechanism()) != address(this)) revert NotItsMechanism(address(settlement_));
        settlement = settlement_;
        _registry = settlement_.registry();
        _tariffs = settlement_.tariffs();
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
            settlement.hold(batch[i].home, escrows[i]);
        }
    }

    /// @notice Computes a slot's positions. A slot without orders needs no clearing.
    /// @param orders Every order of the slot, in the order of acceptance.
    /// @param ranking See `Book.rank`.
    function clear(uint32 zone, uint32 slot, Order[] calldata orders, uint256[] calldata ranking) external {
        SlotState memory state = _slots[zone][slot];
        if (state.cleared) revert AlreadyCleared(zone, slot);
        (Tariff memory tariff, uint32 firstSlot) = _tariffs.tariffAt(slot);
        uint256 gate = _tariffs.gateOf(firstSlot);
        if (block.timestamp < gate) revert GateOpen(slot, gate);
        (uint256 book, uint256 seats) = _hashBook(orders);
        if (book == 0 || book != state.hash) revert WrongBook(zone, slot);
        (Order[] memory ranked, uint256 bidCount) = Book.rank(orders, ranking);

        Position[] memory positions = new Position[](seats);
        for (uint256 i; i < orders.length; ++i) {
            Order order = orders[i];
            positions[order.seat()] = Positions.pack(0, 0, order.escrow());
        }
        if (Adjustment.allowsTrade(tariff)) UniformPrice.clear(ranked, bidCount, slot, positions);
        _slots[zone][slot] = SlotState(uint248(uint256(keccak256(abi.encode(positions)))), true);
        emit Cleared(zone, slot, positions);
    }

    /// @inheritdoc IMechanism
    function requireOutcome(uint32 zone, uint32 slot, Position[] calldata positions) external view {
        SlotState memory state = _slots[zone][slot];
        if (!state.cleared && state.hash != 0) revert NotCleared(zone, slot);
        uint248 given = positions.length == 0 ? 0 : uint248(uint256(keccak256(abi.encode(positions))));
        if (given != state.hash) revert WrongPositions(zone, slot);
    }

    function _accept(uint32 zone, uint32 firstSlot, DayOrders calldata day, uint256[] memory books)
        private
        returns (uint64 escrow)
    {
        (uint32 homeZone, uint16 index, Seat seat) = _registry.seatOf(day.home);
        bytes calldata orders = day.orders;
        _requireSigned(seat, keccak256(abi.encode(ORDERS_TYPE, day.home, firstSlot, keccak256(orders))), day.signature);
        if (homeZone != zone || seat.firstSlot() > firstSlot) revert NotInZone(day.home, zone, firstSlot);
        if (orders.length != books.length * ORDER_BYTES) revert WrongOrderCount(day.home, books.length);
        if (firstSlot <= lastOrderedDay[day.home]) revert AlreadyOrdered(day.home, firstSlot);

        lastOrderedDay[day.home] = firstSlot;
        // At most 104 slots, each with an escrow below 2^54.
        unchecked {
            for (uint256 i; i < books.length; ++i) {
                Order order = Order.wrap((uint256(index) << 56) | uint56(bytes7(orders[i * ORDER_BYTES:])));
                if (order.energyWh() == 0) continue;
                _requireInRange(seat, order.energyWh(), _maxSlotWh);
                books[i] = Book.extend(books[i], order);
                escrow += uint64(order.escrow());
            }
        }
        emit OrdersAccepted(zone, firstSlot, day.home, orders);
    }

    /// @return book The running hash of `orders`.
    /// @return seats One more than the highest seat among them.
    function _hashBook(Order[] calldata orders) private pure returns (uint256 book, uint256 seats) {
        uint256 highest;
        for (uint256 i; i < orders.length; ++i) {
            Order order = orders[i];
            book = Book.extend(book, order);
            if (order.seat() > highest) highest = order.seat();
        }
        seats = highest + 1;
    }
}
