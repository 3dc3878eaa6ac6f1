import csv
import io
from collections import Counter
from datetime import date
from decimal import Decimal

from hypothesis import given
from hypothesis import strategies as st

from peerwatt_broker.records.web.closed_months import Item
from peerwatt_broker.settlement import reviews
from peerwatt_broker.web.accounts import OPERATOR
from peerwatt_broker.web.views import bills, months
from peerwatt_market.protocol.crypto import tohex
from peerwatt_market.protocol.messages import Readings
from tests.broker.conftest import SHORT_WAIT
from tests.support.community import CALENDAR, DAY
from tests.support.web import client

HOMES, MONTHS = (1, 2, 3, 4), ("2026-04", "2026-05")


def table(response):
    assert response.content.startswith(b"\xef\xbb\xbf")
    return list(csv.DictReader(io.StringIO(response.content.decode("utf-8-sig"), newline="")))


def amounts(bill):
    return {row["item"]: (row["kwh"], row["amount"]) for row in bill["rows"]}


def test_a_statement_splits_a_slot_as_worked_out_by_hand(stepped):
    """Retail 0.30 and export 0.10. Home 1 sold home 2 two kWh at 0.20, and delivered one and a half."""
    deployed = stepped.deployed
    deployed.submit(deployed.orders(1, [(-2000, 100_000)]), deployed.orders(2, [(2000, 300_000)]))
    stepped.step(at=deployed.deployment.gate(DAY.start))
    stepped.report(DAY.start, [-1500, 1800, 300])
    seller, buyer = (stepped.api.get(f"/v1/homes/{home}/statements/2026-04").json() for home in (1, 2))
    assert amounts(seller) == {
        "bought": ("0.000", "0.00"),
        "sold": ("-2.000", "-0.40"),
        "import": ("0.375", "0.11"),
        "export": ("0.000", "0.00"),
        "pooled_in": ("0.125", "0.03"),
    }
    assert (seller["total"], Decimal(seller["exact"]), seller["closed"]) == ("-0.26", Decimal("-0.2625"), False)
    assert (amounts(buyer)["pooled_out"], buyer["total"], buyer["grid_only_cost"]) == (
        ("-0.200", "-0.04"),
        "0.36",
        "0.54",
    )
    retailer = stepped.api.get("/v1/months/2026-04/retailer").json()
    assert (amounts(retailer)["import"], retailer["total"]) == (("0.600", "0.18"), "0.18")


def test_a_late_reading_shows_in_its_slot_of_the_allocation_and_as_if_on_time_in_its_month(stepped):
    stepped.report(DAY.start, [-500, 500, None], at=stepped.deployed.deployment.deadline(DAY.start))

    def third():
        row = table(stepped.api.get("/v1/months/2026-04/allocation/csv"))[2]
        return row["start"], row["grid_import_kwh"], row["quality"]

    assert third() == ("2026-04-15T00:00+01:00", "0.000", "missing")
    stepped.report(DAY.start, [None, None, 1000])
    assert third() == ("2026-04-15T00:00+01:00", "0.667", "measured")
    rows = amounts(stepped.api.get("/v1/homes/3/statements/2026-04").json())
    assert (rows["import"], rows["pooled_in"], rows.get("correction")) == (("0.667", "0.20"), ("0.333", "0.07"), None)


def test_statements_add_up_and_reconcile_with_the_chain(live, site):
    operator, items = client(site, OPERATOR), set()
    for home in HOMES:
        april, may = found = [operator.get(f"/v1/homes/{home}/statements/{month}").json() for month in MONTHS]
        account = live.contracts.account(home)
        assert (april["closed"], may["closed"]) == (True, False)
        assert (may["first_line"], april["lines"] + may["lines"]) == (april["lines"], account.lines)
        assert may["digest"] == tohex(account.digest)
        for bill in found:
            assert sum(Decimal(row["amount"]) for row in bill["rows"]) == Decimal(bill["total"])
            assert sum(Decimal(row["exact"]) for row in bill["rows"]) == Decimal(bill["exact"])
            items |= {row["item"] for row in bill["rows"]}
        posted = operator.get(f"/v1/homes/{home}/lines?limit=1000").json()["items"]
        paid = sum(Decimal(str(line[part])) for line in posted for part in ("payment", "adjustment"))
        assert Decimal(april["exact"]) + Decimal(may["exact"]) == paid == Decimal(may["exact_to_date"])
        assert abs(Decimal(april["total"]) + Decimal(may["total"]) - paid) <= Decimal("0.005")
        metered = sum(Decimal(str(line["metered_kwh"])) for line in posted if line["kind"] != "carbon")
        assert sum(Decimal(row["kwh"] or 0) for bill in found for row in bill["rows"]) == metered
    assert items >= {item.value for item in Item} - {"correction", "reshared"}

    retailer = operator.get("/v1/months/2026-05/retailer").json()
    assert Decimal(retailer["exact_to_date"]) == bills.exactly(live.contracts.settlement.read("retailerBalance")) - 4000
    assert "passing" not in amounts(retailer)


def test_a_closed_month_never_changes_and_its_correction_appears_in_the_next(make_stepped):
    stepped = make_stepped((100,) * len(HOMES), first_day=date(2026, 4, 30), slot_minutes=60, **SHORT_WAIT)
    deployed, operator, site = stepped.deployed, stepped.api, stepped.site
    slots = range(deployed.deployment.first_slot, deployed.deployment.first_slot + 25)
    stepped.step(at=deployed.deployment.gate(slots.start) - 3600)
    sent = [(home, Readings([deployed.reading(home, slot, 100) for slot in slots])) for home in HOMES]
    stepped.step(*sent, at=deployed.deployment.calendar.end(slots[-1]))
    paths = ["/v1/homes/2/statements/2026-04", "/v1/months/2026-04/homes/csv", "/v1/months/2026-04/retailer/csv"]
    before = [operator.get(path).content for path in paths]
    reviews.amend(stepped.db, deployed.contracts, deployed.operator, 2, {slots[0]: 2100}, "the grid operator's figure")
    stepped.pass_the_wait()

    assert amounts(operator.get("/v1/homes/2/statements/2026-05").json())["correction"] == ("2.000", "0.60")
    assert [operator.get(path).content for path in paths] == before
    with site.store.open() as db:
        with db:
            db.execute("DELETE FROM closed")
        months.close_ahead(site, lambda: False)
        assert db.execute("SELECT month, home FROM closed").fetchall() == [("2026-04", home) for home in HOMES]
    assert [operator.get(path).content for path in paths] == before


def test_the_allocation_balances_in_every_slot(site):
    rows, net = table(client(site, OPERATOR).get("/v1/months/2026-04/allocation/csv")), Counter()
    assert len({(row["start"], row["home"]) for row in rows}) == len(rows) == 4 * 48
    for row in rows:
        kwh = {name.removesuffix("_kwh"): Decimal(value) for name, value in row.items() if name.endswith("_kwh")}
        assert kwh["import"] - kwh["export"] == kwh["bought"] - kwh["sold"] + kwh["grid_import"] - kwh["grid_export"]
        net[row["start"]] += kwh["bought"] - kwh["sold"]
    assert set(net.values()) == {0}
    assert any(Decimal(row["bought_kwh"]) for row in rows)


def test_a_name_stays_text_in_every_csv(site):
    operator, name = client(site, OPERATOR), '=SUM(A1), "Rosé" <b>'
    assert operator.put("/v1/homes/1/name", json={"name": name}).json()["name"] == name
    for path in ("homes/1/statements/2026-04", "months/2026-04/homes", "months/2026-04/allocation"):
        assert {row["name"] for row in table(operator.get(f"/v1/{path}/csv")) if row["home"] == "1"} == {f"'{name}"}
    assert operator.put("/v1/homes/1/name", json={"name": "two\nlines"}).status_code == 400


def test_the_csv_has_the_statements_figures_as_plain_numbers(site):
    household = client(site, 1)
    bill = household.get("/v1/homes/1/statements/2026-04").json()
    *rows, total = table(household.get("/v1/homes/1/statements/2026-04/csv"))
    assert {row["item"]: (row["kwh"] or None, row["amount"]) for row in rows} == amounts(bill)
    assert [row["exact"] for row in rows] == [row["exact"] for row in bill["rows"]]
    assert (total["item"], total["amount"], total["state"]) == ("total", bill["total"], "closed")


@given(st.lists(st.lists(st.integers(-(10**11), 10**11), min_size=1, max_size=8), max_size=24))
def test_rounding_never_drifts_over_the_months(monthly):
    running, billed = 0, 0
    for money in monthly:
        rows = [bills.Row("", "", "", None, bills.cents(each), bills.exactly(each)) for each in money]
        bill = bills._bill(months.Month(2026, 1), True, rows, running, running + sum(money))
        running, billed = running + sum(money), billed + bill.total
        assert sum(row.amount for row in bill.rows) == bill.total
        assert abs(billed - bills.exactly(running)) <= Decimal("0.005")


def test_a_months_slots_follow_the_local_clock():
    march, december = months.Month(2026, 3), months.Month(2026, 12)
    assert len(march.slots(CALENDAR)) == 31 * 48 - 2
    assert december.slots(CALENDAR).stop == months.Month(2027, 1).slots(CALENDAR).start
