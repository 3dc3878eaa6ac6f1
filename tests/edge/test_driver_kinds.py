"""A kind of driver that the gateway has never heard of, added as one file."""

import subprocess
import sys
from contextlib import ExitStack

import pytest

from peerwatt_edge.devices import registry
from peerwatt_edge.devices.controller import ControllerSettings
from peerwatt_market.home import Plan
from peerwatt_market.protocol.messages import Proposal, Signed
from peerwatt_market.protocol.signed import DayOrders
from tests.support import gateways, servers
from tests.support.community import CALENDAR, DAY, SET_UP
from tests.support.meters import simulated
from tests.support.node import embedded

WALLBOX = """
from pathlib import Path

from peerwatt_edge.devices.interface import DriverSettings
from peerwatt_edge.devices.registry import register
from peerwatt_market.home import DeviceState


@register
class WallboxSettings(DriverSettings, frozen=True):
    table = "wallbox"
    label = "car"
    setpoints = ("shiftable_w",)

    file: Path

    def open(self, context):
        return Wallbox(self.file)


class Wallbox:
    def __init__(self, file):
        self.file = file

    def read(self):
        return None, DeviceState(due_wh=1234)

    def command(self, setpoints, seconds):
        self.file.write_text(str(setpoints.shiftable_w) if seconds else "normal")
"""

# The command, with the folder in its first argument counted as part of `devices/`.
WITH_FOLDER = """
import sys

from peerwatt_edge import devices

devices.__path__.append(sys.argv.pop(1))
from peerwatt_cli.main import main

sys.exit(main())
"""


def test_a_new_kind_gets_its_table_reports_its_state_follows_the_plan_and_is_released(tmp_path):
    folder, told = tmp_path / "kinds", tmp_path / "told"
    folder.mkdir()
    (folder / "wallbox.py").write_text(WALLBOX)
    car = {"energy_wh": 10_000, "power_w": 7000, "start": "18:00", "deadline": "07:00"}
    with ExitStack() as stack:
        deployed, port = stack.enter_context(embedded(tmp_path)), stack.enter_context(servers.mosquitto(tmp_path))
        home = stack.enter_context(simulated(tmp_path, start=SET_UP))
        aggregator = stack.enter_context(gateways.listening(port, deployed.deployment))
        tables = {"equipment": {"shiftable": car}, "wallbox": {"file": "told"}}
        file = gateways.settings_file(tmp_path, deployed, port, home.url, **tables)
        command = [sys.executable, "-c", WITH_FOLDER, folder, "gateway", "run", file]
        child = stack.enter_context(servers.process(command, stdout=subprocess.DEVNULL))

        def heard(kind):
            aggregator.listen()
            return any(isinstance(message, kind) for message in aggregator.others)

        servers.until(lambda: heard(object))
        aggregator.link.send(1, Proposal(DayOrders(1, DAY.start, ((0, 0),) * 48), Plan(shiftable_w=(3500,) * 48)))
        servers.until(lambda: heard(Signed))
        home.clock.set(CALENDAR.start(DAY.start))
        assert servers.until(lambda: aggregator.listen().get(DAY.start - 1)).state.due_wh == 1234
        servers.until(lambda: told.read_text() == "3500")
        child.terminate()
        child.wait()
    assert told.read_text() == "normal"


def test_two_kinds_cannot_share_a_table():
    class Twin(ControllerSettings, frozen=True):
        pass

    with pytest.raises(ValueError, match=r"Twin and ControllerSettings both claim the table \[devices\]"):
        registry.register(Twin)
