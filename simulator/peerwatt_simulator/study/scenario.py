"""A study's scenario file."""

from datetime import date, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Annotated

from msgspec import Meta, field

from peerwatt_chain.deploying.settings import GeneratorSettings
from peerwatt_files.grid.settings import GridSettings
from peerwatt_files.options import Options
from peerwatt_market.home import Equipment, Limits
from peerwatt_market.slots import Calendar, SlotMinutes
from peerwatt_market.tariff import Period, check_periods
from peerwatt_market.terms import Terms
from peerwatt_optimizer import forecast
from peerwatt_optimizer.zone import cycle
from peerwatt_optimizer.zone.retailer import Bounds
from peerwatt_runtime.settings import Section

MAX_DAYS = 3 * 366

_GATE_MINUTES = 60
_WIDE_LIMITS = Limits(
    max_buy_price=Decimal(2000), min_sell_price=Decimal(-2000), max_order_kwh=Decimal(50), max_day_cost=Decimal(10**6)
)

_Count = Annotated[int, Meta(ge=1, le=10_000)]


class FileSource(Options, frozen=True, kw_only=True):
    """A file, or for meters a folder, with whatever must be said to read it."""

    path: Path
    year: Annotated[int, Meta(ge=1971, le=2099)] | None = None  # Whose data stand in for the study's first year.


class MeterFolder(FileSource, frozen=True, kw_only=True):
    """The `[meters]` table: a folder of exports. A file goes by its path within the folder."""

    subfolders: bool = False
    homes: dict[str, Annotated[list[str], Meta(min_length=1)]] = field(default_factory=dict)  # Each home's files.
    leave_out: dict[str, str] = field(default_factory=dict)  # Files, each with the reason that the report gives.


class WeatherFile(FileSource, frozen=True, kw_only=True):
    """The `[weather]` table: a file with temperature and irradiance."""

    known_ahead: bool = False  # Lets the planner see it as a forecast, which flatters the result.


class ScenarioTariff(Section, frozen=True, kw_only=True):
    """The `[tariff]` table: the retailer's prices. A file of prices takes the place of that side of the periods."""

    periods: list[Period] = field(default_factory=list)
    retail: FileSource | None = None
    export: FileSource | None = None
    game: Bounds | None = None

    def __post_init__(self) -> None:
        if not self.periods and not (self.export and (self.retail or self.game)):
            raise ValueError("a tariff needs `periods`, or files under both `retail` and `export`")
        if self.game and self.retail:
            raise ValueError("the game chooses the retail prices, so there can be no file of them")
        if self.periods:
            check_periods(self.periods)


class HomeGroup(Section, frozen=True, kw_only=True):
    """One `[[homes]]` table: `count` homes with the same equipment and limits."""

    count: _Count = 1
    equipment: Equipment = field(default_factory=Equipment)
    limits: Limits = _WIDE_LIMITS
    generator: GeneratorSettings | None = None  # As registered for carbon allowances.


class NamedTerms(Terms, frozen=True, kw_only=True):
    """One of the `markets`: its terms, and what the report calls it."""

    name: str = ""


class Scenario(Section, frozen=True, kw_only=True):
    """The homes, days, prices and markets of a study. docs/studies.md describes each key."""

    name: str
    first_day: date
    days: Annotated[int, Meta(ge=1, le=MAX_DAYS)]
    tariff: ScenarioTariff
    note: str = ""
    currency: Annotated[str, Meta(max_length=12)] = ""  # What the report calls it, such as "EUR" or "£".
    timezone: str = "Europe/London"
    slot_minutes: SlotMinutes = 30
    seed: int = 1
    history_days: Annotated[int, Meta(ge=0, le=forecast.HISTORY_DAYS)] = 7  # Of readings before the first plan.
    retailers: _Count = 1
    zones: _Count = 1  # Of each retailer.
    coordinate: bool = True
    replan_minutes: Annotated[int, Meta(ge=0, le=24 * 60)] = cycle.REPLAN_MINUTES
    markets: list[NamedTerms] = field(default_factory=lambda: [NamedTerms()])
    homes: list[HomeGroup] = field(default_factory=list)
    meters: MeterFolder | None = None
    weather: WeatherFile | None = None
    grid: GridSettings = GridSettings()
    carbon_pot: Annotated[float, Meta(ge=0, le=10**9)] = 0  # Each retailer's, for the low-carbon incentive.

    def __post_init__(self) -> None:
        Calendar(self.slot_minutes, self.timezone)  # Refuses an unknown time zone.
        if not 1971 <= self.first_day.year <= 2099:
            raise ValueError("first_day must be in a year from 1971 to 2099")
        if not self.homes and not self.meters:
            raise ValueError("a scenario needs [[homes]], or a folder under [meters]")
        for carbon in filter(None, (terms.carbon for terms in self.markets)):
            if not any(group.generator for group in self.homes):
                raise ValueError("a carbon market needs [[homes]] with a `generator` that holds allowances")
            if self.days % carbon.period_days:
                raise ValueError(f"days must be a whole number of carbon periods of {carbon.period_days} days")
        if self.retailers > 1 and self.grid != GridSettings():
            raise ValueError("[grid] needs a single retailer, as each retailer's homes are simulated apart")
        if len(self.grid.transformer_kw) > self.zones:
            raise ValueError(f"grid.transformer_kw has more entries than there are zones ({self.zones})")

    @property
    def calendar(self) -> Calendar:
        """The slots and local days of the study."""
        return Calendar(self.slot_minutes, self.timezone)

    @property
    def has_equipment(self) -> bool:
        """Whether it gives any home panels or devices, which are then simulated."""
        return any(group.equipment.solar_wp or group.equipment.controllable for group in self.homes)

    def market_days(self) -> list[range]:
        """The slots of each day that is billed."""
        return [self.calendar.day(self.first_day + timedelta(day)) for day in range(self.days)]

    def market_slots(self) -> range:
        """The slots that are billed."""
        last_day = self.first_day + timedelta(self.days - 1)
        return range(self.calendar.day(self.first_day).start, self.calendar.day(last_day).stop)

    def planning_slot(self, day: range) -> int:
        """The slot during which an aggregator with the default settings plans that day."""
        return self.calendar.slot_at(self.calendar.start(day.start) - (_GATE_MINUTES + cycle.PLAN_MINUTES) * 60)

    def slots(self) -> range:
        """The slots that are simulated: the history before the first plan, and all from there on."""
        first_plan = self.planning_slot(self.calendar.day(self.first_day))
        return range(first_plan - self.history_days * 24 * 60 // self.slot_minutes, self.market_slots().stop)
