"""Simulated meters: any profile, with the faults that real ones have."""

import struct
from collections.abc import Callable
from dataclasses import dataclass, replace

from pymodbus.constants import ExcCodes

from peerwatt_edge.meters.profile import Profile
from peerwatt_edge.meters.registers import FORMATS, Label, Register, swap_words
from peerwatt_simulator.modbus.faults import Fault
from peerwatt_simulator.modbus.transports import Refusal

Registers = dict[tuple[int, int], int]  # By function code and address.

_NEW_METER_WH = 750_000
_IMPORT_SHIFT_WH = {Fault.STEP_BACK: -100, Fault.DIP: -800, Fault.LEAP: 1_021_000}


@dataclass(frozen=True)
class MeterDisplay:
    """What a meter has to tell."""

    import_wh: float
    export_wh: float
    power_w: float
    serial: int = 20_260_001
    voltage_v: float = 230
    frequency_hz: float = 50
    faults: frozenset[Fault] = frozenset()


class FaultyDisplay:
    """A true display as a faulty meter shows it."""

    def __init__(self, truth: Callable[[], MeterDisplay], faults: Callable[[], set[Fault]]) -> None:
        self._truth, self._faults = truth, faults
        self._at_onset: dict[Fault, MeterDisplay] = {}

    def __call__(self) -> MeterDisplay:
        """What the meter shows now, with the faults that are on."""
        display, faults = self._truth(), self._faults()
        self._at_onset = {fault: self._at_onset.get(fault, display) for fault in faults}
        import_wh = display.import_wh + sum(_IMPORT_SHIFT_WH.get(fault, 0) for fault in faults)
        export_wh = display.export_wh
        for fault, start_wh in ((Fault.RESET, 0), (Fault.EXCHANGE, _NEW_METER_WH)):
            if onset := self._at_onset.get(fault):
                import_wh, export_wh = import_wh - onset.import_wh + start_wh, export_wh - onset.export_wh
        if Fault.ZERO in faults:
            import_wh = export_wh = 0
        if Fault.BACKWARDS in faults:
            import_wh, export_wh = export_wh, import_wh
            display = replace(display, power_w=-display.power_w)
        serial = display.serial + 1000 if Fault.EXCHANGE in faults else display.serial
        return MeterDisplay(max(0, import_wh), max(0, export_wh), display.power_w, serial, faults=frozenset(faults))


def words(data: bytes) -> list[int]:
    """Bytes as 16-bit registers, high byte first."""
    return list(struct.unpack(f">{len(data) // 2}H", data))


def placed(function: int, address: int, data: bytes) -> Registers:
    """Bytes laid out as registers from an address on."""
    return {(function, at): word for at, word in enumerate(words(data), address)}


def fetch(registers: Registers, function: int, address: int, count: int) -> list[int]:
    """The answer to a read. It raises Refusal if none of the registers is there.

    Gaps between the registers that are there read as zero, as on most meters.
    """
    keys = [(function, at) for at in range(address, address + count)]
    if not any(key in registers for key in keys):
        raise Refusal
    return [registers.get(key, 0) for key in keys]


class ProfileUnit:
    """A meter whose registers lie where a profile says."""

    def __init__(self, profile: Profile, display: Callable[[], MeterDisplay]) -> None:
        self._profile, self._dial = profile, display

    def read(self, function: int, address: int, count: int) -> list[int]:
        """The registers asked for, from what the meter shows now."""
        profile, display = self._profile, self._dial()
        registers: Registers = {}
        for label in filter(None, (profile.model, profile.mode)):
            registers |= _label(label, label.one_of[0])
        if profile.serial:
            registers |= _label(profile.serial, str(display.serial))
        for ratio in profile.ratios.values():
            registers |= _number(ratio, 1)
        for name, quantity in profile.quantities().items():
            value = getattr(display, name)
            if name.endswith("_wh") and profile.resolution_wh > 1:
                value -= value % profile.resolution_wh
            if name == "export_wh" and Fault.NO_EXPORT in display.faults:
                continue
            registers |= _number(quantity, None if Fault.UNAVAILABLE in display.faults else value)
        return fetch(registers, function, address, count)

    def write(self, function: int, address: int, values: list[int]) -> None:
        """Refuses: a meter takes no writes."""
        raise Refusal(ExcCodes.ILLEGAL_FUNCTION)


def _number(register: Register, value: float | None) -> Registers:
    layout = FORMATS[register.type]
    if register.type.startswith("float"):
        data = layout.pack(float("nan") if value is None else value / register.scale)
    elif value is None:
        data = (b"\xff" if register.type.startswith("u") else b"\x7f").ljust(layout.size, b"\xff")
    else:
        data = (round(value / register.scale) % 256**layout.size).to_bytes(layout.size)
    return placed(register.function, register.address, swap_words(data) if register.low_word_first else data)


def _label(label: Label, text: str) -> Registers:
    size = label.count * 2
    if label.type.startswith("uint"):
        return placed(label.function, label.address, (int(text) % 256**size).to_bytes(size))
    data = text.encode()[:size].ljust(size, b"\0")
    return placed(label.function, label.address, swap_words(data)[::-1] if label.type == "ascii-swapped" else data)
