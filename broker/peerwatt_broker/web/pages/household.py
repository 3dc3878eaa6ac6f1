"""A household's pages. The operator can see them too, but cannot change the household's limits."""

from dataclasses import asdict, replace
from datetime import datetime, timedelta
from decimal import Decimal, InvalidOperation
from typing import Any

import msgspec
from fastapi import APIRouter, Response

from peerwatt_broker.planning import preferences
from peerwatt_broker.records.carbon import carbon_parts, closed_carbon_periods
from peerwatt_broker.records.gateways import status_of
from peerwatt_broker.records.web.web_store import Preferences
from peerwatt_broker.settlement import notices, results
from peerwatt_broker.web.access import Day, OwnHome, RecordedMonth, SignedIn, VisibleHome, Visit
from peerwatt_broker.web.api import bill_of, limits_of
from peerwatt_broker.web.pages import charts, plots
from peerwatt_broker.web.pages.plots import PlotSeries
from peerwatt_broker.web.pages.rendering import Form, page, redirect
from peerwatt_broker.web.site import View
from peerwatt_broker.web.views import flows, lines, months, plans
from peerwatt_market.statement import Kind
from peerwatt_runtime.errors import PeerwattError

router = APIRouter(prefix="/homes/{home}")

# The label, the colour, and whether a positive setpoint draws power or supplies it.
_DEVICES = {
    "heat_pump": ("Heat pump", "heat", 1),
    "battery": ("Battery", "local", 1),
    "shiftable": ("Timed load", "grid", 1),
    "generator": ("Generator", "sun", -1),
}
_CARBON_PERIODS = 14


@router.get("")
def summary(visit: SignedIn, home: VisibleHome, day: Day | None = None) -> Response:
    """Shows a home's day, and what it has saved this month."""
    view, day = visit.view, day or visit.view.today
    slots, recorded = view.calendar.day(day), months.on_record(view, home.home)
    settled = flows.by_slot(view, slots, zone=home.zone, home=home.home)
    return page(
        visit,
        "summary",
        home=home,
        day=day,
        notices=notices.for_home(view.db, view.deployment, view.now, home.home),
        month=recorded[0] if recorded else None,
        month_sums=months.home_month(view, home.home, recorded[0]) if recorded else None,
        total=flows.total(settled.values()),
        energy=charts.energy(view, slots, settled) if settled else None,
        prices=charts.prices(view, slots, settled),
    )


@router.get("/plan")
def plan(visit: SignedIn, home: VisibleHome, day: Day | None = None) -> Response:
    """Shows a home's planned power and orders: by default tomorrow's, once there are any."""
    view, calendar = visit.view, visit.view.calendar
    tomorrow = view.today + timedelta(1)
    day = day or (tomorrow if plans.of_day(view, home.home, calendar.day(tomorrow)) else view.today)
    slots = calendar.day(day)
    planned, devices, orders = plans.of_day(view, home.home, slots), None, None
    if planned:
        powers = [
            PlotSeries(label, colour, [None if w is None else sign * w / 1000 for w in planned.devices_w[name]])
            for name, (label, colour, sign) in _DEVICES.items()
            if name in planned.devices_w
        ]
        devices = plots.day(calendar, slots, "kW", bars=powers, mark_at=view.now) if powers else None
        sides = [
            PlotSeries("To buy", "local", [max(energy, 0) for energy in planned.orders_kwh]),
            PlotSeries("To sell", "sun", [min(energy, 0) for energy in planned.orders_kwh]),
        ]
        orders = plots.day(calendar, slots, "kWh", bars=sides, mark_at=view.now) if any(planned.orders_kwh) else None
    shown = {"plan": planned, "devices": devices, "orders": orders, "prices": charts.prices(view, slots, {})}
    gate = calendar.local(calendar.slot_at(view.deployment.gate(calendar.day(tomorrow).start)))
    return page(visit, "plan", home=home, day=day, gate=gate, **shown)


@router.get("/carbon")
def carbon(visit: SignedIn, home: VisibleHome, day: Day | None = None) -> Response:
    """Shows a home's traced carbon for a day and its month, and its allowances."""
    view, day = visit.view, day or visit.view.today
    slots, month = view.calendar.day(day), months.Month(day.year, day.month)
    traced = [carbon_parts(view.db, home.home, range(slot, slot + 1)) for slot in slots]
    bars = [
        PlotSeries("From others", "grid", [each and each.from_others_g for each in traced]),
        PlotSeries("Your own, used", "local", [each and each.own_used_g for each in traced]),
        PlotSeries("Your own, sent", "sun", [each and -each.own_sent_g for each in traced]),
    ]
    return page(
        visit,
        "carbon",
        home=home,
        day=day,
        month=month,
        of_day=carbon_parts(view.db, home.home, slots),
        of_month=carbon_parts(view.db, home.home, month.slots(view.calendar)),
        plot=plots.day(view.calendar, slots, "g", bars=bars, mark_at=view.now),
        periods=_allowances(view, home.home),
    )


def _allowances(view: View, home: int) -> list[tuple[datetime, lines.StatementLine, list[lines.StatementLine]]]:
    """The latest periods, each with its start, the line that closed it, and its trades."""
    periods = []
    for last_slot in closed_carbon_periods(view.db, _CARBON_PERIODS):
        slots = view.deployment.carbon_period(last_slot)
        found = lines.of_slots(view, home, slots)
        trades = [line for line in found if line.kind == Kind.ALLOWANCE.name.lower()]
        if closings := [line for line in found if line.kind == Kind.CARBON.name.lower()]:
            # A period that was closed again has a line for each difference.
            amounts = "metered_kwh", "position_kwh", "pooled_kwh", "payment", "adjustment"
            sums: dict[str, Any] = {name: sum(getattr(line, name) for line in closings) for name in amounts}
            periods.append((view.calendar.local(slots.start), replace(closings[0], **sums), trades))
    return periods


@router.get("/limits")
def limits(visit: SignedIn, home: VisibleHome) -> Response:
    """Shows the form in which a household narrows its gateway's limits."""
    return _limits_page(visit, home, None)


def _limits_page(visit: Visit, home: results.Home, typed: dict[str, str] | None, error: str | None = None) -> Response:
    found = limits_of(visit.view, home.home)
    typed = typed or {name: str(value) for name, value in asdict(found.chosen).items() if value is not None}
    return page(visit, "limits", 400 if error else 200, home=home, limits=found, typed=typed, error=error)


@router.post("/limits")
def choose_limits(visit: SignedIn, home: OwnHome, form: Form) -> Response:
    """Saves the limits in the form, or shows it again with the cause."""
    try:
        given = {name: _number(form[name], label) for name, label in preferences.LABELS.items() if form.get(name)}
        chosen = msgspec.convert(given, Preferences, strict=False)
        preferences.save(visit.view.web_db, home.home, chosen, status_of(visit.view.db, home.home))
    except PeerwattError as error:
        return _limits_page(visit, home, form, str(error))
    return redirect(f"/homes/{home.home}/limits", "limits")


def _number(text: str, label: str) -> str:
    try:
        if (number := Decimal(text.replace(",", "."))).is_finite() and abs(number.adjusted()) < 12:
            return f"{number:f}"
    except InvalidOperation:
        pass
    raise PeerwattError(f"the {label} must be a number")


@router.get("/statements")
def latest_statement(visit: SignedIn, home: VisibleHome) -> Response:
    """Leads to a home's newest statement."""
    if recorded := months.on_record(visit.view, home.home):
        return redirect(f"/homes/{home.home}/statements/{recorded[0]}")
    return page(visit, "no_statement", home=home)


@router.get("/statements/{month}")
def statement(visit: SignedIn, home: VisibleHome, month: RecordedMonth) -> Response:
    """Shows a home's statement for a month."""
    bill, recorded = bill_of(visit.view, home.home, month), months.on_record(visit.view, home.home)
    return page(visit, "statement", home=home, month=month, months=recorded, bill=bill)


@router.get("/lines")
def statement_lines(visit: SignedIn, home: VisibleHome, day: Day | None = None) -> Response:
    """Lists a home's lines of one day, with what its gateway says of each."""
    day = day or visit.view.today
    found = lines.of_slots(visit.view, home.home, visit.view.calendar.day(day))
    return page(visit, "lines", home=home, day=day, lines=found)
