import pytest
from msgspec.structs import replace

from peerwatt_broker.settings import WeatherSettings
from peerwatt_files.prices.tariffs import FeedSettings
from peerwatt_market.home import Battery, DeviceState, Equipment
from peerwatt_market.protocol.messages import Proposal, Readings, Replan, Status
from peerwatt_optimizer.zone.retailer import Bounds
from tests.broker.conftest import LIMITS
from tests.optimizer.homes import PUMP
from tests.support.community import CALENDAR, DAY

HEATED = Equipment(heat_pump=PUMP)
SIX = DAY.start + 12


def configure(stepped, **changes):
    stepped.settings = replace(stepped.settings, **changes)
    stepped.restart()


def propose(stepped, *equipment):
    statuses = [(home, Status(each, LIMITS, 0, 0, 0)) for home, each in enumerate(equipment, 1)]
    stepped.step(*statuses, at=stepped.deployed.deployment.gate(DAY.start) - 55 * 60)
    return stepped.link.take(Proposal)


def reading(stepped, home, state=None):
    return home, Readings([replace(stepped.deployed.reading(home, SIX - 1, 100), devices_wh=0, state=state)])


def hourly(path, heading, value, slots):
    path.write_text("\n".join([f"time,{heading}", *(f"{CALENDAR.local(s).isoformat()},{value}" for s in slots[::2])]))
    return path


def test_a_zone_is_planned_together_unless_that_is_turned_off(stepped):
    homes = Equipment(solar_wp=8000), Equipment(battery=Battery(8000, 3000)), Equipment()
    assert max(watts or 0 for watts in propose(stepped, *homes)[1].plan.battery_w) > 500
    with stepped.db:
        stepped.db.execute("DELETE FROM proposals")
    configure(stepped, coordinate=False)
    assert not any(propose(stepped, *homes)[1].plan.battery_w)


def test_a_house_found_cold_gets_one_new_plan_and_its_shortfall_is_on_record(stepped):
    proposals = propose(stepped, HEATED, HEATED, Equipment())
    stepped.step(stepped.sign(proposals[0].orders))
    stepped.step(
        reading(stepped, 1, DeviceState(indoor_c=12, outdoor_c=0)), reading(stepped, 2), at=CALENDAR.start(SIX)
    )
    assert stepped.link.take(Replan) == []
    stepped.step(reading(stepped, 3))
    stepped.restart()
    (new,) = stepped.link.take(Replan)  # Home 2 never agreed to the day.
    assert (new.first_slot, len(new.plan.heat_pump_w), new.plan.heat_pump_w[0]) == (SIX + 1, 35, 3000)
    assert "too cold" in stepped.db.execute("SELECT warning FROM plans WHERE home = 1").fetchone()[0]


def test_a_silent_gateway_delays_new_plans_by_minutes_only(stepped):
    stepped.step(stepped.sign(propose(stepped, HEATED, Equipment(), Equipment())[0].orders))
    stepped.step(at=CALENDAR.start(SIX) + 180)
    assert len(stepped.link.take(Replan)) == 1


def test_a_weather_file_sets_the_heating_and_its_loss_is_a_problem_that_stops_nothing(stepped, tmp_path):
    file = hourly(tmp_path / "weather.csv", "temperature", -9, range(DAY.start - 480, DAY.stop + 4))
    configure(stepped, weather=WeatherSettings(file=file))
    file.unlink()
    (proposal,) = propose(stepped, HEATED)
    assert proposal.plan.heat_pump_w[24] == pytest.approx(200 * 28 / 3.5, abs=1)
    assert "does not exist" in stepped.aggregator.problems.current()["weather"]


def published(stepped):
    next_day = CALENDAR.day_of(DAY.stop)
    query = "SELECT retail, export FROM tariffs WHERE slot >= ? AND slot < ?"
    return stepped.db.execute(query, (next_day.start, next_day.stop)).fetchall()


def test_a_retailer_that_plays_the_game_publishes_prices_within_its_bounds(stepped):
    configure(stepped, tariff=replace(stepped.settings.tariff, game=Bounds(0.15, 0.35, 0.25)))
    propose(stepped, HEATED, Equipment(), Equipment())
    stepped.step(at=CALENDAR.start(DAY.start))
    retail, export = zip(*published(stepped), strict=True)
    assert 150_000 <= min(retail) < max(retail) <= 350_000
    assert sum(retail) <= 48 * 250_000
    assert set(export) == {100_000}


def test_prices_from_a_feed_are_published_once_they_come(stepped, tmp_path):
    configure(stepped, tariff=replace(stepped.settings.tariff, retail=FeedSettings(file=tmp_path / "prices.csv")))
    stepped.step(at=CALENDAR.start(DAY.start))
    assert (published(stepped), "prices" in stepped.aggregator.problems.current()) == ([], True)
    hourly(tmp_path / "prices.csv", "price EUR/kWh", 0.21, CALENDAR.day_of(DAY.stop))
    stepped.step(at=stepped.now + 1800)
    assert (published(stepped), "prices" in stepped.aggregator.problems.current()) == ([(210_000, 100_000)] * 48, False)
