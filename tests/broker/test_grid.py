from decimal import Decimal

import msgspec
import pytest
import tomli_w
from msgspec.structs import replace

from peerwatt_broker.records.carbon import carbon_parts
from peerwatt_broker.records.settlement import settled_slots
from peerwatt_chain.deploying.settings import GeneratorSettings
from peerwatt_files.grid.settings import GridSettings, IntensityFile
from peerwatt_market.home import Battery, DeviceState, Equipment, Generator, Shiftable
from peerwatt_market.protocol.messages import Readings, Replan
from peerwatt_market.terms import CarbonTerms
from peerwatt_runtime.settings import without_none
from tests.broker.test_planning import SIX, configure, hourly, propose
from tests.support.commands import peerwatt_json
from tests.support.community import CALENDAR, DAY

CAR = Equipment(shiftable=Shiftable(12_000, 6000, "07:00", "20:00"))
FEEDER = """version = 1
root = "a"
power_factor = 1
lines = [{ from = "a", to = "b", r_ohm = 0.4, max_a = 5 }]
homes = [{ home = 1, bus = "b" }, { home = 2, bus = "b" }, { home = 3, bus = "a" }]
"""
LIMITS = "zone,start,end,import_kw\n"


def report(stepped, slot, *homes):
    """Each home's energy, and its telemetry."""
    sent = [replace(stepped.deployed.reading(home, slot, wh), **more) for home, (wh, more) in enumerate(homes, 1)]
    stepped.step(*((each.reading.home, Readings([each])) for each in sent), at=CALENDAR.end(slot))


def problem(stepped, part):
    return stepped.aggregator.problems.current().get(part)


def test_settled_slots_are_traced_once_with_batteries_that_remember_across_a_restart(stepped):
    configure(stepped, grid=GridSettings(intensity=400))
    propose(stepped, Equipment(solar_wp=4000, battery=Battery(5000, 3000)), Equipment(), Equipment())
    report(stepped, DAY[0], (0, {"state": DeviceState(stored_wh=0)}), (500, {}), (0, {}))
    report(stepped, DAY[1], (1000, {"state": DeviceState(stored_wh=1000), "solar_wh": 1000}), (0, {}), (0, {}))
    stepped.restart()
    report(stepped, DAY[2], (-1000, {"state": DeviceState(stored_wh=0)}), (1500, {}), (500, {}))
    assert carbon_parts(stepped.db, 1, DAY) == pytest.approx((0, 200, 200))
    assert carbon_parts(stepped.db, 2, DAY) == pytest.approx((0, 0, 200 + 0.75 * (200 + 400)))
    assert carbon_parts(stepped.db, 2, DAY[3:]) is None


def test_tracing_waits_for_a_sound_feeder_and_the_slots_intensity_while_settlement_goes_on(stepped, tmp_path):
    (feeder := tmp_path / "feeder.toml").write_text(FEEDER.replace("home = 3", "home = 7"))
    intensity = hourly(tmp_path / "carbon.csv", "gCO2/kWh", 100, range(DAY.start - 48, DAY.start))
    configure(stepped, grid=GridSettings(intensity=IntensityFile(path=intensity), feeder=feeder))
    stepped.report(DAY[0], [1000, 1000, 100])
    assert "bus 'a' has home 7, but the community has no such home" in problem(stepped, "feeder")
    feeder.write_text(FEEDER)
    stepped.step()
    assert (problem(stepped, "feeder"), settled_slots(stepped.db), carbon_parts(stepped.db, 1, DAY)) == (
        None,
        DAY[:1],
        None,
    )
    hourly(intensity, "gCO2/kWh", 250, DAY)
    stepped.step()
    assert carbon_parts(stepped.db, 1, DAY).from_others_g == pytest.approx(250)

    table = msgspec.to_builtins(replace(stepped.settings, tariff=None), enc_hook=str)
    (tmp_path / "aggregator.toml").write_text(tomli_w.dumps(without_none(table) | {"version": 1}))
    found = peerwatt_json("feeder", tmp_path / "aggregator.toml")
    assert found["lost_kwh"] == pytest.approx(0.4 * (4000 / 396) ** 2 / 2000, rel=1e-3)
    assert found["loss_coefficients"] == pytest.approx([found["lost_kwh"] * 1000 / 2.01], rel=1e-4)
    assert [(each["kind"], each["place"]) for each in found["violations"]] == [("overload", "line from 'a' to 'b'")]
    assert stepped.db.execute("SELECT lost_g FROM traced").fetchone()[0] == pytest.approx(found["lost_kwh"] * 250)


def test_a_transformer_binds_the_proposals_and_an_operators_limit_brings_new_plans_at_once(stepped, tmp_path):
    (limits := tmp_path / "limits.csv").write_text(LIMITS)
    configure(stepped, grid=GridSettings(transformer_kw=(8,), limits=limits), replan_minutes=0)
    proposals = propose(stepped, CAR, CAR, Equipment())
    assert sum(each.orders.orders[14][0] for each in proposals) == pytest.approx(4000, abs=2)
    stepped.step(*(stepped.sign(each.orders) for each in proposals))
    stepped.step(at=CALENDAR.start(SIX) + 200)
    assert stepped.link.take(Replan) == []

    limits.write_text(LIMITS + "1,2026-04-15 07:00,2026-04-15 12:00,2\n")
    stepped.step()
    cars_w = [sum(both) for both in zip(*(new.plan.shiftable_w for new in stepped.link.take(Replan)), strict=True)]
    assert max(cars_w[:11]) <= 2000 < max(cars_w) <= 8000
    assert sum(cars_w) == pytest.approx(48_000, abs=20)

    limits.write_text(LIMITS + "1,noon,later,2\n")
    stepped.step()
    assert "row 2" in problem(stepped, "grid limits")
    assert stepped.link.take(Replan) == []
    limits.write_text(LIMITS + "1,2026-04-15 07:00,2026-04-15 22:00,0.5\n")
    stepped.step()
    assert "kW past it on 15 April" in problem(stepped, "limit of zone 1")


def test_a_seller_is_planned_within_its_allowance_and_later_within_what_is_left(make_stepped):
    terms = CarbonTerms(reduction_percent=Decimal(50), buyout_price=Decimal(1), allowance_price=Decimal(0))
    stepped = make_stepped([100, 100], homes=[{"generator": GeneratorSettings(500, 8)}, {}], carbon=terms)
    configure(stepped, replan_minutes=30, grid=GridSettings(intensity=0), coordinate=False)
    proposal = propose(stepped, Equipment(generator=Generator(2000, 0.01, 500)), Equipment())[0]
    assert sum(min(wh, 0) for wh, _ in proposal.orders.orders) == pytest.approx(-4000, abs=24)
    stepped.step(stepped.sign(proposal.orders))
    stepped.report(DAY[0], [-5000, 5000])
    stepped.report(DAY[1], [0, 0])
    assert carbon_parts(stepped.db, 1, DAY).own_sent_g == pytest.approx(2500)
    assert max(stepped.link.take(Replan)[-1].plan.generator_w) < 1000  # Enough for its own home.
