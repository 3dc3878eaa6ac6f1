"""The registers of a simulated home's device controller."""

from peerwatt_edge.devices.controller import COMMAND, NONE, TELEMETRY
from peerwatt_market.home import Setpoints
from peerwatt_simulator.homes.home import SimulatedHome


def telemetry(home: SimulatedHome) -> bytes:
    stored_wh, indoor_c, heat_wh, due_wh, pump_minutes = home.state
    values = home.devices_wh, stored_wh, indoor_c * 100, home.outdoor_c * 100, heat_wh, due_wh, pump_minutes
    return TELEMETRY.pack(*[NONE if value is None else round(value) for value in values])


def command(home: SimulatedHome, data: bytes) -> None:
    *powers_w, seconds = COMMAND.unpack(data)
    home.command(Setpoints(*(None if w == NONE else w for w in powers_w)), seconds)
