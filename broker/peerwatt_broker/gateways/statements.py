"""Sends each gateway the statement lines that it lacks."""

from peerwatt_broker.records.connection import Database
from peerwatt_broker.records.progress import followed_block
from peerwatt_broker.records.statements import statement_words
from peerwatt_market.protocol.messages import MAX_LINES, Statement
from peerwatt_runtime.mqtt import Link

_REPEAT_SECONDS = 60  # A small request draws a large answer, so lines are not sent again at just any rate.


class StatementSender:
    """Remembers which line each gateway needs next, and sends from there."""

    def __init__(self, db: Database, link: Link) -> None:
        self._db, self._link = db, link
        # Only in memory: each gateway's status says again where it stands.
        self._next_line: dict[int, int] = {}
        self._asked: set[int] = set()
        self._repeat_at: dict[int, float] = {}
        self._block: int | None = None

    def note_request(self, home: int, line: int, now: float) -> None:
        """Notes that a gateway wants its lines from number `line`. It may go back only once a minute."""
        if line < self._next_line.get(home, 0):
            if now < self._repeat_at.get(home, 0):
                return
            self._repeat_at[home] = now + _REPEAT_SECONDS
        self._next_line[home] = line
        self._asked.add(home)

    def send(self) -> None:
        """Sends a batch of lines to each gateway that has asked, or after a new block, to all that lack any."""
        block = followed_block(self._db)
        homes = self._asked if block == self._block else set(self._next_line)
        self._asked, self._block = set(), block
        for home in homes:
            first = self._next_line[home]
            if words := statement_words(self._db, home, first, MAX_LINES):
                self._link.send(home, Statement(first, words, block or 0))
                self._next_line[home] += len(words)
