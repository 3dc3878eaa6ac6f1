// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Cell, Cells, Change, Entries, Entry} from "../src/Entry.sol";
import {Seat, Seats} from "../src/Seat.sol";
import {Metered, Order, Orders, Position, Positions, Quality} from "../src/Types.sol";
import {Lot} from "../src/rules/Lots.sol";
import {Statement} from "../src/rules/Statement.sol";
import {vm} from "../test/support/Vm.sol";

/// @dev halmos proves each `check_` for every argument: each field of a packed word comes back as it went in.
/// Words that Python packs are built here from their documented layout.
contract PackingProofs {
    struct Line {
        uint32 slot;
        Quality quality;
        Statement.Kind kind;
        int24 positionWh;
        int24 meteredWh;
        int32 pooledWh;
        int64 payment;
        int64 adjustment;
    }

    function check_position(int24 energyWh, int64 payment, uint64 escrow, int24 betweenWh) public pure {
        Position position = Positions.fill(energyWh, payment).withEscrow(escrow).withBetween(betweenWh);
        assert(position.energyWh() == energyWh && position.payment() == payment);
        assert(position.escrow() == escrow && position.betweenWh() == betweenWh);
        assert(Position.unwrap(position) >> 176 == 0);
    }

    function check_order(uint8 tier, uint16 elasticity, uint16 seat, int24 energyWh, int32 price, uint56 was)
        public
        pure
    {
        Order order = Order.wrap(Order.unwrap(Orders.blank(tier, elasticity, seat)) | was).revised(energyWh, price);
        assert(order.tier() == tier && order.elasticity() == elasticity && order.seat() == seat);
        assert(order.energyWh() == energyWh && order.limitPrice() == price);
    }

    function check_metered(uint16 seat, int24 energyWh, uint8 quality) public pure {
        Metered metered = Metered.wrap(uint48(bytes6(abi.encodePacked(seat, energyWh, quality))));
        assert(metered.seat() == seat && metered.energyWh() == energyWh && metered.quality() == quality);
    }

    function check_seat(uint256 was, uint24 endSlot, uint16 share, address gateway) public pure {
        Seat old = Seat.wrap(was);
        assert(Seat.unwrap(Seats.pack(old.home(), old.firstSlot(), old.endSlot(), old.share(), old.gateway())) == was);
        Seat seat = old.withEndSlot(endSlot).withShare(share).withGateway(gateway);
        assert(seat.home() == old.home() && seat.firstSlot() == old.firstSlot());
        assert(seat.endSlot() == endSlot && seat.share() == share && seat.gateway() == gateway);
    }

    function check_cell(int24 energyWh, Quality quality) public pure {
        Cell cell = Cells.pack(energyWh, quality);
        assert(cell.billedWh() == energyWh && cell.quality() == quality);
        assert(!cell.isEmpty() && Cell.unwrap(cell) >> 27 == 0);
    }

    function check_entry(Seat seat, Cell[2] memory cells, uint176 position, uint8 feeSteps, bool barred) public pure {
        vm.assume(feeSteps <= 5 && (Cell.unwrap(cells[0]) | Cell.unwrap(cells[1])) >> 27 == 0);
        Entry entry = Entries.pack(seat, cells[0], Position.wrap(position)).withFeeSteps(feeSteps);
        if (barred) entry = entry.asBarred();
        assert(Cell.unwrap(entry.cell()) == Cell.unwrap(cells[0]));
        entry = entry.withCell(cells[1]);
        assert(Cell.unwrap(entry.cell()) == Cell.unwrap(cells[1]) && entry.billedWh() == cells[1].billedWh());
        assert(entry.home() == seat.home() && entry.share() == seat.share());
        assert(entry.feeSteps() == feeSteps && entry.isBarred() == barred);
        assert(Position.unwrap(entry.position()) == position);
    }

    function check_change(bool isRelease, uint16 seat, uint32 home, int24 billedWh, int24 energyWh) public pure {
        Change change = Change.wrap(uint104(bytes13(abi.encodePacked(isRelease, seat, home, billedWh, energyWh))));
        assert(change.isRelease() == isRelease && change.seat() == seat && change.home() == home);
        assert(change.billedWh() == billedWh && change.energyWh() == energyWh);
    }

    function check_lot(uint32 home, uint32 slot, uint40 endsAt, bool[2] memory flags, int24 quantity, int32 price)
        public
        pure
    {
        Lot lot = Lot.wrap(uint176(bytes22(abi.encodePacked(home, slot, endsAt, flags[0], flags[1], quantity, price))));
        assert(lot.home() == home && lot.slot() == slot && lot.endsAt() == endsAt);
        assert(lot.isAllowance() == flags[0] && lot.isSealed() == flags[1]);
        assert(lot.quantity() == quantity && lot.limitPrice() == price && lot.isWellFormed() == (quantity != 0));
    }

    function check_statementLine(Line memory l) public pure {
        bytes32 line = Statement.line(l.slot, l.kind, l.positionWh, l.meteredWh, l.pooledWh, l.payment, l.adjustment);
        line = Statement.withQuality(line, l.quality);
        assert(bytes6(line) == bytes6(abi.encodePacked(l.slot, l.quality, l.kind)));
        assert(Statement.positionWh(line) == l.positionWh && Statement.meteredWh(line) == l.meteredWh);
        assert(Statement.pooledWh(line) == l.pooledWh);
        assert(Statement.payment(line) == l.payment && Statement.adjustment(line) == l.adjustment);
    }

    /// @dev The field has 24 bits.
    function check_false_aPositionHoldsAnyEnergy(int32 energyWh) public pure {
        assert(Positions.fill(energyWh, 0).energyWh() == energyWh);
    }
}
