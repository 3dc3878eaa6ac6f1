"""What a kind of driver implements: a table of the settings file, and the driver that the table opens."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

from peerwatt_edge.meters.topics import Topic, TopicCache
from peerwatt_edge.modbus import ModbusBuses
from peerwatt_market.home import DeviceState, Equipment, Setpoints
from peerwatt_runtime.clock import Clock
from peerwatt_runtime.settings import Section


class Driver(Protocol):
    """Speaks to one or more of a home's devices. Either method raises PeerwattError if that fails."""

    def read(self) -> tuple[int | None, DeviceState]:
        """A counter of the device's net energy in Wh, if it has one, and its state."""

    def command(self, setpoints: Setpoints, seconds: int) -> None:
        """Makes the device follow its setpoints for `seconds`; with no seconds, returns it to normal.

        It is called at every poll while there is a plan.
        """


@dataclass(frozen=True)
class DriverContext:
    """What a driver is given to work with."""

    equipment: Equipment
    buses: ModbusBuses
    cache: TopicCache  # Of the home's own broker.
    uptime: Clock


class DriverSettings(Section, frozen=True):
    """A driver's table in the settings file. A kind of driver is a subclass, whose fields are the table's keys."""

    table: ClassVar[str]
    """The table's name in the file."""

    label: ClassVar[str]
    """The name under which the driver's problems are reported."""

    setpoints: ClassVar[tuple[str, ...]]
    """The fields of `Setpoints` that the driver obeys."""

    needs_equipment: ClassVar[bool] = True
    """Whether the table is a mistake in a home that has nothing for it to drive."""

    def subscriptions(self) -> list[Topic]:
        """What the driver reads on the home's own broker."""
        return []

    def open(self, context: DriverContext) -> Driver:
        """Makes the driver. It must not speak to the device yet, so that a gateway starts while a device is off."""
        raise NotImplementedError
