import csv
import re
from datetime import date, datetime, timedelta

import pytest
from msgspec.structs import replace

from peerwatt_runtime import settings
from peerwatt_runtime.errors import PeerwattError
from peerwatt_simulator.study import cases, inputs, results, run
from peerwatt_simulator.study.scenario import Scenario
from tests.support.commands import one_message, peerwatt_json
from tests.support.servers import ROOT
from tests.support.shared import DATA

HEAD = 'version = 1\nname = "Street <b>"\nfirst_day = 2026-03-28\ndays = 2\nhistory_days = 2\ntimezone = "UTC"\n'
FLAT = '[tariff]\nperiods = [{ start = "00:00", retail = 0.30, export = 0.10 }]\n'
METERS = '[meters]\npath = "meters"\ntimezone = "UTC"\n'
ELSEWHERE = "london-year", "ieee37", "european-lv"  # These have tests of their own.
GENERATED = [path for path in sorted((ROOT / "examples").glob("*.toml")) if path.stem not in ELSEWHERE]


def export(path, kwh, first=datetime(2026, 3, 20), days=12):  # noqa: DTZ001
    """`kwh` gives the net import of the half hour that starts at a time."""
    times = [first + timedelta(minutes=30 * slot) for slot in range(48 * days)]
    rows = [f"{time:%Y-%m-%d %H:%M},{max(kwh(time), 0)},{max(-kwh(time), 0)}" for time in times]
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(["start,import kWh,export kWh", *rows]))


@pytest.fixture
def street(tmp_path):
    """One home exports 1 kWh in each half hour from 12:00 to 13:00, while the other takes 0.5 kWh."""
    export(tmp_path / "meters/=roof <i>.csv", lambda time: -1 if time.hour == 12 else 0)
    export(tmp_path / "meters/flat.csv", lambda _: 0.5)
    return tmp_path


def study(folder, text):
    (folder / "street.toml").write_text(text)
    return studied(settings.load(folder / "street.toml", Scenario))


def studied(scenario):
    retailers, notes = inputs.gather(scenario, lambda _: None)
    return results.compute(retailers, cases.run(retailers, lambda _: None), notes)


def test_a_folder_of_meter_exports_gives_the_figures_worked_out_by_hand(street):
    (street / "street.toml").write_text(HEAD + 'markets = [{ mechanism = "pro-rata-keys" }, {}]\n' + FLAT + METERS)
    found = peerwatt_json("study", "street.toml", cwd=street)
    assert found["savings"] == {"solar": 0.4, "flexibility": 0, "trading": 0.4}
    for market in found["cases"][4:6]:
        assert [market[key] for key in ("cost", "traded_kwh", "peak_import_kw", "above_foresight")] == [13.6, 2, 1, 0]
        assert market["self_sufficiency"] == pytest.approx(2 / 48, abs=1e-6)
    assert list(found["cases"][4]["indices"].values()) == [1, None, 1, 1]

    with (street / "street-study/homes.csv").open(encoding="utf-8-sig") as file:
        homes = [(row["name"], row["saved by trading"]) for row in csv.DictReader(file)]
    assert homes == [("'=roof <i>", "0.2"), ("flat", "0.2")]
    page = (street / "street-study/report.html").read_text()
    assert "Street &lt;b&gt;" in page
    assert "=roof &lt;i&gt;" in page
    assert [link[:19] for link in re.findall(r'(?:src|href)="([^"]*)', page)] == ["data:image/svg+xml;"] * 4


def test_a_home_that_sold_what_it_then_lacked_is_named_as_worse_off(street):
    export(street / "meters/=roof <i>.csv", lambda time: -1 if time.hour == 12 and time.day < 28 else 0)
    found = study(street, HEAD + 'markets = [{ adjustment = "retailer" }]\n' + FLAT + METERS)
    assert (found.cases[4].worse_off, found.cases[4].indices.participation_willingness) == ([1], 0.5)


def test_a_market_that_bills_only_shared_energy_still_counts_the_suppliers_bill(street):
    markets = 'markets = [{ adjustment = "delivered" }, { adjustment = "delivered", scope = "shared" }]\n'
    supply, shared = study(street, HEAD + markets + FLAT + METERS).cases[4:6]
    assert (supply.cost, shared.cost) == pytest.approx((13.6, 13.6))


def test_a_mechanism_that_needs_a_subsidy_shows_it_as_a_negative_surplus(street):
    found = study(street, HEAD + 'markets = [{}, { mechanism = "vcg" }]\n' + FLAT + METERS)
    uniform, vcg = found.cases[4:6]
    assert vcg.market_surplus < 0 == uniform.market_surplus
    assert vcg.cost - vcg.market_surplus == pytest.approx(uniform.cost)


def test_the_grid_operators_fees_and_each_months_peak_are_in_the_cost(tmp_path):
    export(tmp_path / "meters/flat.csv", lambda _: 0.5, days=20)
    grid = '{ peak_per_kw = 3, fees = [{ start = "06:00", per_kwh = 0.1 }, { start = "18:00", per_kwh = 0 }] }'
    found = study(tmp_path, HEAD.replace("03-28", "03-31") + FLAT + METERS + f"[[homes]]\nequipment.grid = {grid}")
    assert found.cases[0].cost - found.cases[0].bills == pytest.approx(2 * 3 + 24 * 0.1)


def test_a_short_gap_is_filled_and_a_meter_that_misses_the_study_is_left_out(street):
    export(street / "meters/flat.csv", lambda _: 0.5, days=8)
    export(street / "meters/old.csv", lambda _: 9, datetime(2025, 3, 20))  # noqa: DTZ001
    found = study(street, HEAD + FLAT + METERS)
    assert found.cases[0].cost == pytest.approx(48 * 0.3)
    assert any(note.startswith("old is left out") for note in found.notes)
    assert any(note.startswith("flat: 96 slots without a reading") for note in found.notes)


def test_nothing_that_happens_later_changes_what_a_home_does_now(tmp_path):
    homes = "[[homes]]\ncount = 3\nequipment = { solar_wp = 4000, battery = { capacity_wh = 5000, power_w = 3000 } }"
    (tmp_path / "s.toml").write_text(HEAD + FLAT + homes)
    scenario = settings.load(tmp_path / "s.toml", Scenario)
    (given,), _ = inputs.gather(scenario, lambda _: None)
    case = cases.headline(cases.for_scenario(scenario))
    before = run.simulate(given, case)
    for household in given.households:
        household.load_w[-49:] += 2000  # From noon on the last day.
    after = run.simulate(given, case)
    assert (before.metered_wh[:-24] == after.metered_wh[:-24]).all()
    assert (before.metered_wh[-24:] != after.metered_wh[-24:]).any()


def test_each_step_of_planning_lowers_the_cost_across_a_clock_change():
    scenario = settings.load(ROOT / "examples/mechanisms.toml", Scenario)
    scenario = replace(scenario, first_day=date(2026, 3, 27), days=5, markets=scenario.markets[:1])
    found = studied(scenario)
    costs = [case.cost for case in found.cases]
    assert costs == sorted(set(costs), reverse=True)
    assert found.cases[4].cost < studied(replace(scenario, coordinate=False)).cases[4].cost
    assert found.cases[4].cost < studied(replace(scenario, replan_minutes=0)).cases[4].cost
    assert max(case.cold_kelvin_hours + case.unmet_kwh + case.fallback_plans for case in found.cases) < 0.01


def test_several_processes_give_the_same_results_as_one(monkeypatch):
    scenario = replace(settings.load(ROOT / "examples/hua-case-1.toml", Scenario), days=1, retailers=2)
    alone = studied(scenario)
    monkeypatch.setattr(cases, "_WORTH_PROCESSES", 0)
    assert studied(scenario).homes == alone.homes
    assert alone.retailer_profit[0] > alone.retailer_profit[1]


@pytest.mark.parametrize("path", GENERATED, ids=lambda path: path.stem)
def test_each_example_runs_and_says_what_is_generated(path):
    scenario = settings.load(path, Scenario)
    few = [replace(group, count=min(group.count, 3)) for group in scenario.homes]
    found = studied(replace(scenario, days=1, history_days=1, homes=few, retailers=min(scenario.retailers, 2)))
    assert "generated" in scenario.note
    assert "Load: generated." in found.notes
    assert found.savings.solar > 0


@pytest.mark.shared_data
def test_the_london_example_runs_through_the_days_of_negative_prices():
    scenario = settings.load(ROOT / "examples/london-year.toml", Scenario)
    found = studied(replace(scenario, first_day=date(2020, 5, 22), days=3))
    assert found.mean_day_retail.min() < 0
    assert len(found.homes) == 20
    assert min(found.savings.flexibility, found.savings.trading) > 0
    assert not any(case.fallback_plans for case in found.cases)


@pytest.mark.shared_data
def test_citylearn_homes_bring_their_own_solar(tmp_path):
    found = study(tmp_path, HEAD + FLAT + f'[meters]\npath = "{DATA}/households/citylearn_2022"')
    assert [home.has for home in found.homes] == ["solar"] * 17
    assert not any("generated" in note for note in found.notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + FLAT, "needs [[homes]], or a folder"),
        (HEAD + "[tariff]\n[[homes]]", "a tariff needs `periods`"),
        (HEAD + FLAT + METERS + "[[homes]]\ncount = 3", "only 2 meters cover"),
        (HEAD + "zones = 3\n" + FLAT + METERS, "2 homes cannot fill 3 zones"),
        (HEAD.replace("2026", "2024") + FLAT + METERS, "name the year of the data with `year`"),
        (HEAD + FLAT + '[meters]\npath = "meters"', "the setting `timezone`"),
        (HEAD + FLAT + "[[homes]]\nequipment.solar = 1", "unknown setting `solar`"),
    ],
)
def test_a_scenario_that_cannot_run_says_why(street, text, message):
    with pytest.raises(PeerwattError, match=re.escape(message)):
        study(street, text)


def test_the_command_refuses_a_missing_scenario_in_one_line(tmp_path):
    assert "none.toml does not exist" in one_message("study", "none.toml", cwd=tmp_path)
    assert not list(tmp_path.iterdir())


def test_charging_that_is_put_off_past_the_end_is_not_free(tmp_path):
    night = '[tariff]\nperiods = [{ start = "00:00", retail = 0.1, export = 0 }, '
    day = '{ start = "07:00", retail = 0.3, export = 0 }]\n'
    car = '[[homes]]\nequipment.shiftable = { energy_wh = 8000, power_w = 4000, start = "18:00", deadline = "07:00" }\n'
    found = study(tmp_path, HEAD + night + day + car)
    assert found.savings.flexibility == pytest.approx(2 * 8 * (0.3 - 0.1), abs=0.01)
