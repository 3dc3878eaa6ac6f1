"""A picture of a meter's history, in which a wrong direction, unit or clock shows at a glance."""

import io
import warnings
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from peerwatt_files.meters.readings import Flow, MeterHistory
from peerwatt_files.time import clock
from peerwatt_files.time.series import Floats, overlaps
from peerwatt_files.time.stamps import DAY
from peerwatt_runtime import files
from peerwatt_runtime.errors import PeerwattError

_FORMATS = "png", "svg", "pdf"
_MOST_DAYS = 3660
_GAP = "#d0d0d0"
_COLOURS: dict[Flow, str] = {"import": "Blues", "export": "Oranges", "load": "Purples", "generation": "Greens"}


def draw_history(history: MeterHistory, path: Path) -> None:
    """Writes a heat map of each flow, by day and time of day, and the mean day of them all."""
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise PeerwattError(f"{path} must end in .png, .svg or .pdf")
    if history.interval_minutes > 120:
        raise PeerwattError(
            f"{history.name}: a reading every {history.interval_minutes:g} minutes shows no day to draw"
        )
    step = next(seconds for seconds in (900, 1800, 3600) if seconds >= min(history.interval_seconds, 3600))
    flows = [flow for flow in _COLOURS if flow in history.flows and not _repeats_another(history, flow)]
    # A file's name is text, whatever signs it has.
    with rc_context({"text.parse_math": False, "font.size": 9, "svg.fonttype": "none"}):
        figure = Figure(figsize=(11, 2.7 * len(flows) + 2.9), layout="constrained")
        *maps, day = figure.subplots(len(flows) + 1, squeeze=False)[:, 0]
        for axes, flow in zip(maps, flows, strict=True):
            first_day, kw = power_by_day(history, flow, step)
            _heat_map(axes, first_day, kw, _COLOURS[flow])
            axes.set_title(f"{flow.capitalize()}: {history.kwh(flow):,.1f} kWh. Grey has no reading.", loc="left")
            means = np.ma.masked_invalid(kw).mean(axis=0).filled(np.nan)
            colour = colormaps[_COLOURS[flow]](0.75)
            day.stairs(means, np.linspace(0, 24, len(means) + 1), baseline=None, color=colour, lw=2, label=flow)
        day.set(xlim=(0, 24), xticks=range(0, 25, 3), xlabel="Hour of the day", ylabel="kW")
        day.set_ylim(bottom=min(0, day.get_ylim()[0]))
        day.set_title("The mean day", loc="left")
        day.grid(alpha=0.3)
        day.legend(frameon=False)
        figure.suptitle(f"{Path(history.name).name}, on the clock of {history.zone or 'the file'}")
        with warnings.catch_warnings(action="ignore"):  # About letters of the name that the font lacks.
            figure.savefig(picture := io.BytesIO(), format=kind, dpi=120)
    files.overwrite(path, picture.getvalue())


def power_by_day(history: MeterHistory, flow: Flow, step: int) -> tuple[int, Floats]:
    """The first day's number since 1970, and a row of mean kW for each day, by its clock. NaN has no reading."""
    series, (first, last) = history.flows[flow], history.span
    starts = np.arange(max(first, last - _MOST_DAYS * DAY) // step * step, last, step, dtype=np.int64)
    kw = series.with_values(series.values * 3.6 / series.seconds).means(starts, step)
    for spans in history.blind:
        kw[overlaps(spans.spans(), starts, starts + step)] = np.nan
    wall = np.array([clock.to_wall(history.zone or UTC, start) for start in starts.tolist()])
    first_day = int(wall.min()) // DAY
    cells = np.full((int(wall.max()) // DAY + 1 - first_day, DAY // step), np.nan)
    cells[wall // DAY - first_day, wall % DAY // step] = kw
    return first_day, cells


def _repeats_another(history: MeterHistory, flow: Flow) -> bool:
    """Whether load or generation is drawn already, as import or export."""
    metered = history.sources.get("import"), history.sources.get("export")
    return flow in ("load", "generation") and history.sources[flow] in metered


def _heat_map(axes: Axes, first_day: int, kw: Floats, colours: str) -> None:
    known = kw[~np.isnan(kw)]
    # One kettle should not make the rest of the year pale.
    most = max(float(np.percentile(known, 99.5)) if known.size else 0, 0.01)
    image = axes.imshow(
        kw.T,
        cmap=colormaps[colours].with_extremes(bad=_GAP),
        vmin=0,
        vmax=most,
        aspect="auto",
        origin="lower",
        interpolation="nearest",
        extent=(first_day, first_day + len(kw), 0, 24),
    )
    axes.xaxis_date()
    if len(kw) < 8:
        axes.set_xticks(range(first_day, first_day + len(kw)))
    axes.xaxis.set_major_formatter(lambda day, _: f"{datetime.fromtimestamp(day * DAY, UTC):%Y-%m-%d}")
    axes.set(yticks=range(0, 25, 6), ylabel="Hour of the day")
    axes.figure.colorbar(image, ax=axes, label="kW", extend="max", pad=0.01)
