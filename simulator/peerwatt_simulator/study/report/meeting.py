"""The figures of the report's first page, which is for a residents' meeting."""

from calendar import monthrange
from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import date
from typing import Literal, NamedTuple

from peerwatt_simulator.study import cases
from peerwatt_simulator.study.reading.names import FileName
from peerwatt_simulator.study.results import HomeResult, StudyResults

_YEAR_DAYS = 365
_NEARLY_A_YEAR_DAYS = 350
_FEW_DOUBTFUL = 0.05  # Of the readings.

Certainty = Literal["fairly sure", "a first estimate", "an illustration"]


class MonthSaving(NamedTuple):
    """What trading saved in one calendar month."""

    first_day: date
    amount: float


@dataclass(frozen=True)
class Meeting:
    """What sharing would save the community, and what that figure rests on. Money is in whole currency."""

    labels: dict[str, str]  # What to call each home, by its name.
    saving: float
    cost_without: float
    shared_kwh: float
    anyone_feeds_in: bool
    subsidy: float  # What somebody outside would have to add to the market.
    saving_per_year: float | None  # None for a study that lacks a season.
    months: list[MonthSaving]  # Those that the study covers whole.
    largest_seller: str | None
    largest_seller_share: float  # Of the energy sold to neighbours.
    worse_off: list[str]  # Labels.
    equipment_is_assumed: bool
    certainty: Certainty


def for_meeting(results: StudyResults) -> Meeting:
    """Picks the meeting's figures out of a study's results."""
    scenario, provenance = results.scenario, results.provenance
    by_name = {case.case: case for case in results.cases}
    headline = by_name[results.headline]
    sold_kwh = sum(home.sold_kwh for home in results.homes)
    seller = max(results.homes, key=lambda home: home.sold_kwh) if sold_kwh else None
    has_all_seasons = scenario.days >= _NEARLY_A_YEAR_DAYS

    doubtful_share = provenance.filled_share + provenance.estimated_share
    certainty: Certainty = "fairly sure"
    if provenance.load_is_generated:
        certainty = "an illustration"
    elif not has_all_seasons or scenario.has_equipment or provenance.warnings or doubtful_share > _FEW_DOUBTFUL:
        certainty = "a first estimate"
    labels = _labels(results.homes)
    return Meeting(
        labels=labels,
        saving=results.savings.trading,
        cost_without=by_name[cases.NO_TRADING.name].cost,
        shared_kwh=headline.traded_kwh,
        anyone_feeds_in=provenance.has_solar or scenario.has_equipment,
        subsidy=max(0.0, -headline.market_surplus),
        saving_per_year=results.savings.trading * _YEAR_DAYS / scenario.days if has_all_seasons else None,
        months=_whole_months(results),
        largest_seller=labels[seller.name] if seller else None,
        largest_seller_share=seller.sold_kwh / sold_kwh if seller else 0.0,
        worse_off=[labels[home.name] for home in results.homes if home.home in (headline.worse_off or [])],
        equipment_is_assumed=scenario.has_equipment,
        certainty=certainty,
    )


def money(amount: float, currency: str, places: int = 2) -> str:
    """An amount for people to read, such as "£1,234.50" or "EUR 1,234.50". A study may have no currency."""
    minus = "\N{MINUS SIGN}" if round(amount, places) < 0 else ""
    space = "\N{NO-BREAK SPACE}" if currency[-1:].isalpha() else ""
    return f"{minus}{currency}{space}{abs(amount):,.{places}f}"


def _labels(homes: list[HomeResult]) -> dict[str, str]:
    """Such as "Fuchs" for the home of the one file "Fuchs_Verbrauch_2025", unless another is called so too."""
    labels = {home.name: FileName(home.name).label if home.meters == [home.name] else home.name for home in homes}
    uses = Counter(labels.values())
    return {name: label if uses[label] == 1 else name for name, label in labels.items()}


def _whole_months(results: StudyResults) -> list[MonthSaving]:
    by_day = results.daily_bills[cases.NO_TRADING.name] - results.daily_bills[results.headline]
    by_month = defaultdict(list)
    for day, amount in zip(results.dates, by_day.tolist(), strict=True):
        by_month[day.replace(day=1)].append(amount)
    return [
        MonthSaving(first_day, sum(amounts))
        for first_day, amounts in by_month.items()
        if len(amounts) == monthrange(first_day.year, first_day.month)[1]
    ]
