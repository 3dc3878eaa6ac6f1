"""Statements and allocations as CSV."""

from collections.abc import Iterator
from datetime import timedelta

from peerwatt_broker.web.site import Site
from peerwatt_broker.web.views import flows
from peerwatt_broker.web.views.bills import Bill, exact_kwh
from peerwatt_broker.web.views.months import Month
from peerwatt_files.formats.csv_output import to_csv

BYTE_ORDER_MARK = "\ufeff"  # Without it, Excel garbles accents.

STATEMENT_HEADER = to_csv([["month", "state", "home", "name", "item", "description", "kwh", "amount", "exact"]])
_ENERGIES = "import", "export", "bought", "sold", "grid_import", "grid_export"


def statement_rows(bill: Bill, home: int | None, name: str | None) -> str:
    """A statement's rows and its total as CSV, to follow `STATEMENT_HEADER`."""
    head = bill.month, "closed" if bill.closed else "open", home, name
    rows = [(*head, row.item, row.label, row.kwh, row.amount, row.exact) for row in bill.rows]
    return to_csv([*rows, (*head, "total", "Total", None, bill.total, bill.exact)])


def allocation(site: Site, month: Month) -> Iterator[str]:
    """Each home's energy in each slot of a month as CSV, in parts of one zone's day to spare memory."""
    yield BYTE_ORDER_MARK + to_csv(
        [["start", "minutes", "zone", "home", "name", *(f"{e}_kwh" for e in _ENERGIES), "quality"]]
    )
    with site.view() as view:
        calendar, zones, names = view.calendar, view.zones, view.names
    for days in range((month.plus(1).first_day - month.first_day).days):
        slots = calendar.day(month.first_day + timedelta(days))
        starts = {slot: calendar.local(slot).isoformat(timespec="minutes") for slot in slots}
        for zone in zones:
            rows = []
            with site.view() as view:
                for slot, home, lines, tariff in flows.settled(view, slots, zone=zone):
                    flow = flows.EnergySplit.of(lines, tariff, view.deployment.terms)
                    energies = [exact_kwh(getattr(flow, f"{each}_wh")) for each in _ENERGIES]
                    where = starts[slot], calendar.slot_minutes, zone, home, names.get(home)
                    rows.append((*where, *energies, flows.quality(lines)))
            yield to_csv(rows)
