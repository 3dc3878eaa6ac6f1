"""A case's figures for the wires and for carbon, in kWh and kg."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from peerwatt_market.slots import Calendar
from peerwatt_optimizer.linear import Array
from peerwatt_simulator.study.grid_model import GridFindings


@dataclass(frozen=True)
class CarbonResult:
    """Where a case's carbon came from and went.

    What was generated and imported equals the homes' use, the losses, the export and the batteries' gain.
    """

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
    """The feeder's losses and extremes in one case. Voltages are per unit: shares of the nominal one."""

    lost_kwh: float
    allowed_pu: tuple[float, float]
    lowest_pu: float | None
    highest_pu: float | None
    highest_loading: float | None
    loss_coefficients: list[float]


@dataclass(frozen=True)
class ViolationRow:
    """A row of violations.csv: a limit that was passed, at a local time."""

    time: str
    kind: str
    place: str
    value: float | None
    limit: float | None


@dataclass(frozen=True)
class GridResult:
    """One case's figures for a scenario with `[grid]`."""

    import_kwh: float  # At the community's connection, without the feeder's losses.
    export_kwh: float
    carbon: CarbonResult | None
    feeder: FeederResult | None
    violations: list[ViolationRow]
    parts_kg: dict[int, list[float]]  # By home.
    mean_day_kg_per_hour: Array | None  # Generated and imported.


def compute(
    found: GridFindings, calendar: Calendar, homes: list[int], net_kw: Array, mean_day: Callable[[Array], Array]
) -> GridResult:
    """Sums up a case's findings. `net_kw` is by slot, and `mean_day` averages such a series by time of day."""
    carbon = _carbon(found)
    violations = [
        ViolationRow(calendar.local(each.slot).isoformat(" ", "minutes"), each.kind, each.place, each.value, each.limit)
        for each in sorted(found.survey.violations, key=lambda each: each.slot)
    ]
    emitted_g = np.add(found.generated_g, found.imported_g)
    return GridResult(
        import_kwh=float(np.maximum(net_kw, 0).sum()) * calendar.slot_hours,
        export_kwh=float(np.maximum(-net_kw, 0).sum()) * calendar.slot_hours,
        carbon=carbon,
        feeder=_feeder(found),
        violations=violations,
        parts_kg=dict(zip(homes, (found.parts_g.T / 1000).tolist(), strict=True)) if carbon else {},
        mean_day_kg_per_hour=mean_day(emitted_g) / 1000 / calendar.slot_hours if carbon else None,
    )


def _carbon(found: GridFindings) -> CarbonResult | None:
    if not found.imported_g:
        return None
    own_used_g, own_sent_g, from_others_g = found.parts_g.sum(axis=1).tolist()
    return CarbonResult(
        generated_kg=sum(found.generated_g) / 1000,
        imported_kg=sum(found.imported_g) / 1000,
        own_used_kg=own_used_g / 1000,
        own_sent_kg=own_sent_g / 1000,
        from_others_kg=from_others_g / 1000,
        lost_kg=found.lost_g / 1000,
        exported_kg=found.exported_g / 1000,
        stored_kg=found.stored_g / 1000,
    )


def _feeder(found: GridFindings) -> FeederResult | None:
    if not found.allowed_pu:
        return None
    survey = found.survey
    return FeederResult(
        lost_kwh=sum(survey.lost_wh.values()) / 1000,
        allowed_pu=found.allowed_pu,
        lowest_pu=survey.lowest_pu,
        highest_pu=survey.highest_pu,
        highest_loading=survey.highest_loading,
        loss_coefficients=survey.loss_coefficients,
    )
