"""Late and amended readings, as the aggregator takes them to the chain and as its pages then tell them."""

from decimal import Decimal

import pytest

from peerwatt_broker.settlement.audit import audit
from peerwatt_broker.settlement.rebilling import GATHER_SECONDS
from peerwatt_chain.client.amendments import Amendments
from peerwatt_chain.deploying.settings import GeneratorSettings
from peerwatt_market.protocol.messages import Readings
from peerwatt_market.revision import ReadingChange
from peerwatt_market.terms import CarbonTerms, IncentiveTerms, NetworkTerms, Rule, Scope
from tests.broker.conftest import with_short_wait
from tests.support.community import CALENDAR, DAY
from tests.support.web import client, crawl

SLOT = DAY.start
NETWORK = NetworkTerms(zone_fee=Decimal("0.01"), between_zones_fee=Decimal("0.02"))
TWO_ZONES = {"deposits": (100,) * 4, "homes": [{"zone": zone} for zone in (1, 1, 1, 2)], "network": NETWORK}
SHARED = {"scope": Scope.SHARED, "adjustment": Rule.DELIVERED}


def go_on(stepped, seconds):
    stepped.step(at=stepped.now + seconds)


def as_told(stepped, slot):
    """What the API says of each home's slot."""
    day = CALENDAR.local(slot).date()
    found = [stepped.api.get(f"/v1/homes/{home}/days/{day}").json()["settled"] for home in stepped.deployed.gateways]
    return [{**settled[slot - SLOT], "start": None} for settled in found]


def rows(stepped, home, month="2026-04"):
    statement = stepped.api.get(f"/v1/homes/{home}/statements/{month}").json()
    return {row["item"]: (row["kwh"] and float(row["kwh"]), float(row["exact"])) for row in statement["rows"]}


@pytest.mark.parametrize(
    "stepped",
    [TWO_ZONES | {"incentives": IncentiveTerms()}, TWO_ZONES | {"adjustment": Rule.DELIVERED}, TWO_ZONES | SHARED],
    ids=["pooled", "delivered", "shared"],
    indirect=True,
)
def test_a_late_reading_leaves_every_zone_and_statement_as_if_it_had_been_on_time(stepped):
    energies_wh = [-3000, 1000, 1000, 2000]
    stepped.report(SLOT, energies_wh)
    on_time = [rows(stepped, home) for home in (1, 2, 3, 4)]
    stepped.report(SLOT + 1, [-3000, None, 1000, 2000])
    stepped.step(at=stepped.deployed.deployment.deadline(SLOT + 1))
    assert as_told(stepped, SLOT + 1)[3]["neighbours_kwh"] == 2
    stepped.restart()
    stepped.report(SLOT + 1, [None, 1000])

    assert as_told(stepped, SLOT + 1) == as_told(stepped, SLOT)
    for home, once in enumerate(on_time, 1):
        twice = {item: (kwh and 2 * kwh, 2 * money) for item, (kwh, money) in once.items() if item != "rounding"}
        assert {item: row for item, row in rows(stepped, home).items() if item != "rounding"} == twice
    assert audit(stepped.deployed.contracts, stepped.settings.database, lambda _: None).differences == []
    assert stepped.aggregator.problems.current() == {}


def test_gateways_that_come_back_one_by_one_have_each_slot_billed_again_once(stepped):
    slots = DAY[:3]
    for slot in slots:
        stepped.report(slot, [-1000, None, None])
    stepped.step(at=stepped.deployed.deployment.deadline(slots[-1]))
    for home in (2, 3):
        go_on(stepped, 60)
        stepped.step((home, Readings([stepped.deployed.reading(home, slot, 500) for slot in slots])))
    assert stepped.count("Recorded") == 2 * len(slots)
    assert stepped.deployed.balances()[0] == 10**11 + 3 * 1000 * 200_000


def test_a_gateway_that_stays_away_delays_the_sharing_only_so_long(stepped):
    stepped.report(SLOT, [-1000, None, None])
    stepped.step(at=stepped.deployed.deployment.deadline(SLOT))
    stepped.report(SLOT, [None, 1000])
    assert [line["kind"] for line in stepped.statement(2)] == ["slot", "correction"]
    go_on(stepped, GATHER_SECONDS)
    assert [line["kind"] for line in stepped.statement(2) if line["quality"] != "missing"] == ["correction", "reshare"]


@with_short_wait
def test_a_household_sees_what_an_amendment_would_do_and_a_contested_one_needs_the_second_key(stepped, caplog):
    deployed, amendments = stepped.deployed, Amendments(stepped.deployed.contracts)
    stepped.report(SLOT, [-2000, 1000, 0])
    before = deployed.balances()
    job = deployed.file_amendment({SLOT: {2: 2000}})
    go_on(stepped, 61)
    assert "waits until 16 April 2026, 00:30" in stepped.notices()["amendment"]
    assert (
        "1 of your readings, by +1.000 kWh in all, and you would pay about 0.20 more" in stepped.notices(2)["amendment"]
    )
    assert "none of your readings, and you would pay about 0.10 less" in stepped.notices(1)["amendment"]
    assert "peerwatt amendment contest deployment.toml 1 --home 3" in client(stepped.site, 3).get("/homes/3").text

    amendments.contest(deployed.members[2], job.number, 2)
    stepped.step(at=job.ready_at)
    assert "is contested" in stepped.api.get("/").text
    assert "is contested" in caplog.text
    assert deployed.balances() == before

    amendments.agree(deployed.arbiter, job.number)
    stepped.restart()
    assert [now - then for now, then in zip(deployed.balances(), before, strict=True)] == [10**8, -2 * 10**8, 0]
    assert stepped.notices() == {}
    assert "Done" in stepped.api.get("/review").text


@with_short_wait
def test_a_change_that_another_amendment_has_overtaken_is_told(stepped):
    stepped.report(SLOT, [0, 1000, 0])
    *_, job = [stepped.deployed.file_amendment({SLOT: {2: energy_wh}}) for energy_wh in (2000, 3000)]
    stepped.step(at=job.ready_at)
    assert stepped.deployed.balances()[1] == 10**11 - 2000 * 300_000
    assert "left out home 2 in the slot from 15 April 2026, 00:00" in stepped.notices()["stale-change"]


@with_short_wait
def test_a_reading_over_the_cap_is_told_until_the_operator_has_released_it(stepped):
    deployed = stepped.deployed
    deployed.contracts.caps.send(deployed.members[1], "setDailyCap", 1, 10**9)
    stepped.report(SLOT, [9000, 0, 0])
    assert "Home 1 passed its daily cap" in stepped.notices(1)["held-over-cap"]
    assert stepped.notices(2) == {}
    stepped.site.operator_key = deployed.operator
    stepped.api.post("/review", data={"home": 1, "slot": SLOT, "kwh": "9", "reason": "the car"})
    stepped.pass_the_wait()
    assert [line["kind"] for line in stepped.statement(1)] == ["slot", "release"]
    assert stepped.notices() == {}


@with_short_wait
def test_an_amendment_with_a_garbled_reason_and_changes_that_fit_nothing_does_the_rest(stepped):
    deployed, contract = stepped.deployed, stepped.deployed.contracts.amendments
    stepped.report(SLOT, [0, 1000, 0])
    opening = contract.interface.encode_call("open", 1, "Z?hler <b>").replace(b"Z?", b"Z\xe4")  # Latin-1.
    contract.connection.transact(deployed.operator, contract.address, opening)
    sound, seatless = ReadingChange(1, 2, 1000, 2000).pack(), ReadingChange(9, 9, 0, 1).pack()
    calls = [("add", 1, SLOT - 5, [sound]), ("add", 1, SLOT, [sound | 1 << 255, seatless]), ("seal", 1)]
    contract.send_all(deployed.operator, calls)
    go_on(stepped, 61)
    assert "Z\ufffdhler &lt;b&gt;" in stepped.api.get("/").text
    assert "about 0.30 more" in stepped.notices(2)["amendment"]
    stepped.pass_the_wait()
    assert deployed.balances()[1] == 10**11 - 2000 * 300_000
    assert stepped.aggregator.problems.current() == {}


def test_where_zones_trade_a_household_hears_of_another_zones_amendment(make_stepped):
    stepped = make_stepped(**TWO_ZONES)
    stepped.report(SLOT, [-1000, 0, 0, 1000])
    stepped.deployed.file_amendment({SLOT: {1: 0}})
    go_on(stepped, 61)
    assert "can change what your zone traded" in stepped.notices(4)["amendment"]


GENERATOR = {"generator": GeneratorSettings(500, 1)}


@pytest.mark.parametrize(
    "stepped", [{"carbon": CarbonTerms(), "homes": [GENERATOR, {}, {}], "slot_minutes": 60}], indirect=True
)
def test_a_late_export_has_its_carbon_period_closed_again(stepped):
    deployed, deployment = stepped.deployed, stepped.deployed.deployment
    period = deployment.carbon_period(deployment.first_slot)
    sent = [(home, Readings([deployed.reading(home, slot, 0) for slot in period[home == 1 :]])) for home in (1, 2, 3)]
    stepped.step(*sent, at=deployment.calendar.end(period[-1]))
    go_on(stepped, 600)
    assert stepped.count("Retired") == 1
    stepped.step((1, Readings([deployed.reading(1, period[0], -2000)])))
    closing = [line for line in stepped.statement(1) if line["kind"] == "carbon"]
    assert [line["metered_kwh"] for line in closing] == [0, 1]
    assert "1.000" in stepped.api.get("/homes/1/carbon").text


@pytest.mark.parametrize("stepped", [SHARED | {"deposits": (100, 0, 100)}], indirect=True)
def test_without_a_retailer_the_pages_tell_of_shared_energy_alone_and_of_a_deficit(stepped, caplog):
    stepped.report(SLOT, [-1000, 3000, 0])
    totals = stepped.api.get("/v1/days/2026-04-15").json()["homes"]
    assert [(each["cost"], each["grid_only_cost"]) for each in totals.values()] == [(-0.2, -0.1), (0.2, 0.3), (0, 0)]
    assert (rows(stepped, 2)["import"], rows(stepped, 2)["pooled_in"]) == ((2, 0), (1, 0.2))
    assert "your own supplier bills the rest" in stepped.api.get("/homes/2/statements/2026-04").text
    assert "has no retailer" in stepped.api.get("/v1/months/2026-04/retailer").json()["detail"]

    stepped.report(SLOT + 1, [-1000, 3000, 0])
    assert "0.20 short" in stepped.notices()["deficit"]
    assert "Home 2 owes more than the credit limit" in stepped.notices(2)["barred"]
    assert "deficit: " in caplog.text
    pages = crawl(client(stepped.site, 2))
    assert [path for path, text in pages.items() if "retailer" in text.lower()] == []
