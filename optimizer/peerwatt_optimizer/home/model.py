"""One home's day as a linear program, in kWh for each slot and whole currency.

This is the only statement of it. Planning alone, coordination and the retailer's game differ in the prices that
they put on `bought` and `sold`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from peerwatt_market.home import Equipment, GridTerms
from peerwatt_optimizer.devices.interface import TIE_BREAK, ModelDraft, PhysicalState
from peerwatt_optimizer.devices.registry import devices_in
from peerwatt_optimizer.home.carbon import EmissionCost
from peerwatt_optimizer.linear import Array, Mask, Program, Term

# Limits are soft, so that there is always a plan. Each penalty is a multiple of the dearest price, or of 1.
_PENALTY_PER_KWH_OVER_LIMIT = 1000
_PENALTY_PER_KWH_OVER_ZONE_LIMIT = 3  # Below comfort and deadlines, which a home keeps whatever its plan says.
# A zone pays the same whoever imports. This cost on exports, as a share of the later price, keeps a device from
# serving neighbours now and leaving its own home to buy later.
_SHARING_FRICTION = 0.02


@dataclass(frozen=True)
class PlanningInput:
    """A home, its state as the first slot begins, and what is expected of each slot."""

    equipment: Equipment
    start: PhysicalState
    hours: float
    minutes: Array  # Of the local day, as each slot starts.
    load_wh: Array
    solar_wh: Array
    outdoor_c: Array
    peak_wh: float = 0.0  # The month's highest import in a slot so far.
    allowance: EmissionCost | None = None


class ZoneLimit(NamedTuple):
    """The most that a zone's homes may take and give together, by slot. It is infinite where there is no limit."""

    import_wh: Array
    export_wh: Array

    def excess_wh(self, net_wh: Array) -> Array:
        """How far a net import is past the limits: positive past that on import, negative past that on export."""
        excess: Array = net_wh - np.clip(net_wh, -self.export_wh, self.import_wh)
        return excess

    def left_by(self, others_wh: Array) -> "ZoneLimit":
        """The room that remains once other homes have taken `others_wh`."""
        return ZoneLimit(self.import_wh - others_wh, self.export_wh + others_wh)


@dataclass(frozen=True)
class Prices:
    """The retailer's prices for each slot, in currency per kWh."""

    retail: Array
    export: Array
    later: float  # What energy is taken to cost after the last slot.

    @property
    def tradable(self) -> Mask:
        """The slots in which neighbours gain by trading: those where export pays less than import costs."""
        return self.export < self.retail

    @property
    def dearest(self) -> float:
        """The largest retail price of either sign, and at least 1. Penalties are multiples of it."""
        return max(1.0, float(np.abs(self.retail).max()))

    @property
    def past_zone_limit(self) -> float:
        """The penalty on each kWh past a zone's limit."""
        return _PENALTY_PER_KWH_OVER_ZONE_LIMIT * self.dearest

    def cost(self, energy_kwh: Array) -> Array:
        """What the retailer charges for each slot's net import; negative where it pays."""
        return energy_kwh * np.where(energy_kwh > 0, self.retail, self.export)


class HomeModel:
    """One home's linear program, in which the meter reads the position plus `bought` minus `sold`.

    With `sharing`, the home is planned together with its neighbours.
    """

    def __init__(self, home: PlanningInput, prices: Prices, *, sharing: bool = False) -> None:
        self.home = home
        self.program = program = Program(len(home.minutes))
        self.devices = devices_in(home.equipment)
        self.draft = draft = ModelDraft(
            program,
            home.start,
            home.hours,
            home.minutes,
            home.load_wh,
            home.solar_wh,
            home.outdoor_c,
            later_price=max(prices.later, 0.0),
            dearest_price=prices.dearest,
            delay_cost=TIE_BREAK * np.arange(1, program.slots + 1),
        )
        self._past_zone_limit = prices.past_zone_limit
        self._base_kwh = (home.load_wh - home.solar_wh) / 1000
        self._room_row: int | None = None

        for device in self.devices:
            device.add_to(draft)
        self._add_grid(home.equipment.grid)
        self.friction = 0.0
        if sharing and any(device.can_serve_neighbours for device in self.devices):
            self.friction = _SHARING_FRICTION * draft.later_price
        if self.friction or home.allowance:
            program.variable("exported", cost=self.friction)
            program.constrain(-self._base_kwh, [*draft.meter_terms, Term("exported", 1)], np.inf)
        if home.allowance:
            self._add_carbon(home.allowance)
        program.variable("bought")
        program.variable("sold")
        self._balance_row = program.equate([*draft.meter_terms, Term("bought", -1), Term("sold", 1)], -self._base_kwh)

    def set_prices(self, buy: Array, sell: Array, position_kwh: Array | float = 0.0) -> None:
        """Sets the prices of taking more and less than the position. `sell` may nowhere be above `buy`."""
        program = self.program
        program.cost[program.index["bought"]] = buy
        program.cost[program.index["sold"]] = -sell
        program.row_low[self._balance_row] = program.row_high[self._balance_row] = position_kwh - self._base_kwh

    def limit_net_import(self, room: ZoneLimit) -> None:
        """Keeps the meter to what the rest of the zone leaves of its limit, as far as the devices can."""
        program = self.program
        if self._room_row is None:
            program.variable("above_room", cost=self._past_zone_limit)
            program.variable("below_room", cost=self._past_zone_limit)
            terms = [*self.draft.meter_terms, Term("above_room", -1), Term("below_room", 1)]
            self._room_row = program.equate(terms, 0)
            program.basis = None
        program.row_low[self._room_row] = -room.export_wh / 1000 - self._base_kwh
        program.row_high[self._room_row] = room.import_wh / 1000 - self._base_kwh

    def _add_carbon(self, allowance: EmissionCost) -> None:
        """`covered` has a tranche of the allowance for each slot, in rising price. `owed` must end at nothing."""
        program, slots = self.program, self.program.slots
        tranches = np.interp(np.arange(slots) + 0.5, (0, slots), (allowance.first_price, allowance.last_price))
        program.variable("covered", high=allowance.left_kg / slots, cost=tranches)
        program.variable("bought_out", high=self.draft.only_in(-1, np.inf), cost=allowance.buyout_price)
        program.variable("owed", -np.inf, np.where(np.arange(slots) < slots - 1, np.inf, 0))
        paid = [Term("covered", 1), Term("bought_out", 1)]
        program.equate([Term("owed", 1), Term("owed", -1, 1), Term("exported", -allowance.kg_per_kwh), *paid], 0)

    def _add_grid(self, grid: GridTerms) -> None:
        program, draft, base = self.program, self.draft, self._base_kwh
        for name, limit_w, sign in (("over_import", grid.import_limit_w, 1), ("over_export", grid.export_limit_w, -1)):
            if limit_w is not None:
                program.variable(name, cost=_PENALTY_PER_KWH_OVER_LIMIT * draft.dearest_price)
                uses = [Term(variable, sign * factor) for variable, factor, _ in draft.meter_terms]
                program.constrain(-np.inf, [*uses, Term(name, -1)], draft.kwh(limit_w) - sign * base)
        if grid.fees:
            program.variable("imported", cost=np.array([grid.fee_per_kwh(int(minute)) for minute in draft.minutes]))
            program.constrain(-np.inf, [*draft.meter_terms, Term("imported", -1)], -base)
        if grid.peak_per_kw:
            # How far the month's peak has been raised, by each slot.
            program.variable("raised", cost=draft.only_in(-1, grid.peak_per_kw / draft.hours))
            program.constrain(0, [Term("raised", 1), Term("raised", -1, 1)], np.inf)
            program.constrain(-np.inf, [*draft.meter_terms, Term("raised", -1)], self.home.peak_wh / 1000 - base)
