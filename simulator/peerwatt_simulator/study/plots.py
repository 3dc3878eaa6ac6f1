"""The report's plots, as images that a page can hold in itself."""

import base64
import io

import numpy as np
from matplotlib import dates, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from peerwatt_simulator.study import cases
from peerwatt_simulator.study.results import Results

_GREY, _BLUE, _GREEN, _AMBER, _RED = "#8a939c", "#0072b2", "#009e73", "#e69f00", "#d55e00"
_STYLE = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "svg.hashsalt": "peerwatt",
}


def draw(results: Results) -> dict[str, str]:
    """Data URLs, by the plot's name."""
    images = {}
    with rc_context(_STYLE):  # type: ignore[arg-type]
        for name, plot in (("savings", _savings), ("homes", _homes), ("day", _mean_day), ("days", _days)):
            figure, svg = Figure((8, 2.9), layout="constrained"), io.BytesIO()
            plot(figure.subplots(), results)
            figure.savefig(svg, format="svg", metadata={"Date": None})
            images[name] = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    return images


def _savings(axes: Axes, results: Results) -> None:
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


def _homes(axes: Axes, results: Results) -> None:
    numbers = [home.home for home in results.homes]
    saved = np.array([home.savings.trading for home in results.homes])
    axes.bar(numbers, saved, 0.8 if len(numbers) < 100 else 1, color=[_RED if s < 0 else _BLUE for s in saved])
    axes.axhline(0, color="black", linewidth=0.6)
    axes.xaxis.set_major_locator(MaxNLocator(20, integer=True, steps=[1, 2, 5, 10]))
    axes.set(xlabel="Home", ylabel="Saved by trading", xlim=(0.3, len(numbers) + 0.7))


def _mean_day(axes: Axes, results: Results) -> None:
    edges = np.linspace(0, 24, len(results.mean_day_retail) + 1)
    shown = {cases.UNPLANNED.name: _GREY, cases.ALONE.name: _GREEN, results.headline: _BLUE}
    for name, colour in shown.items():
        axes.stairs(results.mean_day_kw[name], edges, baseline=None, label=name, color=colour, linewidth=1.4)
    prices = axes.twinx()
    prices.stairs(results.mean_day_retail, edges, baseline=None, label="retail price", color=_AMBER, linestyle=":")
    prices.set_ylabel("Retail price per kWh")
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set(xlabel="Local hour", ylabel="Net import, kW", xlim=(0, 24), xticks=range(0, 25, 3))
    axes.figure.legend(loc="outside upper center", ncols=4)


def _days(axes: Axes, results: Results) -> None:
    shown = {cases.GRID.name: _GREY, cases.SOLAR.name: _AMBER, cases.ALONE.name: _GREEN, results.headline: _BLUE}
    days, marker = np.array(results.dates, "datetime64[D]"), "." if len(results.dates) < 40 else ""
    for name, colour in shown.items():
        axes.plot(days, results.daily_bills[name], label=name, color=colour, linewidth=1, marker=marker)
    axes.set_xticks(days[:: -(-len(days) // 8)])
    axes.xaxis.set_major_formatter(dates.DateFormatter("%d %b"))  # type: ignore[no-untyped-call]
    axes.set_ylabel("All homes' bills")
    axes.figure.legend(loc="outside upper center", ncols=4)
