"""The registers of a simulated home's device controller."""

from peerwatt_edge.devices.controller import COMMAND, NONE, SETPOINTS, TELEMETRY
from peerwatt_market.home import Setpoints
from peerwatt_simulator.homes.home import SimulatedHome


def telemetry(home: SimulatedHome) -> bytes:
    """The bytes of the controller's input registers."""
    state = home.state
    values = (
        home.devices_wh,
        state.stored_wh,
        state.indoor_c * 100,
        home.outdoor_c * 100,
        state.heat_wh,
        state.due_wh,
        state.pump_minutes,
    )
    return TELEMETRY.pack(*[NONE if value is None else round(value) for value in values])


def command(home: SimulatedHome, data: bytes) -> None:
    """Passes the bytes that were written to the holding registers on to the home."""
    *powers_w, seconds = COMMAND.unpack(data)
    given = {name: w for name, w in zip(SETPOINTS, powers_w, strict=True) if w != NONE}
    home.command(Setpoints(**given), seconds)
