"""Every panel and alert after a demo day, against figures from the gateways' own records and from the chain."""

from collections import defaultdict
from datetime import date
from statistics import mean
from types import SimpleNamespace

import msgspec
import pytest

from peerwatt_broker.monitoring.dashboards import dashboards
from peerwatt_broker.records.schema import SCHEMA
from peerwatt_broker.records.web.web_store import WebStore
from peerwatt_chain import deployment as deployments
from peerwatt_chain.client.connection import Connection
from peerwatt_chain.client.contracts import Contracts
from peerwatt_edge.schema import SCHEMA as GATEWAY_SCHEMA
from peerwatt_edge.trading import statement
from peerwatt_market.protocol.messages import SignedReading
from peerwatt_market.statement import Kind
from peerwatt_market.terms import Mechanism, Rule
from peerwatt_runtime import database
from peerwatt_runtime.clock import FileClock
from peerwatt_simulator.trial import demo, trial
from tests.broker.monitoring.servers import InfluxDB, write_settings
from tests.support.commands import peerwatt_json
from tests.support.servers import until

DAY = date(2023, 4, 15)
ZONE_OF = {1: "1", 2: "1", 3: "2", 4: "2"}
NAMES = {1: "Flat 1, \"Rose\" = 'é' \\", 2: "=1+1"}
EXPORT_PRICE = 0.08


def retail_price(local):
    return 0.18 if local.hour < 7 else 0.38 if 16 <= local.hour < 20 else 0.30


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    """Two zones with fees and penalties, so that a slot has several lines."""
    base = tmp_path_factory.mktemp("day")
    terms = trial.terms_of(Mechanism.UNIFORM, Rule.POOLED, 2, incentives=True, carbon=False)
    wanted = trial.Trial(4, terms=terms, days=(DAY, DAY), zones=2)
    with demo.running(wanted, lambda _: None) as outcome, InfluxDB(base).running() as influx:
        aggregator, folder = outcome.aggregator, outcome.aggregator.deployment.parent
        deployment = deployments.load(aggregator.deployment)
        contracts = Contracts(Connection(aggregator.rpc_url), deployment)
        for home, name in NAMES.items():
            WebStore(aggregator.database, deployment.name).rename(home, name)
        until(lambda: all_reported(aggregator), what="the gateways' last reports")
        assert peerwatt_json("monitor", "export", write_settings(folder, influx.url))["refused"] == 0
        eth, now = contracts.connection.web3.eth, FileClock(folder / "clock")()
        blocks = [SimpleNamespace(**eth.get_block(number)) for number in range(eth.block_number + 1)]
        yield SimpleNamespace(
            influx=influx,
            outcome=outcome,
            now=now,
            span=(now - 4 * 86400, now + 3600),
            rows=[row for home in ZONE_OF for row in gateway_rows(folder, home, deployment.calendar)],
            accounts={home: contracts.account(home) for home in ZONE_OF},
            blocks=blocks,
            first_block=deployment.first_block,
        )


def all_reported(aggregator):
    query = """
        SELECT count(*) FROM homes JOIN gateways USING (home)
        WHERE json_extract(CAST(status AS TEXT), '$.lines_verified') = lines
    """
    with database.reading(aggregator.database, SCHEMA) as db:
        return db.execute(query).fetchone()[0] == len(ZONE_OF)


def gateway_rows(folder, home, calendar):
    with database.reading(folder / "data" / f"gateway-{home}.db", GATEWAY_SCHEMA) as db:
        lines = [entry.line for entry in statement.entries(db) if entry.state == "verified"]
        signed = dict(db.execute("SELECT slot, signed FROM readings"))
    for slot in calendar.day(DAY):
        read = msgspec.json.decode(signed[slot], type=SignedReading)
        own, metered = [line for line in lines if line.slot == slot], read.reading.energy_wh / 1000
        local, retail = (
            sum(line.position_wh + line.pooled_wh for line in own) / 1000,
            retail_price(calendar.local(slot)),
        )
        yield SimpleNamespace(
            home=home,
            at=slot * 1800,
            kinds={line.kind for line in own},
            bought=max(local, 0),
            sold=max(-local, 0),
            imported=max(metered - local, 0),
            exported=max(local - metered, 0),
            cost=sum(line.payment + line.adjustment for line in own) / 1e9,
            grid_only=metered * (retail if metered > 0 else EXPORT_PRICE),
            retail=retail,
            state=read.state,
        )


def total(rows, name):
    return sum(getattr(row, name) for row in rows)


def money(rows):
    cost, grid_only = total(rows, "cost"), total(rows, "grid_only")
    return {"Cost": cost, "Grid only": grid_only, "Saved": grid_only - cost}


def grouped(items, key, cells):
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return {(name, column): value for name, group in groups.items() for column, value in cells(group).items()}


def assert_shows(shown, expected):
    assert shown.keys() == expected.keys()
    for title, figures in expected.items():
        assert shown[title] == pytest.approx(figures, abs=1e-9), title


def test_the_day_has_trade_devices_and_lines_that_are_not_energy(day):
    assert {Kind.GRID_FEE, Kind.BETWEEN_ZONES} <= set().union(*(row.kinds for row in day.rows))
    assert min(total(day.rows, name) for name in ("bought", "sold", "imported", "exported")) > 1
    assert any(row.state and row.state.stored_wh for row in day.rows)
    assert any(row.state and row.state.indoor_c for row in day.rows)
    assert dashboards().keys() == {"community", "home", "fleet", "chain"}


def test_the_community_dashboard_adds_up_what_the_gateways_verified(day):
    def flows(rows, sign=1):
        into = {"Between neighbours": total(rows, "bought"), "From the grid": total(rows, "imported")}
        return into | {"To the grid": sign * total(rows, "exported")}

    def zone(rows):
        traded = {"Bought kWh": total(rows, "bought"), "Sold kWh": total(rows, "sold")}
        return traded | {column: money(rows)[column] for column in ("Cost", "Saved")}

    shown = day.influx.dashboard("community", *day.span)
    expected = {
        "Energy": flows(day.rows),
        "Money": money(day.rows),
        "Where energy came from and went": grouped(day.rows, lambda r: r.at // 3600 * 3600, lambda g: flows(g, -1)),
        "Retailer's prices per kWh": grouped(
            day.rows, lambda r: r.at, lambda g: {"Retail": g[0].retail, "Export": EXPORT_PRICE}
        ),
        "Zones": grouped(day.rows, lambda r: ZONE_OF[r.home], zone),
    }
    assert_shows(shown, expected)
    assert shown["Money"]["Cost"] == pytest.approx(day.outcome.total.cost)
    assert shown["Energy"]["Between neighbours"] == pytest.approx(day.outcome.total.bought_kwh)


@pytest.mark.parametrize("home", ZONE_OF)
def test_the_home_dashboard_shows_that_home_alone(day, home):
    def flows(rows, sign=1):
        into = {"From neighbours": total(rows, "bought"), "From the grid": total(rows, "imported")}
        return into | {"To neighbours": sign * total(rows, "sold"), "To the grid": sign * total(rows, "exported")}

    rows, account = [row for row in day.rows if row.home == home], day.accounts[home]
    states = {row.at: row.state for row in rows if row.state}
    expected = {
        "Account": {
            "Member": NAMES.get(home, ""),
            "Funds": account.balance / 1e9,
            "Lines verified": account.lines,
            "Lines disputed": 0,
        },
        "Energy": flows(rows),
        "Money": money(rows),
        "Energy by slot": grouped(rows, lambda r: r.at, lambda g: flows(g, -1)),
        "Battery": {(at, "Stored"): s.stored_wh / 1000 for at, s in states.items() if s.stored_wh is not None},
        "Indoor temperature": {(at, "Indoors"): s.indoor_c for at, s in states.items() if s.indoor_c is not None},
    }
    assert_shows(day.influx.dashboard("home", *day.span, home), expected)


def test_every_home_can_be_chosen(day):
    (variable,) = dashboards()["home"]["templating"]["list"]
    (series,) = day.influx.query(variable["query"])
    assert [value for _, value in series["values"]] == ["1", "2", "3", "4"]


def test_the_fleet_is_well_and_no_alert_fires(day):
    well = dict.fromkeys(("Minutes silent", "Held", "Missing", "Unverified", "Disputed"), 0) | {"Problems": ""}
    expected = {
        "Gateways": {"Enrolled": 4, "Reporting": 4},
        "Needs attention": {"Silent gateways": 0, "Held readings": 0, "Missing readings": 0, "Disputed lines": 0},
        "Silent gateways": {(day.now, "Silent"): 0},
        "Backlog": {(day.now, "Readings queued"): 0, (day.now, "Lines unverified"): 0},
        "Each gateway": grouped(ZONE_OF, str, lambda homes: well | {"Member": NAMES.get(homes[0], "")}),
    }
    assert_shows(day.influx.dashboard("fleet", *day.span), expected)
    assert day.influx.alerts(day.now) == {}


def test_the_chain_dashboard_agrees_with_the_node(day):
    def minute(block):
        return block.timestamp // 60 * 60

    def times(group):
        seconds = [block.timestamp - day.blocks[block.number - 1].timestamp for block in group]
        return {"Mean": mean(seconds), "Longest": max(seconds)}

    blocks = day.blocks[max(day.first_block, 1) :]
    expected = {
        "Height": {"Block": blocks[-1].number, "Aggregator behind by": 0},
        "Work": {
            "Blocks": len(blocks),
            "Transactions": sum(len(block.transactions) for block in blocks),
            "Gas": total(blocks, "gasUsed"),
        },
        "Time between blocks": grouped(blocks, minute, times),
        "Fullest block": grouped(
            blocks, minute, lambda g: {"Of the gas limit": max(100 * b.gasUsed / b.gasLimit for b in g)}
        ),
        "Settlement delay": {(day.now, "Waiting"): 0, (day.now, "Late"): 0},
        "Validators": grouped(
            blocks, lambda b: b.miner.lower(), lambda g: {"Blocks proposed": len(g), "Latest": g[-1].number}
        ),
    }
    assert_shows(day.influx.dashboard("chain", *day.span), expected)
