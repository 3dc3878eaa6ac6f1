import html
import re
import shlex
from datetime import date
from decimal import Decimal

import pytest

from peerwatt_broker.planning import preferences
from peerwatt_broker.records.schema import SCHEMA
from peerwatt_broker.records.web.web_store import Preferences
from peerwatt_broker.web.accounts import OPERATOR
from peerwatt_broker.web.site import Site
from peerwatt_market.home import Equipment, HeatPump
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.protocol.messages import Readings, Status
from peerwatt_market.statement import Quality
from peerwatt_market.terms import Mechanism
from peerwatt_runtime import database
from tests.broker.conftest import LIMITS, with_short_wait
from tests.support.commands import peerwatt
from tests.support.community import CALENDAR, DAY
from tests.support.web import client, crawl

HEATED = Status(Equipment(heat_pump=HeatPump(3000, 3.5, 200, 9000, 19.0, 22.0)), LIMITS, 0, 0, 0)


@pytest.mark.parametrize("mechanism", [each for each in Mechanism if each is not Mechanism.VCG])
def test_every_page_holds_up_under_every_mechanism(make_stepped, mechanism):
    stepped = make_stepped(mechanism=mechanism)
    stepped.step(*map(stepped.sign, stepped.propose().values()))
    stepped.step(at=stepped.deployed.deployment.gate(DAY.start))
    stepped.report(DAY.start, [-1500, 1800, 300])
    pages = crawl(stepped.api)
    assert {"/homes/3/plan", "/statements/2026-04/retailer", "/v1/months/2026-04/allocation/csv"} <= pages.keys()
    assert ("The book at" if mechanism.takes_orders else "has no order book") in pages["/market"]
    traded = stepped.api.get("/v1/days/2026-04-15").json()["total"]["bought_kwh"]
    assert traded > 0
    assert re.search(r"Traded locally</span>\s*<strong[^>]*>([\d.]+)", pages["/"])[1] == f"{traded:.1f}"
    assert ("Adjustments" in pages["/homes/1/statements"]) == mechanism.takes_orders


def test_the_carbon_page_gives_the_traced_footprint(site):
    with site.view() as view:
        query = "SELECT sum(own_used_g + from_others_g) FROM carbon WHERE home = 1 AND slot < ?"
        (grams,) = view.db.execute(query, (CALENDAR.day(date(2026, 5, 1)).start,)).fetchone()
    page = client(site, 1).get("/homes/1/carbon?day=2026-04-30").text
    assert grams > 100
    assert re.findall(r"Footprint</span>\s*<strong[^>]*>([\d.]+)", page) == [f"{grams / 1000:.2f}"] * 2


def test_pages_say_why_they_are_empty(stepped, tmp_path):
    pages = crawl(client(stepped.site, 1))
    assert all('class="empty"' in pages[f"/homes/1{tab}"] for tab in ("", "/plan", "/limits", "/statements", "/lines"))
    with database.writing(tmp_path / "new.db", SCHEMA, "test"):
        site = Site(stepped.settings.api, tmp_path / "new.db", stepped.deployed.contracts, lambda: stepped.now, dict)
        pages = crawl(client(site, OPERATOR))
        assert "peerwatt aggregator password" in client(site).get("/").text
    tabs = "/", "/market", "/gateways", "/review", "/members", "/statements", "/chain"
    assert all('class="empty"' in pages[tab] for tab in tabs)


def test_the_book_shows_orders_and_their_clearing(stepped):
    deployed = stepped.deployed
    deployed.submit(
        *(deployed.orders(h, [o]) for h, o in enumerate([(-2000, 100_000), (2000, 300_000), (500, 90_000)], 1))
    )
    stepped.step(at=stepped.now + 60)
    assert "outcome is not in yet" in stepped.api.get("/market?day=2026-04-15").text
    stepped.step(at=deployed.deployment.gate(DAY.start))
    book = stepped.api.get("/v1/days/2026-04-15/zones/1/books/0").json()
    assert [(bid["home"], bid["filled_kwh"], bid["payment"]) for bid in book["bids"]] == [(2, 2, 0.4), (3, 0, 0)]
    assert "2.000 kWh cleared; buyers paid 0.200 per kWh" in stepped.api.get("/market?day=2026-04-15").text


def test_gateways_in_trouble_come_first(stepped):
    stepped.step((3, HEATED))
    troubled = Status(Equipment(), LIMITS, 0, 0, 0, problems={"meter": "<no answer>"})
    stepped.step((1, HEATED), (2, troubled), at=stepped.now + 3600)
    page = stepped.api.get("/gateways").text
    assert re.findall(r'href="/members/(\d)"', page) == ["3", "2", "1"]
    assert "meter: &lt;no answer&gt;" in page
    assert [each["state"] for each in stepped.api.get("/v1/gateways").json()["items"]] == [
        "healthy",
        "troubled",
        "silent",
    ]


@with_short_wait
def test_without_the_operators_key_a_page_gives_a_command_that_works(stepped, tmp_path):
    deployed = stepped.deployed
    stepped.step((3, Readings([deployed.reading(3, DAY.start, 9000, Quality.HELD)])), at=CALENDAR.end(DAY.start))
    stepped.report(DAY.start, [100, 100, None])
    (tmp_path / "community.toml").write_text(
        f'version = 1\nrpc_url = "{deployed.community.rpc_url}"\noperator_key = "operator.key"\nvalidators = []\n'
        f'deployment = "deployment.toml"\nmarket.timezone = "Europe/London"\n'
        f'retailer = {{account = "{Key().address}", tariff_publisher = "{Key().address}"}}\n'
        f'homes = [{{member = "{Key().address}", gateway = "{Key().address}"}}]\n'
    )
    form = {"home": 3, "slot": DAY.start, "kwh": "-0,4", "reason": "the meter's $display"}
    page = stepped.api.post("/review", data=form).text
    assert stepped.api.get("/v1/held").json()["items"] == [{"home": 3, "start": "2026-04-15T00:00:00+01:00", "kwh": 9}]

    _, *words = shlex.split(html.unescape(re.search(r'id="command">(.*)</pre>', page)[1]))
    assert peerwatt(*words, cwd=tmp_path).returncode == 0
    stepped.pass_the_wait()
    assert stepped.statement(3)[1]["metered_kwh"] == -0.4
    assert stepped.api.get("/v1/held").json()["items"] == []
    assert "the meter&#39;s $display" in stepped.api.get("/review").text


def test_the_next_orders_keep_to_what_the_household_chose(stepped):
    stepped.step((2, HEATED))
    chosen = {"chosen": {"max_buy_price": "0.21"}}
    assert stepped.api.put("/v1/homes/2/limits", json=chosen).status_code == 403
    assert client(stepped.site, 2).put("/v1/homes/2/limits", json=chosen).json()["in_force"]["max_buy_price"] == "0.21"
    bids = {home: {price for wh, price in day.orders if wh > 0} for home, day in stepped.propose().items()}
    assert (bids[2], bids[3]) == ({210_000}, {300_000})


def test_a_household_cannot_widen_its_gateways_limits(stepped):
    stepped.step((2, HEATED))
    household = client(stepped.site, 2)
    for chosen, cause in [
        ({"max_buy_price": "1.01"}, "cannot go past the gateway's own limit of 1"),
        ({"min_sell_price": "-0.01"}, "cannot go past the gateway's own limit of 0"),
        ({"max_day_cost": "-1"}, "cannot be negative"),
        ({"max_buy_price": "0.1234567"}, "more than 6 decimal places"),
        ({"min_c": 18}, "must lie from 19 to 22"),
        ({"min_c": 21, "max_c": 20}, "with the lowest first"),
    ]:
        assert cause in household.put("/v1/homes/2/limits", json={"chosen": chosen}).json()["detail"]
    assert household.put("/v1/homes/2/limits", json={"chosen": {"max_price": "0.2"}}).status_code == 422
    assert set(household.get("/v1/homes/2/limits").json()["chosen"].values()) == {None}


def test_limits_that_the_gateway_has_since_narrowed_win():
    earlier = Preferences(Decimal(2), Decimal(-1), Decimal(5), min_c=23, max_c=25)
    in_force = preferences.of_gateway(preferences.narrowed(earlier, HEATED))
    assert in_force == Preferences(Decimal(1), Decimal(0), Decimal(5), min_c=22, max_c=22)
