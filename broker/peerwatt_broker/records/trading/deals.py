"""The bilateral auctions. Owns `deals` and `allowance_rounds`, and from the chain, `lots` and `bids`.

A deal is one home's part in one lot. It starts as `proposed`, becomes `signed` with the gateway's move, and `sent`
once that is on chain. It is `dropped` if it is declined, refused or too late.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import msgspec

from peerwatt_broker.records.connection import Database
from peerwatt_market.mechanisms.lots import REVEAL_SECONDS, Bid, Lot
from peerwatt_market.protocol.messages import SignedMove

_move = msgspec.json.Decoder(SignedMove)


class DealRecord(NamedTuple):
    """One home's part in one lot. The lot's owner, who only opens it, has a quantity and price of 0."""

    home: int
    lot: Lot
    quantity: int
    price: int
    proposed_at: int
    signed_move: SignedMove | None


class EndedLot(NamedTuple):
    """A lot that takes no more bids but still holds money."""

    lot: Lot
    is_open: bool  # The contract has not closed it yet.
    bidders: list[int]
    revealed: list[Bid]


def add_deals(db: Database, zone: int, placed: Mapping[Lot, Sequence[Bid]], now: float) -> None:
    """Proposes that each lot's owner opens it and that its bidders bid. A deal that is on record stays as it is."""
    rows = [(_key(lot), lot.home, zone, 0, 0, int(now)) for lot in placed]
    for lot, bids in placed.items():
        rows += [(_key(lot), bid.home, zone, bid.quantity, bid.price, int(now)) for bid in bids]
    query = """
        INSERT OR IGNORE INTO deals (lot, home, zone, quantity, price, proposed_at, state)
        VALUES (?, ?, ?, ?, ?, ?, 'proposed')
    """
    db.executemany(query, rows)


def sign_deal(db: Database, signed: SignedMove) -> None:
    """Keeps a gateway's checked move, if its deal is unanswered."""
    query = "UPDATE deals SET state = 'signed', signed = ? WHERE lot = ? AND home = ? AND state = 'proposed'"
    db.execute(query, (msgspec.json.encode(signed), _key(signed.move.lot), signed.move.home))


def decline_deals(db: Database, home: int, lots: Iterable[Lot]) -> None:
    """Drops a home's unanswered deals in these lots."""
    query = "UPDATE deals SET state = 'dropped' WHERE lot = ? AND home = ? AND state = 'proposed'"
    db.executemany(query, [(_key(lot), home) for lot in lots])


def drop_deals(db: Database, deals: Iterable[DealRecord]) -> None:
    """Gives up these deals, whatever their state."""
    query = "UPDATE deals SET state = 'dropped' WHERE lot = ? AND home = ?"
    db.executemany(query, [(_key(deal.lot), deal.home) for deal in deals])


def mark_deal_sent(db: Database, packed_lot: int, home: int) -> None:
    """Notes that a home's move in a lot is on chain."""
    db.execute("UPDATE deals SET state = 'sent' WHERE lot = ? AND home = ?", (packed_lot.to_bytes(32), home))


def pending_deals(db: Database, zone: int) -> list[DealRecord]:
    """A zone's deals that are neither on chain nor dropped."""
    query = """
        SELECT home, lot, quantity, price, proposed_at, signed FROM deals
        WHERE zone = ? AND state IN ('proposed', 'signed')
    """
    return [_deal(*row) for row in db.execute(query, (zone,))]


def deals_to_reveal(db: Database, zone: int, now: float) -> list[DealRecord]:
    """A zone's bids that are on chain and still sealed, in lots whose time for revealing is running.

    A member who committed a bid without the aggregator must reveal it too: only they know its salt.
    """
    query = """
        SELECT home, lot, deals.quantity, deals.price, proposed_at, signed
        FROM lots JOIN bids USING (lot) JOIN deals USING (lot, home)
        WHERE lots.zone = ? AND open AND ends_at <= ? AND ends_at > ? AND bids.quantity IS NULL
            AND state = 'sent' AND signed IS NOT NULL
    """
    return [_deal(*row) for row in db.execute(query, (zone, now, now - REVEAL_SECONDS))]


def add_allowance_round(db: Database, zone: int, last_slot: int) -> None:
    """Notes that a zone's allowance auctions are proposed for the carbon period that ends with `last_slot`."""
    db.execute("INSERT INTO allowance_rounds (zone, slot) VALUES (?, ?)", (zone, last_slot))


def has_allowance_round(db: Database, zone: int, last_slot: int) -> bool:
    """Whether `add_allowance_round` was called for that zone and period."""
    query = "SELECT 1 FROM allowance_rounds WHERE zone = ? AND slot = ?"
    return db.execute(query, (zone, last_slot)).fetchone() is not None


# Events name a lot by its packed word. Anyone can withdraw from a lot that never was, so not every word unpacks.


def open_lot(db: Database, packed_lot: int, owner: int) -> None:
    """Keeps a newly opened lot, if its owner is served here."""
    query = "INSERT INTO lots (lot, zone, ends_at, open) SELECT ?, zone, ?, 1 FROM homes WHERE home = ?"
    db.execute(query, (packed_lot.to_bytes(32), Lot.unpack(packed_lot).ends_at, owner))


def close_lot(db: Database, packed_lot: int) -> None:
    """Notes that a lot was closed or cancelled. Its losing bids still hold money."""
    db.execute("UPDATE lots SET open = 0 WHERE lot = ?", (packed_lot.to_bytes(32),))


def forget_lot_if_done(db: Database, packed_lot: int) -> None:
    """Removes a lot that is closed and has no bids left."""
    query = "DELETE FROM lots WHERE lot = :lot AND NOT open AND NOT EXISTS (SELECT 1 FROM bids WHERE lot = :lot)"
    db.execute(query, {"lot": packed_lot.to_bytes(32)})


def add_sealed_bid(db: Database, packed_lot: int, home: int) -> None:
    """Keeps a bid whose quantity and price are not known yet."""
    db.execute("INSERT INTO bids (lot, home) VALUES (?, ?)", (packed_lot.to_bytes(32), home))


def store_bid(db: Database, packed_lot: int, bid: Bid) -> None:
    """Keeps an open or revealed bid in place of the home's earlier one."""
    query = "INSERT OR REPLACE INTO bids (lot, home, quantity, price, tier) VALUES (?, ?, ?, ?, ?)"
    db.execute(query, (packed_lot.to_bytes(32), bid.home, bid.quantity, bid.price, bid.tier))


def remove_bid(db: Database, packed_lot: int, home: int) -> None:
    """Forgets a bid whose money has been handed back."""
    db.execute("DELETE FROM bids WHERE lot = ? AND home = ?", (packed_lot.to_bytes(32), home))


def ended_lots(db: Database, zone: int, now: float) -> list[EndedLot]:
    """A zone's lots that are closed or whose time is up, in the order of their opening."""
    query = "SELECT lot, open FROM lots WHERE zone = ? AND (ends_at <= ? OR NOT open) ORDER BY rowid"
    ended = []
    for key, is_open in db.execute(query, (zone, now)).fetchall():
        bids = db.execute("SELECT home, quantity, price, tier FROM bids WHERE lot = ?", (key,)).fetchall()
        revealed = [Bid(home, quantity, price, tier) for home, quantity, price, tier in bids if quantity is not None]
        ended.append(EndedLot(_lot(key), bool(is_open), [home for home, *_ in bids], revealed))
    return ended


def _deal(home: int, key: bytes, quantity: int, price: int, proposed_at: int, signed: bytes | None) -> DealRecord:
    return DealRecord(home, _lot(key), quantity, price, proposed_at, _move.decode(signed) if signed else None)


def _key(lot: Lot) -> bytes:
    return lot.pack().to_bytes(32)


def _lot(key: bytes) -> Lot:
    return Lot.unpack(int.from_bytes(key))
