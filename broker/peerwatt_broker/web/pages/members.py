"""The operator's pages that act: members and their keys, and held readings.

Without the operator's key, each action answers with the command that does the same.
"""

import re
import shlex
from collections.abc import Callable
from decimal import Decimal, InvalidOperation

from fastapi import APIRouter, Response

from peerwatt_broker.records.amendments import latest_jobs
from peerwatt_broker.records.homes import home_record
from peerwatt_broker.records.statements import held_slots, latest_reviews
from peerwatt_broker.records.web.web_store import checked_name
from peerwatt_broker.settlement import notices, results, reviews
from peerwatt_broker.web import accounts
from peerwatt_broker.web.access import Operator, VisibleHome, Visit
from peerwatt_broker.web.pages.community import PageNumber
from peerwatt_broker.web.pages.rendering import Form, Paged, page, redirect
from peerwatt_broker.web.site import View
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.units import kwh, to_wh
from peerwatt_runtime.errors import PeerwattError

router = APIRouter()

_MAX_REASON = 200
_REVIEWS_SHOWN = 20


def _send_or_show(visit: Visit, back: str, words: list[object], send: Callable[[Key], object]) -> Response:
    """Sends with the operator's key, or without one, shows the `peerwatt operator` command of these `words`."""
    if key := visit.view.site.operator_key:
        send(key)
        return redirect(back, "sent")
    verb, *rest = map(str, words)
    command = shlex.join(["peerwatt", "operator", verb, "community.toml", *rest])
    return page(visit, "command", back=back, command=command, entry=None, enrolled=None)


def _address(form: dict[str, str], field: str) -> str:
    if not re.fullmatch("0x[0-9a-fA-F]{40}", address := form.get(field, "").strip()):
        raise PeerwattError(f"the {field}'s address must be 0x and 40 hex digits")
    return address.lower()


def _whole(form: dict[str, str], field: str) -> int:
    if not re.fullmatch("[0-9]{1,9}", text := form.get(field, "")):
        raise PeerwattError(f"the {field} must be a whole number")
    return int(text)


@router.get("/members")
def members(visit: Operator, find: str = "", number: PageNumber = 1) -> Response:
    """Lists the members, or those whose number or name matches `find`, and those in arrears."""
    return _members_page(visit, find, number)


def _members_page(visit: Visit, find: str = "", number: int = 1, status: int = 200, **values: object) -> Response:
    view, wanted = visit.view, find.strip().casefold()
    homes = results.homes(view.db)
    found = [h for h in homes if wanted == str(h.home) or wanted in view.names.get(h.home, "").casefold()]
    shown = {
        "paged": Paged.of(found, number),
        "find": find,
        "arrears": sorted((home for home in homes if home.funds < home.debt), key=lambda home: home.funds - home.debt),
        "typed": {},
    }
    return page(visit, "members", status, **shown | values)


@router.post("/members")
def enrol(visit: Operator, form: Form) -> Response:
    """Enrols a home if the operator's key is here, and shows its entry for the community's settings."""
    view, site = visit.view, visit.view.site
    try:
        name = checked_name(form.get("name", ""))
        zone, member, gateway = _whole(form, "zone"), _address(form, "member"), _address(form, "gateway")
        home = None
        if site.operator_key:
            first_slot = max(view.deployment.first_slot, view.deployment.next_open_day(view.now).start)
            site.contracts.registry.send(site.operator_key, "enrol", zone, member, gateway, first_slot)
            home = _home_of(view, member, zone)
            site.store.rename(home, name)
    except PeerwattError as error:
        return _members_page(visit, status=400, error=str(error), typed=form)
    entry = f'[[homes]]\nmember = "{member}"\ngateway = "{gateway}"\nzone = {zone}'
    command = "peerwatt chain deploy community.toml"
    return page(visit, "command", back="/members", command=command, entry=entry, enrolled=home)


def _home_of(view: View, member: str, zone: int) -> int:
    """The latest such home: another may have been enrolled in the same moment."""
    registry = view.site.contracts.registry
    for home in range(registry.read("homeCount"), 0, -1):
        its_member, its_zone, _ = registry.read("homeOf", home)
        if (its_member.lower(), its_zone) == (member, zone):
            return home
    raise PeerwattError("the home is enrolled, but the node does not show it yet; name it when it is listed")


@router.get("/members/{home}")
def member(visit: Operator, home: VisibleHome) -> Response:
    """Shows one member, with the forms that change its name, its key and its access."""
    return _member_page(visit, home)


def _member_page(visit: Visit, home: results.Home, status: int = 200, **values: object) -> Response:
    view = visit.view
    record = home_record(view.db, home.home)
    shown = {
        "member": home,
        "notices": [
            each for each in notices.for_operator(view.db, view.deployment, view.now) if each.home == home.home
        ],
        "address": record.member,
        "since": view.calendar.local(record.first_slot),
        "has_password": accounts.has_password(view.web_db, home.home),
        "invitation": None,
        "days": accounts.INVITATION_DAYS,
    }
    return page(visit, "member", status, **shown | values)


@router.post("/members/{home}")
def change_member(visit: Operator, home: VisibleHome, form: Form) -> Response:
    """Renames or invites a member, or replaces or revokes its gateway's key."""
    site, number, back = visit.view.site, home.home, f"/members/{home.home}"
    send = site.contracts.registry.send
    try:
        match form.get("action"):
            case "rename":
                site.store.rename(number, form.get("name", ""))
                return redirect(back, "saved")
            case "invite":
                origin = f"{'https' if site.settings.proxy else 'http'}://{visit.request.url.netloc}"
                link = f"{origin}/invitation/{accounts.invite(visit.view.web_db, number)}"
                return _member_page(visit, home, invitation=link)
            case "replace-key":
                new = _address(form, "gateway")
                return _send_or_show(
                    visit, back, ["replace-key", number, new], lambda k: send(k, "replaceGateway", number, new)
                )
            case "revoke" if form.get("sure"):
                return _send_or_show(visit, back, ["revoke", number], lambda key: send(key, "revokeGateway", number))
        raise PeerwattError("nothing was changed; to revoke a key, tick the box first")
    except PeerwattError as error:
        return _member_page(visit, home, 400, error=str(error))


@router.get("/review")
def held(visit: Operator, number: PageNumber = 1) -> Response:
    """Lists the readings that wait for review, and the latest reviews."""
    return _review_page(visit, number)


def _review_page(visit: Visit, number: int = 1, status: int = 200, error: str | None = None) -> Response:
    db = visit.view.db
    past, jobs = latest_reviews(db, _REVIEWS_SHOWN), latest_jobs(db, _REVIEWS_SHOWN)
    return page(visit, "review", status, paged=Paged.of(held_slots(db), number), past=past, jobs=jobs, error=error)


@router.post("/review")
def review(visit: Operator, form: Form) -> Response:
    """Bills a held slot: as it was read, or at the energy that the operator typed."""
    try:
        return _review(visit, form)
    except PeerwattError as error:
        return _review_page(visit, status=400, error=str(error))


def _review(visit: Visit, form: dict[str, str]) -> Response:
    db, site = visit.view.db, visit.view.site
    home, slot, reason = _whole(form, "home"), _whole(form, "slot"), form.get("reason", "").strip()
    waiting = next((each for each in held_slots(db) if (each.home, each.slot) == (home, slot)), None)
    if waiting is None:
        raise PeerwattError("that reading no longer waits for review")
    if not 0 < len(reason) <= _MAX_REASON:
        raise PeerwattError(f"give a reason of at most {_MAX_REASON} characters")
    try:
        energy_wh = to_wh(Decimal(form.get("kwh", "").replace(",", ".")))
    except InvalidOperation:
        raise PeerwattError("the energy must be a number like 0.42") from None
    except ValueError as error:
        raise PeerwattError(str(error)) from None

    start = visit.view.calendar.local(slot).isoformat(timespec="minutes")
    options = "--records", site.records.resolve(), f"--reason={reason}"
    if energy_wh == waiting.energy_wh:
        words = ["release", home, start, *options]
        return _send_or_show(
            visit, "/review", words, lambda key: reviews.release(db, site.contracts, key, home, slot, reason)
        )
    words, official = ["amend", home, start, kwh(energy_wh), *options], {slot: energy_wh}
    return _send_or_show(
        visit, "/review", words, lambda key: reviews.amend(db, site.contracts, key, home, official, reason)
    )
