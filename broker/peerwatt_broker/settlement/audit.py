"""Rebuilds every statement from the chain alone, and compares the aggregator's records with it."""

import sqlite3
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from tempfile import TemporaryDirectory

from peerwatt_broker.records.follower import ChainFollower, followed_block, served_zones
from peerwatt_broker.records.schema import SCHEMA
from peerwatt_chain.client.contracts import Contracts
from peerwatt_market.statement import EMPTY_DIGEST, Line, Quality, extend
from peerwatt_market.units import currency
from peerwatt_runtime import database
from peerwatt_runtime.errors import PeerwattError


@dataclass(frozen=True)
class Report:
    block: int
    homes: int
    lines: int
    differences: list[str]


def audit(contracts: Contracts, records: Path, progress: Callable[[str], None]) -> Report:
    with (
        database.reading(records, SCHEMA) as theirs,
        TemporaryDirectory(prefix="peerwatt-") as folder,
        database.writing(Path(folder) / "audit.db", SCHEMA, "an audit") as ours,
    ):
        follower, block = ChainFollower(ours, contracts, served_zones(theirs)), followed_block(theirs)
        if block is None:
            raise PeerwattError(f"{records} holds nothing from the chain yet")
        progress("Reading the chain")
        follower.catch_up(until=block)
        progress("Comparing the aggregator's records")
        differences = [*_statement_differences(ours, theirs), *_reading_differences(ours, theirs)]
        homes, lines = ours.execute("SELECT count(*), total(lines) FROM homes").fetchone()
        progress("Checking the accounts")
        return Report(block, homes, int(lines), differences + _account_differences(ours, contracts, follower))


def _words(db: sqlite3.Connection, home: int) -> list[bytes]:
    return [word for (word,) in db.execute("SELECT word FROM lines WHERE home = ? ORDER BY number", (home,))]


def _statement_differences(ours: sqlite3.Connection, theirs: sqlite3.Connection) -> Iterator[str]:
    true, recorded = (dict(db.execute("SELECT home, funds FROM homes")) for db in (ours, theirs))
    for home in sorted(true.keys() | recorded.keys()):
        if home not in true or home not in recorded:
            yield f"home {home} is only {'on the chain' if home in true else 'in the records'}"
        elif true[home] != recorded[home]:
            yield f"home {home}: the chain has funds of {currency(true[home])}, the records {currency(recorded[home])}"
        for number, (word, found) in enumerate(zip_longest(_words(ours, home), _words(theirs, home))):
            if word != found:
                yield f"home {home}, line {number}: the chain has {_describe(word)}, the records {_describe(found)}"


def _reading_differences(ours: sqlite3.Connection, theirs: sqlite3.Connection) -> Iterator[str]:
    for (home,) in ours.execute("SELECT home FROM homes").fetchall():
        stored = dict(theirs.execute("SELECT slot, energy_wh FROM readings WHERE home = ?", (home,)))
        for line in map(Line.unpack, _words(ours, home)):
            billed = line.kind.is_reading and line.quality in (Quality.MEASURED, Quality.ESTIMATED)
            if billed and stored.get(line.slot, line.metered_wh) != line.metered_wh:
                found = stored[line.slot]
                yield f"home {home}, slot {line.slot}: the chain billed {line.metered_wh} Wh, the records hold {found}"


def _account_differences(ours: sqlite3.Connection, contracts: Contracts, follower: ChainFollower) -> list[str]:
    """The events against the contract's state. Nodes keep only recent state, so this is at the chain's head."""
    differences = []
    for (home,) in ours.execute("SELECT home FROM homes").fetchall():
        account = contracts.account(home)
        if account.lines > ours.execute("SELECT lines FROM homes WHERE home = ?", (home,)).fetchone()[0]:
            follower.catch_up()
        if extend(EMPTY_DIGEST, _words(ours, home)[: account.lines]) != account.digest:
            differences.append(f"home {home}: the lines in the chain's events do not make the digest in its account")
    return differences


def _describe(word: bytes | None) -> str:
    if word is None:
        return "none"
    try:
        line = Line.unpack(word)
    except ValueError as error:
        return str(error)
    return f"{line.metered_wh} Wh for {currency(line.cost):.9f} in slot {line.slot} ({word.hex()})"
