"""`peerwatt operator move`, on a stored release's community and from version 2 to 2."""

from datetime import UTC, datetime
from decimal import Decimal

import pytest

from peerwatt_chain.client.contracts import Contracts
from peerwatt_chain.client.wallet import Wallet
from peerwatt_chain.moving import books, successor
from peerwatt_chain.node import server
from peerwatt_fleet import authority
from peerwatt_market.protocol.crypto import NO_ADDRESS, Key
from peerwatt_market.terms import CarbonTerms, Mechanism, NetworkTerms, Rule, Scope
from peerwatt_runtime import keyfile, settings
from peerwatt_runtime.clock import FileClock
from tests.released.community import move_to_free_ports
from tests.released.stored import RELEASES
from tests.support.community import SET_UP, TARIFF
from tests.support.console import Console

MOVE = "operator move community.toml --json"
DAY_SECONDS = 86_400


def opened(console, name):
    return Contracts.open(console.rpc_url, console.folder / f"{name}.toml", console.folder / "test.sending.json")


def open_first_day(new, publisher):
    day = new.deployment.calendar.day_of(new.deployment.first_slot)
    new.publish_day(publisher, day.start, [TARIFF] * len(day))


def settle_the_rest(old, key):
    """As the old aggregator would, had every gateway fallen silent."""
    cleared = {(each.values["zone"], each.values["slot"]): each.values["positions"] for each in old.events("Cleared")}
    for zone in range(1, old.registry.read("zoneCount") + 1):
        slots = range(old.settlement.read("nextSlot", zone), old.settlement.read("closingSlot"))
        old.settlement.send_batched(key, [("settle", zone, slot, cleared.get((zone, slot), []), []) for slot in slots])


def left(result):
    return {(row["holder"], row["who"]): row["left"] for row in result["accounts"] if row["left"]}


def test_a_released_community_with_stake_moves_with_all_but_its_carbon_pot(tmp_path):
    move_to_free_ports(RELEASES[0].unpack("staked", tmp_path))
    node, clock = settings.load(tmp_path / "node.toml", server.NodeSettings), FileClock(tmp_path / "clock")
    console, keys = Console(tmp_path, f"http://{node.listen}"), tmp_path / "keys"
    with server.running(node):
        authority.create(tmp_path / "authority", datetime.now(UTC))
        for command in ("chain deploy community.toml", "operator resume community.toml", "community status ."):
            console.run(command)
            assert "The operator's key alone can empty any balance" in console.errors
        assert "version 1 of the contracts cannot cap" in console.refusal("home cap community.toml 1 5")
        new_gateway = Key().address
        assert console.run(f"operator replace-key community.toml 4 {new_gateway} --json")["done"]
        assert "before 2026-05-17" in console.refusal(f"{MOVE} --first-day 2026-05-10")
        written = console.run(f"{MOVE} --first-day 2026-05-17")
        assert (written["stage"], "carbon pot" in written["notes"][0]) == ("written", True)

        announced = console.run(MOVE)
        assert (announced["stage"], announced["total"]["escrow"] > 0, announced["faults"]) == ("announced", True, [])
        assert console.run(MOVE)["did"] == []
        old, new = opened(console, "deployment"), opened(console, "deployment-2")
        assert (new.deployment.contracts, new.deployment.terms.adjustment) == (2, Rule.DELIVERED)
        assert console.run("home show community-2.toml 4 --json")["gateway"] == new_gateway

        opens = new.deployment.calendar.start(new.deployment.first_slot)
        clock.set(opens - DAY_SECONDS)
        open_first_day(new, keyfile.read(keys / "tariff.key"))
        assert any("account move deployment.toml --all" in step for step in console.run(MOVE)["next"])
        at_hand = f"{MOVE} --key keys/retailer.key"
        handover = console.run(at_hand)
        assert (handover["stage"], len(handover["did"])) == ("handover", 2)
        assert new.settlement.read("retailerBalance") > 0

        clock.set(opens + DAY_SECONDS // 2)
        settle_the_rest(old, keyfile.read(keys / "aggregator.key"))
        closing = console.run(at_hand)
        ((staker, staked),) = ((each["member"], each["left"]) for each in closing["stakes"])
        assert (closing["stage"], staked > 0) == ("closing", True)
        at_hand += "".join(f" --key keys/member-{home}.key" for home in range(1, 5))
        assert console.run(at_hand)["stage"] == "closing"
        clock.set(opens + 8 * DAY_SECONDS)
        done = console.run(at_hand)
        assert (done["stage"], done["faults"], done["stakes"]) == ("done", [], [{"member": staker, "left": 0}])
        assert list(left(done)) == [("carbon-pot", old.carbon.address)]
        assert "stays in the old contracts for good" in done["notes"][0]
        assert old.token.read("balanceOf", new.settlement.address) / 10**18 == pytest.approx(done["total"]["moved"])
        assert done["statement_lines"] == sum(old.account(home).lines for home in range(1, 5))
        text = console.run("operator move community.toml")
        assert "It adds up" in text
        assert text.endswith("The move is complete. Use community-2.toml from now on.\n")
        assert successor.in_force(tmp_path / "community.toml").name == "community-2.toml"

        # The old credit is still the money, and the new one is for stake.
        member = keyfile.read(keys / "member-3.key")
        for option in ("", "--for-stake"):
            console.run(f"operator issue community-2.toml {member.address} 20 {option}")
        console.run("account deposit deployment-2.toml 20 --home 3", by="keys/member-3")
        console.run("account withdraw deployment-2.toml 900 --home 3", by="keys/member-3")
        assert Wallet(new, member).stake(20 * 10**9, Key().address) == 20 * 10**9


@pytest.fixture
def moving(on_anvil, tmp_path):
    """A community on version 2 whose third home is in arrears, and has left."""

    def start(**market):
        (clock := FileClock(tmp_path / "clock")).set(SET_UP)
        community = {"clock_file": tmp_path / "clock", "carbon_pot": Decimal(7)}
        terms = {"carbon": CarbonTerms(), "network": NetworkTerms(False, Decimal("0.01")), "slot_minutes": 60}
        deployed = on_anvil((100, 100, 0), community=community, mechanism=Mechanism.PRO_RATA_KEYS, **terms, **market)
        console, old = Console.of(deployed), deployed.contracts
        open_first_day(old, deployed.retailer)
        console.run("home leave deployment.toml 3 2026-04-15", by="member-3")
        console.run(f"{MOVE} --first-day 2026-04-30")
        console.run(MOVE)
        new, slot = opened(console, "deployment-2"), old.deployment.first_slot
        opens = new.deployment.calendar.start(new.deployment.first_slot)
        deployed.set_time(opens - DAY_SECONDS)
        open_first_day(new, deployed.retailer)
        for set_time in (deployed.set_time, clock.set):
            set_time(opens + DAY_SECONDS // 2)
        readings = {seat: deployed.reading(seat + 1, slot, wh) for seat, wh in enumerate([-1500, 1000, 1000])}
        old.settle(deployed.anyone, 1, slot, [], readings)
        settle_the_rest(old, deployed.anyone)
        return deployed, console, new

    return start


def test_from_version_2_every_fund_moves_and_each_holder_can_do_its_own_part(moving):
    deployed, console, new = moving()
    balances = deployed.balances()
    arrears, *others = console.run(MOVE)["next"]
    assert len(others) == 4  # The balances, the float, the grid's fees and the pot.
    console.run(arrears.split("peerwatt ")[1].removesuffix("--rpc-url URL --key FILE"), by="member-3")
    assert new.registry.read("acceptedArrears", 3) == -balances[2]
    assert console.run("account move deployment.toml --home 1 --json", by="member-1")["homes"] == 1
    assert "cannot be moved" in console.refusal("account move deployment.toml --carbon-pot", by="member-1")
    assert console.run("account move deployment.toml --carbon-pot --json", by="arbiter")["amount"] == 7
    done = console.run(f"{MOVE} --key arbiter.key --key retailer.key")
    assert (done["stage"], left(done), done["total"]["earned"]) == ("done", {}, 0)
    assert [new.account(home).balance for home in (1, 2, 3)] == balances
    assert new.settlement.read("funds", deployed.network_operator.address) == 1500 * 10_000
    assert deployed.contracts.token.read("balanceOf", deployed.deployment.settlement) == 0
    assert console.run("home show community-2.toml 3 --json")["last_day"] == "2026-04-29"


def test_without_a_retailer_arrears_have_to_be_paid_before_the_move_is_complete(moving):
    _, console, _ = moving(adjustment=Rule.DELIVERED, scope=Scope.SHARED)
    waiting = console.run(f"{MOVE} --key arbiter.key")
    assert (waiting["stage"], "Home 3 has to pay 0.1575 into the old contracts." in waiting["next"]) == (
        "closing",
        True,
    )
    console.run("account deposit deployment.toml 0.1575 --home 3 --key operator.key --rpc-url " + console.rpc_url)
    done = console.run(f"{MOVE} --key arbiter.key")
    assert (done["stage"], left(done)) == ("done", {})


def test_money_that_was_on_its_way_through_a_wallet_arrives_when_the_step_is_repeated(moving):
    deployed, _, new = moving()
    old = deployed.contracts
    old.token.send(deployed.retailer, "approve", new.settlement.address, old.tokens(10**9))
    old.settlement.send(deployed.retailer, "withdrawRetailer", 10**9)
    assert Wallet(old, deployed.retailer).move_funds(NO_ADDRESS, 5 * 10**9) == 10**9
    assert (new.settlement.read("retailerBalance"), old.token.read("balanceOf", deployed.retailer.address)) == (
        10**9,
        0,
    )


def test_a_statement_that_lacks_a_line_does_not_add_up(moving, monkeypatch):
    _, console, _ = moving()
    whole = books.posted_lines
    monkeypatch.setattr(books, "posted_lines", lambda *args: list(whole(*args))[1:])
    assert "DOES NOT ADD UP: the lines of home 1" in console.run("operator move community.toml", exits=1)
