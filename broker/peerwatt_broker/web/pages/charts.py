"""The plots that both the operator and a household see."""

from collections.abc import Mapping

from peerwatt_broker.records.trading.day_ahead import published_tariffs
from peerwatt_broker.web.pages import plots
from peerwatt_broker.web.pages.plots import Plot, PlotSeries
from peerwatt_broker.web.site import View
from peerwatt_broker.web.views.flows import EnergySplit
from peerwatt_market.units import kwh, per_kwh


def price_unit(view: View) -> str:
    """The label of an axis of prices, with the currency's sign if one is set."""
    return f"{view.site.settings.currency} per kWh".strip()


def energy(view: View, slots: range, flows: Mapping[int, EnergySplit]) -> Plot:
    """A day's energy as bars: what came in above zero, and what went out below."""
    each = [flows.get(slot, EnergySplit()) for slot in slots]
    bars = [
        PlotSeries("From neighbours", "local", [kwh(flow.bought_wh) for flow in each]),
        PlotSeries("From the grid", "grid", [kwh(flow.grid_import_wh) for flow in each]),
        PlotSeries("To neighbours", "sun", [-kwh(flow.sold_wh) for flow in each]),
        PlotSeries("To the grid", "spill", [-kwh(flow.grid_export_wh) for flow in each]),
    ]
    return plots.day(view.calendar, slots, "kWh", bars=bars, mark_at=view.now)


def prices(view: View, slots: range, flows: Mapping[int, EnergySplit]) -> Plot | None:
    """A day's prices, the retailer's and the neighbours'; None until any is published."""
    if not (tariffs := published_tariffs(view.db, slots)):
        return None
    by_label = {
        ("Retail", "grid"): {slot: tariff.retail for slot, tariff in tariffs.items()},
        ("Export", "sun"): {slot: tariff.export for slot, tariff in tariffs.items()},
        ("Between neighbours", "local"): {slot: flow.price for slot, flow in flows.items() if flow.price is not None},
    }
    steps = [
        PlotSeries(*label, [per_kwh(known[slot]) if slot in known else None for slot in slots])
        for label, known in by_label.items()
    ]
    return plots.day(view.calendar, slots, price_unit(view), steps=steps, mark_at=view.now)
