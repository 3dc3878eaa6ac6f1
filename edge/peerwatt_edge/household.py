"""Everything inside the home that a gateway talks to: meters, devices and the home's own broker."""

import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field

from peerwatt_edge.devices.drivers import Driver, open_drivers
from peerwatt_edge.home_assistant import Names
from peerwatt_edge.meters.sources import open_meter
from peerwatt_edge.meters.topics import TopicCache
from peerwatt_edge.meters.values import Meter
from peerwatt_edge.modbus import ModbusBuses
from peerwatt_edge.settings import GatewaySettings
from peerwatt_market.home import Setpoints
from peerwatt_runtime.clock import Clock
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.mqtt import MqttSession


@dataclass(frozen=True)
class HomeBroker:
    session: MqttSession
    board: TopicCache
    names: Names | None  # If Home Assistant is to be told.

    def listen(self) -> list[tuple[str, bytes, bool]]:
        """Posts what has arrived on the board, and returns each topic, payload and whether it was retained."""
        arrived = [(packet.topic, bytes(packet.payload), bool(packet.retain)) for packet in self.session.packets()]
        for topic, payload, retained in arrived:
            self.board.post(topic, payload, retained=retained)
        if self.session.problem and not self.session.connecting:
            self.board.clear()  # Any value may change unseen, and a later one on another topic would vouch for it.
        return arrived


@dataclass(frozen=True)
class HomeHardware:
    meter: Meter
    drivers: Mapping[str, Driver] = field(default_factory=dict)
    solar_meter: Meter | None = None
    broker: HomeBroker | None = None


@contextmanager
def connected(
    settings: GatewaySettings, community: str | None, uptime: Clock, wake: threading.Event
) -> Iterator[HomeHardware]:
    """With no `community`, it only listens to the home's broker and does not show in Home Assistant."""
    with ExitStack() as stack:
        buses, board, broker = stack.enter_context(closing(ModbusBuses(uptime))), TopicCache(uptime), None
        names = community and settings.home_assistant and Names(settings.home_assistant, community, settings.home)
        topics = settings.topics() + ([names.birth, names.topic("override")] if names else [])
        if settings.home_broker and topics:
            will = (names.topic("availability"), "offline") if names else None
            session = MqttSession(settings.home_broker, "", topics, wake, will=will)
            stack.enter_context(session.running())
            broker = HomeBroker(session, board, names or None)
        yield HomeHardware(
            open_meter(settings.meter, buses, board),
            open_drivers(settings, buses, board, uptime),
            open_meter(settings.solar_meter, buses, board, solar=True) if settings.solar_meter else None,
            broker,
        )


def release(settings: GatewaySettings) -> None:
    """Returns every device to normal. It needs no meter, broker or database, as those may be why the gateway died."""
    failures = []
    with closing(ModbusBuses()) as buses:
        for name, driver in open_drivers(settings, buses, TopicCache(time.monotonic), time.monotonic).items():
            try:
                driver.command(Setpoints(), 0)
            except PeerwattError as error:
                failures.append(f"{name}: {error}")
    if failures:
        raise PeerwattError("; ".join(failures))
