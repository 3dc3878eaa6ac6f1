"""A meter's profile, a data file that says where its registers are, and reading a meter by it."""

from pathlib import Path
from typing import Annotated

from msgspec import Meta, field

from peerwatt_edge.meters.registers import Label, Register
from peerwatt_edge.meters.values import MeterValues, whole
from peerwatt_edge.modbus import Absent, ModbusBus, Silent
from peerwatt_runtime import settings
from peerwatt_runtime.errors import PeerwattError

SUNSPEC = "sunspec"

_SHIPPED = Path(__file__).parent / "profiles"


class Quantity(Register, frozen=True, kw_only=True):
    """The register of one thing that a meter measures."""

    times: tuple[str, ...] = ()  # The names of ratios to multiply by.


class ExpectedLabel(Label, frozen=True, kw_only=True):
    """A label that must have one of some values, and the advice to give if it has another."""

    one_of: Annotated[tuple[str, ...], Meta(min_length=1)]
    otherwise: str = "the meter is another model, which may have other registers; `peerwatt meter scan` may find it"


class Profile(settings.Section, frozen=True, kw_only=True):
    """One model of meter: its registers, and where that knowledge comes from."""

    name: str
    source: str
    tried_on_device: bool
    resolution_wh: Annotated[int, Meta(ge=1, le=10_000)]
    line: str = ""  # How it leaves the factory.
    notes: str = ""
    import_wh: Quantity
    export_wh: Quantity
    power_w: Quantity | None = None
    voltage_v: Quantity | None = None
    frequency_hz: Quantity | None = None
    ratios: dict[str, Register] = field(default_factory=dict)
    serial: Label | None = None
    model: ExpectedLabel | None = None
    mode: ExpectedLabel | None = None

    def __post_init__(self) -> None:
        for name, quantity in self.quantities().items():
            if unknown := set(quantity.times) - set(self.ratios):
                raise ValueError(f"{name} is multiplied by `{min(unknown)}`, which is not under [ratios]")

    def quantities(self) -> dict[str, Quantity]:
        """The quantities that this meter gives, by their names in `MeterValues`."""
        names = "import_wh", "export_wh", "power_w", "voltage_v", "frequency_hz"
        return {name: getattr(self, name) for name in names if getattr(self, name)}


def shipped() -> list[str]:
    """The names of the profiles that come with Peerwatt, in order."""
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def is_path(name: str) -> bool:
    """Whether a profile is named by the path of a user's own file, and not by a shipped one's name."""
    return name.lower().endswith(".toml")


def load(name: str) -> Profile:
    """A shipped profile by its name, or a user's by the path of its .toml file."""
    if is_path(name):
        return settings.load(Path(name), Profile)
    if name not in shipped():
        raise PeerwattError(f"there is no profile {name!r}; `peerwatt meter profiles` lists them")
    return settings.load(_SHIPPED / f"{name}.toml", Profile)


class ProfiledMeter:
    """A Modbus meter that is read by a profile.

    Each quantity is a request of its own, as meters differ in how many registers they send at once.
    """

    def __init__(self, bus: ModbusBus, unit: int, profile: Profile) -> None:
        self._bus, self._unit, self._profile = bus, unit, profile
        self._labels: tuple[str | None, str | None] | None = None

    def read(self) -> MeterValues:
        """The meter's values. It raises if the meter is silent, or is another model than the profile's."""
        # A meter that has been silent may be another one, so its labels are read again after any failure.
        labels = self._labels
        self._labels = None
        found, missing = self._numbers()
        self._labels = labels or self._identify()
        model, serial = self._labels
        return MeterValues(
            whole(found.get("import_wh")),
            whole(found.get("export_wh")),
            whole(found.get("power_w")),
            found.get("voltage_v"),
            found.get("frequency_hz"),
            self._profile.resolution_wh,
            model,
            serial,
            missing,
        )

    def _numbers(self) -> tuple[dict[str, float], dict[str, str]]:
        ratios = {name: ratio.read(self._bus, self._unit) for name, ratio in self._profile.ratios.items()}
        found, missing = {}, {}
        for name, quantity in self._profile.quantities().items():
            try:
                value = quantity.read(self._bus, self._unit)
            except Absent as error:
                missing[name] = str(error)
                continue
            for ratio in map(ratios.get, quantity.times):
                value = value * ratio if value is not None and ratio else None
            if value is None or (value < 0 and name != "power_w"):
                missing[name] = f"register {quantity.address} holds no value"
            else:
                found[name] = value
        return found, missing

    def _identify(self) -> tuple[str | None, str | None]:
        profile = self._profile
        model = self._checked("model code", profile.model)
        self._checked("mode", profile.mode)
        return model, self._label(profile.serial)

    def _checked(self, what: str, expected: ExpectedLabel | None) -> str | None:
        found = self._label(expected)
        if expected and found is not None and found not in expected.one_of:
            raise PeerwattError(
                f"unit {self._unit} at {self._bus.url} has {what} {found}, but the {self._profile.name} needs "
                f"{' or '.join(expected.one_of)}: {expected.otherwise}"
            )
        return found

    def _label(self, label: Label | None) -> str | None:
        """Older firmware lacks some labels, and may not even refuse them."""
        if label is None:
            return None
        for _ in range(2):  # One lost frame must not skip the check of the model.
            try:
                return label.read(self._bus, self._unit)
            except Absent:
                break
            except Silent:
                self._profile.import_wh.read(self._bus, self._unit)  # Raises if the whole meter has gone.
        return None
