from contextlib import ExitStack
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import msgspec
import pytest

from peerwatt_edge.devices.controller import ControllerSettings
from peerwatt_edge.gateway import GatewayService
from peerwatt_edge.household import HomeHardware
from peerwatt_edge.meters.sources import GridMeterSettings
from peerwatt_edge.meters.values import MeterValues
from peerwatt_edge.schema import SCHEMA
from peerwatt_edge.settings import ChainSettings, GatewaySettings
from peerwatt_edge.trading import statement
from peerwatt_market.home import Battery, DeviceState, Equipment, Limits
from peerwatt_market.protocol.messages import SignedReading
from peerwatt_runtime import database
from peerwatt_runtime.clock import rehearsed
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.mqtt import Broker
from tests.support.community import SET_UP
from tests.support.links import ListLink
from tests.support.node import embedded


class ScriptedHome:
    """Home 1's gateway on a sealed chain. The test plays its meter, its devices and its aggregator."""

    def __init__(self, deployed, path):
        self.deployed, self.path, self.link, self.files = deployed, path, ListLink(), ExitStack()
        self.now, self.import_wh, self.commands = SET_UP, 10_000, []
        self.export_wh, self.failure, self.released = 0, None, 0
        self.restart()

    def restart(self, key=None, host=None, **changed):
        self.files.close()
        self.db = self.files.enter_context(database.writing(self.path, SCHEMA, "home 1"))
        settings = GatewaySettings(
            home=1,
            key=Path(),
            database=self.path,
            deployment=Path(),
            meter=GridMeterSettings(url="tcp://127.0.0.1", profile="eastron-sdm630"),
            devices=ControllerSettings(url="tcp://127.0.0.1"),
            broker=Broker(port=1),
            chain=ChainSettings(self.deployed.community.rpc_url),
            limits=Limits(Decimal("0.30"), Decimal("0.05"), Decimal(3), Decimal(5)),
            equipment=Equipment(battery=Battery(5000, 2000)),
        )
        key = key or self.deployed.gateways[1]
        settings = msgspec.structs.replace(settings, **changed)
        home = HomeHardware(SimpleNamespace(read=self.meter), {"devices": self})
        host = host or rehearsed(lambda: self.now)
        self.gateway = GatewayService(settings, self.deployed.deployment, key, self.db, self.link, home, host)

    def meter(self):
        if self.failure:
            raise PeerwattError(self.failure)
        return MeterValues(self.import_wh, self.export_wh)

    def read(self):
        return 0, DeviceState(0, 20, 10)

    def command(self, setpoints, seconds):
        if seconds:
            self.commands.append((setpoints, seconds))
        else:
            self.released += 1

    def step(self, *messages, at=None, used_wh=0):
        self.now, self.import_wh = at or self.now, self.import_wh + used_wh
        self.link.inbox += [(1, message) for message in messages]
        self.gateway.step()

    def signed(self):
        rows = self.db.execute("SELECT signed FROM readings ORDER BY slot")
        return [msgspec.json.decode(signed, type=SignedReading) for (signed,) in rows]

    def stored(self):
        """The slot, energy and quality of each reading on disk."""
        return [(each.reading.slot, each.reading.energy_wh, each.reading.quality) for each in self.signed()]

    def states(self):
        return [entry.state for entry in statement.entries(self.db)]


@pytest.fixture
def scripted(tmp_path, request):
    with embedded(tmp_path, **getattr(request, "param", {})) as deployed:
        scripted = ScriptedHome(deployed, tmp_path / "gateway.db")
        with scripted.files:
            yield scripted
