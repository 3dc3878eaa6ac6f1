from datetime import date

import pytest

from peerwatt_broker.records.schema import SCHEMA
from peerwatt_broker.settings import AggregatorSettings
from peerwatt_edge.settings import GatewaySettings
from peerwatt_market.statement import Line
from peerwatt_market.terms import Mechanism, Rule, Terms
from peerwatt_runtime import database, settings
from peerwatt_simulator.study import inputs, run
from peerwatt_simulator.study.scenario import HomeGroup, Scenario, ScenarioTariff
from peerwatt_simulator.trial import demo, trial
from tests.optimizer.homes import random_input

DAY = date(2026, 4, 15)


@pytest.mark.parametrize("terms", [Terms(), Terms(mechanism=Mechanism.D_CPA, adjustment=Rule.RETAILER)])
def test_a_day_of_a_study_equals_the_full_stack_to_the_unit(terms, monkeypatch, tmp_path):
    usual = trial.equipment_of
    # Two homes have the devices that a trial's lack.
    monkeypatch.setattr(
        trial, "equipment_of", lambda seed, home, wp: random_input(home).equipment if home > 4 else usual(seed, home)
    )
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with demo.running(trial.Trial(homes=6, terms=terms, days=(DAY, DAY)), lambda _: None):
        (folder,) = tmp_path.iterdir()
        gateways = [settings.load(folder / f"gateway-{home}.toml", GatewaySettings) for home in range(1, 7)]
        aggregator = settings.load(folder / "aggregator.toml", AggregatorSettings)
        with database.reading(aggregator.database, SCHEMA) as db:
            query = "SELECT word FROM lines WHERE home = ? ORDER BY number"
            lines = [[Line.unpack(word) for (word,) in db.execute(query, (home,))] for home in range(1, 7)]

    scenario = Scenario(
        name="",
        first_day=DAY,
        days=1,
        history_days=1,
        tariff=ScenarioTariff(periods=aggregator.tariff.periods),
        markets=[terms],
        homes=[HomeGroup(equipment=gateway.equipment, limits=gateway.limits) for gateway in gateways],
    )
    (given,), _ = inputs.gather(scenario, lambda _: None)
    record = run.simulate(given, run.Case("", terms))
    assert record.metered_wh.T.tolist() == [[line.metered_wh for line in home] for home in lines]
    assert record.local_wh.T.tolist() == [[line.local_wh for line in home] for home in lines]
    assert record.bills[0].tolist() == [sum(line.cost for line in home) for home in lines]
    assert any(line.position_wh for home in lines for line in home)
