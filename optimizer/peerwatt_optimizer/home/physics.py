"""What a home's devices do together, step by step, for the planner and the simulator alike."""

import math
from operator import attrgetter

from peerwatt_market.home import DeviceState, Equipment, Setpoints
from peerwatt_optimizer.devices.interface import Conditions, PhysicalState, Step
from peerwatt_optimizer.devices.registry import devices_in


class HomePhysics:
    """One home's devices behind its grid connection. It keeps no state: each method is given one."""

    def __init__(self, equipment: Equipment) -> None:
        self._devices = sorted(devices_in(equipment), key=attrgetter("dispatch_order"))
        grid = equipment.grid
        self._most_w = math.inf if grid.import_limit_w is None else grid.import_limit_w
        self._least_w = -math.inf if grid.export_limit_w is None else -grid.export_limit_w

    def known_state(self, reported: DeviceState) -> PhysicalState:
        """The state to plan from, given a gateway's report. What is not known is taken at its least favourable."""
        state = PhysicalState()
        for device in self._devices:
            state = device.known_state(state, reported)
        return state

    def new_state(self) -> PhysicalState:
        """The state in which a simulated home starts out."""
        state = PhysicalState()
        for device in self._devices:
            state = device.new_state(state)
        return state

    def dispatch(self, state: PhysicalState, given: Conditions, wanted: Setpoints, hours: float) -> Step:
        """What the home's own controls make of the setpoints, for a step of `hours`.

        Under an import limit, the devices get their power in `dispatch_order`. Past an export limit, they cut back
        in the opposite order.
        """
        load_w, solar_w = given.load_w, given.solar_w
        step = Step(state, given, wanted, hours, self._least_w, self._most_w, load_w - solar_w, load_w, solar_w, {})
        if self._most_w != math.inf:
            for device in self._devices:
                step.backup_w += device.backup_w(step)
        for device in self._devices:
            device.dispatch(step)
        if step.meter_w < self._least_w:
            excess_w = self._least_w - step.meter_w
            for device in reversed(self._devices):
                cut_w = device.cut_export(step, excess_w)
                excess_w -= cut_w
                step.meter_w += cut_w
        return step

    def advance(self, step: Step, hours: float) -> PhysicalState:
        """The state `hours` into a step."""
        state = step.state
        for device in self._devices:
            state = device.advance(state, step, hours)
        return state
