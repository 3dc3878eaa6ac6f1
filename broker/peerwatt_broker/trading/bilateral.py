"""Takes homes through the bilateral auctions: asks their gateways to sign each move, sends it, and ends each lot."""

import logging
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import msgspec

from peerwatt_broker.records.follower import ChainFollower, lot_key, lot_of
from peerwatt_chain.client.contracts import Contracts, present
from peerwatt_chain.client.reverts import Reverted
from peerwatt_market.addons import allowances
from peerwatt_market.addons.allowances import Holding
from peerwatt_market.book import Order
from peerwatt_market.mechanisms import lots, sealed
from peerwatt_market.mechanisms.lots import Bid, Lot
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.protocol.messages import MAX_DEALS, Deal, Deals, Moves, SignedMove
from peerwatt_market.protocol.signed import Action, DayOrders, Move
from peerwatt_market.units import MAX_PRICE
from peerwatt_runtime.mqtt import Link

log = logging.getLogger(__name__)

_CALLS_A_TRANSACTION = 60
_RESEND_SECONDS = 60
_PATIENCE_SECONDS = 120
_ALLOWANCE_HOURS = 2, 1  # Before the end of a carbon period, when its auctions open and end.

T = TypeVar("T")


class BilateralAuctions:
    def __init__(
        self, db: sqlite3.Connection, contracts: Contracts, follower: ChainFollower, key: Key, link: Link
    ) -> None:
        self._db, self._contracts, self._follower, self._key, self._link = db, contracts, follower, key, link
        self._deployment, self._bilateral = contracts.deployment, present(contracts.bilateral)
        self._asked_at: dict[int, float] = {}

    def propose_energy(self, zone: int, days: Sequence[DayOrders], now: float) -> None:
        """Turns a zone's signed orders into quotations and sealed bids. The orders themselves stay off the chain."""
        homes = [home for (home,) in self._db.execute("SELECT home FROM homes WHERE zone = ? ORDER BY seat", (zone,))]
        incentives = self._contracts.incentives
        ordering = [(homes.index(d.home), incentives.read("tierOf", d.home) if incentives else 0, d) for d in days]
        first_slot = days[0].first_slot
        placed: dict[Lot, list[Bid]] = {}
        for i in range(len(days[0].orders)):
            book = [Order(seat, *day.orders[i], tier=tier) for seat, tier, day in ordering if day.orders[i][0]]
            placed |= sealed.quote(book, homes, first_slot + i, self._deployment.gate(first_slot))
        self._record(zone, placed, now)

    def propose_allowances(self, zone: int, next_slot: int, now: float) -> None:
        """Late in each carbon period, on the emissions that are settled by then."""
        calendar, terms = self._deployment.calendar, self._deployment.terms.carbon
        period = self._deployment.carbon_period(calendar.slot_at(now))
        opens_at, ends_at = (calendar.start(period.stop) - hours * 3600 for hours in _ALLOWANCE_HOURS)
        if terms is None or period.start < self._deployment.first_slot or not opens_at <= now < ends_at:
            return
        done = self._db.execute("SELECT 1 FROM allowance_rounds WHERE zone = ? AND slot = ?", (zone, period[-1]))
        if calendar.start(next_slot) < opens_at or done.fetchone():
            return
        query = "SELECT home FROM homes WHERE zone = ? AND generates AND gateway IS NOT NULL"
        carbon = present(self._contracts.carbon)
        holdings = {h: Holding(*carbon.read("holdingOf", h, period[-1])) for (h,) in self._db.execute(query, (zone,))}
        with self._db:
            self._db.execute("INSERT INTO allowance_rounds VALUES (?, ?)", (zone, period[-1]))
            self._record(zone, allowances.auctions(terms, holdings, period[-1], ends_at), now)

    def answered(self, home: int, gateway: str, message: Moves) -> None:
        """Writes within the caller's transaction."""
        query = "UPDATE deals SET state = ?, signed = ? WHERE lot = ? AND home = ? AND state = 'proposed'"
        for signed in message.moves:
            if (
                _is_as_asked(signed.move, home)
                and self._deployment.moves_domain.signer(signed.move, signed.signature) == gateway
            ):
                self._db.execute(query, ("signed", msgspec.json.encode(signed), lot_key(signed.move.lot), home))
        self._db.executemany(query, [("dropped", None, lot_key(lot), home) for lot in message.declined])

    def step(self, zone: int, now: float) -> None:
        query = "SELECT home, lot, quantity, price, proposed_at, signed FROM deals WHERE zone = ? AND state IN (?, ?)"
        pending = self._db.execute(query, (zone, "proposed", "signed")).fetchall()
        self._set_state("dropped", [(row[0], lot) for row in pending if (lot := lot_of(row[1])).ends_at <= now])
        pending = [row for row in pending if lot_of(row[1]).ends_at > now]
        unanswered = [row for row in pending if row[-1] is None]
        if unanswered and now >= self._asked_at.get(zone, 0) + _RESEND_SECONDS:
            self._asked_at[zone] = now
            self._ask([(home, Deal(lot_of(lot), quantity, price)) for home, lot, quantity, price, *_ in unanswered])
        if all(now >= proposed_at + _PATIENCE_SECONDS for *_, proposed_at, _ in unanswered):
            self._submit([msgspec.json.decode(row[-1], type=SignedMove) for row in pending if row[-1]])
        self._reveal(zone, now)
        self._close(zone, now)

    def _record(self, zone: int, placed: Mapping[Lot, Sequence[Bid]], now: float) -> None:
        rows = [(lot_key(lot), lot.home, zone, 0, 0, int(now)) for lot in placed]
        rows += [
            (lot_key(lot), b.home, zone, b.quantity, b.price, int(now)) for lot, bids in placed.items() for b in bids
        ]
        self._db.executemany("INSERT OR IGNORE INTO deals VALUES (?, ?, ?, ?, ?, ?, 'proposed', NULL)", rows)
        self._asked_at.pop(zone, None)

    def _ask(self, deals: list[tuple[int, Deal]]) -> None:
        by_home = defaultdict(list)
        for home, deal in deals:
            by_home[home].append(deal)
        for home, its in by_home.items():
            for start in range(0, len(its), MAX_DEALS):
                self._link.send(home, Deals(its[start : start + MAX_DEALS]))

    def _submit(self, moves: list[SignedMove]) -> None:
        moves.sort(key=lambda signed: signed.move.action is not Action.OPEN)
        self._send(moves, lambda s: (s.move.home, s.move.lot), lambda batch: self._contracts.move(self._key, batch))

    def _reveal(self, zone: int, now: float) -> None:
        query = """
            SELECT deals.quantity, deals.price, signed FROM lots JOIN bids USING (lot) JOIN deals USING (lot, home)
            WHERE lots.zone = ? AND open AND ends_at <= ? AND ends_at > ? AND bids.quantity IS NULL AND state = 'sent'
        """
        rows = self._db.execute(query, (zone, now, now - lots.REVEAL_SECONDS))
        hidden = [(msgspec.json.decode(signed, type=SignedMove), quantity, price) for quantity, price, signed in rows]

        def send(batch: Sequence[tuple[SignedMove, int, int]]) -> None:
            calls = [
                ("reveal", s.move.lot.pack(), s.move.home, quantity, price, s.salt) for s, quantity, price in batch
            ]
            self._bilateral.send_all(self._key, calls)

        self._send(hidden, lambda item: (item[0].move.home, item[0].move.lot), send)

    def _close(self, zone: int, now: float) -> None:
        """Ends every lot of the zone whose time is up, whoever opened it, and hands back the losing bids."""
        calls: list[tuple[Any, ...]] = []
        query = "SELECT lot, open FROM lots WHERE zone = ? AND (ends_at <= ? OR NOT open) ORDER BY rowid"
        for key, is_open in self._db.execute(query, (zone, now)).fetchall():
            lot = lot_of(key)
            rows = self._db.execute("SELECT home, quantity, price, tier FROM bids WHERE lot = ?", (key,)).fetchall()
            revealed = [Bid(*row) for row in rows if row[1] is not None]
            if is_open and len(revealed) < len(rows) and now < lot.ends_at + lots.REVEAL_SECONDS:
                continue
            if is_open:
                calls.append(
                    ("close", lot.pack(), [bid.home for bid in lots.ranked(lot, revealed)] if lot.sealed else [])
                )
            calls += [("withdraw", lot.pack(), home) for home, *_ in rows]
        if calls:
            self._bilateral.send_batched(self._key, calls)
            self._follower.catch_up()

    def _send(self, items: list[T], deal_of: Callable[[T], tuple[int, Lot]], send: Callable[[list[T]], object]) -> None:
        """A move that the contract refuses is dropped, and does not keep the others out."""
        while items:
            batch = items[:_CALLS_A_TRANSACTION]
            try:
                send(batch)
            except Reverted as refusal:
                done = [item for item in batch if _blames(refusal, *deal_of(item))]
                if not done or refusal.name == "LotRunning":
                    raise
                log.warning("a move was refused: %s", refusal)
                self._set_state("dropped", [deal_of(item) for item in done])
            else:
                done = batch
                self._follower.catch_up()
            items = [item for item in items if item not in done]

    def _set_state(self, state: str, deals: list[tuple[int, Lot]]) -> None:
        with self._db:
            rows = [(state, lot_key(lot), home) for home, lot in deals]
            self._db.executemany("UPDATE deals SET state = ? WHERE lot = ? AND home = ?", rows)


def _is_as_asked(move: Move, home: int) -> bool:
    """The contract refuses any other move without naming its home, and so would keep the whole batch out."""
    action = Action.OPEN if move.lot.home == home else Action.COMMIT if move.lot.sealed else Action.BID
    amount_fits = move.amount >= 0 if action is Action.COMMIT else abs(move.amount) <= MAX_PRICE
    return (move.home, move.action, len(move.commitment)) == (home, action, 32) and amount_fits


def _blames(refusal: Reverted, home: int, lot: Lot) -> bool:
    named = {key: refusal.values[key] for key in ("home", "lot") if key in refusal.values}
    return bool(named) and named.items() <= {"home": home, "lot": lot.pack()}.items()
