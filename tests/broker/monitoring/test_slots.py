from types import SimpleNamespace

import pytest

from peerwatt_broker.monitoring import slots
from peerwatt_broker.records.schema import SCHEMA
from peerwatt_market.statement import Kind, Line
from peerwatt_market.terms import Terms
from peerwatt_runtime import database
from tests.support.community import CALENDAR

DEPLOYMENT = SimpleNamespace(calendar=CALENDAR, terms=Terms())


@pytest.fixture
def db(tmp_path):
    with database.writing(tmp_path / "aggregator.db", SCHEMA, "test") as opened:
        query = "INSERT INTO homes (home, zone, seat, member, first_slot) VALUES (?1, 1, ?1, '', 0)"
        opened.executemany(query, [(1,), (2,)])
        yield opened


def post(db, home, *lines):
    for line in lines:
        query = "INSERT INTO lines SELECT home, lines, ?, ?, x'' FROM homes WHERE home = ?"
        db.execute(query, (line.slot, line.pack(), home))
        db.execute("UPDATE homes SET lines = lines + 1 WHERE home = ?", (home,))
        if line.kind is Kind.SLOT:
            db.execute("INSERT OR IGNORE INTO settled VALUES (1, ?, 300000, 100000, 1)", (line.slot,))


def drain(db, sent):
    points = []
    while (batch := slots.new_points(db, DEPLOYMENT, 1, sent))[1]:
        points += batch[0]
        sent |= batch[1]
    return [made for made in points if made.startswith("home_slot")]


def test_carbon_counts_as_money_and_its_grams_never_as_energy(db):
    sent = {}
    post(db, 1, Line(10, kind=Kind.ALLOWANCE, position_wh=700, payment=10**9))
    assert drain(db, sent) == []  # Its slot is not settled yet.
    post(db, 1, Line(10, metered_wh=2000, adjustment=6 * 10**8))
    post(db, 1, Line(10, kind=Kind.CARBON, position_wh=700, metered_wh=900, pooled_wh=50, payment=2 * 10**9))
    fields = "bought_kwh=0,cost=3.6,from_grid_kwh=2,grid_only_cost=0.6,sold_kwh=0,to_grid_kwh=0"
    assert drain(db, sent) == [f"home_slot,home=1,zone=1 {fields} {18000 * 10**9}"]


@pytest.mark.parametrize("batch", [1, 5, 16])
def test_a_backlog_gives_the_same_points_however_it_is_cut(db, monkeypatch, batch):
    for slot in range(20):
        post(db, 1, Line(slot, metered_wh=slot))
        post(db, 2, Line(slot, metered_wh=-slot), Line(slot, kind=Kind.GRID_FEE, payment=slot))
        post(db, 2, Line(slot // 2, kind=Kind.AMENDMENT, metered_wh=1))
    whole = drain(db, {})
    monkeypatch.setattr(slots, "_LINES_A_BATCH", batch)
    assert len(whole) == 40
    assert set(drain(db, {})) == set(whole)
