"""Sends each gateway the statement lines that it lacks."""

import sqlite3

from peerwatt_broker.records.follower import followed_block
from peerwatt_market.protocol.messages import MAX_LINES, Statement
from peerwatt_runtime.mqtt import Link

_REPEAT_SECONDS = 60  # A small request draws a large answer, so lines are not sent again at just any rate.


class StatementSender:
    def __init__(self, db: sqlite3.Connection, link: Link) -> None:
        self._db, self._link = db, link
        # Only in memory: each gateway's status says again where it stands.
        self._next_line: dict[int, int] = {}
        self._asked: set[int] = set()
        self._repeat_at: dict[int, float] = {}
        self._block: int | None = None

    def wanted_from(self, home: int, line: int, now: float) -> None:
        if line < self._next_line.get(home, 0):
            if now < self._repeat_at.get(home, 0):
                return
            self._repeat_at[home] = now + _REPEAT_SECONDS
        self._next_line[home] = line
        self._asked.add(home)

    def send(self) -> None:
        block = followed_block(self._db)
        homes = self._asked if block == self._block else set(self._next_line)
        self._asked, self._block = set(), block
        query = "SELECT word FROM lines WHERE home = ? AND number >= ? ORDER BY number LIMIT ?"
        for home in homes:
            first = self._next_line[home]
            if words := [word for (word,) in self._db.execute(query, (home, first, MAX_LINES))]:
                self._link.send(home, Statement(first, words, block or 0))
                self._next_line[home] += len(words)
