"""Two relay contacts, on a Modbus module or on the Pi's own pins."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Protocol

from msgspec import Meta

from peerwatt_edge.meters.registers import Address
from peerwatt_edge.modbus import ModbusBus, ModbusUnitSettings
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.settings import Section

if TYPE_CHECKING:
    from periphery import GPIO

Contacts = tuple[bool, bool]  # Whether each is closed.


class Watchdog(Section, frozen=True):
    """The holding register that makes a relay module open its contacts when requests stop, and what to write to it."""

    address: Address
    value: Annotated[int, Meta(ge=1, le=65535)]


class Coils(ModbusUnitSettings, frozen=True, kw_only=True):
    """Two relays on a Modbus module."""

    addresses: tuple[Address, Address] = (0, 1)
    watchdog: Watchdog | None = None


class Gpio(Section, frozen=True):
    """Two relays on the lines of a GPIO chip."""

    lines: tuple[Address, Address]
    chip: str = "/dev/gpiochip0"
    active_low: bool = False


class Relays(Protocol):
    """A pair of contacts, however they are wired."""

    def read(self) -> Contacts:
        """Whether each contact is closed."""

    def write(self, contact: int, closed: bool) -> None:
        """Closes or opens contact 0 or 1."""


def switch(relays: Relays, wanted: Contacts) -> None:
    """Sets both contacts, and reads them back.

    It opens before it closes, so that the heat pump never sees both closed on the way.
    """
    found = relays.read()
    if found == wanted:
        return
    for contact in sorted((0, 1), key=lambda contact: wanted[contact]):
        if found[contact] != wanted[contact]:
            relays.write(contact, wanted[contact])
    if relays.read() != wanted:
        raise PeerwattError("the SG-Ready relays do not stay as they are set; check their addresses")


class CoilRelays:
    """Contacts that are the coils of a Modbus module."""

    def __init__(self, bus: ModbusBus, settings: Coils) -> None:
        self._bus, self._settings = bus, settings

    def read(self) -> Contacts:
        """Whether each coil is on."""
        first, second = (self._bus.read_coil(self._settings.unit, address) for address in self._settings.addresses)
        return first, second

    def write(self, contact: int, closed: bool) -> None:
        """Sets one coil. Before it closes one, it arms the module's watchdog."""
        unit, watchdog = self._settings.unit, self._settings.watchdog
        if closed and watchdog:
            self._bus.write(unit, watchdog.address, watchdog.value.to_bytes(2))
        self._bus.write_coil(unit, self._settings.addresses[contact], closed)


class GpioRelays:
    """Contacts on GPIO lines, which are claimed, open, when first used."""

    def __init__(self, settings: Gpio) -> None:
        self._settings = settings
        self._pins: list[GPIO] = []

    def read(self) -> Contacts:
        """Whether each contact is closed, whichever level closes it."""
        with self._opened() as (first, second):
            return first.read(), second.read()

    def write(self, contact: int, closed: bool) -> None:
        """Drives one line to the level that closes or opens its contact."""
        with self._opened() as pins:
            pins[contact].write(closed)

    @contextmanager
    def _opened(self) -> Iterator[list["GPIO"]]:
        from periphery import GPIO

        chip, lines, inverted = self._settings.chip, self._settings.lines, self._settings.active_low
        try:
            at_rest = "high" if inverted else "low"  # The level on the wire, unlike what is read and written.
            self._pins = self._pins or [
                GPIO(chip, line, at_rest, inverted=inverted, label="peerwatt") for line in lines
            ]
            yield self._pins
        except OSError as error:
            raise PeerwattError(
                f"cannot drive lines {lines[0]} and {lines[1]} of {chip}: {error.strerror}; is this user in the "
                "group gpio?"
            ) from None
