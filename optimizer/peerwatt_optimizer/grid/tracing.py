"""Follows carbon with the power flow (Hua et al. 2020, section 3.1).

Whatever meets at a bus, in a home or in a battery mixes, and all that leaves it has the mix's intensity.
"""

from typing import NamedTuple

import numpy as np

from peerwatt_optimizer.linear import Array


class TreeFlow(NamedTuple):
    """A slot on a tree whose bus 0 meets the grid. Energy is positive away from the grid."""

    parents: list[int]  # By bus. Each comes before its children.
    home_buses: Array
    sent_wh: Array  # By bus: what its parent put into the branch between them.
    received_wh: Array  # What came out at its own end.


class HomeFlows(NamedTuple):
    """What each home metered, generated and stored in one slot."""

    metered_wh: Array
    generated_wh: Array  # Solar too. Where it is too little to explain the meter, the rest counts as free of carbon.
    emitted_g: Array  # By that generation.
    stored_wh: Array  # In the battery, as the slot ends.


class Batteries(NamedTuple):
    """The energy in each home's battery, and the carbon that came with it."""

    stored_wh: Array
    stored_g: Array


class TracedCarbon(NamedTuple):
    """Where one slot's carbon went: the paper's three parts by home, and the community's totals.

    What charges a battery is in none of the three until it comes out again.
    """

    own_used_g: Array
    own_sent_g: Array
    from_others_g: Array
    batteries: Batteries
    imported_g: float  # From the grid.
    exported_g: float
    lost_g: float  # In lines and transformers.


def trace(flow: TreeFlow, homes: HomeFlows, before: Batteries, grid_g_per_kwh: float) -> TracedCarbon:
    """Follows one slot's carbon from the grid and the homes' generators to where it is used.

    A battery is known by its content alone, so that its losses are part of its home's demand.
    """
    import_wh, export_wh = np.maximum(homes.metered_wh, 0), np.maximum(-homes.metered_wh, 0)
    gain_wh = homes.stored_wh - before.stored_wh
    charged_wh, released_wh = np.maximum(gain_wh, 0), np.maximum(-gain_wh, 0)
    released_g = before.stored_g * _share(released_wh, before.stored_wh)
    own_wh = np.maximum(homes.generated_wh + released_wh, charged_wh - homes.metered_wh)
    own_g = homes.emitted_g + released_g
    sent_g = own_g * _share(export_wh, own_wh)

    buses = len(flow.parents)
    inflow_wh, inflow_g = (np.bincount(flow.home_buses, each, buses).tolist() for each in (export_wh, sent_g))
    parents = np.array(flow.parents[1:], int)
    grid_wh = float(flow.sent_wh[1:][parents == 0].sum() + homes.metered_wh[flow.home_buses == 0].sum())
    imported_g = max(grid_wh, 0) * grid_g_per_kwh / 1000
    inflow_wh[0] += max(grid_wh, 0)
    inflow_g[0] += imported_g
    g_per_wh = _mix(flow, inflow_wh, inflow_g)

    sent_wh, received_wh, above, below = flow.sent_wh[1:], flow.received_wh[1:], g_per_wh[parents], g_per_wh[1:]
    lost_down_wh = np.maximum(sent_wh, 0) - np.maximum(received_wh, 0)
    lost_up_wh = np.minimum(sent_wh, 0) - np.minimum(received_wh, 0)
    kept_g, taken_g = own_g - sent_g, import_wh * g_per_wh[flow.home_buses]
    charging = _share(charged_wh, own_wh + homes.metered_wh)
    return TracedCarbon(
        own_used_g=kept_g * (1 - charging),
        own_sent_g=sent_g,
        from_others_g=taken_g * (1 - charging),
        batteries=Batteries(homes.stored_wh, before.stored_g - released_g + (kept_g + taken_g) * charging),
        imported_g=imported_g,
        exported_g=max(-grid_wh, 0) * float(g_per_wh[0]),
        lost_g=float(lost_down_wh @ above + lost_up_wh @ below),
    )


def _mix(flow: TreeFlow, inflow_wh: list[float], inflow_g: list[float]) -> Array:
    """Each bus's grams per Wh. One that feeds its parent takes nothing from it, so two passes settle a tree."""
    parents, sent_wh, received_wh = flow.parents, flow.sent_wh.tolist(), flow.received_wh.tolist()

    def pour(wh: float, source: int, sink: int) -> None:
        if wh > 0 and inflow_wh[source] > 0:
            inflow_wh[sink] += wh
            inflow_g[sink] += wh * inflow_g[source] / inflow_wh[source]

    for bus in range(len(parents) - 1, 0, -1):
        pour(-sent_wh[bus], bus, parents[bus])
    for bus in range(1, len(parents)):
        pour(received_wh[bus], parents[bus], bus)
    return _share(np.array(inflow_g), np.array(inflow_wh))


def _share(part: Array, whole: Array) -> Array:
    share: Array = np.divide(part, whole, out=np.zeros(len(part)), where=whole > 0)
    return share
