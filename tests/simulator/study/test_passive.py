"""The short cuts for homes with nothing to steer must give what the full simulation gives."""

from datetime import date
from decimal import Decimal

import pytest
from msgspec.structs import replace

from peerwatt_market.home import Battery, Equipment
from peerwatt_market.tariff import Period
from peerwatt_market.terms import IncentiveTerms, Mechanism, NetworkTerms, Rule, Scope
from peerwatt_simulator.study import cases, inputs, run
from peerwatt_simulator.study.scenario import HomeGroup, NamedTerms, Scenario, ScenarioTariff

ROOFS = HomeGroup(count=3, equipment=Equipment(solar_wp=4000))
STREET = Scenario(
    name="",
    first_day=date(2026, 3, 28),
    days=2,
    history_days=2,
    zones=2,
    tariff=ScenarioTariff(periods=[Period("00:00", Decimal("0.3"), Decimal("0.1"))]),
    homes=[ROOFS, HomeGroup(count=3)],
    markets=[
        *(NamedTerms(mechanism=mechanism) for mechanism in Mechanism),
        *(NamedTerms(adjustment=rule) for rule in Rule),
        NamedTerms(adjustment=Rule.DELIVERED, scope=Scope.SHARED),
        NamedTerms(incentives=IncentiveTerms()),
        NamedTerms(network=NetworkTerms(zone_fee=Decimal("0.01"))),
    ],
)


def gathered(scenario):
    return inputs.gather(scenario, lambda _: None)[0]


@pytest.mark.parametrize("has_solar", [True, False])
def test_every_case_is_as_if_each_home_were_simulated_and_each_slot_cleared_and_settled(monkeypatch, has_solar):
    (given,) = gathered(STREET if has_solar else replace(STREET, homes=STREET.homes[1:], markets=[NamedTerms()]))
    short = cases.run([given], lambda _: None)
    monkeypatch.setattr(run, "is_passive", lambda _: False)
    monkeypatch.setattr(run, "_has_both_sides", lambda _: True)
    for case, (record,) in short.items():
        full = run.simulate(given, case)
        for field in ("metered_wh", "local_wh", "bills"):
            assert getattr(record, field).tolist() == getattr(full, field).tolist(), (case.name, field)
        assert (record.surplus, record.totals) == (full.surplus, full.totals)
        assert record.local_wh.any() == bool(case.terms and has_solar)


@pytest.mark.parametrize(
    ("equipment", "different"),
    [
        (Equipment(), 2),
        (Equipment(solar_wp=4000), 4),
        (Equipment(solar_wp=4000, battery=Battery(capacity_wh=5000, power_w=3000)), 6),
    ],
)
def test_cases_that_cannot_differ_are_simulated_once(equipment, different):
    scenario = replace(STREET, days=1, markets=[NamedTerms()], homes=[HomeGroup(count=2, equipment=equipment)])
    records = cases.run(gathered(scenario), lambda _: None)
    assert (len(records), len({id(record) for (record,) in records.values()})) == (6, different)
