"""Rebuilds every statement from the chain alone, and compares the aggregator's records with it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from tempfile import TemporaryDirectory

from peerwatt_broker.records.connection import Database
from peerwatt_broker.records.follower import ChainFollower
from peerwatt_broker.records.gateways import reported_wh
from peerwatt_broker.records.homes import home_record, home_records, served_homes
from peerwatt_broker.records.progress import followed_block, zone_filter
from peerwatt_broker.records.schema import SCHEMA
from peerwatt_broker.records.statements import statement_words
from peerwatt_chain.client.contracts import Contracts
from peerwatt_market.statement import EMPTY_DIGEST, Line, Quality, extend
from peerwatt_market.units import currency
from peerwatt_runtime import database
from peerwatt_runtime.errors import PeerwattError


@dataclass(frozen=True)
class AuditReport:
    """What an audit covered, up to which block, and each difference that it found, in words."""

    block: int
    homes: int
    lines: int
    differences: list[str]


def audit(contracts: Contracts, records: Path, progress: Callable[[str], None]) -> AuditReport:
    """Compares the aggregator's database at `records` with a fresh copy from the chain. It changes neither."""
    with (
        database.reading(records, SCHEMA) as audited,
        TemporaryDirectory(prefix="peerwatt-") as folder,
        database.writing(Path(folder) / "audit.db", SCHEMA, "an audit") as rebuilt,
    ):
        follower, block = ChainFollower(rebuilt, contracts, zone_filter(audited)), followed_block(audited)
        if block is None:
            raise PeerwattError(f"{records} holds nothing from the chain yet")
        progress("Reading the chain")
        follower.catch_up(until=block)
        progress("Comparing the aggregator's records")
        differences = [*_statement_differences(rebuilt, audited), *_reading_differences(rebuilt, audited)]
        homes = home_records(rebuilt)
        progress("Checking the accounts")
        return AuditReport(
            block,
            len(homes),
            sum(home.lines for home in homes),
            differences + _account_differences(rebuilt, contracts, follower),
        )


def _statement_differences(rebuilt: Database, audited: Database) -> Iterator[str]:
    true, recorded = ({record.home: record for record in home_records(db)} for db in (rebuilt, audited))
    for home in sorted(true.keys() | recorded.keys()):
        if home not in true or home not in recorded:
            yield f"home {home} is only {'on the chain' if home in true else 'in the records'}"
        else:
            for what, field in (("funds", "funds"), ("a debt", "debt")):
                on_chain, kept = getattr(true[home], field), getattr(recorded[home], field)
                if on_chain != kept:
                    yield f"home {home}: the chain has {what} of {currency(on_chain)}, the records {currency(kept)}"
        for number, (word, found) in enumerate(
            zip_longest(statement_words(rebuilt, home), statement_words(audited, home))
        ):
            if word != found:
                yield f"home {home}, line {number}: the chain has {_describe(word)}, the records {_describe(found)}"


def _reading_differences(rebuilt: Database, audited: Database) -> Iterator[str]:
    for home in served_homes(rebuilt):
        stored = reported_wh(audited, home)
        for line in map(Line.unpack, statement_words(rebuilt, home)):
            billed = line.kind.is_reading and line.quality in (Quality.MEASURED, Quality.ESTIMATED)
            if billed and stored.get(line.slot, line.metered_wh) != line.metered_wh:
                found = stored[line.slot]
                yield f"home {home}, slot {line.slot}: the chain billed {line.metered_wh} Wh, the records hold {found}"


def _account_differences(rebuilt: Database, contracts: Contracts, follower: ChainFollower) -> list[str]:
    """The events against the contract's state. Nodes keep only recent state, so this is at the chain's head."""
    differences = []
    for home in served_homes(rebuilt):
        account = contracts.account(home)
        if account.lines > home_record(rebuilt, home).lines:
            follower.catch_up()
        if extend(EMPTY_DIGEST, statement_words(rebuilt, home)[: account.lines]) != account.digest:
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
