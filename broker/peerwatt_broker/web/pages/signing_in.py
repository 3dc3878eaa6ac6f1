"""Signing in and out, and choosing a password."""

import re

from fastapi import APIRouter, HTTPException, Response

from peerwatt_broker.web import accounts
from peerwatt_broker.web.access import Anyone, SignedIn, Visit, cookie_name
from peerwatt_broker.web.pages.rendering import Form, page, redirect
from peerwatt_runtime.errors import PeerwattError

router = APIRouter()


def start_page(account: int) -> str:
    """The path at which an account lands after signing in."""
    return "/" if account == accounts.OPERATOR else f"/homes/{account}"


def _enter(visit: Visit, account: int, response: Response) -> Response:
    """Opens a session for an account, and sets its cookie on the response."""
    settings, token = visit.view.site.settings, accounts.open_session(visit.view.web_db, account)
    lasts = accounts.session_seconds(account)
    response.set_cookie(cookie_name(settings), token, lasts, secure=bool(settings.proxy), httponly=True, samesite="lax")
    return response


def _sign_in_page(visit: Visit, status: int = 200, **values: object) -> Response:
    return page(visit, "sign_in", status, ready=accounts.has_password(visit.view.web_db, accounts.OPERATOR), **values)


@router.get("/sign-in")
def sign_in_form(visit: Anyone) -> Response:
    """Shows the form, or sends whoever is signed in to their start page."""
    return _sign_in_page(visit, typed="") if visit.account is None else redirect(start_page(visit.account))


@router.post("/sign-in")
def sign_in(visit: Anyone, form: Form, then: str = "") -> Response:
    """Signs in, and leads on to `then` if that is a path on this site."""
    login = form.get("login", "")
    try:
        account = visit.check_password(accounts.account_of(login), form.get("password", ""))
    except HTTPException as refusal:
        return _sign_in_page(visit, refusal.status_code, error=refusal.detail, typed=login)
    on_this_site = re.fullmatch(r"(/[a-z0-9-]+)+", then)
    return _enter(visit, account, redirect(then if on_this_site else start_page(account)))


@router.post("/sign-out")
def sign_out(visit: SignedIn) -> Response:
    """Ends this browser's session, and removes its cookie."""
    accounts.close_session(visit.view.web_db, visit.token)
    settings, response = visit.view.site.settings, redirect("/sign-in")
    response.delete_cookie(cookie_name(settings), secure=bool(settings.proxy), httponly=True)
    return response


@router.get("/password")
def password_form(visit: SignedIn) -> Response:
    """Shows the form for changing one's password."""
    return page(visit, "password", invited=None)


@router.post("/password")
def change_password(visit: SignedIn, form: Form) -> Response:
    """Changes the password of whoever gives the current one, and ends their other sessions."""
    try:
        account = visit.check_password(visit.account, form.get("current", ""))
    except HTTPException as refusal:
        cause = "the current password is wrong" if refusal.status_code == 401 else refusal.detail
        return page(visit, "password", refusal.status_code, invited=None, error=cause)
    return _choose(visit, account, form, invited=None)


def _invited(visit: Visit, token: str) -> int:
    if (account := accounts.invited(visit.view.web_db, token)) is None:
        raise HTTPException(404, "this link has been used or has expired; ask the operator for a new one")
    return account


@router.get("/invitation/{token}")
def invitation_form(visit: Anyone, token: str) -> Response:
    """Shows the form in which an invited member chooses a password."""
    return page(visit, "password", invited=accounts.login_of(_invited(visit, token)))


@router.post("/invitation/{token}")
def accept_invitation(visit: Anyone, token: str, form: Form) -> Response:
    """Sets an invited member's password, and signs them in. The link then stops working."""
    account = _invited(visit, token)
    return _choose(visit, account, form, invited=accounts.login_of(account))


def _choose(visit: Visit, account: int, form: dict[str, str], invited: str | None) -> Response:
    try:
        if form.get("password") != form.get("again"):
            raise PeerwattError("the two passwords differ")
        accounts.set_password(visit.view.web_db, account, form.get("password", ""))
    except PeerwattError as error:
        return page(visit, "password", 400, invited=invited, error=str(error))
    return _enter(visit, account, redirect(start_page(account), "password"))
