"""The geometry of plots. Marks lie in a square that the page stretches, so that text keeps its size on a phone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from peerwatt_broker.web.views.books import Book, BookEntry
from peerwatt_market.slots import Calendar

_SIDE = 1000


class PlotSeries(NamedTuple):
    """A value for each slot, or None for a gap. `colour` is a class of the style sheet."""

    label: str
    colour: str
    values: Sequence[float | None]


class Mark(NamedTuple):
    """One SVG path, with the classes of the style sheet that draw it."""

    kind: str
    colour: str
    path: str


@dataclass(frozen=True)
class Plot:
    """All that a template needs to draw a plot.

    Ticks and `marker` are in percent. `tips` are for columns of equal width.
    """

    unit: str
    marks: list[Mark]
    legend: dict[str, str]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    tips: Sequence[str] = ()
    marker: float | None = None


class _Axis:
    """From a round number to a round number, with zero on it."""

    def __init__(self, values: Sequence[float]) -> None:
        least, most = min([0, *values]), max([0, *values])
        rough = (most - least or 1) / 5
        power = 10.0 ** math.floor(math.log10(rough))
        step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
        first = math.floor(least / step)
        self._ticks = [step * count for count in range(first, max(math.ceil(most / step), first + 1) + 1)]
        self._places = max(-math.floor(math.log10(step)), 0)

    def share(self, value: float) -> float:
        return (value - self._ticks[0]) / (self._ticks[-1] - self._ticks[0])

    def y(self, value: float) -> str:
        return f"{_SIDE * (1 - self.share(value)):.1f}"

    def ticks(self, *, upwards: bool) -> list[tuple[float, str]]:
        shares = [1 - self.share(tick) if upwards else self.share(tick) for tick in self._ticks]
        labels = [f"{tick:,.{self._places}f}".replace("-", "\N{MINUS SIGN}") for tick in self._ticks]
        return [(round(100 * share, 2), label) for share, label in zip(shares, labels, strict=True)]


def day(
    calendar: Calendar,
    slots: range,
    unit: str,
    *,
    bars: Sequence[PlotSeries] = (),
    steps: Sequence[PlotSeries] = (),
    mark_at: float | None = None,
) -> Plot:
    """Plots series over a day's slots. Bars stack upwards and downwards from zero. `mark_at` is a time."""
    width, times = _SIDE / len(slots), [calendar.local(slot) for slot in slots]
    tops, bottoms = [0.0] * len(slots), [0.0] * len(slots)
    boxes: list[list[tuple[int, float, float]]] = [[] for _ in bars]  # Each a slot's index, a start and an end.
    for series, its_boxes in zip(bars, boxes, strict=True):
        for index, value in enumerate(series.values):
            if value:
                stack = tops if value > 0 else bottoms
                its_boxes.append((index, stack[index], stack[index] + value))
                stack[index] += value
    axis = _Axis([*tops, *bottoms, *(value for series in steps for value in series.values if value)])

    marks = []
    for series, its_boxes in zip(bars, boxes, strict=True):
        path = (
            f"M{(i + 0.1) * width:.1f} {axis.y(a)}V{axis.y(b)}h{0.8 * width:.1f}V{axis.y(a)}Z" for i, a, b in its_boxes
        )
        marks.append(Mark("bar", series.colour, "".join(path)))
    for series in steps:
        parts = []
        for index, value in enumerate(series.values):
            if value is not None:
                joined = index and series.values[index - 1] is not None
                parts.append(f"{'L' if joined else 'M'}{index * width:.1f} {axis.y(value)}H{(index + 1) * width:.1f}")
        marks.append(Mark("step", series.colour, "".join(parts)))

    every = [*bars, *steps]
    tips = [
        "\n".join([f"{time:%H:%M}", *(f"{s.label}: {s.values[i]:,.3f} {unit}" for s in every if s.values[i])])
        for i, time in enumerate(times)
    ]
    hours = [(100 * i / len(slots), f"{t:%H:%M}") for i, t in enumerate(times) if t.hour % 6 == 0 and t.minute == 0]
    marker = None if mark_at is None else 100 * (mark_at / calendar.slot_seconds - slots.start) / len(slots)
    legend = {series.label: series.colour for series in every if any(series.values)}
    return Plot(unit, marks, legend, hours, axis.ticks(upwards=True), tips, marker if 0 < (marker or 0) < 100 else None)


def curves(book: Book, unit: str) -> Plot:
    """Plots a book's demand and supply, and where they cleared."""
    across = _Axis([sum(abs(entry.kwh) for entry in side) for side in (book.bids, book.offers)])
    up = _Axis([1.1 * entry.limit_price for entry in book.bids + book.offers])

    def stairs(side: list[BookEntry], end: int) -> str:
        parts, energy = [], 0.0
        for entry in side:
            parts.append(f"{'V' if energy else 'M0 '}{up.y(entry.limit_price)}")
            energy += abs(entry.kwh)
            parts.append(f"H{_SIDE * across.share(energy):.1f}")
        return "".join([*parts, f"V{end}"]) if parts else ""

    marks = [Mark("step", "grid", stairs(book.bids, _SIDE)), Mark("step", "sun", stairs(book.offers, 0))]
    legend = {"Bids": "grid", "Offers": "sun"}
    if book.price is not None:
        corner = f"M0 {up.y(book.price)}H{_SIDE * across.share(book.traded_kwh):.1f}V{up.y(0)}"
        marks = [Mark("area", "local", f"{corner}H0Z"), Mark("step", "local", corner), *marks]
        legend["Traded"] = "local"
    *ticks, _ = across.ticks(upwards=False)
    return Plot(unit, marks, legend, [(at, f"{label} kWh") for at, label in ticks], up.ticks(upwards=True))
