import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerwatt_market.feeder import Cable, ConnectionPoint, Feeder
from peerwatt_optimizer.grid.network import PowerNetwork
from peerwatt_optimizer.grid.tracing import Batteries, HomeFlows, TreeFlow, trace
from tests.support.community import CALENDAR


def homes(*rows):
    return HomeFlows(*np.array(rows, float).T)


def empty(count):
    return Batteries(np.zeros(count), np.zeros(count))


def traced(network, slot, before=None, grid=300):
    (flow,) = network.flows(range(1), slot.metered_wh[None])
    return trace(flow, slot, before or empty(len(slot.metered_wh)), grid)


def test_a_line_loses_carbon_at_the_intensity_of_the_end_that_feeds_it():
    """The far home sends 1000 Wh at 800 g/kWh, of which 900 arrive. The grid sends 1200 at 300, and 1100 arrive."""
    flow = TreeFlow([0, 0, 1], np.array([1, 2]), np.array([0, 1200, -900.0]), np.array([0, 1100, -1000.0]))
    found = trace(flow, homes((2000, 0, 0, 0), (-1000, 1000, 800, 0)), empty(2), 300)
    assert found.from_others_g == pytest.approx([720 + 330, 0])
    assert (found.imported_g, found.lost_g, found.exported_g) == pytest.approx((360, 80 + 30, 0))


def test_a_zone_takes_from_its_own_homes_first_and_then_a_mix_of_other_zones_and_the_grid():
    network = PowerNetwork(CALENDAR, {1: 1, 2: 1, 3: 2})
    found = traced(network, homes((-2000, 2000, 0, 0), (1000, 0, 0, 0), (4000, 0, 0, 0)))
    assert found.from_others_g == pytest.approx([0, 0, 900])


def test_a_battery_gives_back_the_intensity_of_what_charged_it_and_its_owner_bears_its_losses():
    network = PowerNetwork(CALENDAR, {1: 1, 2: 1})
    night = traced(network, homes((1000, 0, 0, 900), (0, 0, 0, 0)), grid=400)
    noon = traced(network, homes((0, 1000, 0, 1800), (0, 0, 0, 0)), night.batteries)
    evening = traced(network, homes((-800, 0, 0, 900), (800, 0, 0, 0)), noon.batteries, grid=999)
    assert (night.from_others_g[0], noon.batteries.stored_g[0]) == pytest.approx((40, 360))
    assert (evening.own_used_g[0], evening.own_sent_g[0], evening.from_others_g[1]) == pytest.approx((20, 160, 160))
    assert evening.batteries.stored_g[0] == pytest.approx(180)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.sampled_from(["zones", "balanced", "single-phase"]))
def test_all_that_is_emitted_is_used_lost_exported_or_stored(seed, wiring):
    draw, slots = np.random.default_rng(seed), 12
    count, buses = draw.integers(1, 9), draw.integers(2, 9)
    lines = [
        Cable(start=str(draw.integers(bus)), end=str(bus), r_ohm=draw.uniform(0.005, 0.04)) for bus in range(1, buses)
    ]
    phases = "abc" if wiring == "single-phase" else [None]
    placed = [ConnectionPoint(home, str(draw.integers(buses)), phases[home % len(phases)]) for home in range(count)]
    feeder = None if wiring == "zones" else Feeder(root="0", lines=tuple(lines), homes=tuple(placed))
    network = PowerNetwork(CALENDAR, {home: int(draw.integers(1, 4)) for home in range(count)}, feeder)

    def some(most):
        return draw.uniform(0, most, (slots, count)) * (draw.random((slots, count)) < 0.6)

    used_wh, solar_wh, burnt_wh, stored_wh = some(1500), some(1500), some(1000), some(1500)
    metered_wh = used_wh + np.diff(stored_wh, axis=0, prepend=0) - solar_wh - burnt_wh
    emitted_g, grid = burnt_wh * draw.uniform(0.2, 0.9, count), draw.uniform(0, 500, slots)
    batteries, emitted, attributed, lost = empty(count), 0, 0, 0
    for i, flow in enumerate(network.flows(range(slots), metered_wh)):
        found = trace(
            flow, HomeFlows(metered_wh[i], solar_wh[i] + burnt_wh[i], emitted_g[i], stored_wh[i]), batteries, grid[i]
        )
        batteries, lost = found.batteries, lost + found.lost_g
        from_grid_wh = metered_wh[i].sum() + (flow.sent_wh - flow.received_wh).sum()
        emitted += emitted_g[i].sum() + max(from_grid_wh, 0) * grid[i] / 1000
        attributed += found.own_used_g.sum() + found.from_others_g.sum() + found.lost_g + found.exported_g
        assert attributed + batteries.stored_g.sum() == pytest.approx(emitted, abs=1e-3)
        assert min(part.min() for part in (*found[:3], batteries.stored_g)) > -1e-6
        assert (found.own_used_g + found.from_others_g <= 0.9 * used_wh[i] + 1e-3).all()
    assert (lost > 1e-6) == (feeder is not None and any(each.bus != "0" for each in placed))
