"""Serves simulated homes over Modbus, and if asked, an MQTT broker beside them."""

import asyncio
import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated

from amqtt.broker import Broker
from msgspec import Meta, field

from peerwatt_edge import modbus
from peerwatt_market.home import Equipment
from peerwatt_market.slots import Calendar
from peerwatt_runtime import ports
from peerwatt_runtime.clock import open_clock
from peerwatt_runtime.settings import Endpoint, Section
from peerwatt_simulator.homes import generated, measured
from peerwatt_simulator.homes.home import Surroundings
from peerwatt_simulator.modbus import registers, transports
from peerwatt_simulator.modbus.faults import Faults


class SimulatedHomeSettings(Section, frozen=True):
    """One `[[homes]]` table: a home's equipment and meters, and where they answer."""

    listen: Endpoint | str  # A port for Modbus TCP, or a Modbus URL of any kind.
    equipment: Equipment = field(default_factory=Equipment)
    measured: Path | None = None  # Left out: generated.
    profile: str = "eastron-sdm630"
    solar_profile: str | None = None
    start_kwh: Annotated[int, Meta(ge=0, le=10**6)] = 0
    faults: Path | None = None

    def __post_init__(self) -> None:
        if isinstance(self.listen, str):
            modbus.parse(self.listen)  # Refuses a bad URL while the settings are read.

    @property
    def address(self) -> modbus.ModbusAddress:
        """Where the home's meters answer."""
        if isinstance(self.listen, str):
            return modbus.parse(self.listen)
        return modbus.ModbusAddress("tcp", self.listen.host, self.listen.port)


class SimulatorSettings(Section, frozen=True):
    """The settings file of `peerwatt simulate`."""

    timezone: str
    homes: Annotated[list[SimulatedHomeSettings], Meta(min_length=1)]
    seed: int = 1
    broker: Endpoint | None = None
    clock_file: Path | None = None

    def __post_init__(self) -> None:
        Calendar(60, self.timezone)  # Refuses an unknown time zone.


def surroundings(seed: int, number: int, measured_file: Path | None) -> Surroundings:
    """The load, sun and temperature of home `number`: from its file, and generated where that has none."""
    weather = generated.GeneratedWeather(seed)
    if measured_file is None:
        return Surroundings(partial(generated.load_w, seed, number), weather.solar_w_per_wp, weather.outdoor_c)
    home = measured.read(measured_file)
    return Surroundings(home.load_w, home.solar_w_per_wp or weather.solar_w_per_wp, home.outdoor_c or weather.outdoor_c)


@contextmanager
def running(settings: SimulatorSettings) -> Iterator[None]:
    """Serves the homes, and the broker if there is one, on a thread until the block ends."""
    loop, servers = asyncio.new_event_loop(), AsyncExitStack()
    thread = threading.Thread(target=loop.run_forever, name="simulator", daemon=True)
    thread.start()
    try:
        asyncio.run_coroutine_threadsafe(_start(settings, servers), loop).result()
        yield
    finally:
        asyncio.run_coroutine_threadsafe(_stop(servers), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


async def _start(settings: SimulatorSettings, servers: AsyncExitStack) -> None:
    clock = open_clock(settings.clock_file)
    for number, entry in enumerate(settings.homes, 1):
        faults = Faults(entry.faults)
        around = surroundings(settings.seed, number, entry.measured)
        meters = registers.InstalledMeters(entry.profile, entry.solar_profile, entry.start_kwh * 1000, faults)
        units = registers.units(entry.equipment, around, settings.timezone, meters, f"home {number}", clock)
        name = f"the meter of home {number}"
        server = transports.serving(entry.address, units, faults if entry.faults else None, name)
        await servers.enter_async_context(server)
    if settings.broker:
        ports.listen(settings.broker, "the MQTT broker").close()  # amqtt would not name the cause.
        broker = _broker(settings.broker)
        await broker.start()
        servers.push_async_callback(broker.shutdown)


def _broker(endpoint: Endpoint) -> Broker:
    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    anonymous = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    with warnings.catch_warnings(action="ignore"):
        return Broker({"listeners": {"default": {"type": "tcp", "bind": str(endpoint)}}, "plugins": anonymous})


async def _stop(servers: AsyncExitStack) -> None:
    await servers.aclose()
    unfinished = asyncio.all_tasks() - {asyncio.current_task()}
    for task in unfinished:
        task.cancel()
    await asyncio.gather(*unfinished, return_exceptions=True)
