"""Where an aggregator gets the retailer's prices: time-of-use rules, a file or a URL."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta
from msgspec.structs import replace

from peerwatt_files.formats.document import open_document
from peerwatt_files.formats.fetch import fetch
from peerwatt_files.options import Options
from peerwatt_files.prices.prices import PriceSide, parse_prices
from peerwatt_market.slots import Calendar
from peerwatt_market.tariff import Period, Tariff, check_periods, time_of_use
from peerwatt_market.units import MAX_PRICE, to_price
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.settings import Section, Url

_DAYS_BACK = 7


class FeedSettings(Options, frozen=True, kw_only=True):
    """A file or URL of prices that change by the day. A home pays the feed's times `factor`, plus `markup` per kWh."""

    file: Path | None = None
    url: Url | None = None
    factor: Decimal = Decimal(1)
    markup: Decimal = Decimal(0)
    refresh_minutes: Annotated[int, Meta(ge=1, le=24 * 60)] = 15
    ends_at: str | None = None  # The time of day at which a day's prices stop, for a feed that always falls short.

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.file is None) == (self.url is None):
            raise ValueError("give either `file` or `url`")
        if not (self.factor.is_finite() and 0 < abs(self.factor) <= 1000):
            raise ValueError(f"the factor {self.factor} is zero, or not from -1000 to 1000")
        if self.ends_at is not None and not re.fullmatch("(?!00:00)([01][0-9]|2[0-3]):[0-5][0-9]", self.ends_at):
            raise ValueError(f"ends_at is {self.ends_at!r}, not a time after midnight like '23:00'")
        to_price(self.markup)


class TariffSettings(Section, frozen=True, kw_only=True):
    """The `[tariff]` table. The periods price whatever has no feed, and are the last resort when a feed is late."""

    periods: Annotated[list[Period], Meta(min_length=1)]
    retail: FeedSettings | None = None
    export: FeedSettings | None = None
    fallback: Literal["periods", "previous-day"] = "periods"

    def __post_init__(self) -> None:
        check_periods(self.periods)


@dataclass(frozen=True)
class DayTariffs:
    """A tariff for each slot of a market day, and what the operator should know about them."""

    tariffs: list[Tariff]
    fallback: str | None  # What stood in for which prices, and why, for the operator.
    notes: list[str]  # What was assumed in reading the feeds.


class TariffSource:
    """Gives each market day's tariffs from the periods and feeds of the settings."""

    def __init__(self, settings: TariffSettings, calendar: Calendar) -> None:
        self._settings, self._calendar = settings, calendar
        self._feeds = {
            "retail": settings.retail and _Feed(settings.retail, "import", calendar),
            "export": settings.export and _Feed(settings.export, "export", calendar),
        }

    @property
    def problem(self) -> str | None:
        """Why the last attempt at a feed failed, so that it can be mended before the deadline."""
        return next((feed.failure for feed in self._feeds.values() if feed and feed.failure), None)

    def day(self, slots: range, now: float, deadline: float) -> DayTariffs | None:
        """The tariffs for a day's slots, or None while prices are missing and the deadline has not come.

        Call it as often as you like: feeds are read on their own schedule.
        """
        feeds = {name: feed for name, feed in self._feeds.items() if feed}
        for feed in feeds.values():
            feed.refresh(slots, now, deadline)
        if now < deadline and any(feed.missing(slots) for feed in feeds.values()):
            return None
        rules = time_of_use(self._settings.periods, self._calendar, slots)
        prices = {"retail": [rule.retail for rule in rules], "export": [rule.export for rule in rules]}
        fallbacks, notes = [], [note for feed in feeds.values() for note in feed.notes]
        for name, feed in feeds.items():
            priced = set()
            for i, slot in enumerate(slots):
                price = feed.prices.get(slot)
                if price is None and self._settings.fallback == "previous-day":
                    price = feed.on_an_earlier_day(slot)
                if price is not None:
                    prices[name][i] = price
                    priced.add(slot)
            if missing := feed.missing(slots):
                cause, taken = feed.cause(slots), _taken(missing, priced)
                fallbacks.append(f"{len(missing)} of {len(slots)} slots had no {name} price ({cause}); {taken}")
            elif beyond := [slot for slot in slots if slot not in feed.prices]:
                notes.append(f"Of the slots after the {name} feed's `ends_at`, {_taken(beyond, priced)}.")
        tariffs = list(map(Tariff, prices["retail"], prices["export"]))
        return DayTariffs(tariffs, ". ".join(fallbacks) or None, notes)


def _taken(slots: list[int], priced: set[int]) -> str:
    """What stood in for these slots, of which the feed has no price."""
    used = {"an earlier day's": len(priced.intersection(slots)), "the periods'": len(set(slots) - priced)}
    return " and ".join(f"{count} took {source}" for source, count in used.items() if count)


class _Feed:
    def __init__(self, settings: FeedSettings, side: PriceSide, calendar: Calendar) -> None:
        self._settings = settings if settings.timezone else replace(settings, timezone=calendar.timezone)
        self._side, self._calendar = side, calendar
        self._tried: tuple[range, float] = range(0), 0
        self.prices: dict[int, int] = {}
        self.failure: str | None = None
        self.notes: list[str] = []

    def missing(self, slots: range) -> list[int]:
        """The slots whose price is expected and has not come."""
        end = self._settings.ends_at or "24:00"
        return [slot for slot in slots if slot not in self.prices and f"{self._calendar.local(slot):%H:%M}" < end]

    def cause(self, slots: range) -> str:
        """Why prices are missing."""
        if self.failure:
            return self.failure
        first = self.missing(slots)[0]
        if first == slots.start or any(slot in self.prices for slot in range(first, slots.stop)):
            return "the feed does not have them"
        time = f"{self._calendar.local(first):%H:%M}"
        return f'the feed stops at {time}; if it always does, set `ends_at = "{time}"`'

    def refresh(self, slots: range, now: float, deadline: float) -> None:
        """Reads the feed on its schedule while prices are missing, and once more when the deadline comes."""
        tried_slots, then = self._tried
        waiting = then <= now < then + 60 * self._settings.refresh_minutes and not then < deadline <= now
        if not self.missing(slots) or (tried_slots == slots and waiting):
            return
        self._tried = slots, now
        first = slots.start - (_DAYS_BACK + 1) * 86_400 // self._calendar.slot_seconds
        try:
            found = self._read(slots, range(first, slots.stop))
        except PeerwattError as error:
            self.failure = str(error)
        else:
            self.failure = None
            self.prices = {slot: price for slot, price in self.prices.items() if slot >= first} | found

    def on_an_earlier_day(self, slot: int) -> int | None:
        """The price at the same time on the clock, on the latest day of the week before that has one."""
        local = self._calendar.local(slot)
        earlier = (self._calendar.slot_at((local - timedelta(days)).timestamp()) for days in range(1, _DAYS_BACK + 1))
        return next((self.prices[each] for each in earlier if each in self.prices), None)

    def _read(self, day: range, wanted: range) -> dict[int, int]:
        settings = self._settings
        document = open_document(settings.file, settings) if settings.file else fetch(self._url(day), settings)
        prices = parse_prices(document, self._side)
        markup, self.notes = to_price(settings.markup), prices.notes
        pairs = zip(wanted, prices.by_slot(self._calendar, wanted), strict=True)
        found = {slot: round(price * settings.factor) + markup for slot, price in pairs if price is not None}
        if any(abs(price) > MAX_PRICE for price in found.values()):
            raise document.error(f"with its factor and markup, a price is above {MAX_PRICE // 10**6} per kWh")
        return found

    def _url(self, day: range) -> str:
        url = (self._settings.url or "").replace("{date}", f"{self._calendar.local(day.start):%Y-%m-%d}")
        for name, slot in (("start", day.start), ("end", day.stop)):
            seconds = self._calendar.start(slot)
            time = datetime.fromtimestamp(seconds, UTC)
            forms = {"": f"{time:%Y-%m-%dT%H:%M:%SZ}", "_ms": str(seconds * 1000), "_digits": f"{time:%Y%m%d%H%M}"}
            for form, text in forms.items():
                url = url.replace(f"{{{name}{form}}}", text)
        return url
