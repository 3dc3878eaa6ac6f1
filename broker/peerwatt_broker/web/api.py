"""Version 1 of the API. Energy is in kWh, positive into a home; money in whole currency, positive when it pays."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any, Generic, TypeVar

from fastapi import APIRouter, HTTPException, Path, Query, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, ConfigDict, Field

from peerwatt_broker.planning import preferences
from peerwatt_broker.records.gateways import status_of
from peerwatt_broker.records.progress import followed_block
from peerwatt_broker.records.statements import held_slots
from peerwatt_broker.records.web.web_store import MAX_NAME, Preferences, preferences_of
from peerwatt_broker.settlement import notices, results
from peerwatt_broker.web import accounts
from peerwatt_broker.web.access import Anyone, Day, Number, Operator, OwnHome, RecordedMonth, SignedIn, VisibleHome
from peerwatt_broker.web.site import View
from peerwatt_broker.web.views import bills, books, exports, fleet, flows, lines, months, plans
from peerwatt_market.terms import Scope
from peerwatt_market.units import currency, kwh

T = TypeVar("T")
Limit = Annotated[int, Query(ge=1, le=1000)]


class Error(BaseModel):
    """Why a request was refused."""

    detail: str


class Page(BaseModel, Generic[T]):
    """One page of a list. Pass `next` as `first` to get the following page. It is null on the last."""

    items: list[T]
    next: int | None


class Credentials(BaseModel):
    """What an account signs in with."""

    login: str = Field(max_length=40, examples=["operator", "home-3"])
    password: str = Field(max_length=accounts.MAX_PASSWORD)


class Name(BaseModel):
    """The name to show for a home. An empty one removes it."""

    name: str = Field(max_length=MAX_NAME)


class Choice(BaseModel):
    """The limits that a household chooses."""

    model_config = ConfigDict(extra="forbid")

    chosen: Preferences


@dataclass(frozen=True)
class Limits:
    """A household's choice, its gateway's own limits, and the narrower of the two.

    `gateway` and `in_force` are null until the gateway has reported.
    """

    chosen: Preferences
    gateway: Preferences | None
    in_force: Preferences | None


@dataclass(frozen=True)
class Health:
    """Whether all is well, and the last block that was read. Only the operator is told the problems' causes."""

    ok: bool
    problems: dict[str, str]
    block: int | None


@dataclass(frozen=True)
class Session:
    """A bearer token, and the seconds for which it lasts."""

    token: str
    login: str
    expires_in: int


@dataclass(frozen=True)
class NamedHome(results.Home):
    """A home's account, with its name if it has one."""

    name: str | None


@dataclass(frozen=True)
class DayResults(results.Results):
    """A day's totals. `total` is of every home, and `homes` one page of them."""

    next: int | None


@dataclass(frozen=True)
class HomeSlot:
    """A home's settled slot. What the meter read is the sum of the neighbours' part and the grid's."""

    start: datetime
    metered_kwh: float
    neighbours_kwh: float
    grid_kwh: float
    cost: float
    grid_only_cost: float


@dataclass(frozen=True)
class HomeDay:
    """A home's settled slots of one day, and its plan if it has one."""

    settled: list[HomeSlot]
    plan: plans.DayPlan | None


@dataclass(frozen=True)
class HeldReading:
    """A reading that waits for review. `kwh` is null if the aggregator never had it."""

    home: int
    start: datetime
    kwh: float | None


router = APIRouter(prefix="/v1", responses={"4XX": {"model": Error, "description": "Refused, with the cause"}})
_CSV: dict[str, Any] = {"response_class": StreamingResponse, "responses": {200: {"content": {"text/csv": {}}}}}


def _page(found: list[T], limit: int, number: Callable[[T], int]) -> Page[T]:
    """Cuts a page. `found` has one item more than `limit` if there is another page."""
    return Page(items=found[:limit], next=number(found[limit]) if len(found) > limit else None)


def _csv(name: str, parts: Iterable[str]) -> StreamingResponse:
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingResponse(parts, headers=headers, media_type="text/csv")


def _named(view: View, home: results.Home) -> NamedHome:
    return NamedHome(**vars(home), name=view.name(home.home))


def bill_of(view: View, home: int, month: months.Month) -> bills.HomeBill:
    """A home's statement for a month. Answers 404 if it joined later."""
    if month not in months.on_record(view, home):
        raise HTTPException(404, f"home {home} joined after {month}")
    return bills.of_home(view, home, month)


def retailer_bill(view: View, month: months.Month) -> bills.Bill:
    """The retailer's statement for a month. Answers 404 if the community has none."""
    if view.scope is Scope.SHARED:
        raise HTTPException(404, "this community has no retailer: each home's own supplier bills its grid energy")
    return bills.of_retailer(view, month)


def limits_of(view: View, home: int) -> Limits:
    """A home's limits as chosen, as its gateway has them, and as they are in force."""
    chosen, status = preferences_of(view.web_db, home), status_of(view.db, home)
    if status is None:
        return Limits(chosen, None, None)
    return Limits(chosen, preferences.of_gateway(status), preferences.of_gateway(preferences.narrowed(chosen, status)))


@router.get("/health", responses={503: {"model": Health}})
def health(visit: Anyone, response: Response) -> Health:
    """Says whether the aggregator is well, with status 503 if it is not."""
    found = visit.view.problems()
    response.status_code = 503 if found else 200
    told = found if visit.is_operator else dict.fromkeys(found, "sign in as the operator for the cause")
    return Health(not found, told, followed_block(visit.view.db))


@router.post("/sessions", status_code=201)
def sign_in(visit: Anyone, given: Credentials) -> Session:
    """Exchanges a login and a password for a bearer token."""
    account = visit.check_password(accounts.account_of(given.login), given.password)
    token = accounts.open_session(visit.view.web_db, account)
    return Session(token, accounts.login_of(account), accounts.session_seconds(account))


@router.delete("/sessions/current", status_code=204)
def sign_out(visit: SignedIn) -> None:
    """Ends the session whose token this request carries."""
    accounts.close_session(visit.view.web_db, visit.token)


@router.get("/homes")
def list_homes(visit: SignedIn, first: Number = 1, limit: Limit = 100) -> Page[NamedHome]:
    """Lists the homes by number. A household finds only itself."""
    db = visit.view.db
    if own := visit.account:  # The operator's account is 0.
        found = [home for home in results.homes(db, own, 1) if home.home == own and own >= first]
    else:
        found = results.homes(db, first, limit + 1)
    return _page([_named(visit.view, home) for home in found], limit, lambda home: home.home)


@router.get("/homes/{home}")
def get_home(visit: SignedIn, home: VisibleHome) -> NamedHome:
    """A home's funds, the length of its statement, and what its gateway has verified."""
    return _named(visit.view, home)


@router.put("/homes/{home}/name")
def rename_home(visit: Operator, home: VisibleHome, given: Name) -> NamedHome:
    """Sets the name that pages and statements show for a home."""
    visit.view.site.store.rename(home.home, given.name)
    return _named(visit.view, home)


@router.get("/homes/{home}/lines")
def list_lines(visit: SignedIn, home: VisibleHome, first: Number = 0, limit: Limit = 100) -> Page[lines.StatementLine]:
    """Lists a home's statement lines by number, from 0."""
    return _page(lines.numbered(visit.view, home.home, first, limit + 1), limit, lambda line: line.number)


@router.get("/homes/{home}/days/{day}")
def get_home_day(visit: SignedIn, home: VisibleHome, day: Day) -> HomeDay:
    """A home's energy and cost in each settled slot of a day, and its plan."""
    view, slots = visit.view, visit.view.calendar.day(day)
    settled = [
        HomeSlot(
            view.calendar.local(slot),
            kwh(flow.import_wh - flow.export_wh),
            kwh(flow.bought_wh - flow.sold_wh),
            kwh(flow.grid_import_wh - flow.grid_export_wh),
            currency(flow.cost),
            currency(flow.grid_only_cost),
        )
        for slot, flow in flows.by_slot(view, slots, zone=home.zone, home=home.home).items()
    ]
    return HomeDay(settled, plans.of_day(view, home.home, slots))


@router.get("/homes/{home}/limits")
def get_limits(visit: SignedIn, home: VisibleHome) -> Limits:
    """A home's limits as chosen, as its gateway has them, and as they are in force."""
    return limits_of(visit.view, home.home)


@router.put("/homes/{home}/limits")
def choose_limits(visit: SignedIn, home: OwnHome, given: Choice) -> Limits:
    """Sets the limits to plan with. Only the household may, and only within its gateway's limits."""
    preferences.save(visit.view.web_db, home.home, given.chosen, status_of(visit.view.db, home.home))
    return limits_of(visit.view, home.home)


@router.get("/homes/{home}/statements/{month}")
def get_statement(visit: SignedIn, home: VisibleHome, month: RecordedMonth) -> bills.HomeBill:
    """A home's statement for a month, to the cent and exactly."""
    return bill_of(visit.view, home.home, month)


@router.get("/homes/{home}/statements/{month}/csv", **_CSV)
def export_statement(visit: SignedIn, home: VisibleHome, month: RecordedMonth) -> StreamingResponse:
    """A home's statement for a month, as CSV."""
    rows = exports.statement_rows(bill_of(visit.view, home.home, month), home.home, visit.view.name(home.home))
    return _csv(f"statement-{month}-home-{home.home}", [exports.BYTE_ORDER_MARK, exports.STATEMENT_HEADER, rows])


@router.get("/days/{day}")
def get_day(visit: Operator, day: Day, first: Number = 1, limit: Limit = 100) -> DayResults:
    """A day's totals, for the community and by home."""
    found = results.over(visit.view.db, visit.view.calendar.day(day), visit.view.scope)
    page = _page([home for home in found.homes if home >= first], limit, int)
    return DayResults(found.total, {home: found.homes[home] for home in page.items}, page.next)


@router.get("/days/{day}/zones/{zone}/books/{index}")
def get_book(
    visit: Operator, day: Day, zone: Annotated[int, Path(ge=1)], index: Annotated[int, Path(ge=0)]
) -> books.Book:
    """A zone's bids and offers for one slot, and how they were filled. `index` counts the day's slots from 0."""
    slots = visit.view.calendar.day(day)
    if zone not in visit.view.zones or index >= len(slots):
        raise HTTPException(404, f"zone {zone} has no slot {index} on {day}")
    return books.of_day(visit.view, zone, slots)[slots[index]]


@router.get("/gateways")
def list_gateways(visit: Operator, first: Number = 1, limit: Limit = 100) -> Page[fleet.Gateway]:
    """Lists how each home's gateway is doing, by home."""
    return _page(fleet.gateways(visit.view, first, limit + 1), limit, lambda gateway: gateway.home)


@router.get("/notices")
def list_notices(visit: SignedIn) -> list[notices.Notice]:
    """Lists what the operator should know of, or for a household, what concerns it. None makes the service unwell."""
    view = visit.view
    if visit.is_operator:
        return notices.for_operator(view.db, view.deployment, view.now)
    return notices.for_home(view.db, view.deployment, view.now, visit.account or 0)


@router.get("/held")
def list_held(visit: Operator, first: Number = 0, limit: Limit = 100) -> Page[HeldReading]:
    """Lists the readings that wait for the operator's review, oldest first."""
    found = [
        HeldReading(home, visit.view.calendar.local(slot), None if energy_wh is None else kwh(energy_wh))
        for home, slot, energy_wh in held_slots(visit.view.db)[first : first + limit + 1]
    ]
    return _page(found, limit, lambda _: first + limit)


@router.get("/months/{month}/retailer")
def get_retailer_statement(visit: Operator, month: RecordedMonth) -> bills.Bill:
    """What the homes together owe the retailer for a month."""
    return retailer_bill(visit.view, month)


@router.get("/months/{month}/retailer/csv", **_CSV)
def export_retailer_statement(visit: Operator, month: RecordedMonth) -> StreamingResponse:
    """The retailer's statement for a month, as CSV."""
    rows = exports.statement_rows(retailer_bill(visit.view, month), None, "Retailer")
    return _csv(f"statement-{month}-retailer", [exports.BYTE_ORDER_MARK, exports.STATEMENT_HEADER, rows])


@router.get("/months/{month}/homes/csv", **_CSV)
def export_statements(visit: Operator, month: RecordedMonth) -> StreamingResponse:
    """Every home's statement in one file."""
    site, homes = visit.view.site, months.homes_in(visit.view, month)

    def parts() -> Iterator[str]:
        yield exports.BYTE_ORDER_MARK + exports.STATEMENT_HEADER
        for home in homes:
            with site.view() as view:
                rows = exports.statement_rows(bills.of_home(view, home, month), home, view.name(home))
            yield rows

    return _csv(f"statements-{month}", parts())


@router.get("/months/{month}/allocation/csv", **_CSV)
def export_allocation(visit: Operator, month: RecordedMonth) -> StreamingResponse:
    """Each home's energy in each slot, split between neighbours and the grid."""
    return _csv(f"allocation-{month}", exports.allocation(visit.view.site, month))
