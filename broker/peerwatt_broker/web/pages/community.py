"""The operator's pages that only show: the day, the market, gateways, statements and the chain."""

from collections import Counter
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Response

from peerwatt_broker.records.homes import count_in_arrears, zone_sizes
from peerwatt_broker.records.progress import followed_block
from peerwatt_broker.records.settlement import next_slot_to_settle
from peerwatt_broker.records.statements import held_counts
from peerwatt_broker.settlement import notices
from peerwatt_broker.web.access import Day, Number, Operator, RecordedMonth, SignedIn
from peerwatt_broker.web.api import retailer_bill
from peerwatt_broker.web.pages import charts, plots
from peerwatt_broker.web.pages.plots import PlotSeries
from peerwatt_broker.web.pages.rendering import Paged, page, redirect
from peerwatt_broker.web.site import View
from peerwatt_broker.web.views import bills, books, fleet, flows, months
from peerwatt_runtime.errors import PeerwattError

router = APIRouter()
PageNumber = Annotated[int, Query(alias="page")]


def _require_zone(view: View, zone: int | None) -> None:
    if zone is not None and zone not in view.zones:
        raise HTTPException(404, f"there is no zone {zone}")


@router.get("/")
def overview(visit: SignedIn, day: Day | None = None, zone: int | None = None) -> Response:
    """Shows the community's day and what needs attention. A household is sent to its own page."""
    if not visit.is_operator:
        return redirect(f"/homes/{visit.account}")
    view, day = visit.view, day or visit.view.today
    _require_zone(view, zone)
    slots = view.calendar.day(day)
    settled, gateways = flows.by_slot(view, slots, zone=zone), fleet.gateways(view)
    return page(
        visit,
        "overview",
        day=day,
        zone=zone,
        total=flows.total(settled.values()),
        energy=charts.energy(view, slots, settled) if settled else None,
        prices=charts.prices(view, slots, settled),
        homes=len(gateways),
        troubled=sum(gateway.needs_attention for gateway in gateways),
        held=sum(held_counts(view.db).values()),
        in_arrears=count_in_arrears(view.db),
        problems=view.problems(),
        notices=notices.for_operator(view.db, view.deployment, view.now),
    )


@router.get("/market")
def market(visit: Operator, day: Day | None = None, zone: int | None = None, index: Number | None = None) -> Response:
    """Shows a zone's volumes over a day, and the book of one slot: by default the busiest."""
    view, day = visit.view, day or visit.view.today
    _require_zone(view, zone)
    zone, slots = zone or min(view.zones, default=1), view.calendar.day(day)
    if index is not None and index >= len(slots):
        raise HTTPException(404, f"{day} has no slot {index}")
    all_books = list(books.of_day(view, zone, slots).values())
    if index is None:
        index = max(range(len(slots)), key=lambda i: (all_books[i].traded_kwh, len(all_books[i].bids)))
    volumes = plots.day(
        view.calendar,
        slots,
        "kWh",
        bars=[PlotSeries("Traded", "local", [book.traded_kwh for book in all_books])],
        steps=[
            PlotSeries("Bid", "grid", [sum(entry.kwh for entry in book.bids) for book in all_books]),
            PlotSeries("Offered", "sun", [-sum(entry.kwh for entry in book.offers) for book in all_books]),
        ],
        mark_at=view.calendar.start(slots[index]) + view.calendar.slot_seconds / 2,
    )
    return page(
        visit,
        "market",
        day=day,
        zone=zone,
        index=index,
        slots=slots,
        volumes=volumes if volumes.legend else None,
        book=all_books[index],
        curves=plots.curves(all_books[index], charts.price_unit(view)),
    )


@router.get("/gateways")
def gateways(visit: Operator, number: PageNumber = 1) -> Response:
    """Lists the gateways, the most urgent first."""
    found = sorted(fleet.gateways(visit.view), key=lambda gateway: gateway.urgency)
    return page(visit, "gateways", paged=Paged.of(found, number), states=Counter(each.state for each in found))


@router.get("/statements")
def latest_statements(visit: Operator) -> Response:
    """Leads to the statements of the newest month."""
    recorded = months.on_record(visit.view)
    return redirect(f"/statements/{recorded[0]}") if recorded else page(visit, "no_statement")


@router.get("/statements/{month}")
def statements(visit: Operator, month: RecordedMonth, number: PageNumber = 1) -> Response:
    """Lists the homes' statements for a month."""
    view = visit.view
    paged = Paged.of(months.homes_in(view, month), number)
    found = [bills.of_home(view, home, month) for home in paged.rows]
    closed, recorded = months.is_closed(view, month), months.on_record(view)
    return page(visit, "statements", month=month, months=recorded, closed=closed, paged=paged, bills=found)


@router.get("/statements/{month}/retailer")
def retailer_statement(visit: Operator, month: RecordedMonth) -> Response:
    """Shows the retailer's statement for a month."""
    bill = retailer_bill(visit.view, month)
    return page(visit, "statement", month=month, months=months.on_record(visit.view), bill=bill)


@router.get("/chain")
def chain(visit: Operator) -> Response:
    """Shows how far the chain, the aggregator and each zone's settlement have got."""
    view, contracts, problems = visit.view, visit.view.site.contracts, visit.view.problems()
    head = paused_until = None
    try:
        head, paused_until = contracts.connection.head(), contracts.registry.read("pausedUntil")
    except PeerwattError as error:
        problems.setdefault("chain", str(error))
    sizes = zone_sizes(view.db, view.calendar.slot_at(view.now))
    return page(
        visit,
        "chain",
        head=head,
        followed=followed_block(view.db),
        paused_until=paused_until if (paused_until or 0) > view.now else None,
        problems=problems,
        zones=[(zone, sizes[zone], next_slot_to_settle(view.db, zone)) for zone in view.zones],
    )
