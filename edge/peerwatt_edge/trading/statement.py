"""Checks the statement that the aggregator reports against the home's account on the chain."""

import sqlite3
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from peerwatt_chain.light.client import Proven
from peerwatt_edge.readings.outbox import Outbox
from peerwatt_edge.trading.consent import Consent
from peerwatt_market.protocol import messages
from peerwatt_market.statement import EMPTY_DIGEST, Kind, Line, Quality, extend
from peerwatt_runtime.errors import PeerwattError

_MAX_UNPROVEN = 100_000
_HELD_BY_CONTRACT = "held for review: it passes the member's daily cap, or the arbiter has not vouched for this home"
_OF_SLOT = "substr(word, 1, 4) = substr(:word, 1, 4)"  # A line begins with its slot.


@dataclass(frozen=True)
class Entry:
    """A line of the statement, and what the gateway has found out about it.

    `state` is pending, verified, disputed, or unsealed: it matches a node whose word nobody vouches for. `problem`
    says why a line is disputed, or of any other, what the household should know.
    """

    line: Line
    state: str
    problem: str | None


def entries(db: sqlite3.Connection) -> list[Entry]:
    """The whole statement, oldest line first."""
    rows = db.execute("SELECT word, state, problem FROM lines ORDER BY number")
    return [Entry(Line.unpack(word), state, problem) for word, state, problem in rows]


class _Matched(NamedTuple):
    """The start of the statement that has been shown to be the chain's."""

    lines: int
    digest: bytes


class StatementChecker:
    """Keeps the lines that the aggregator reports, and proves or refutes them.

    `prove` gives the home's account on the chain. `export_price` gives a slot's as the chain has it, where a seller
    may get less than its limit, and otherwise None.
    """

    def __init__(
        self,
        db: sqlite3.Connection,
        prove: Callable[[], Proven],
        outbox: Outbox,
        consent: Consent,
        export_price: Callable[[int], int | None],
    ) -> None:
        self._db, self._prove, self._outbox, self._consent = db, prove, outbox, consent
        self._export_price = export_price
        # A proof is kept until the lines reach it. Asking anew each time could chase the chain for ever.
        self._proven: Proven | None = None
        self._claimed_block = 0

    def counts(self) -> dict[str, int]:
        """The number of lines in each state."""
        return dict(self._db.execute("SELECT state, count(*) FROM lines GROUP BY state"))

    def disputed(self) -> list[int]:
        """The numbers of the latest disputed lines, as many as a status message holds."""
        query = "SELECT number FROM lines WHERE state = 'disputed' ORDER BY number DESC LIMIT ?"
        return [number for (number,) in self._db.execute(query, (messages.MAX_DISPUTED,))]

    def held_by_contract(self) -> int:
        """How many readings wait for review though this gateway did not doubt them."""
        return int(self._db.execute("SELECT count(*) FROM lines WHERE problem = ?", (_HELD_BY_CONTRACT,)).fetchone()[0])

    def next_line(self) -> int:
        """The first line that is neither proven nor waiting to be. A refuted one is asked for again."""
        return self._matched().lines + len(self._pending())

    def receive(self, message: messages.Statement) -> None:
        """Stores a message's new lines as pending. Lines that would leave a gap are ignored."""
        known = self.next_line()
        new = message.lines[known - message.first_line :] if message.first_line <= known else []
        if not new or known - self._matched().lines >= _MAX_UNPROVEN:
            return
        try:
            for word in new:
                Line.unpack(word)
        except ValueError as error:
            raise PeerwattError(f"the aggregator's statement is unreadable: {error}") from None
        with self._db:
            self._db.execute("DELETE FROM lines WHERE number >= ?", (known,))
            self._db.executemany(
                "INSERT INTO lines (number, word, state) VALUES (?, ?, 'pending')", enumerate(new, known)
            )
        self._claimed_block = message.block

    def check(self) -> bool:
        """Proves or refutes as many pending lines as it can. Returns whether any are left."""
        while pending := self._pending():
            count, digest = self._matched()
            proven = self._proven = self._proven or self._prove()
            covered = proven.account.lines - count
            if covered > len(pending):
                break
            self._proven = None
            if covered <= 0 and proven.block < self._claimed_block:
                break  # The node is behind the aggregator's.
            with self._db:
                if covered > 0 and extend(digest, pending[:covered]) == proven.account.digest:
                    self._accept(count, digest, pending[:covered], "verified" if proven.sealed else "unsealed")
                else:
                    problem = f"the aggregator's lines are not those on the chain at block {proven.block}"
                    query = "UPDATE lines SET state = 'disputed', problem = ? WHERE number >= ?"
                    self._db.execute(query, (problem, count))
        return bool(pending)

    def _matched(self) -> _Matched:
        query = "SELECT number + 1, digest FROM lines WHERE digest IS NOT NULL ORDER BY number DESC LIMIT 1"
        row = self._db.execute(query).fetchone()
        return _Matched(*row) if row else _Matched(0, EMPTY_DIGEST)

    def _pending(self) -> list[bytes]:
        query = "SELECT word FROM lines WHERE number >= ? AND state = 'pending' ORDER BY number"
        return [word for (word,) in self._db.execute(query, (self._matched().lines,))]

    def _accept(self, first: int, digest: bytes, words: list[bytes], state: str) -> None:
        for number, word in enumerate(words, first):
            line, digest = Line.unpack(word), extend(digest, [word])
            problem = self._wrong_reading(line) or self._wrong_position(number, line)
            note = _HELD_BY_CONTRACT if self._is_held_by_contract(line) else None
            query = "UPDATE lines SET state = ?, problem = ?, digest = ? WHERE number = ?"
            self._db.execute(query, ("disputed" if problem else state, problem or note, digest, number))
            if line.quality is Quality.MISSING:
                self._outbox.mark_left_out(line.slot)
            elif line.kind.is_reading:
                self._outbox.mark_settled(line.slot)
            elif line.kind in (Kind.RELEASE, Kind.AMENDMENT):
                query = f"UPDATE lines SET problem = NULL WHERE problem = :note AND {_OF_SLOT}"
                self._db.execute(query, {"note": _HELD_BY_CONTRACT, "word": word})

    def _is_held_by_contract(self, line: Line) -> bool:
        """Whether the contract has held a reading that this gateway did not doubt."""
        own = self._outbox.reading(line.slot) if line.kind.is_reading and line.quality is Quality.HELD else None
        return own is not None and own.quality is not Quality.HELD

    def _wrong_reading(self, line: Line) -> str | None:
        """How a line differs from the reading that this gateway signed, in words; None if it does not.

        The chain takes whatever the home's registered key signs, and others can replace that key.
        """
        if not line.kind.is_reading and line.kind is not Kind.RELEASE:
            return None
        own = self._outbox.reading(line.slot)
        if line.quality not in (Quality.HELD, Quality.MISSING) and own and own.energy_wh != line.metered_wh:
            return f"the chain has {line.metered_wh} Wh, but this gateway metered {own.energy_wh} Wh"
        return None

    def _wrong_position(self, number: int, line: Line) -> str | None:
        """How a line takes its slot's position past the order that this gateway signed; None if it does not."""
        if line.kind not in (Kind.SLOT, Kind.RESHARE) or not (line.position_wh or line.payment):
            return None
        if (day := self._consent.orders_for(line.slot)) is None:
            return None
        billed = [line, *self._billed_before(number, line)]
        position_wh, payment = sum(each.position_wh for each in billed), sum(each.payment for each in billed)
        energy_wh, limit_price = day.orders[line.slot - day.first_slot]
        within = 0 <= position_wh <= energy_wh or energy_wh <= position_wh <= 0
        if within and payment <= position_wh * limit_price:
            return None
        export_price = self._export_price(line.slot) if within and position_wh < 0 else None
        if export_price is None:
            return "the position goes past the order that this gateway signed"
        return None if payment <= position_wh * export_price else "the energy is sold below the export price"

    def _billed_before(self, number: int, line: Line) -> Iterator[Line]:
        """The lines that a difference adds to, back to its slot's own."""
        if line.kind is Kind.SLOT:
            return
        query = f"SELECT word FROM lines WHERE number < :number AND {_OF_SLOT} ORDER BY number DESC"
        for (word,) in self._db.execute(query, {"number": number, "word": line.pack()}):
            earlier = Line.unpack(word)
            if earlier.kind in (Kind.SLOT, Kind.RESHARE):
                yield earlier
            if earlier.kind is Kind.SLOT:
                return
