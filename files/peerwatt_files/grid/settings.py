"""The `[grid]` table, which an aggregator's settings and a study's scenario share."""

from pathlib import Path
from typing import Annotated

from msgspec import Meta

from peerwatt_files.options import Options
from peerwatt_runtime.settings import Section


class IntensityFile(Options, frozen=True, kw_only=True):
    """A file of carbon intensities, with the options for reading it."""

    path: Path


class GridSettings(Section, frozen=True, kw_only=True):
    """What is known of the grid around a community: its feeder, limits and carbon intensity."""

    intensity: Annotated[float, Meta(ge=0, le=5000)] | IntensityFile | None = None  # g/kWh. None: nothing is traced.
    feeder: Path | None = None
    transformer_kw: tuple[Annotated[float, Meta(gt=0)], ...] = ()  # By zone.
    limits: Path | None = None  # The grid operator's.
