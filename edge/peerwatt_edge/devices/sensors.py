"""Single values that a driver reads beside its device, such as a room's temperature."""

from peerwatt_edge import modbus
from peerwatt_edge.devices.interface import DriverContext
from peerwatt_edge.meters.registers import Register
from peerwatt_edge.meters.topics import Topic
from peerwatt_edge.modbus import UnitId
from peerwatt_runtime.settings import Section

_SILENT_SECONDS = 3600  # Thermometers on batteries report seldom.


class ModbusSensor(Register, frozen=True, kw_only=True):
    """A sensor's register, and the unit that has it."""

    url: str
    unit: UnitId = 1

    def __post_init__(self) -> None:
        Register.__post_init__(self)
        modbus.parse(self.url)


class Sensor(Section, frozen=True):
    """Where one value comes from: a Modbus register, or a topic on the home's own broker."""

    modbus: ModbusSensor | None = None
    mqtt: Topic | None = None

    def __post_init__(self) -> None:
        if (self.modbus is None) == (self.mqtt is None):
            raise ValueError("a sensor needs either modbus or mqtt")

    def read(self, context: DriverContext) -> float | None:
        """Its value, or None if it says "not available". Raises PeerwattError if it is silent."""
        if self.mqtt:
            context.cache.last_seen([self.mqtt], _SILENT_SECONDS)
            return context.cache.value(self.mqtt)
        assert self.modbus
        return self.modbus.read(context.buses.at(self.modbus.url), self.modbus.unit)
