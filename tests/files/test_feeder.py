import math
import re

import pytest

from peerwatt_files.grid.feeder import read_feeder
from peerwatt_files.grid.limits import Limit, read_limits
from peerwatt_runtime.errors import PeerwattError
from tests.support.servers import ROOT

STREET = """version = 1
root = "mv"
volts = 11000
transformers = [{ from = "mv", to = "lv", kva = 100 }]
lines = [{ from = "lv", to = "elm", r_ohm = 0.1 }, { from = "oak", to = "elm", r_ohm = 0.1 }]
homes = [{ home = 1, bus = "elm" }, { home = 2, bus = "oak", phase = "b" }]
"""
LIMITS = "zone,start,end,import_kw,export_kw\n"


def read(folder, text):
    (folder / "feeder.toml").write_text(text)
    return read_feeder(folder / "feeder.toml", [1, 2])


def test_buses_take_the_voltage_of_their_transformer_and_a_line_may_be_written_either_way(tmp_path):
    buses = [(bus.name, bus.parent, bus.volts) for bus in read(tmp_path, STREET).buses()]
    assert buses == [("mv", 0, 11_000), ("lv", 0, 400), ("elm", 1, 400), ("oak", 2, 400)]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"oak", to = "elm"', '"oak", to = "Elm"', "the line from 'oak' to 'Elm' is disconnected: nothing leads from"),
        ('bus = "oak"', 'bus = "ash"', "home 2 is disconnected: no line leads to its bus 'ash'"),
        ("home = 2", "home = 9", "bus 'oak' has home 9, but the community has no such home"),
        ("home = 2", "home = 1", "home 1 is on both bus 'elm' and bus 'oak'"),
        ('{ home = 1, bus = "elm" }, ', "", "no bus is given for home 1"),
        ("lines = [", 'lines = [{ from = "lv", to = "oak", r_ohm = 1 }, ', "from 'oak' to 'elm' closes a loop"),
        ('root = "mv"', 'root = "hv"', "nothing is connected to 'hv'"),
        ('root = "mv"', 'root = "lv"', "the transformer from 'mv' to 'lv' is the wrong way round"),
        ("r_ohm = 0.1 }]", "r_ohm = 0 }]", "lines[1]: the line from 'oak' to 'elm' has no impedance"),
        ("kva", "kw", "transformers[0]: unknown setting `kw`"),
    ],
)
def test_a_fault_in_a_feeder_file_is_named_with_its_place(tmp_path, old, new, message):
    with pytest.raises(PeerwattError, match=f"feeder.toml: .*{re.escape(message)}"):
        read(tmp_path, STREET.replace(old, new))


def test_an_opendss_model_gives_sequence_impedances_in_its_own_units(tmp_path):
    (tmp_path / "Codes.DSS").write_text(
        "New LineCode.c units=km normamps=200 ! rmatrix=(9)\n~ rmatrix=(0.5 | 0.1 0.5 | 0.1 0.1 0.5) x1=0.2\n"
    )
    model = "Redirect codes.dss\nNew Line.1 Bus1=A.1.2.3 Bus2=B LineCode=c Length=500 Units=m\n"
    (tmp_path / "m.dss").write_text(model + "/* New Line.2\nbus1=a */\nNew Line.3 bus1=a bus2=b enabled=no")
    text = 'version = 1\nopendss = "m.dss"\nroot = "a"\nhomes = [{ home = 1, bus = "a" }, { home = 2, bus = "b" }]'
    (line,) = read(tmp_path, text).lines
    assert (line.r_ohm, line.r0_ohm, line.x_ohm, line.max_a) == pytest.approx((0.2, 0.35, 0.1, 200))
    (tmp_path / "m.dss").write_text(model.replace("=c ", "=d "))
    with pytest.raises(PeerwattError, match=r"m\.dss, line 2: line 1: the line code d is not defined"):
        read(tmp_path, text)


@pytest.mark.shared_data
def test_the_ieee_37_bus_model_has_its_cables():
    feeder = read_feeder(ROOT / "examples/feeders/ieee37.toml", range(1, 36))
    assert len(feeder.buses()) == 37
    assert feeder.lines[0].r_ohm == pytest.approx(0.96 * (0.08832 - 0.02836), rel=1e-3)


def test_limits_are_in_local_time_and_a_file_with_only_headings_lifts_them(tmp_path):
    (path := tmp_path / "limits.csv").write_text(LIMITS + "2,2026-07-01 01:00,2026-07-01T02:00Z,4.2,\n")
    assert read_limits(path, "Europe/London", [1, 2]) == [Limit(2, 1782864000, 1782871200, 4.2, math.inf)]
    path.write_text(LIMITS)
    assert read_limits(path, "Europe/London", [1, 2]) == []


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("3,2026-07-01 01:00,2026-07-01 02:00,1,", "no zone 3"),
        ("1,2026-07-01 02:00,2026-07-01 02:00,1,", "not after the start"),
        ("1,2026-07-01 01:00,2026-07-01 02:00,,", "give import_kw, export_kw or both"),
        ("1,2026-07-01 01:00,2026-07-01 02:00,,-5", "-5 is negative"),
    ],
)
def test_a_fault_in_a_limit_is_named_with_its_row(tmp_path, row, message):
    (path := tmp_path / "limits.csv").write_text(LIMITS + row)
    with pytest.raises(PeerwattError, match=f"row 2.*{message}"):
        read_limits(path, "UTC", [1, 2])
