"""Who may see what. Every route takes one of the types below; only `Anyone` needs no sign-in."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from typing import Annotated

from fastapi import Depends, HTTPException, Path, Query, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from pydantic import AfterValidator

from peerwatt_broker.settings import WebSettings
from peerwatt_broker.settlement import results
from peerwatt_broker.web import accounts
from peerwatt_broker.web.guard import client_of
from peerwatt_broker.web.site import Site, View
from peerwatt_broker.web.views import months

_bearer = HTTPBearer(auto_error=False, description="A token from `POST /v1/sessions`.")


@dataclass(frozen=True)
class Visit:
    """One request, with its view of the records. `account` is None unless `token` is that of a session."""

    request: Request
    view: View
    token: str
    account: int | None

    @property
    def is_operator(self) -> bool:
        """Whether the operator is signed in."""
        return self.account == accounts.OPERATOR

    def check_password(self, account: int | None, password: str) -> int:
        """Returns the account if the password is right, and else refuses. Only wrong guesses are rationed."""
        site = self.view.site
        limits = (site.guesses_by_address, client_of(self.request)), (site.guesses_by_account, account)
        for budget, key in limits:
            if seconds := budget.take(key):
                cause = f"too many wrong passwords; try again in {seconds} seconds"
                raise HTTPException(429, cause, {"Retry-After": str(seconds)})
        if not accounts.is_password(self.view.web_db, account, password) or account is None:
            raise HTTPException(401, "the login or the password is wrong", {"WWW-Authenticate": "Bearer"})
        for budget, key in limits:
            budget.take(key, -1)
        return account


def cookie_name(settings: WebSettings) -> str:
    """The name of the session's cookie. Behind TLS, its prefix makes browsers bind it to this host."""
    # Cookies know no ports, and several trials may run on one machine.
    return "__Host-session" if settings.proxy else f"session-{settings.port}"


def _anyone(request: Request) -> Iterator[Visit]:
    site: Site = request.app.state.site
    scheme, _, bearer = request.headers.get("authorization", "").partition(" ")
    token = bearer if scheme.lower() == "bearer" else request.cookies.get(cookie_name(site.settings), "")
    with site.view() as view:
        request.state.account = account = accounts.signed_in(view.web_db, token)
        yield Visit(request, view, token, account)


Anyone = Annotated[Visit, Depends(_anyone)]


def _signed_in(visit: Anyone, _: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]) -> Visit:
    if visit.account is None:
        raise HTTPException(401, "sign in first", {"WWW-Authenticate": "Bearer"})
    return visit


SignedIn = Annotated[Visit, Depends(_signed_in)]


def _operator(visit: SignedIn) -> Visit:
    if not visit.is_operator:
        raise HTTPException(403, "only the operator may do this")
    return visit


Operator = Annotated[Visit, Depends(_operator)]


def _home(visit: SignedIn, home: Annotated[int, Path(ge=1, lt=2**32)]) -> results.Home:
    """The home in the path. To a household, other homes do not exist."""
    found = results.homes(visit.view.db, home, 1) if visit.account in (accounts.OPERATOR, home) else []
    if not found or found[0].home != home:
        raise HTTPException(404, f"there is no home {home}")
    return found[0]


VisibleHome = Annotated[results.Home, Depends(_home)]


def _own_home(visit: SignedIn, home: VisibleHome) -> results.Home:
    if visit.is_operator:
        raise HTTPException(403, "only the household may change its limits")
    return home


OwnHome = Annotated[results.Home, Depends(_own_home)]


def _month(
    visit: SignedIn, month: Annotated[str, Path(pattern=r"^[0-9]{4}-[0-9]{2}$", examples=["2026-04"])]
) -> months.Month:
    for each in months.on_record(visit.view):
        if str(each) == month:
            return each
    raise HTTPException(404, f"nothing has been settled in {month}")


RecordedMonth = Annotated[months.Month, Depends(_month)]


def _market_day(day: date) -> date:
    if not 2000 <= day.year < 2200:
        raise ValueError("the year must be from 2000 to 2199")
    return day


Day = Annotated[date, AfterValidator(_market_day)]
Number = Annotated[int, Query(ge=0, lt=2**32)]
