"""The report's plots, as images that a page can hold in itself."""

import base64
import io
import math
from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib import dates, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from peerwatt_optimizer.linear import Array
from peerwatt_simulator.study import cases
from peerwatt_simulator.study.results import StudyResults

_GREY, _BLUE, _GREEN, _AMBER, _RED = "#8a939c", "#0072b2", "#009e73", "#e69f00", "#d55e00"
_STYLE = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "text.parse_math": False,
    "svg.hashsalt": "peerwatt",
}


def draw(results: StudyResults) -> dict[str, str]:
    """Draws each plot that the results have figures for. Returns SVG images as data URLs, by the plot's name."""
    plots = {"savings": _savings, "homes": _homes, "day": _mean_day, "days": _days}
    if grid := results.grid.get(results.headline):
        plots["balance"] = _balance
        if grid.carbon:
            plots |= {"emissions": _emissions, "parts": _parts}
        if grid.feeder:
            plots["voltages"] = _voltages
    images = {}
    with rc_context(_STYLE):  # type: ignore[arg-type]
        for name, plot in plots.items():
            figure, svg = Figure((8, 2.9), layout="constrained"), io.BytesIO()
            plot(figure.subplots(), results)
            figure.savefig(svg, format="svg", metadata={"Date": None})
            images[name] = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    return images


def _savings(axes: Axes, results: StudyResults) -> None:
    saved = results.savings
    steps = np.array([results.cases[0].cost, -saved.solar, -saved.flexibility, -saved.trading])
    heights, bottoms = [*steps, steps.sum()], [0, *steps.cumsum()[:-1], 0]
    names = ["Grid only", "Solar", "Flexibility", "Trading", "Cost"]
    bars = axes.bar(names, heights, 0.6, bottoms, color=[_GREY, _AMBER, _GREEN, _BLUE, _GREY])
    for bar, height, bottom in zip(bars, heights, bottoms, strict=True):
        top = bar.get_center()[0], max(bottom, bottom + height)
        axes.annotate(f"{height + 0.0:,.2f}", top, (0, 3), textcoords="offset points", ha="center")
    axes.use_sticky_edges = False
    axes.margins(y=0.1)
    axes.set_ylabel("Cost")


def _homes(axes: Axes, results: StudyResults) -> None:
    numbers = [home.home for home in results.homes]
    saved = np.array([home.savings.trading for home in results.homes])
    axes.bar(numbers, saved, 0.8 if len(numbers) < 100 else 1, color=[_RED if s < 0 else _BLUE for s in saved])
    axes.axhline(0, color="black", linewidth=0.6)
    axes.xaxis.set_major_locator(MaxNLocator(20, integer=True, steps=[1, 2, 5, 10]))
    axes.set(xlabel="Home", ylabel="Saved by trading", xlim=(0.3, len(numbers) + 0.7))


def _mean_day(axes: Axes, results: StudyResults) -> None:
    edges = np.linspace(0, 24, len(results.mean_day_retail) + 1)
    shown = {cases.UNPLANNED.name: _GREY, cases.NO_TRADING.name: _GREEN, results.headline: _BLUE}
    for name, colour in shown.items():
        axes.stairs(results.mean_day_kw[name], edges, baseline=None, label=name, color=colour, linewidth=1.4)
    prices = axes.twinx()
    prices.stairs(results.mean_day_retail, edges, baseline=None, label="retail price", color=_AMBER, linestyle=":")
    prices.set_ylabel("Retail price per kWh")
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set(xlabel="Local hour", ylabel="Net import, kW", xlim=(0, 24), xticks=range(0, 25, 3))
    axes.figure.legend(loc="outside upper center", ncols=4)


def _days(axes: Axes, results: StudyResults) -> None:
    shown = {
        cases.GRID_ONLY.name: _GREY,
        cases.SOLAR.name: _AMBER,
        cases.NO_TRADING.name: _GREEN,
        results.headline: _BLUE,
    }
    days, marker = np.array(results.dates, "datetime64[D]"), "." if len(results.dates) < 40 else ""
    for name, colour in shown.items():
        axes.plot(days, results.daily_bills[name], label=name, color=colour, linewidth=1, marker=marker)
    axes.set_xticks(days[:: math.ceil(len(days) / 8)])
    axes.xaxis.set_major_formatter(dates.DateFormatter("%d %b"))  # type: ignore[no-untyped-call]
    axes.set_ylabel("All homes' bills")
    axes.figure.legend(loc="outside upper center", ncols=4)


def _balance(axes: Axes, results: StudyResults) -> None:
    _by_market(axes, results.mean_day_kw, "Net import, kW")


def _emissions(axes: Axes, results: StudyResults) -> None:
    by_case = {name: kg for name, each in results.grid.items() if (kg := each.mean_day_kg_per_hour) is not None}
    _by_market(axes, by_case, "Emitted, kg an hour")


def _by_market(axes: Axes, mean_days: Mapping[str, Array], label: str) -> None:
    names, alone = list(mean_days), cases.NO_TRADING.name
    markets = names[names.index(alone) + 1 : names.index(cases.FORESIGHT)]
    styles = cycle([(_BLUE, "-"), (_AMBER, "--"), (_GREEN, ":"), (_RED, "-.")])
    lines, edges = [], np.linspace(0, 24, len(mean_days[alone]) + 1)
    for name, (colour, dashes) in [(alone, (_GREY, "-")), *zip(markets, styles, strict=False)]:
        lines.append(axes.stairs(mean_days[name], edges, baseline=None, color=colour, linestyle=dashes, linewidth=1.4))
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set(xlabel="Local hour", ylabel=label, xlim=(0, 24), xticks=range(0, 25, 3))
    axes.figure.legend(lines, [f"centralised ({alone})", *markets], loc="outside upper center", ncols=3)


def _parts(axes: Axes, results: StudyResults) -> None:
    parts_kg = results.grid[results.headline].parts_kg
    homes, (used, sent, taken) = list(parts_kg), np.array(list(parts_kg.values())).T
    axes.bar(homes, used, color=_AMBER, label="own generation used at home")
    axes.bar(homes, taken, bottom=used, color=_BLUE, label="demand met by others")
    axes.bar(homes, -sent, color=_RED, label="own generation sent to others")
    axes.use_sticky_edges = False
    axes.axhline(0, color="black", linewidth=0.6)
    axes.xaxis.set_major_locator(MaxNLocator(20, integer=True, steps=[1, 2, 5, 10]))
    axes.set(xlabel="Home", ylabel="Carbon, kg", xlim=(0.3, len(homes) + 0.7))
    axes.figure.legend(loc="outside upper center", ncols=3)


def _voltages(axes: Axes, results: StudyResults) -> None:
    for name, case in results.grid.items():
        if case.feeder and case.feeder.lowest_pu and case.feeder.highest_pu:
            low, high = case.feeder.lowest_pu, case.feeder.highest_pu
            axes.barh(name, high - low, 0.5, low, color=_BLUE if name == results.headline else _GREY)
            band_pu = case.feeder.allowed_pu
            axes.vlines(band_pu, 0, 1, transform=axes.get_xaxis_transform(), color=_RED, linestyle=":")
    axes.use_sticky_edges = False
    axes.invert_yaxis()
    axes.set_xlabel("Lowest to highest voltage, per unit; the limits are dotted")
