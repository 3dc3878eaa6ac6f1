"""SunSpec devices: finding their models, and reading meters and inverters."""

from collections.abc import Sequence
from dataclasses import dataclass

from peerwatt_edge.meters.registers import FORMATS, Number, decode, swap_words, text
from peerwatt_edge.meters.values import MeterValues, whole
from peerwatt_edge.modbus import Absent, ModbusBus, Silent
from peerwatt_runtime.errors import PeerwattError

_BASES = 40_000, 0, 50_000
_COMMON, _END = 1, 0xFFFF
_MOST_MODELS = 100
_EXPORT_IS_POSITIVE = "solaredge", "wattnode"
_NEGATED_COUNTERS = "kostal", "tq-systems"


@dataclass(frozen=True)
class Point:
    """One value of a SunSpec model, and its scale factor. Offsets count registers from the model's id."""

    offset: int
    type: Number
    scale_offset: int | None = None

    @property
    def end(self) -> int:
        """How many registers of the model must be read to have both."""
        return max(self.offset + FORMATS[self.type].size // 2, (self.scale_offset or 0) + 1)

    def raw(self, block: bytes) -> bytes:
        """Its bytes in a block that was read from the model's start."""
        start = self.offset * 2
        return block[start : start + FORMATS[self.type].size]

    def scale(self, block: bytes) -> float | None:
        """The power of ten to multiply it by; None if the scale factor is not implemented."""
        if self.scale_offset is None:
            return 1
        exponent = int.from_bytes(block[self.scale_offset * 2 :][:2], signed=True)
        return 10.0**exponent if abs(exponent) <= 10 else None

    def value(self, block: bytes, *, low_word_first: bool = False) -> float | None:
        """Its scaled value; None if it or its scale factor is not implemented."""
        raw = decode(swap_words(self.raw(block)) if low_word_first else self.raw(block), self.type)
        scale = self.scale(block)
        return None if raw is None or scale is None else raw * scale


def _floats(**offsets: int) -> dict[str, Point]:
    return {name: Point(offset, "float32") for name, offset in offsets.items()}


_INVERTER = {
    "export_wh": Point(24, "uint32", 26),
    "power_w": Point(14, "int16", 15),
    "voltage_v": Point(10, "uint16", 13),
    "frequency_hz": Point(16, "uint16", 17),
}
_METER = {
    "import_wh": Point(46, "uint32", 54),
    "export_wh": Point(38, "uint32", 54),
    "power_w": Point(18, "int16", 22),
    "voltage_v": Point(8, "int16", 15),
    "frequency_hz": Point(16, "int16", 17),
}
_INVERTERS = dict.fromkeys((101, 102, 103), _INVERTER) | dict.fromkeys(
    (111, 112, 113), _floats(export_wh=32, power_w=22, voltage_v=16, frequency_hz=24)
)
_METERS = dict.fromkeys((201, 202, 203, 204), _METER) | dict.fromkeys(
    (211, 212, 213, 214), _floats(import_wh=68, export_wh=60, power_w=28, voltage_v=12, frequency_hz=26)
)


@dataclass(frozen=True)
class SunSpecModel:
    """Where a device has one of its models, and which device that is."""

    id: int
    address: int
    makers: str = ""  # Of its device and of those before it, through which it speaks.
    name: str | None = None
    serial: str | None = None

    def read(self, bus: ModbusBus, unit: int, count: int) -> bytes:
        """The model's first `count` registers.

        It is one request, so that each value comes with the scale factor that goes with it.
        """
        block = bus.read(unit, 3, self.address, count)
        if int.from_bytes(block[:2]) != self.id:
            raise PeerwattError(f"unit {unit} at {bus.url} has moved its SunSpec model {self.id}")
        return block


def find(bus: ModbusBus, unit: int, wanted: Sequence[int], what: str) -> SunSpecModel:
    """The device's model that comes first in `wanted`."""
    models = _models(bus, unit)
    if found := [model for model in models if model.id in wanted]:
        return min(found, key=lambda model: wanted.index(model.id))
    ids = ", ".join(str(model.id) for model in models) or "none"
    raise Absent(f"unit {unit} at {bus.url} has no SunSpec {what}; its models are: {ids}")


def _models(bus: ModbusBus, unit: int) -> list[SunSpecModel]:
    address, models = _base(bus, unit) + 2, []
    makers, name, serial = "", None, None
    for _ in range(_MOST_MODELS):
        try:
            header = bus.read(unit, 3, address, 2)
        except Absent:
            break  # Some devices leave the end mark out.
        model, length = int.from_bytes(header[:2]), int.from_bytes(header[2:])
        if model in (0, _END) or address + length + 4 > 2**16:
            break
        if model == _COMMON:
            common = bus.read(unit, 3, address + 2, 64)
            maker = text(common[:32]) or ""
            makers += maker.lower()
            name, serial = f"{maker} {text(common[32:64]) or ''}".strip(), text(common[96:])
        else:
            models.append(SunSpecModel(model, address, makers, name, serial))
        address += length + 2
    return models


def _base(bus: ModbusBus, unit: int) -> int:
    silences = []
    for base in _BASES:
        try:
            if bus.read(unit, 3, base, 2) == b"SunS":
                return base
        except Silent as error:
            silences.append(error)
        except Absent:
            continue
    if len(silences) == len(_BASES):
        raise silences[0]
    raise Absent(f"unit {unit} at {bus.url} is no SunSpec device: register 40000, 0 or 50000 would hold its mark")


class SunSpecMeter:
    """A device's meter, or failing that its inverter, whose production counts as export. `solar` turns that round."""

    def __init__(self, bus: ModbusBus, unit: int, *, solar: bool = False) -> None:
        self._bus, self._unit = bus, unit
        self._wanted = [*_INVERTERS, *_METERS] if solar else [*_METERS, *_INVERTERS]
        self._model: SunSpecModel | None = None

    def read(self) -> MeterValues:
        """The device's values, with the quirks of known makers put right."""
        # After any failure it is looked for again: new firmware moves models, and the device may be another.
        known = self._model
        self._model = None
        model = known or find(self._bus, self._unit, self._wanted, "meter or inverter")
        points = (_METERS | _INVERTERS)[model.id]
        block = model.read(self._bus, self._unit, max(point.end for point in points.values()))
        self._model = model

        swapped = _floats_are_swapped(points["voltage_v"], block)
        found = {name: point.value(block, low_word_first=swapped) for name, point in points.items()}
        for name in points.keys() & {"import_wh", "export_wh"}:
            found[name] = _counter(model, points[name], block, found[name])
        power_w = whole(found["power_w"])
        if power_w and (model.id in _INVERTERS or any(maker in model.makers for maker in _EXPORT_IS_POSITIVE)):
            power_w = -power_w
        missing = {name: f"SunSpec model {model.id} holds no value" for name, value in found.items() if value is None}
        if model.id in _INVERTERS:
            missing["import_wh"] = "an inverter counts only what it produces"
        return MeterValues(
            whole(found.get("import_wh")),
            whole(found["export_wh"]),
            power_w,
            found["voltage_v"],
            found["frequency_hz"],
            max(1, round(points["export_wh"].scale(block) or 1)),
            model.name,
            model.serial,
            missing,
        )


def _floats_are_swapped(voltage: Point, block: bytes) -> bool:
    def is_mains(low_word_first: bool) -> bool:
        return 90 <= (voltage.value(block, low_word_first=low_word_first) or 0) <= 500

    return voltage.type == "float32" and not is_mains(False) and is_mains(True)


def _counter(model: SunSpecModel, point: Point, block: bytes, value: float | None) -> float | None:
    if value is None or point.type == "float32":
        return value if (value or 0) >= 0 else None
    if any(maker in model.makers for maker in _NEGATED_COUNTERS):
        value = abs(int.from_bytes(point.raw(block), signed=True)) * (point.scale(block) or 0)
    return value or None  # SunSpec's accumulators say "not implemented" with zero.
