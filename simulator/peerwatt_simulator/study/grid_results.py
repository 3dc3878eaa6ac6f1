"""A case's figures for the wires and for carbon, in kWh and kg."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from peerwatt_market.slots import Calendar
from peerwatt_optimizer.linear import Array
from peerwatt_simulator.study.grid_model import GridFindings


@dataclass(frozen=True)
class CarbonResult:
    """What was generated and imported equals the homes' use, the losses, the export and the batteries' gain."""

    generated_kg: float
    imported_kg: float
    own_used_kg: float
    own_sent_kg: float
    from_others_kg: float
    lost_kg: float
    exported_kg: float
    stored_kg: float


@dataclass(frozen=True)
class FeederResult:
    lost_kwh: float
    allowed_pu: tuple[float, float]
    lowest_pu: float | None
    highest_pu: float | None
    highest_loading: float | None
    loss_coefficients: list[float]


@dataclass(frozen=True)
class Breach:
    time: str
    kind: str
    place: str
    value: float | None
    limit: float | None


@dataclass(frozen=True)
class GridResult:
    import_kwh: float  # At the community's connection, without the feeder's losses.
    export_kwh: float
    carbon: CarbonResult | None
    feeder: FeederResult | None
    violations: list[Breach]
    parts_kg: dict[int, list[float]]  # By home.
    mean_day_kg_per_hour: Array | None  # Generated and imported.


def of(
    found: GridFindings, calendar: Calendar, homes: list[int], net_kw: Array, mean_day: Callable[[Array], Array]
) -> GridResult:
    survey, carbon, feeder = found.survey, None, None
    if found.imported_g:
        sources_g = sum(found.generated_g), sum(found.imported_g)
        grams = *sources_g, *found.parts_g.sum(axis=1).tolist(), found.lost_g, found.exported_g, found.stored_g
        carbon = CarbonResult(*(each / 1000 for each in grams))
    if found.allowed_pu:
        extremes = survey.lowest_pu, survey.highest_pu, survey.highest_loading
        feeder = FeederResult(
            sum(survey.lost_wh.values()) / 1000, found.allowed_pu, *extremes, survey.loss_coefficients
        )
    import_kwh, export_kwh = (float(np.maximum(sign * net_kw, 0).sum()) * calendar.slot_hours for sign in (1, -1))
    in_order = sorted(survey.violations, key=lambda each: each.slot)
    return GridResult(
        import_kwh,
        export_kwh,
        carbon,
        feeder,
        [Breach(calendar.local(each.slot).isoformat(" ", "minutes"), *each[1:]) for each in in_order],
        dict(zip(homes, (found.parts_g.T / 1000).tolist(), strict=True)) if carbon else {},
        mean_day(np.add(found.generated_g, found.imported_g)) / 1000 / calendar.slot_hours if carbon else None,
    )
