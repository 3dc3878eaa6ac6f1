"""What members, the operator and the arbiter can do on version 2 of the contracts, by command."""

from datetime import date
from decimal import Decimal

import pytest
from msgspec.structs import replace

from peerwatt_chain.deploying.settings import GeneratorSettings, MemberSettings
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.statement import Quality
from peerwatt_market.terms import CarbonTerms, Mechanism, Rule
from peerwatt_runtime.clock import FileClock
from tests.support.community import CALENDAR, DAY, SET_UP, TARIFF, book_of
from tests.support.console import Console
from tests.support.twins import Twins

SLOT, DAY_SECONDS = DAY.start, 86_400


@pytest.fixture
def start(on_anvil, tmp_path):
    def start(**market):
        FileClock(tmp_path / "clock").set(SET_UP)
        deployed = on_anvil(adjustment=Rule.DELIVERED, community={"clock_file": tmp_path / "clock"}, **market)
        return deployed, Console.of(deployed)

    return start


def test_a_member_contests_an_amendment_and_the_arbiter_agrees_to_it(start):
    deployed, console = start()
    deployed.publish()
    deployed.settle(SLOT, [], [-1000, 400, 0])
    assert console.run("amendment list community.toml") == "No amendment has been filed.\n"
    job = deployed.file_amendment({SLOT: {2: 900, 3: 5}})
    shown = console.run(f"amendment show deployment.toml 1 --home 2 --json --rpc-url {console.rpc_url}")
    assert (shown["state"], shown["ready"], shown["homes"]) == ("waiting", "2026-04-22T00:30+01:00", [2, 3])
    assert shown["changes"] == [{"home": 2, "start": "2026-04-15T00:00+01:00", "billed_kwh": 0.4, "kwh": 0.9}]
    assert "takes effect on 2026-04-22 00:30 BST" in console.run("amendment show community.toml 1")
    assert "waits until" in console.refusal("amendment carry-out community.toml 1")

    assert "has no say" in console.refusal("amendment contest deployment.toml 1 --home 2", by="member-1")
    assert "is contested" in console.run("amendment contest deployment.toml 1 --home 2", by="member-2")
    deployed.set_time(job.ready_at)
    assert "needs-second-key" in console.run("amendment list community.toml")
    assert "second key has to agree" in console.refusal("amendment carry-out community.toml 1")
    assert "the one that asked" in console.refusal("amendment agree community.toml 1")
    assert console.run("amendment agree deployment.toml 1 --json", by="arbiter")["state"] == "ready"
    assert console.run("amendment carry-out deployment.toml 1", by="anyone") == "Amendment 1 is done.\n"
    assert deployed.balances()[1] == 10**11 - 900 * 200_000
    assert "nothing to cancel" in console.refusal("amendment cancel community.toml 1")

    deployed.file_amendment({SLOT: {2: 0}})
    assert "only the key that filed" in console.refusal("amendment cancel deployment.toml 2", by="arbiter")
    console.run("amendment cancel community.toml 2")
    listed = console.run("amendment list community.toml --json")["amendments"]
    assert [(job["state"], job["contested_by"]) for job in listed] == [("done", [2]), ("cancelled", [])]


def test_a_command_says_what_it_lacks_to_reach_the_contracts(start):
    _, console = start()
    assert "add --rpc-url" in console.refusal("home show deployment.toml 1")
    assert "with --key" in console.refusal(f"home cap deployment.toml 1 5 --rpc-url {console.rpc_url}")
    assert "there is no home 9" in console.refusal("home show community.toml 9")
    assert "there is no amendment 4" in console.refusal("amendment show community.toml 4")
    for line in ("cap community.toml 1 -3", "cap community.toml 1 5000000", "leave community.toml 1 30.9.2026"):
        console.refusal(f"home {line}", exits=2)


def test_a_reading_over_the_members_cap_is_held(start):
    deployed, console = start()
    deployed.publish()
    assert "only the member" in console.refusal("home cap community.toml 2 0.5")
    assert "can spend 0.5 in a UTC day" in console.run("home cap deployment.toml 2 0.5", by="member-2")
    assert deployed.settle(SLOT, [], [0, 1000, 0])[1].quality is Quality.MEASURED
    assert console.run("home show community.toml 2 --json")["spent_against_cap"] == 0.3
    assert deployed.settle(SLOT + 1, [], [0, 2000, 0])[1].quality is Quality.HELD
    assert console.run("home cap deployment.toml 2 none --json", by="member-2")["daily_cap"] is None


def test_a_gateway_is_replaced_only_when_two_keys_name_the_same(start):
    deployed, console = start()
    new = Key().address
    assert f"replace-gateway deployment.toml 3 {new}" in console.run(f"operator replace-key community.toml 3 {new}")
    assert console.errors == ""
    assert console.run(f"operator replace-key community.toml 3 {new} --json") == {"done": False}
    assert not console.run(f"home replace-gateway deployment.toml 3 {Key().address} --json", by="member-3")["done"]
    assert "has no say" in console.refusal(f"home replace-gateway deployment.toml 3 {new}", by="member-1")
    assert deployed.gateways[3].address in console.run("home show community.toml 3")
    assert console.run(f"home replace-gateway deployment.toml 3 {new} --json", by="member-3")["done"]
    assert console.run("home show community.toml 3 --json")["gateway"] == new
    assert console.run("home revoke-gateway deployment.toml 3 --json", by="arbiter")["gateway"] is None


def test_a_member_replaces_its_key_and_a_lost_one_is_recovered_after_a_wait(start):
    deployed, console = start()
    second, third = console.save_key("second", Key()), console.save_key("third", Key())
    console.run(f"home offer-key deployment.toml 1 {second}", by="member-1")
    assert "not been offered" in console.refusal("home accept-key deployment.toml 1", by="third")
    assert console.run("home accept-key deployment.toml 1 --json", by="second")["member"] == second
    assert "only the member" in console.refusal("account withdraw deployment.toml 1 --home 1", by="member-1")

    def recover():
        assert "Nothing changes yet" in console.run(f"home recover-key community.toml 1 {third}")
        return console.run(f"home recover-key deployment.toml 1 {third} --json", by="arbiter")

    assert recover()["new_key_from"] == "2026-04-28T12:00+01:00"
    assert console.run("home keep-key deployment.toml 1 --json", by="second")["new_key"] is None
    recover()
    assert "from 2026-04-28 11:00 UTC" in console.refusal("home accept-key deployment.toml 1", by="third")
    deployed.set_time(SET_UP + 14 * DAY_SECONDS)
    console.run("home accept-key deployment.toml 1", by="third")
    assert console.run("account withdraw deployment.toml 100 --home 1 --json", by="third") == {"amount": 100}
    console.run("chain deploy community.toml")  # It still names the first key.


def test_the_arbiter_names_its_successor_and_the_operator_cannot(start):
    deployed, console = start()
    new = console.save_key("new", Key())
    assert "only the arbiter" in console.refusal(f"operator hand-over community.toml {new} --role arbiter")
    console.save("edited", replace(deployed.community, arbiter=new))
    assert "only it can name another" in console.refusal("chain deploy edited.toml")
    console.run(f"operator hand-over deployment.toml {new} --role arbiter", by="arbiter")
    console.run("operator take-over deployment.toml --role arbiter", by="new")
    assert deployed.contracts.registry.read("arbiter") == new
    for name in ("community", "edited"):
        console.run(f"chain deploy {name}.toml")


def test_a_membership_ends_by_its_member_or_by_the_settings(start):
    deployed, console = start()
    deployed.publish()
    assert "cannot be before 2026-04-15" in console.refusal("home leave deployment.toml 1 2026-04-14", by="member-1")
    assert console.run("home leave deployment.toml 1 2026-04-15 --json", by="member-1")["last_day"] == "2026-04-15"
    homes = deployed.community.homes
    homes = [replace(home, last_day=date(2026, 4, 20)) for home in homes[:2]] + homes[2:]
    console.save("community", replace(deployed.community, homes=homes))
    for _ in range(2):
        console.run("chain deploy community.toml")
    last_days = [console.run(f"home show community.toml {home} --json")["last_day"] for home in (1, 2, 3)]
    assert last_days == ["2026-04-15", "2026-04-20", None]
    assert len(deployed.contracts.events("MembershipEnds")) == 2


def test_earnings_are_withdrawn_only_after_their_wait_and_deposits_at_once(start):
    deployed, console = start(payout_days=30)
    deployed.publish()
    deployed.settle(SLOT, [], [-10_000, 0, 0])
    withdraw = "account withdraw deployment.toml 101 --home 1"
    assert "can take out 100 now; more needs `peerwatt account request-payout`" in console.refusal(withdraw, "member-1")
    asked = console.run("account request-payout deployment.toml --home 1", by="member-1")
    assert asked == "Home 1 can withdraw 100 now, and 1 more from 2026-05-15 00:30 BST.\n"
    console.refusal(withdraw, by="member-1")
    deployed.set_time(CALENDAR.end(SLOT) + 30 * DAY_SECONDS)
    assert console.run("home show community.toml 1 --json")["can_withdraw"] == 101
    console.run(withdraw, by="member-1")
    console.save("edited", replace(deployed.community, market=replace(deployed.community.market, payout_days=0)))
    assert "payout_days was fixed" in console.refusal("chain deploy edited.toml")


@pytest.mark.parametrize("mechanism", [Mechanism.UNIFORM, Mechanism.SEALED])
def test_anyone_frees_the_escrow_of_slots_that_have_long_waited(start, mechanism):
    deployed, console = start(mechanism=mechanism)
    signed = deployed.orders(1, [(-2000, 50_000)] * 2), deployed.orders(2, [(2000, 900_000)] * 2)
    if mechanism is Mechanism.SEALED:
        Twins(deployed).trade(signed, [TARIFF] * 2)
    else:  # The second slot is never cleared.
        deployed.publish()
        deployed.submit(*signed)
        deployed.close_gate()
        deployed.clear(SLOT, book_of(signed, SLOT))
    held = deployed.contracts.settlement.read("escrow") / 10**9
    assert "No slot" in console.run("account free-escrow deployment.toml", by="anyone")
    deployed.set_time(deployed.deployment.deadline(SLOT + 1) + 14 * DAY_SECONDS)
    assert console.run("account free-escrow deployment.toml --json", by="anyone") == {"slots": 2, "amount": held}
    assert deployed.balances() == [10**11] * 3
    assert console.run("account free-escrow deployment.toml --json", by="anyone")["slots"] == 0


def test_the_exports_of_a_home_that_joins_later_are_held_until_the_arbiter_vouches_for_it(start):
    deployed, console = start()
    deployed.gateways[4] = Key()
    homes = [*deployed.community.homes, MemberSettings(Key().address, deployed.gateways[4].address)]
    console.save("community", replace(deployed.community, homes=homes))
    assert "peerwatt home vouch deployment.toml 4" in console.run("chain deploy community.toml")
    deployed.publish()
    assert deployed.settle(SLOT, [], [0, 0, 0, -900])[3].quality is Quality.HELD
    assert "only the arbiter" in console.refusal("home vouch community.toml 4")
    assert not console.run("home vouch deployment.toml 4 --json", by="arbiter")["awaits_vouching"]
    assert deployed.settle(SLOT + 1, [], [0, 0, 0, -900])[3].metered_wh == -900
    assert "vouch" not in console.run("chain deploy community.toml")


def test_a_generator_that_is_added_after_the_opening_needs_the_arbiter(start):
    deployed, console = start(carbon=CarbonTerms(reduction_percent=Decimal(0)))
    deployed.set_time(CALENDAR.end(SLOT))
    first, *others = deployed.community.homes
    homes = [replace(first, generator=GeneratorSettings(400, 2.5)), *others]
    console.save("community", replace(deployed.community, homes=homes))
    command = "home generator deployment.toml 1 400 2.5"
    assert f"waits for the arbiter: peerwatt {command}" in console.run("chain deploy community.toml")
    assert "counts from the next carbon period" in console.run(command, by="arbiter")
    assert deployed.contracts.carbon.read("holdingOf", 1, DAY.stop) == (1000, 0)
    assert "waits" not in console.run("chain deploy community.toml")
