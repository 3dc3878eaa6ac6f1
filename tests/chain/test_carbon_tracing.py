from decimal import Decimal

import numpy as np
import pytest

from peerwatt_chain.deploying.settings import GeneratorSettings
from peerwatt_market.feeder import Cable, ConnectionPoint, Feeder
from peerwatt_market.statement import Kind
from peerwatt_market.terms import CarbonTerms
from peerwatt_optimizer.grid.network import PowerNetwork
from peerwatt_optimizer.grid.tracing import Batteries, HomeFlows, trace
from tests.support.community import CALENDAR, DAY


def test_the_chain_counts_what_three_buses_worked_by_hand_send_to_others(on_anvil):
    """The example of docs/carbon.md, on lines too short to lose anything: grid - a - b - c.

    Home 3 at c makes 3 kWh at 800 g/kWh and uses 1. Its other 2 kWh, with 1600 g, flow to b.
    Home 2 at b makes 1 kWh at 200 g/kWh and uses 4. It takes those 2 kWh, and 1 kWh from a.
    Home 1 at a makes 1.5 kWh at 100 g/kWh and uses 1. At a, its 0.5 kWh (50 g) meet 0.5 kWh from the grid (150 g).
    """
    metered_wh, generated_wh, g_per_kwh = [-500, 3000, -2000], np.array([1500, 1000, 3000]), [100, 200, 800]
    lines = tuple(Cable(start=start, end=end, r_ohm=1e-5) for start, end in ("ab", "bc"))
    feeder = Feeder(root="a", lines=lines, homes=tuple(map(ConnectionPoint, (1, 2, 3), "abc")))
    homes = [{"generator": GeneratorSettings(intensity, 1)} for intensity in g_per_kwh]
    deployed = on_anvil([100] * 3, homes=homes, carbon=CarbonTerms(reduction_percent=Decimal(0)), deadline_minutes=1)
    deployed.publish()
    settled_wh = np.array([line.metered_wh for line in deployed.settle(DAY.start, [], metered_wh)], float)

    (flow,) = PowerNetwork(CALENDAR, {1: 1, 2: 1, 3: 1}, feeder).flows(DAY[:1], settled_wh[None])
    given = HomeFlows(settled_wh, generated_wh, generated_wh * g_per_kwh / 1000, np.zeros(3))
    found = trace(flow, given, Batteries(np.zeros(3), np.zeros(3)), 300)
    assert found.own_used_g == pytest.approx([100, 200, 800])
    assert found.own_sent_g == pytest.approx([50, 0, 1600])
    assert found.from_others_g == pytest.approx([0, 1600 + 50 + 150, 0], abs=0.01)

    emitted_mg = [deployed.contracts.carbon.read("holdingOf", home, DAY.start)[1] for home in (1, 2, 3)]
    assert emitted_mg == pytest.approx(found.own_sent_g * 1000)
    deployed.set_time(deployed.deployment.deadline(DAY[-1]))
    deployed.contracts.settlement.send_all(deployed.anyone, [("settle", 1, slot, [], []) for slot in DAY[1:]])
    deployed.contracts.carbon.send(deployed.anyone, "closePeriod")
    retired_g = [line.metered_wh for own in deployed.statements().values() for line in own if line.kind is Kind.CARBON]
    assert retired_g == pytest.approx(found.own_sent_g)
