"""How long pages take with a year of records, against a day's. The records are made up; no chain runs."""

import random
import statistics
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path

from fastapi.testclient import TestClient

from peerwatt_broker.records.schema import SCHEMA
from peerwatt_broker.settings import WebSettings
from peerwatt_broker.web import accounts, app
from peerwatt_broker.web.site import Site
from peerwatt_broker.web.views import months
from peerwatt_chain.client.connection import Connection
from peerwatt_chain.client.contracts import Contracts
from peerwatt_chain.deployment import Deployment
from peerwatt_market.protocol.crypto import NO_ADDRESS
from peerwatt_market.statement import Line
from peerwatt_runtime import database

HOMES = 50
TARGET_RATIO = 2
TODAY = date(2026, 12, 1)  # The first of a month, so that the open statement is one day long in both cases.
PATHS = (
    "/",
    "/market",
    "/gateways",
    "/members",
    "/statements/2026-12",
    "/statements/2026-12/retailer",
    "/homes/7",
    "/homes/7/carbon",
    "/homes/7/lines",
    "/homes/7/statements/2026-12",
    "/v1/homes/7/lines?limit=48",
    f"/v1/days/{TODAY}",
)
DEPLOYMENT = Deployment(
    chain_id=1,
    first_block=0,
    registry=NO_ADDRESS,
    tariffs=NO_ADDRESS,
    settlement=NO_ADDRESS,
    token=NO_ADDRESS,
    validators=[],
    timezone="Europe/London",
    slot_minutes=30,
    gate_minutes=60,
    deadline_minutes=360,
    max_slot_wh=50_000,
)


def filled(path: Path, days: int) -> Site:
    """A site whose records hold `days` of settled lines for every home."""
    calendar, draw = DEPLOYMENT.calendar, random.Random(1)
    slots = range(calendar.day(TODAY - timedelta(days - 1)).start, calendar.day(TODAY).stop)
    with database.writing(path, SCHEMA, "benchmark") as db, db:
        query = "INSERT INTO tariffs (slot, retail, export) VALUES (?, 300000, 80000)"
        db.executemany(query, [(slot,) for slot in slots])
        db.execute("INSERT INTO settled (zone, slot, retail, export) SELECT 1, * FROM tariffs")
        for home in range(1, HOMES + 1):
            query = "INSERT INTO homes (home, zone, seat, member, first_slot, lines) VALUES (?, 1, ?, '', ?, ?)"
            db.execute(query, (home, home - 1, slots.start, len(slots)))
            for number, slot in enumerate(slots):
                wh = draw.randrange(-900, 900)
                line = Line(slot, metered_wh=wh, pooled_wh=wh, adjustment=wh * 190_000)
                query = "INSERT INTO lines (home, number, slot, word, transaction_hash) VALUES (?, ?, ?, ?, ?)"
                db.execute(query, (home, number, slot, line.pack(), bytes(32)))
    contracts = Contracts(Connection("http://127.0.0.1:1"), DEPLOYMENT)  # None of these pages calls it.
    settings = WebSettings(port=1, requests_per_minute=10**6)
    return Site(settings, path, contracts, lambda: calendar.end(slots[-1]) - 1, dict)


def browser(site: Site) -> TestClient:
    """A client that is signed in as the operator."""
    with site.store.open() as db:
        token = accounts.open_session(db, accounts.OPERATOR)
    return TestClient(app.create(site), headers={"Authorization": f"Bearer {token}"})


def milliseconds(visitor: TestClient, path: str) -> float:
    """The time that one request for a page takes."""
    start = time.perf_counter()
    visitor.get(path).raise_for_status()
    return (time.perf_counter() - start) * 1000


def main() -> None:
    """Times each page with a day of records and with a year, in turns, and prints the worst ratio."""
    with tempfile.TemporaryDirectory() as folder:
        day, year = filled(Path(folder, "day.db"), 1), filled(Path(folder, "year.db"), 366)
        start = time.perf_counter()
        months.close_ahead(year, lambda: False)
        print(f"{HOMES} homes; closing twelve months, once, took {time.perf_counter() - start:.1f} s")
        visitors, ratios = (browser(day), browser(year)), []
        for path in PATHS:
            pairs = [[milliseconds(visitor, path) for visitor in visitors] for _ in range(9)]
            with_day, with_year = map(statistics.median, zip(*pairs, strict=True))
            ratios.append(with_year / with_day)
            print(f"{path:32} {with_day:6.1f} ms with a day, {with_year:6.1f} ms with a year")
    print(f"At worst {max(ratios):.2f} times as long with a year (target: under {TARGET_RATIO})")


if __name__ == "__main__":
    main()
