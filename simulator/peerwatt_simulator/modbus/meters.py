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
    """A true dial as a faulty meter shows it."""

    def __init__(self, truth: Callable[[], MeterDisplay], faults: Callable[[], set[Fault]]) -> None:
        self._truth, self._faults = truth, faults
        self._at_onset: dict[Fault, MeterDisplay] = {}

    def __call__(self) -> MeterDisplay:
        dial, faults = self._truth(), self._faults()
        self._at_onset = {fault: self._at_onset.get(fault, dial) for fault in faults}
        shift_wh = {Fault.STEP_BACK: -100, Fault.DIP: -800, Fault.LEAP: 1_021_000}
        import_wh, export_wh = dial.import_wh + sum(shift_wh.get(fault, 0) for fault in faults), dial.export_wh
        for fault, start_wh in ((Fault.RESET, 0), (Fault.EXCHANGE, _NEW_METER_WH)):
            if onset := self._at_onset.get(fault):
                import_wh, export_wh = import_wh - onset.import_wh + start_wh, export_wh - onset.export_wh
        if Fault.ZERO in faults:
            import_wh = export_wh = 0
        if Fault.BACKWARDS in faults:
            import_wh, export_wh, dial = export_wh, import_wh, replace(dial, power_w=-dial.power_w)
        serial = dial.serial + 1000 * (Fault.EXCHANGE in faults)
        return MeterDisplay(max(0, import_wh), max(0, export_wh), dial.power_w, serial, faults=frozenset(faults))


def words(data: bytes) -> list[int]:
    return list(struct.unpack(f">{len(data) // 2}H", data))


def placed(function: int, address: int, data: bytes) -> Registers:
    return {(function, at): word for at, word in enumerate(words(data), address)}


def fetch(registers: Registers, function: int, address: int, count: int) -> list[int]:
    """Gaps between the registers that are there read as zero, as on most meters."""
    keys = [(function, at) for at in range(address, address + count)]
    if not any(key in registers for key in keys):
        raise Refusal
    return [registers.get(key, 0) for key in keys]


class ProfileUnit:
    def __init__(self, profile: Profile, dial: Callable[[], MeterDisplay]) -> None:
        self._profile, self._dial = profile, dial

    def read(self, function: int, address: int, count: int) -> list[int]:
        profile, dial = self._profile, self._dial()
        registers: Registers = {}
        for label in filter(None, (profile.model, profile.mode)):
            registers |= _label(label, label.one_of[0])
        if profile.serial:
            registers |= _label(profile.serial, str(dial.serial))
        for ratio in profile.ratios.values():
            registers |= _number(ratio, 1)
        for name, quantity in profile.quantities().items():
            value = getattr(dial, name)
            if name.endswith("_wh") and profile.resolution_wh > 1:
                value -= value % profile.resolution_wh
            if (name, Fault.NO_EXPORT in dial.faults) != ("export_wh", True):
                registers |= _number(quantity, None if Fault.UNAVAILABLE in dial.faults else value)
        return fetch(registers, function, address, count)

    def write(self, function: int, address: int, values: list[int]) -> None:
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
