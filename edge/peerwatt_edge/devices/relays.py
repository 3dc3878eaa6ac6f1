"""Two relay contacts, on a Modbus module or on the Pi's own pins."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Protocol

from peerwatt_edge.modbus import ModbusBus
from peerwatt_edge.settings import Coils, Contacts, Gpio
from peerwatt_runtime.errors import PeerwattError

if TYPE_CHECKING:
    from periphery import GPIO


class Relays(Protocol):
    def read(self) -> Contacts: ...

    def write(self, contact: int, closed: bool) -> None: ...


def switch(relays: Relays, wanted: Contacts) -> None:
    """Opens before it closes, so that the heat pump never sees both closed on the way."""
    found = relays.read()
    if found == wanted:
        return
    for contact in sorted((0, 1), key=lambda contact: wanted[contact]):
        if found[contact] != wanted[contact]:
            relays.write(contact, wanted[contact])
    if relays.read() != wanted:
        raise PeerwattError("the SG-Ready relays do not stay as they are set; check their addresses")


class CoilRelays:
    def __init__(self, bus: ModbusBus, settings: Coils) -> None:
        self._bus, self._settings = bus, settings

    def read(self) -> Contacts:
        first, second = (self._bus.read_coil(self._settings.unit, address) for address in self._settings.addresses)
        return first, second

    def write(self, contact: int, closed: bool) -> None:
        unit, watchdog = self._settings.unit, self._settings.watchdog
        if closed and watchdog:
            self._bus.write(unit, watchdog.address, watchdog.value.to_bytes(2))
        self._bus.write_coil(unit, self._settings.addresses[contact], closed)


class GpioRelays:
    def __init__(self, settings: Gpio) -> None:
        self._settings = settings
        self._pins: list[GPIO] = []

    def read(self) -> Contacts:
        with self._opened() as (first, second):
            return first.read(), second.read()

    def write(self, contact: int, closed: bool) -> None:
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
