"""A radial feeder, as its owner describes it: lines, transformers, and where each home is connected."""

from collections import defaultdict
from collections.abc import Collection
from typing import Annotated, ClassVar, Literal, NamedTuple

from msgspec import Meta, Struct, field

_Ohms = Annotated[float, Meta(ge=0, le=1000)]
_Positive = Annotated[float, Meta(gt=0, le=1_000_000)]
_Percent = Annotated[float, Meta(gt=0, le=30)]
_PerUnit = Annotated[float, Meta(ge=0.5, le=1.5)]
_LISTED = 5


class _Branch(Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    kind: ClassVar[str]  # What a feeder's file calls it.
    start: str = field(name="from")
    end: str = field(name="to")

    def __str__(self) -> str:
        return f"{self.kind} from {self.start!r} to {self.end!r}"


class Cable(_Branch, frozen=True, kw_only=True):
    """A line between two buses.

    Ohms are of one phase over the whole length. Those of the zero sequence matter only to single-phase homes.
    """

    kind: ClassVar[str] = "line"
    r_ohm: _Ohms
    x_ohm: _Ohms = 0.0
    max_a: _Positive | None = None
    r0_ohm: _Ohms | None = None
    x0_ohm: _Ohms | None = None

    def __post_init__(self) -> None:
        if not (self.r_ohm or self.x_ohm) or self.r0_ohm == self.x0_ohm == 0:
            raise ValueError(f"the {self} has no impedance; give both ends one name instead")


class Transformer(_Branch, frozen=True, kw_only=True):
    """A transformer from delta to earthed star. `volts` is between phases at `to`, with no load."""

    kind: ClassVar[str] = "transformer"
    kva: _Positive
    volts: _Positive = 400
    impedance_percent: _Percent = 4
    resistance_percent: _Percent = 1

    def __post_init__(self) -> None:
        if self.resistance_percent > self.impedance_percent:
            raise ValueError(f"the {self} has more resistance than impedance")


class ConnectionPoint(Struct, frozen=True, forbid_unknown_fields=True):
    """Where one home is connected."""

    home: int
    bus: str
    phase: Literal["a", "b", "c"] | None = None  # None: all three alike.


class Bus(NamedTuple):
    """A point of the feeder, and the branch that feeds it."""

    name: str
    parent: int
    branch: Cable | Transformer | None  # From its parent.
    volts: float


class Feeder(Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """A tree of lines and transformers. The grid holds its `root` at `source_pu` of `volts`, between phases."""

    root: str = ""
    volts: _Positive = 400
    source_pu: _PerUnit = 1.0
    min_pu: _PerUnit = 0.9
    max_pu: _PerUnit = 1.1
    power_factor: Annotated[float, Meta(ge=0.5, le=1)] = 0.95  # Of imports. Exports carry no reactive power.
    lines: tuple[Cable, ...] = ()
    transformers: tuple[Transformer, ...] = ()
    homes: tuple[ConnectionPoint, ...] = ()

    def buses(self) -> list[Bus]:
        """Lists the buses from the root outwards.

        Raises ValueError, naming the place, unless they form one tree with the homes.
        """
        branches: list[Cable | Transformer] = [*self.lines, *self.transformers]
        touching = defaultdict(list)
        for branch in branches:
            touching[branch.start].append((branch, branch.end))
            touching[branch.end].append((branch, branch.start))
        if self.root not in touching:
            raise ValueError(f"`root` must name the bus that the grid feeds, and nothing is connected to {self.root!r}")
        buses, reached = [Bus(self.root, 0, None, self.volts)], {self.root}
        for index, bus in enumerate(buses):
            for branch, other in touching[bus.name]:
                if branch is bus.branch:
                    continue
                if other in reached:
                    raise ValueError(f"the {branch} closes a loop; leave out the line that is normally open")
                if isinstance(branch, Transformer) and other == branch.start:
                    raise ValueError(f"the {branch} is the wrong way round; `from` is the side of the grid")
                reached.add(other)
                buses.append(Bus(other, index, branch, branch.volts if isinstance(branch, Transformer) else bus.volts))
        if cut := [branch for branch in branches if branch.start not in reached]:
            island = _listed([repr(name) for name in touching if name not in reached])
            raise ValueError(f"the {cut[0]} is disconnected: nothing leads from {self.root!r} to {island}")
        placed: dict[int, ConnectionPoint] = {}
        for each in self.homes:
            if each.bus not in reached:
                raise ValueError(f"home {each.home} is disconnected: no line leads to its bus {each.bus!r}")
            if (first := placed.setdefault(each.home, each)) is not each:
                raise ValueError(f"home {each.home} is on both bus {first.bus!r} and bus {each.bus!r}")
        return buses

    def check_homes(self, homes: Collection[int]) -> None:
        """Raises ValueError unless the feeder connects just these homes."""
        for each in self.homes:
            if each.home not in homes:
                raise ValueError(f"bus {each.bus!r} has home {each.home}, but the community has no such home")
        if missing := sorted(set(homes) - {each.home for each in self.homes}):
            raise ValueError(f"no bus is given for home {_listed(list(map(str, missing)))}")


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_LISTED]) + (f" and {len(names) - _LISTED} more" if len(names) > _LISTED else "")
