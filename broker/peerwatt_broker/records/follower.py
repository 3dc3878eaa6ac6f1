"""Copies the contracts' events into the database.

The aggregator learns what it has done only this way. So it can be killed at any moment, and what others
send to the contracts is handled like its own.
"""

import json
import sqlite3
from collections.abc import Collection

from peerwatt_chain.client.contracts import Contracts, Event
from peerwatt_market.mechanisms.lots import Lot
from peerwatt_market.protocol.crypto import NO_ADDRESS, unhex
from peerwatt_market.protocol.signed import Action, DayOrders
from peerwatt_market.statement import Kind, Line, Quality
from peerwatt_runtime.errors import PeerwattError


def followed_block(db: sqlite3.Connection) -> int | None:
    block: int | None = db.execute("SELECT max(block) FROM followed").fetchone()[0]
    return block


def served_zones(db: sqlite3.Connection) -> set[int]:
    return {zone for (zone,) in db.execute("SELECT zone FROM served")}


def lot_key(lot: Lot) -> bytes:
    return lot.pack().to_bytes(32)


def lot_of(key: bytes) -> Lot:
    return Lot.unpack(int.from_bytes(key))


class ChainFollower:
    def __init__(self, db: sqlite3.Connection, contracts: Contracts, zones: Collection[int] = ()) -> None:
        """It keeps the homes of `zones`, or if none are given, of all."""
        self._db, self._contracts, self._zones = db, contracts, set(zones)
        if followed_block(db) is None:
            with db:
                db.execute("DELETE FROM served")
                db.executemany("INSERT INTO served VALUES (?)", [(zone,) for zone in self._zones])
        elif served_zones(db) != self._zones:
            raise PeerwattError("the database was filled for other zones; give the aggregator a new one to fill")
        self._checked = False

    def catch_up(self, until: int | None = None) -> None:
        homes = 0
        if not self._checked:
            self._contracts.require_deployed()
            homes = self._contracts.registry.read("homeCount") if until is None else 0
        done = followed_block(self._db)
        first = self._contracts.deployment.first_block if done is None else done + 1
        for block, events in self._contracts.history(first, until=until):
            with self._db:
                for event in events:
                    self._apply(event)
                self._db.execute("INSERT OR REPLACE INTO followed VALUES (1, ?)", (block,))
        if homes and self._db.execute("SELECT count(*) FROM seats").fetchone()[0] < homes:
            raise PeerwattError(
                "the node has lost some of the contracts' events; use one that keeps every block, and a new database"
            )
        self._checked = True

    def _apply(self, event: Event) -> None:
        db = self._db
        match event.name, event.values:
            case "Enrolled", {"home": home, "zone": zone, "seat": seat, "firstSlot": first, **keys}:
                row = home, zone, seat, keys["member"].lower(), keys["gateway"].lower(), first
                db.execute("INSERT INTO seats VALUES (?, ?, ?, ?)", (home, zone, seat, first))
                if zone in self._zones or not self._zones:
                    db.execute("INSERT INTO homes VALUES (?, ?, ?, ?, ?, ?, 0, 0, 0)", row)
            case "GatewayChanged", {"home": home, "gateway": gateway}:
                db.execute(
                    "UPDATE homes SET gateway = nullif(?, ?) WHERE home = ?",
                    (gateway.lower(), NO_ADDRESS, home),
                )
            case "Deposited" | "Withdrawn", {"home": home, "amount": amount}:
                change = amount if event.name == "Deposited" else -amount
                db.execute("UPDATE homes SET funds = funds + ? WHERE home = ?", (change, home))
            case "BalanceMoved", {"home": home, "change": change}:
                db.execute("UPDATE homes SET funds = funds + ? WHERE home = ?", (change, home))
            case "GeneratorSet", {"home": home, "fromPeriod": period, "intensity": intensity, "baselineWh": wh}:
                db.execute("UPDATE homes SET generates = 1 WHERE home = ?", (home,))
                db.execute("INSERT OR REPLACE INTO generators VALUES (?, ?, ?, ?)", (home, period, intensity, wh))
            case "DayPublished", {"firstSlot": first, "tariffs": tariffs}:
                db.executemany("INSERT INTO tariffs VALUES (?, ?, ?)", [(s, *t) for s, t in enumerate(tariffs, first)])
            case "OrdersAccepted", {"zone": zone, "firstSlot": first, "home": home, "orders": packed, **rest}:
                self._orders_accepted(zone, DayOrders.unpack(home, first, packed, rest["elasticity"]), rest["tier"])
            case "Traced", {"zone": zone, "slot": slot, "trace": trace}:
                db.execute("INSERT INTO cleared VALUES (?, ?, '[]', ?)", (zone, slot, json.dumps(trace)))
            case "Cleared", {"zone": zone, "slot": slot, "positions": positions}:
                db.execute("DELETE FROM uncleared WHERE zone = ? AND slot = ?", (zone, slot))
                query = "INSERT INTO cleared VALUES (?1, ?2, ?3, NULL) ON CONFLICT DO UPDATE SET positions = ?3"
                db.execute(query, (zone, slot, json.dumps(positions)))
            case "Confirmed", {"zone": zone, "slot": slot, "seats": (low, high)}:
                bits = high << 256 | low
                seats = [(zone, slot, seat) for seat in range(bits.bit_length()) if bits >> seat & 1]
                db.executemany("INSERT INTO confirmed VALUES (?, ?, ?)", seats)
            case "Settled", {"zone": zone, "slot": slot, "tariff": tariff, "lines": words}:
                homes = db.execute("SELECT home FROM homes WHERE zone = ? ORDER BY seat", (zone,)).fetchall()
                for (home,), word in zip(homes, words, strict=False):
                    self._line_posted(home, word, event.transaction)
                db.execute("INSERT INTO settled VALUES (?, ?, ?, ?)", (zone, slot, *tariff))
                db.execute("DELETE FROM confirmed WHERE zone = ? AND slot = ?", (zone, slot))
            case "LinePosted", {"home": home, "line": word}:
                self._line_posted(home, word, event.transaction)
            case "Reviewed", {"home": home, "slot": slot, "energyWh": energy_wh, "reason": reason}:
                db.execute("INSERT INTO reviews VALUES (?, ?, ?, ?)", (home, slot, energy_wh, reason))
            case "RestLeft", {"zone": zone, "slot": slot, "gridWh": grid_wh}:
                db.execute("INSERT INTO rests VALUES (?, ?, ?)", (zone, slot, json.dumps(grid_wh)))
            case "RestPooled", {"zone": zone, "slot": slot}:
                db.execute("DELETE FROM rests WHERE zone = ? AND slot = ?", (zone, slot))
            case "PeriodClosed", {"lastSlot": slot}:
                db.execute("INSERT INTO carbon_periods VALUES (?)", (slot,))
            case _, {"lot": word}:
                self._lot_changed(word.to_bytes(32), event)

    def _lot_changed(self, key: bytes, event: Event) -> None:
        """Anyone can withdraw from a lot that never was, so only a move's lot is known to be well formed."""
        db = self._db
        match event.name, event.values:
            case "Moved", {"home": home, "action": Action.OPEN}:
                ends_at = lot_of(key).ends_at
                db.execute("INSERT INTO lots SELECT ?, zone, ?, 1 FROM homes WHERE home = ?", (key, ends_at, home))
            case "Moved", {"home": home, "action": Action.BID, "amount": price}:
                quantity = abs(lot_of(key).quantity)
                db.execute("INSERT OR REPLACE INTO bids VALUES (?, ?, ?, ?, 0)", (key, home, quantity, price))
            case "Moved", {"home": home, "action": Action.COMMIT}:
                db.execute("INSERT INTO bids VALUES (?, ?, NULL, NULL, NULL)", (key, home))
            case "Revealed", {"home": home, "quantity": quantity, "price": price, "tier": tier}:
                db.execute("INSERT OR REPLACE INTO bids VALUES (?, ?, ?, ?, ?)", (key, home, quantity, price, tier))
            case ("LotClosed", _) | ("Moved", {"action": Action.CANCEL}):
                db.execute("UPDATE lots SET open = 0 WHERE lot = ?", (key,))
            case "BidWithdrawn", {"home": home}:
                db.execute("DELETE FROM bids WHERE lot = ? AND home = ?", (key, home))
        if event.name == "Moved":
            db.execute("UPDATE deals SET state = 'sent' WHERE lot = ? AND home = ?", (key, event.values["home"]))
        db.execute(
            "DELETE FROM lots WHERE lot = ?1 AND NOT open AND NOT EXISTS (SELECT 1 FROM bids WHERE lot = ?1)", (key,)
        )

    def _orders_accepted(self, zone: int, day: DayOrders, tier: int) -> None:
        db, first = self._db, day.first_slot
        db.execute(
            "INSERT INTO orders VALUES (NULL, ?, ?, ?, ?, ?, ?)",
            (zone, first, day.home, day.pack(), day.elasticity, tier),
        )
        db.execute("UPDATE proposals SET state = 'accepted' WHERE first_slot = ? AND home = ?", (first, day.home))
        slots = [(zone, slot, first) for slot, (energy_wh, _) in enumerate(day.orders, first) if energy_wh]
        db.executemany("INSERT OR IGNORE INTO uncleared VALUES (?, ?, ?)", slots)

    def _line_posted(self, home: int, word: bytes, transaction: str) -> None:
        db, line = self._db, Line.unpack(word)
        db.execute(
            "INSERT INTO lines SELECT home, lines, ?, ?, ? FROM homes WHERE home = ?",
            (line.slot, word, unhex(transaction), home),
        )
        query = "UPDATE homes SET lines = lines + 1, funds = funds - ? WHERE home = ?"
        if not db.execute(query, (line.cost, home)).rowcount:
            return
        if line.kind in (Kind.CORRECTION, Kind.RELEASE, Kind.AMENDMENT):
            db.execute("DELETE FROM missing WHERE home = ? AND slot = ?", (home, line.slot))
            db.execute("DELETE FROM held WHERE home = ? AND slot = ?", (home, line.slot))
        if line.quality is Quality.MISSING:
            db.execute("INSERT INTO missing VALUES (?, ?)", (home, line.slot))
        elif line.quality is Quality.HELD:
            db.execute("INSERT INTO held VALUES (?, ?)", (home, line.slot))
