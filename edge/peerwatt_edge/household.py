"""Everything inside the home that a gateway talks to: meters, devices and the home's own broker."""

import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field

from peerwatt_edge.devices.interface import Driver, DriverContext
from peerwatt_edge.home_assistant import GatewayTopics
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
    """The connection to the home's own MQTT broker, and what has been heard on it."""

    session: MqttSession
    cache: TopicCache
    assistant_topics: GatewayTopics | None  # If Home Assistant is to be told.

    def listen(self) -> list[tuple[str, bytes, bool]]:
        """Stores what has arrived in the cache, and returns each topic, payload and whether it was retained."""
        arrived = [(packet.topic, bytes(packet.payload), bool(packet.retain)) for packet in self.session.packets()]
        for topic, payload, retained in arrived:
            self.cache.store(topic, payload, retained=retained)
        if self.session.problem and not self.session.connecting:
            self.cache.clear()  # Any value may change unseen, and a later one on another topic would vouch for it.
        return arrived


@dataclass(frozen=True)
class HomeHardware:
    """A home's open meters and drivers. The drivers are by their labels."""

    meter: Meter
    drivers: Mapping[str, Driver] = field(default_factory=dict)
    solar_meter: Meter | None = None
    broker: HomeBroker | None = None


@contextmanager
def connected(
    settings: GatewaySettings, community: str | None, uptime: Clock, wake: threading.Event
) -> Iterator[HomeHardware]:
    """Opens the home's meters, drivers and broker until the block ends.

    With no `community`, it only listens to the home's broker and does not show in Home Assistant.
    """
    with ExitStack() as stack:
        buses = stack.enter_context(closing(ModbusBuses(uptime)))
        cache = TopicCache(uptime)
        subscriptions = settings.subscriptions()
        own_topics = will = broker = None
        if community and settings.home_assistant:
            own_topics = GatewayTopics(settings.home_assistant, community, settings.home)
            subscriptions += [own_topics.birth, own_topics.topic("override")]
            will = own_topics.topic("availability"), "offline"
        if settings.home_broker and subscriptions:
            session = MqttSession(settings.home_broker, "", subscriptions, wake, will=will)
            stack.enter_context(session.running())
            broker = HomeBroker(session, cache, own_topics)
        yield HomeHardware(
            open_meter(settings.meter, buses, cache),
            _open_drivers(settings, buses, cache, uptime),
            open_meter(settings.solar_meter, buses, cache, solar=True) if settings.solar_meter else None,
            broker,
        )


def _open_drivers(settings: GatewaySettings, buses: ModbusBuses, cache: TopicCache, uptime: Clock) -> dict[str, Driver]:
    context = DriverContext(settings.equipment, buses, cache, uptime)
    return {table.label: table.open(context) for table in settings.drivers()}


def release(settings: GatewaySettings) -> None:
    """Returns every device to normal. It needs no meter, broker or database, as those may be why the gateway died."""
    failures = []
    with closing(ModbusBuses()) as buses:
        for name, driver in _open_drivers(settings, buses, TopicCache(time.monotonic), time.monotonic).items():
            try:
                driver.command(Setpoints(), 0)
            except PeerwattError as error:
                failures.append(f"{name}: {error}")
    if failures:
        raise PeerwattError("; ".join(failures))
