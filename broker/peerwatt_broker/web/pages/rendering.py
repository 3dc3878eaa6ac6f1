"""Templates, forms and redirects. Templates escape everything that they are given."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from http import HTTPStatus
from typing import Annotated, Generic, TypeVar
from urllib.parse import parse_qsl, urlencode

import jinja2
from fastapi import Depends, Request
from fastapi.responses import HTMLResponse, RedirectResponse

from peerwatt_broker.web import accounts
from peerwatt_broker.web.access import Visit
from peerwatt_broker.web.site import Site
from peerwatt_broker.web.views import bills
from peerwatt_market.units import kwh

T = TypeVar("T")

_ROWS_A_PAGE = 50
# A link can choose among these, but cannot put words of its own on a page.
_NOTICES = {
    "saved": "Saved.",
    "limits": "Saved. The next plan will keep to these limits.",
    "password": "Your password is set.",
    "sent": "The chain has taken it. It will show here in a few seconds.",
}

_templates = jinja2.Environment(
    loader=jinja2.PackageLoader("peerwatt_broker.web"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def _number(value: float | Decimal | None, places: int = 2, sign: str = "") -> str:
    if value is None:
        return "\N{EN DASH}"
    minus = "\N{MINUS SIGN}" if round(float(value), places) < 0 else ""
    return f"{minus}{sign}{abs(value):,.{places}f}"


@jinja2.pass_context
def _money(context: jinja2.runtime.Context, amount: float | Decimal | None, places: int = 2) -> str:
    return _number(amount, places, context["settings"].currency)


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:] + ("" if text.endswith((".", "?")) else ".")


_templates.filters |= {
    "number": _number,
    "money": _money,
    "cents": bills.cents,
    "kwh": lambda energy_wh, places=1: _number(kwh(energy_wh), places),
    "sentence": _sentence,
    "day": lambda day: f"{day:%a} {day.day} {day:%b %Y}",
    "moment": lambda time: f"{time.day} {time:%b %Y, %H:%M}",
    "plus_days": lambda day, days: day + timedelta(days),
}


@dataclass(frozen=True)
class Paged(Generic[T]):
    """The rows of page `number`, counted from 1, out of `count` pages."""

    rows: Sequence[T]
    number: int
    count: int

    @classmethod
    def of(cls, rows: Sequence[T], number: int) -> "Paged[T]":
        """Cuts one page out of all rows. A number out of range gives the nearest page."""
        count = max(math.ceil(len(rows) / _ROWS_A_PAGE), 1)
        number = min(max(number, 1), count)
        return cls(rows[(number - 1) * _ROWS_A_PAGE : number * _ROWS_A_PAGE], number, count)


async def _form(request: Request) -> dict[str, str]:
    return dict(parse_qsl((await request.body()).decode(errors="replace"), keep_blank_values=True))


Form = Annotated[dict[str, str], Depends(_form)]


def page(visit: Visit, template: str, status: int = 200, /, **values: object) -> HTMLResponse:
    """Renders a template with the visit's view and these values."""
    return HTMLResponse(_render(visit.request, template, {"view": visit.view, **values}), status)


def error_page(request: Request, status: int, cause: str, headers: Mapping[str, str] | None) -> HTMLResponse:
    """Renders a failure, without touching the records."""
    title = HTTPStatus(status).phrase
    values = {"title": title.capitalize(), "cause": "there is no such page" if cause == title else cause}
    return HTMLResponse(_render(request, "error", values), status, headers)


def redirect(path: str, notice: str | None = None) -> RedirectResponse:
    """Sends the browser to `path`, where it is shown the notice of that key."""
    return RedirectResponse(f"{path}?done={notice}" if notice else path, 303)


def _render(request: Request, template: str, values: Mapping[str, object]) -> str:
    site: Site = request.app.state.site
    account = getattr(request.state, "account", None)
    common = {
        "settings": site.settings,
        "terms": site.deployment.terms,
        "account": account,
        "login": None if account is None else accounts.login_of(account),
        "path": request.scope["path"],
        "link": _linker(request),
        "notice": _NOTICES.get(request.query_params.get("done", "")),
        "error": None,
        "home": None,
    }
    return _templates.get_template(f"{template}.html").render(common | dict(values))


def _linker(request: Request) -> Callable[..., str]:
    def link(**changes: object) -> str:
        """This page, with some of its query changed."""
        query = {**request.query_params, "done": None, **changes}
        return "?" + urlencode({key: value for key, value in query.items() if value is not None})

    return link
