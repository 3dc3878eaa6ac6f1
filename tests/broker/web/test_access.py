import time

import httpx
import pytest

from peerwatt_broker.settings import WebSettings
from peerwatt_broker.web import accounts, server
from peerwatt_broker.web.accounts import OPERATOR
from peerwatt_broker.web.guard import MAX_BODY_BYTES
from peerwatt_runtime import ports
from tests.support.web import PASSWORD, client, filled, routes

PUBLIC = {"/sign-in", "/invitation/{token}", "/v1/health", "/v1/sessions"}
OWN_ACCOUNT = {"/", "/password", "/sign-out", "/v1/homes", "/v1/notices", "/v1/sessions/current"}
BODY = {"name": "changed", "chosen": {"max_buy_price": "0.01"}}


def set_password(site, account):
    with site.store.open() as db:
        accounts.set_password(db, account, PASSWORD)


def test_without_signing_in_no_route_but_the_public_ones_answers(site):
    stranger, tried = client(site), 0
    for method, path in routes():
        if path not in PUBLIC:
            response = stranger.request(method, filled(path, 1), json=BODY, follow_redirects=False)
            refusal = response.status_code, response.headers.get("location", "").partition("?")[0]
            assert refusal == ((401, "") if path.startswith("/v1/") else (303, "/sign-in")), path
            tried += 1
    assert tried > 35


def test_a_household_cannot_reach_another_on_any_route(site):
    household, operator = client(site, 1), client(site, OPERATOR)
    site.store.rename(2, "The second home")
    before = operator.get("/v1/homes/2/limits").json()
    others = [operator.get("/v1/homes/2").json()[key] for key in ("name", "gateway")]
    for method, path in routes():
        if path in PUBLIC or (path in OWN_ACCOUNT and method != "GET"):
            continue
        response = household.request(method, filled(path, 2), json=BODY, params={"home": 2, "zone": 1})
        assert not any(text in response.text for text in others), path
        if path in OWN_ACCOUNT:
            assert response.status_code == 200
            continue
        assert response.status_code in (403, 404), path
        if method == "GET":  # The refusal is for who asks, and not for a path that is wrong.
            assert operator.get(filled(path, 2)).status_code == 200, path
        if "{home}" in path:
            absent = household.request(method, filled(path, 9), json=BODY, params={"home": 2, "zone": 1})
            assert absent.text.replace("home 9", "home 2") == response.text
    assert [home["home"] for home in household.get("/v1/homes").json()["items"]] == [1]
    assert household.get("/v1/homes?first=2").json() == {"items": [], "next": None}
    assert operator.get("/v1/homes/2/limits").json() == before
    assert operator.get("/v1/homes/2").json()["name"] == "The second home"


def test_a_household_cannot_use_the_operators_routes_on_itself(site):
    household = client(site, 1)
    assert household.put("/v1/homes/1/name", json={"name": "x"}).status_code == 403
    assert household.post("/members/1", data={"action": "invite"}).status_code == 403


def test_only_the_operator_learns_the_cause_of_a_problem(site):
    site.problems = lambda: {"chain": "no answer from node-1"}
    told = [client(site, account).get("/v1/health") for account in (None, 1, OPERATOR)]
    assert [(r.status_code, list(r.json()["problems"])) for r in told] == [(503, ["chain"])] * 3
    assert ["node-1" in response.text for response in told] == [False, False, True]


def test_a_token_ends_with_signing_out_a_new_password_or_its_time(site, monkeypatch):
    set_password(site, 4)
    visitor = client(site)
    token = visitor.post("/v1/sessions", json={"login": "Home 4", "password": PASSWORD}).json()["token"]
    visitor.headers["Authorization"] = f"Bearer {token}"
    assert visitor.get("/v1/homes/4").status_code == 200
    with site.store.open() as db:
        assert not any(secret in line for line in db.iterdump() for secret in (token, PASSWORD))
    assert visitor.delete("/v1/sessions/current").status_code == 204
    assert visitor.get("/v1/homes/4").status_code == 401

    visitor = client(site, 4)
    set_password(site, 4)
    assert visitor.get("/v1/homes/4").status_code == 401

    visitor, later = client(site, OPERATOR), time.time() + 13 * 3600
    with monkeypatch.context() as patch:
        patch.setattr(accounts, "time", type("Later", (), {"time": lambda: later}))
        assert visitor.get("/v1/homes").status_code == 401
    assert visitor.get("/v1/homes").status_code == 200


def test_after_ten_wrong_passwords_an_address_must_wait(site, monkeypatch):
    monkeypatch.setattr(accounts, "_COST", (16, 8, 1))
    set_password(site, 4)
    visitor = client(site)

    def attempt(password):
        return visitor.post("/v1/sessions", json={"login": "home-4", "password": password})

    assert [attempt(PASSWORD).status_code for _ in range(12)] == [201] * 12
    assert [attempt("wrong").status_code for _ in range(11)] == [401] * 10 + [429]
    assert 0 < int(attempt(PASSWORD).headers["Retry-After"]) <= 60


@pytest.mark.parametrize(("proxy", "statuses"), [("127.0.0.1", [200, 200, 429, 200]), (None, [200, 200, 429, 429])])
def test_the_rate_goes_by_forwarded_address_only_behind_the_named_proxy(live, proxy, statuses):
    site = live.site(port=ports.free_ports(1)[0], proxy=proxy, requests_per_minute=2)
    with ports.listen(site.settings, "a test") as listener, server.serving(site, listener):
        url, senders = f"http://{site.settings}/sign-in", ["192.0.2.1"] * 3 + ["192.0.2.2"]
        answers = [httpx.get(url, headers={"X-Forwarded-For": each}, trust_env=False) for each in senders]
    assert [answer.status_code for answer in answers] == statuses


def test_a_large_or_malformed_body_is_refused(site):
    visitor, headers = client(site), {"Content-Type": "application/json"}
    assert visitor.post("/v1/sessions", content=iter([b" " * MAX_BODY_BYTES, b"{}"])).status_code == 413
    for body, cause in ((b"[" * MAX_BODY_BYTES, "nested too deeply"), ("[[".encode("utf-16"), "UTF-8")):
        assert cause in visitor.post("/v1/sessions", content=body, headers=headers).json()["detail"]
    for body in (b"\xff", b'{"login": "\\ud800", "password": NaN}'):
        assert visitor.post("/v1/sessions", content=body, headers=headers).status_code in (400, 422)


@pytest.mark.parametrize("sent", [{"Sec-Fetch-Site": "same-site"}, {"Origin": "http://other.test"}, {"Origin": "null"}])
def test_a_form_from_another_site_changes_nothing(site, sent):
    site.store.rename(1, "Before")
    operator = client(site, OPERATOR)
    assert operator.post("/members/1", data={"action": "rename", "name": "After"}, headers=sent).status_code == 403
    assert operator.get("/v1/homes/1").json()["name"] == "Before"


def test_behind_a_proxy_the_cookie_is_secure_and_signing_in_never_leaves_the_site(live):
    site = live.site(proxy="127.0.0.1")
    set_password(site, 4)
    form = {"login": "home-4", "password": PASSWORD}
    response = client(site).post("/sign-in?then=//other.test", data=form, follow_redirects=False)
    assert response.headers["location"] == "/homes/4"
    assert {"HttpOnly", "Secure", "SameSite=lax"} <= set(response.headers["set-cookie"].split("; "))
    assert "max-age" in response.headers["strict-transport-security"]


def test_serving_beyond_loopback_needs_a_proxy():
    with pytest.raises(ValueError, match="passwords would travel in the clear"):
        WebSettings(host="0.0.0.0", port=8000)
    assert WebSettings(host="0.0.0.0", port=8000, proxy="192.0.2.1").proxy
