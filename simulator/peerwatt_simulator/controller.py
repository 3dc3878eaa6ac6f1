"""The registers of a simulated home's device controller."""

from peerwatt_edge.devices.controller import COMMAND, TELEMETRY
from peerwatt_market.home import Setpoints
from peerwatt_simulator.home import Home


def telemetry(home: Home) -> bytes:
    values = home.stored_wh, home.devices_wh, home.indoor_c * 100, home.outdoor_c * 100
    return TELEMETRY.pack(*map(round, values))


def command(home: Home, data: bytes) -> None:
    battery_w, heat_pump_w, seconds = COMMAND.unpack(data)
    home.command(Setpoints(battery_w, heat_pump_w), seconds)
