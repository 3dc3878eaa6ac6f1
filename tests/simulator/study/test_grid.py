import csv

import pytest
from msgspec.structs import replace

from peerwatt_runtime import settings
from peerwatt_runtime.errors import PeerwattError
from peerwatt_simulator.study import cases
from peerwatt_simulator.study.scenario import Scenario
from tests.simulator.study.test_study import FLAT, HEAD, METERS, export, studied, study
from tests.support.commands import peerwatt_json
from tests.support.servers import ROOT

CARS = """[[homes]]
count = 2
equipment.shiftable = { energy_wh = 6000, power_w = 6000, start = "01:00", deadline = "09:00" }
"""
FEEDER = """version = 1
root = "a"
lines = [{ from = "a", to = "<b>", r_ohm = 1.5, max_a = 15 }]
homes = [{ home = 1, bus = "<b>" }, { home = 2, bus = "<b>" }]
"""


@pytest.fixture
def street(tmp_path):
    for name in "ab":
        export(tmp_path / f"meters/{name}.csv", lambda _: 0.25)
    (tmp_path / "feeder.toml").write_text(FEEDER)
    return tmp_path


def assert_carbon_is_conserved(found):
    for case in found.grid.values():
        kg = case.carbon
        attributed = kg.own_used_kg + kg.from_others_kg + kg.lost_kg + kg.exported_kg + kg.stored_kg
        assert attributed == pytest.approx(kg.generated_kg + kg.imported_kg, rel=1e-4)


def test_every_violation_is_reported_without_the_market_and_the_zones_limits_remove_them_with_it(street):
    (street / "limits.csv").write_text("zone,start,end,import_kw\n1,2026-03-29 01:00,2026-03-29 03:00,1\n")
    grid = '[grid]\nfeeder = "feeder.toml"\nintensity = 100\ntransformer_kw = [5]\nlimits = "limits.csv"\n'
    (street / "street.toml").write_text(HEAD + FLAT + METERS + grid + CARS)
    found = peerwatt_json("study", "street.toml", cwd=street)["grid"]
    with (street / "street-study/violations.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    alone = [
        (row["time"], row["kind"], row["place"], row["limit"]) for row in rows if row["case"] == cases.NO_TRADING.name
    ]
    assert len(alone) == found[cases.NO_TRADING.name]["violations"] == 2 * 2 * 3
    assert alone[-3:] == [
        ("2026-03-29 01:30+00:00", "low voltage", "bus '<b>'", "0.9"),
        ("2026-03-29 01:30+00:00", "overload", "line from 'a' to '<b>'", "1.0"),
        ("2026-03-29 01:30+00:00", "import limit", "zone 1", "1.0"),
    ]
    market = found["uniform, pooled"]
    assert market["violations"] == 0
    assert market["carbon"]["from_others_kg"] == pytest.approx(7.2)
    assert market["carbon"]["lost_kg"] == pytest.approx(market["feeder"]["lost_kwh"] / 10, abs=1e-6)


@pytest.mark.parametrize(("buyout", "sent_kwh", "paid"), [(1, 4, 0), (0.1, 24, 0.1 * 10)])
def test_a_generator_serves_its_neighbour_past_its_allowance_only_if_the_buyout_is_worth_it(
    street, buyout, sent_kwh, paid
):
    carbon = f"reduction_percent = 50, buyout_price = {buyout}, allowance_price = 0, incentive = 0"
    homes = """[[homes]]
    equipment.generator = { power_w = 2000, cost_per_kwh = 0.15, carbon_g_per_kwh = 500 }
    generator = { intensity_g_per_kwh = 500, baseline_kwh = 4 }
    [[homes]]
    """
    market = f'markets = [{{ name = "ours", carbon = {{ {carbon} }} }}]\n'
    found = study(street, HEAD + market + FLAT + METERS + "[grid]\nintensity = 0\n" + homes)
    assert found.grid["ours"].parts_kg[1] == pytest.approx([12, sent_kwh / 2, 0], abs=0.1)
    assert found.grid["ours"].parts_kg[2] == pytest.approx([0, 0, sent_kwh / 2], abs=0.1)
    assert found.cases[4].allowance_cost == pytest.approx(paid, abs=0.1)


def test_the_incentive_stops_when_the_pot_is_empty_and_a_home_with_no_market_buys_out_alone(street):
    export(street / "meters/a.csv", lambda _: -0.25)
    homes = "".join(
        f"[[homes]]\ngenerator = {{ intensity_g_per_kwh = 1000, baseline_kwh = {kwh} }}\n" for kwh in (10, 12)
    )
    market = "carbon_pot = 1.5\nmarkets = [{ carbon = { reduction_percent = 0, buyout_price = 0.06 } }]\n"
    alone, market = study(street, HEAD + market + FLAT + METERS + homes).cases[3:5]
    assert (alone.allowance_cost, market.allowance_cost) == pytest.approx((2 * 2 * 0.06, -1.5))


def test_a_feeder_that_does_not_fit_the_homes_is_refused_before_the_study_runs(street):
    (street / "feeder.toml").write_text(FEEDER.replace("home = 2", "home = 3"))
    with pytest.raises(PeerwattError, match="bus '<b>' has home 3, but the community has no such home"):
        study(street, HEAD + FLAT + METERS + '[grid]\nfeeder = "feeder.toml"\n')


def example(name):
    return studied(replace(settings.load(ROOT / f"examples/{name}.toml", Scenario), days=1, history_days=2))


@pytest.mark.shared_data
def test_five_microgrids_on_the_37_bus_feeder_import_less_when_they_trade():
    found = example("ieee37")
    assert_carbon_is_conserved(found)
    costs = {case.case: case.cost for case in found.cases}
    assert costs["peer-to-peer"] < costs["aggregator-based"] < costs[cases.NO_TRADING.name]
    assert found.grid["peer-to-peer"].import_kwh < found.grid[cases.NO_TRADING.name].import_kwh


def test_the_european_feeder_has_fewer_violations_with_the_market():
    found = example("european-lv")
    assert_carbon_is_conserved(found)
    assert len(found.grid[found.headline].violations) < len(found.grid[cases.NO_TRADING.name].violations)
