import math

import numpy as np
import pytest
from msgspec.structs import replace

from peerwatt_files.grid.feeder import read_feeder
from peerwatt_market.addons import stake
from peerwatt_market.book import Position
from peerwatt_market.feeder import Cable, ConnectionPoint, Feeder, Transformer
from peerwatt_optimizer.grid.network import PowerNetwork, Survey
from peerwatt_optimizer.grid.powerflow import PowerFlow
from tests.support.community import CALENDAR, DAY
from tests.support.servers import ROOT

ONE_LINE = Feeder(
    root="a", power_factor=1, lines=(Cable(start="a", end="b", r_ohm=0.5, max_a=40),), homes=(ConnectionPoint(1, "b"),)
)


def surveyed(feeder, metered_wh, zones=None):
    survey, metered_wh = Survey(), np.array(metered_wh, float)
    PowerNetwork(CALENDAR, zones or {1: 1}, feeder).flows(range(len(metered_wh)), metered_wh, survey)
    return survey


def test_one_line_drops_and_loses_what_ohms_law_says():
    volts = (400 + math.sqrt(400**2 - 4 * 0.5 * 10_000)) / 2
    survey = surveyed(ONE_LINE, [[5000]])
    assert survey.lowest_pu == pytest.approx(volts / 400)
    assert survey.lost_wh[1] == pytest.approx(0.5 * (10_000 / volts) ** 2 / 2)
    assert survey.highest_loading == pytest.approx(10_000 / volts / math.sqrt(3) / 40)
    assert survey.violations == []


def test_every_violation_is_named_and_a_load_that_cannot_be_carried_does_not_hide_the_others():
    survey = surveyed(ONE_LINE, [[100], [16_000], [50_000], [-20_000]])
    line = "line from 'a' to 'b'"
    assert [each[:3] for each in survey.violations] == [
        (1, "low voltage", "bus 'b'"),
        (1, "overload", line),
        (2, "no solution", "the feeder"),
        (3, "high voltage", "bus 'b'"),
        (3, "overload", line),
    ]


def test_the_contracts_formula_gives_back_each_zones_losses_from_the_fitted_coefficients():
    lines = Cable(start="a", end="b", r_ohm=0.1), Cable(start="a", end="c", r_ohm=0.4)
    feeder = replace(ONE_LINE, lines=lines, homes=(ConnectionPoint(1, "b"), ConnectionPoint(2, "c")))
    metered_wh = np.random.default_rng(1).integers(-4000, 4000, (48, 2))
    survey = surveyed(feeder, metered_wh, {1: 1, 2: 2})
    assert survey.loss_coefficients == pytest.approx([r * 2000**2 / 400**2 / 2 for r in (0.1, 0.4)], rel=0.02)
    for zone, coefficient in enumerate(survey.loss_coefficients):
        positions = [Position(int(wh), 0) for wh in metered_wh[:, zone]]
        assert stake.loss_wh(positions, round(coefficient * 10**6)) == pytest.approx(survey.lost_wh[zone + 1], abs=1)


def test_a_zone_gets_the_tightest_of_its_transformer_its_setting_and_the_operators_windows():
    feeder = Feeder(
        root="mv",
        volts=11_000,
        power_factor=1,
        transformers=(Transformer(start="mv", end="lv", kva=30),),
        homes=(ConnectionPoint(1, "lv"), ConnectionPoint(2, "lv"), ConnectionPoint(3, "lv"), ConnectionPoint(4, "mv")),
    )
    network, slots = PowerNetwork(CALENDAR, {1: 1, 2: 1, 3: 2, 4: 3}, feeder), DAY[:4]
    window = 1, CALENDAR.start(slots[1]) + 600, CALENDAR.end(slots[2]), 6, math.inf
    assert np.array(network.limit(1, slots, (), [window])).tolist() == [[10_000, 3000, 3000, 10_000], [10_000] * 4]
    assert network.limit(2, slots, (99, 8), [window]).import_wh.tolist() == [4000] * 4
    assert network.limit(3, slots, (99, 8), [window]) is None


@pytest.mark.filterwarnings("ignore")
def test_the_european_feeder_has_the_voltages_and_losses_that_pandapower_finds():
    import pandapower
    from pandapower import networks

    net, homes = networks.ieee_european_lv_asymmetric(), range(1, 56)
    feeder = replace(read_feeder(ROOT / "examples/feeders/european-lv.toml", homes), source_pu=1.05, power_factor=1)
    net.asymmetric_load[["q_a_mvar", "q_b_mvar", "q_c_mvar"]] = 0.0
    pandapower.runpp_3ph(net, numba=False)
    power_w = net.asymmetric_load[["p_a_mw", "p_b_mw", "p_c_mw"]].to_numpy().sum(axis=1) * 1e6
    solved = PowerFlow(feeder, homes).solve(power_w[None])
    theirs = net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].set_index(net.bus.name.astype(str))
    theirs = theirs.loc[[bus.name for bus in feeder.buses()]].to_numpy()
    assert theirs.min() < 1.01
    assert solved.lowest_pu[0] == pytest.approx(theirs.min(axis=1), abs=5e-4)
    assert solved.highest_pu[0] == pytest.approx(theirs.max(axis=1), abs=5e-4)
    supplied_w = net.res_ext_grid_3ph[["p_a_mw", "p_b_mw", "p_c_mw"]].to_numpy().sum() * 1e6
    assert (solved.sent_w - solved.received_w).sum() == pytest.approx(supplied_w - power_w.sum(), rel=0.02)
