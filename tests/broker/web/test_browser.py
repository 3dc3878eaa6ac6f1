"""Both roles, in Chromium."""

import re
import subprocess
from contextlib import ExitStack

import pytest
from msgspec.structs import replace
from playwright.sync_api import expect, sync_playwright

from peerwatt_broker.web import accounts, server
from peerwatt_broker.web.site import Site
from peerwatt_chain.client.connection import Connection
from peerwatt_chain.client.contracts import Contracts
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.protocol.messages import Readings
from peerwatt_market.statement import Quality
from peerwatt_runtime import ports
from tests.broker.conftest import SHORT_WAIT
from tests.support import servers
from tests.support.commands import PEERWATT
from tests.support.community import CALENDAR, DAY
from tests.support.web import PASSWORD

DESKTOP, PHONE = 1280, 360
NAME = '<img src=x> & "Rosé" {{7*7}}'
expect.set_options(timeout=30_000)


@pytest.fixture
def serve():
    def start(site):
        with site.store.open() as db:
            accounts.set_password(db, accounts.OPERATOR, PASSWORD)
        stack.enter_context(server.serving(site, stack.enter_context(ports.listen(site.settings, "a test"))))
        return f"http://{site.settings}"

    with ExitStack() as stack:
        yield start


@pytest.fixture
def browse(serve):  # So that the servers outlast the pages.
    """Opens a page. Whatever the browser would not load, or loaded from elsewhere, fails the test."""
    faults = []

    def open_page(url, width, scheme="light"):
        page = browser.new_page(base_url=url, viewport={"width": width, "height": 800}, color_scheme=scheme)
        page.on("console", lambda message: "status of 40" in message.text or faults.append(message.text))
        page.on("request", lambda request: request.url.startswith(url) or faults.append(request.url))
        return page

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=servers.tool("chromium"), args=["--disable-quic"])
        yield open_page
        browser.close()
    assert faults == []


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def sign_in(page, login, password=PASSWORD, at="/"):
    page.goto(at)
    page.get_by_label("Login").fill(login)
    page.get_by_label("Password").fill(password)
    press(page, "Sign in")


def go(page, tab, shows):
    page.get_by_role("navigation", name="Pages").get_by_role("link", name=tab).click()
    expect(page.locator("main")).to_contain_text(shows)
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"], tab


@pytest.mark.parametrize(("width", "scheme"), [(DESKTOP, "light"), (PHONE, "dark")])
def test_the_operator_walks_every_page_and_a_name_stays_text(live, serve, browse, width, scheme):
    url = serve(live.site(port=ports.free_ports(1)[0]))
    page = browse(url, width, scheme)
    sign_in(page, "operator", "not the password")
    expect(page.get_by_role("alert")).to_have_text("The login or the password is wrong.")
    sign_in(page, "operator", at="/members/1")
    page.get_by_label("On its pages").fill(NAME)
    press(page, "Save the name")
    expect(page.locator("h1")).to_have_text(NAME)
    red = int(re.findall(r"\d+", page.evaluate("getComputedStyle(document.body).backgroundColor"))[0])
    assert (red < 50) == (scheme == "dark")

    go(page, "Overview", "Traded locally")
    assert page.locator("path.bar.local").bounding_box()["width"] > width / 8
    go(page, "Market", NAME)
    page.locator("rect.tip").nth(24).click()
    expect(page.get_by_role("heading", name="The book at 12:00")).to_be_visible()
    go(page, "Gateways", NAME)
    go(page, "Review", "No reading waits")
    go(page, "Members", NAME)
    go(page, "Chain", "Running")
    go(page, "Statements", NAME)
    assert page.locator("main img").count() == 0
    page.get_by_role("link", name="Apr 2026").click()
    page.get_by_role("link", name="The retailer's statement").click()
    expect(page.locator("main")).to_contain_text("Supplied to homes")
    press(page, "Sign out")
    page.goto("/members")
    expect(page.locator("h1")).to_have_text("Sign in")


def test_a_household_is_invited_and_uses_every_page_on_a_phone(live, serve, browse):
    url = serve(live.site(port=ports.free_ports(1)[0]))
    operator, page = browse(url, DESKTOP), browse(url, PHONE)
    sign_in(operator, "operator", at="/members/3")
    press(operator, "Make a link")
    link = operator.locator("#invitation").input_value()
    page.goto(link)
    page.get_by_label("New password").fill(PASSWORD)
    page.get_by_label("Once more").fill(PASSWORD)
    press(page, "Set the password")
    expect(page.locator("#saved")).to_have_text(re.compile(r"£\d+\.\d\d"))
    assert operator.goto(link).status == 404

    go(page, "Energy", "Came from")
    go(page, "Plan", "Tomorrow's plan")
    expect(page.locator("main")).to_contain_text("Signed by your gateway")
    go(page, "Carbon", "Allowances")
    expect(page.locator("main")).to_contain_text("CO₂ of your electricity")
    go(page, "Limits", "you can only narrow them")
    page.get_by_label("Lowest temperature").fill("15")
    press(page, "Save the limits")
    expect(page.get_by_role("alert")).to_contain_text("from 19 to 22 °C")
    page.get_by_label("Lowest temperature").fill("20.5")
    press(page, "Save the limits")
    expect(page.get_by_role("status")).to_contain_text("Saved")
    expect(page.get_by_label("Lowest temperature")).to_have_value("20.5")

    go(page, "Lines", "Verified")
    page.locator("summary").first.click()
    sent = page.locator("details[open] code").inner_text()
    assert live.contracts.connection.web3.eth.get_transaction_receipt(sent)["status"] == 1

    go(page, "Bills", "Statement for May 2026")
    page.get_by_role("link", name="Apr 2026").click()
    expect(page.locator("main")).to_contain_text("Closed")
    with page.expect_download() as download:
        page.get_by_role("link", name="Download CSV").click()
    total = download.value.path().read_text("utf-8-sig").splitlines()[-1].split(",")[-2]
    assert page.locator("#total").inner_text().replace("£", "").replace("\N{MINUS SIGN}", "-") == total
    page.emulate_media(media="print")
    expect(page.locator("header")).to_be_hidden()
    assert len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) == 1
    assert page.goto("/homes/2").status == 404


def test_the_operator_reviews_enrols_and_revokes_and_sees_arrears(make_stepped, serve, browse):
    stepped = make_stepped((100, 0, 100), **SHORT_WAIT)
    deployed = stepped.deployed
    stepped.step((3, Readings([deployed.reading(3, DAY.start, 9000, Quality.HELD)])), at=CALENDAR.end(DAY.start))
    stepped.report(DAY.start, [100, 5000, None])
    settings = replace(stepped.settings.api, port=ports.free_ports(1)[0], operator_key=deployed.community.operator_key)
    contracts = Contracts(Connection(deployed.community.rpc_url), deployed.deployment)
    url = serve(Site(settings, stepped.settings.database, contracts, lambda: stepped.now, dict))
    page = browse(url, DESKTOP)
    sign_in(page, "operator", at="/review")
    page.get_by_label("Reason").fill("checked the display")
    press(page, "Bill it")
    expect(page.get_by_role("status")).to_contain_text("The chain has taken it")
    stepped.pass_the_wait()
    assert deployed.balances()[2] == 97_300_000_000

    go(page, "Members", "1.50 is owed to the retailer")
    page.get_by_label("Name", exact=True).fill("The mill")
    page.get_by_label("Member's address").fill(Key().address)
    page.get_by_label("Gateway's address").fill(deployed.gateways[1].address)
    press(page, "Enrol")
    expect(page.get_by_role("alert")).to_be_visible()
    page.get_by_label("Gateway's address").fill(Key().address)
    press(page, "Enrol")
    expect(page.locator("h1")).to_have_text("Home 4 is enrolled")

    stepped.step(at=stepped.now + 60)
    go(page, "Review", "checked the display")
    go(page, "Members", "The mill")
    page.get_by_role("link", name="The mill").click()
    page.get_by_role("checkbox").check()
    press(page, "Revoke the key")
    expect(page.get_by_role("status")).to_be_visible()
    stepped.step(at=stepped.now + 60)
    assert page.request.get("/v1/homes/4").json()["gateway"] is None


def test_the_demo_tells_how_to_sign_in_and_its_market_goes_on(browse):
    with ExitStack() as stack:
        words = [PEERWATT, "demo", "--homes", 2, "--serve"]
        demo, told = stack.enter_context(servers.process(words, stderr=subprocess.PIPE, text=True)), ""
        for line in demo.stderr:
            told += line
            if "Ctrl-C" in line:
                break
        page = browse(re.search(r"Open (\S+)/", told)[1], DESKTOP)
        sign_in(page, "home-2", re.search(r"Password: (\S+)", told)[1])
        expect(page.locator("main")).to_contain_text("Thu 16 Apr 2026")

        def lines():
            return page.request.get("/v1/homes/2").json()["lines"]

        before = lines()
        servers.until(lambda: page.wait_for_timeout(500) or lines() > before)
        page.close()
    assert demo.returncode == 0
