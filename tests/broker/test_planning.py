import pytest
from msgspec.structs import replace

from peerwatt_broker.settings import WeatherSettings
from peerwatt_files.tariffs import FeedSettings
from peerwatt_market.home import Battery, DeviceState, Equipment
from peerwatt_market.messages import Proposal, Readings, Replan, Status
from peerwatt_optimizer.retailer import Bounds
from tests.broker.conftest import LIMITS
from tests.optimizer.homes import PUMP
from tests.support.community import CALENDAR, DAY

HEATED = Equipment(heat_pump=PUMP)
SIX = DAY.start + 12


def configure(rig, **changes):
    rig.settings = replace(rig.settings, **changes)
    rig.restart()


def propose(rig, *equipment):
    statuses = [(home, Status(each, LIMITS, 0, 0, 0)) for home, each in enumerate(equipment, 1)]
    rig.step(*statuses, at=rig.bench.deployment.gate(DAY.start) - 55 * 60)
    return rig.link.take(Proposal)


def reading(rig, home, state=None):
    return home, Readings([replace(rig.bench.reading(home, SIX - 1, 100), devices_wh=0, state=state)])


def hourly(path, heading, value, slots):
    path.write_text("\n".join([f"time,{heading}", *(f"{CALENDAR.local(s).isoformat()},{value}" for s in slots[::2])]))
    return path


def test_a_zone_is_planned_together_unless_that_is_turned_off(rig):
    homes = Equipment(solar_wp=8000), Equipment(battery=Battery(8000, 3000)), Equipment()
    assert max(watts or 0 for watts in propose(rig, *homes)[1].plan.battery_w) > 500
    with rig.db:
        rig.db.execute("DELETE FROM proposals")
    configure(rig, coordinate=False)
    assert not any(propose(rig, *homes)[1].plan.battery_w)


def test_a_house_found_cold_gets_one_new_plan_and_its_shortfall_is_on_record(rig):
    proposals = propose(rig, HEATED, HEATED, Equipment())
    rig.step(rig.sign(proposals[0].orders))
    rig.step(reading(rig, 1, DeviceState(indoor_c=12, outdoor_c=0)), reading(rig, 2), at=CALENDAR.start(SIX))
    assert rig.link.take(Replan) == []
    rig.step(reading(rig, 3))
    rig.restart()
    (new,) = rig.link.take(Replan)  # Home 2 never agreed to the day.
    assert (new.first_slot, len(new.plan.heat_pump_w), new.plan.heat_pump_w[0]) == (SIX + 1, 35, 3000)
    assert "too cold" in rig.db.execute("SELECT warning FROM plans WHERE home = 1").fetchone()[0]


def test_a_silent_gateway_delays_new_plans_by_minutes_only(rig):
    rig.step(rig.sign(propose(rig, HEATED, Equipment(), Equipment())[0].orders))
    rig.step(at=CALENDAR.start(SIX) + 180)
    assert len(rig.link.take(Replan)) == 1


def test_a_weather_file_sets_the_heating_and_its_loss_is_a_problem_that_stops_nothing(rig, tmp_path):
    file = hourly(tmp_path / "weather.csv", "temperature", -9, range(DAY.start - 480, DAY.stop + 4))
    configure(rig, weather=WeatherSettings(file=file))
    file.unlink()
    (proposal,) = propose(rig, HEATED)
    assert proposal.plan.heat_pump_w[24] == pytest.approx(200 * 28 / 3.5, abs=1)
    assert "does not exist" in rig.aggregator.problems.current()["weather"]


def published(rig):
    next_day = CALENDAR.day_of(DAY.stop)
    query = "SELECT retail, export FROM tariffs WHERE slot >= ? AND slot < ?"
    return rig.db.execute(query, (next_day.start, next_day.stop)).fetchall()


def test_a_retailer_that_plays_the_game_publishes_prices_within_its_bounds(rig):
    configure(rig, tariff=replace(rig.settings.tariff, game=Bounds(0.15, 0.35, 0.25)))
    propose(rig, HEATED, Equipment(), Equipment())
    rig.step(at=CALENDAR.start(DAY.start))
    retail, export = zip(*published(rig), strict=True)
    assert 150_000 <= min(retail) < max(retail) <= 350_000
    assert sum(retail) <= 48 * 250_000
    assert set(export) == {100_000}


def test_prices_from_a_feed_are_published_once_they_come(rig, tmp_path):
    configure(rig, tariff=replace(rig.settings.tariff, retail=FeedSettings(file=tmp_path / "prices.csv")))
    rig.step(at=CALENDAR.start(DAY.start))
    assert (published(rig), "prices" in rig.aggregator.problems.current()) == ([], True)
    hourly(tmp_path / "prices.csv", "price EUR/kWh", 0.21, CALENDAR.day_of(DAY.stop))
    rig.step(at=rig.now + 1800)
    assert (published(rig), "prices" in rig.aggregator.problems.current()) == ([(210_000, 100_000)] * 48, False)
