"""What a gateway finds out for itself on version 2 of the contracts, and what it makes of their lines."""

import pytest

from peerwatt_chain.client.amendments import Amendments
from peerwatt_chain.light import storage
from peerwatt_chain.light.client import LightClient
from peerwatt_edge.trading import standing, statement
from peerwatt_market.mechanisms.lots import Bid, Commodity, Lot
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.protocol.messages import Readings, Signed, Status
from peerwatt_market.protocol.signed import Action
from peerwatt_market.statement import Kind
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Mechanism, Rule, Scope
from tests.edge.test_gateway import SLOT, meter, proposal, report, settle
from tests.support.community import CALENDAR, DAY, TARIFF, book_of

DELIVERED = {"adjustment": Rule.DELIVERED}


def problems_later(scripted):
    now = max(scripted.now, scripted.deployed.contracts.connection.now()) + 3600
    scripted.deployed.set_time(now)
    scripted.step(at=now)
    return scripted.gateway.problems.current()


def report_all(scripted):
    report(scripted, scripted.deployed.statements()[1])


def test_it_hears_of_the_amendments_that_wait_for_its_zone_without_the_aggregator(scripted, monkeypatch):
    deployed, amendments = scripted.deployed, Amendments(scripted.deployed.contracts)
    monkeypatch.setattr(standing, "_JOBS_A_LOOK", 1)
    settle(scripted, 400)
    deployed.contracts.amendments.send(deployed.operator, "open", 2, "another zone's")
    deployed.contracts.amendments.send(deployed.operator, "seal", 1)
    deployed.contracts.amendments.send(deployed.operator, "open", 1, "not sealed yet")
    problems_later(scripted)
    assert "amendments" not in problems_later(scripted)

    job = deployed.file_amendment({SLOT: {2: 900}})
    assert problems_later(scripted)["amendments"].startswith("number 2 waits until 2026-04-22 02:30; ")
    assert all("amendments" not in status.problems for status in scripted.link.take(Status))
    amendments.cancel(deployed.operator, job.number)
    assert "amendments" not in problems_later(scripted)


def test_it_hears_that_its_members_key_is_being_recovered_and_its_own_replaced(scripted):
    deployed, member, gateway = scripted.deployed, Key().address, Key().address
    assert not {"member key", "gateway key", "membership check"} & set(problems_later(scripted))
    for key in (deployed.operator, deployed.arbiter):
        deployed.contracts.registry.send(key, "recoverMemberKey", 1, member)
        deployed.contracts.registry.send(key, "replaceGateway", 1, gateway)
    problems = problems_later(scripted)
    assert problems["member key"].startswith(f"{member} can take over this home's funds from 2026-04-28")
    assert gateway in problems["gateway key"]


def test_once_its_membership_has_ended_it_sends_no_later_reading_even_if_its_seat_is_taken(scripted):
    deployed = scripted.deployed
    deployed.contracts.registry.send(deployed.members[1], "endMembership", 1, SLOT)
    deployed.contracts.registry.send(deployed.operator, "enrol", 1, Key().address, Key().address, SLOT)
    assert deployed.contracts.registry.read("seatOf", 4)[1] == 0
    meter(scripted, 400, 250)
    assert not scripted.link.take(Readings)
    assert problems_later(scripted)["membership"].startswith("it ended on 2026-04-15 00:00")
    assert "gateway key" not in scripted.gateway.problems.current()


def test_a_days_prices_are_proven_from_storage(scripted):
    deployed, first = scripted.deployed, [Tariff(300_000 + i, i - 2) for i in range(5)]
    deployed.publish(first)
    light = LightClient(deployed.community.rpc_url, deployed.deployment, clock=lambda: scripted.now)
    days = light.storage(lambda prove: [storage.day_tariffs(prove, deployed.deployment, s) for s in (SLOT, DAY.stop)])
    assert days == [first + [TARIFF] * 43, []]


def test_a_reading_held_over_the_members_cap_is_a_problem_until_it_is_released_and_no_dispute(scripted):
    deployed = scripted.deployed
    deployed.contracts.caps.send(deployed.members[1], "setDailyCap", 1, 10**8)
    meter(scripted, 400)
    report(scripted, settle(scripted, 400))
    assert scripted.states() == ["verified"]
    assert "held for review" in scripted.link.take(Status)[-1].problems["held readings"]
    deployed.amend({SLOT: {1: 400}})
    report_all(scripted)
    assert scripted.states() == ["verified", "verified"]
    assert "held readings" not in scripted.gateway.problems.current()


@pytest.mark.parametrize("scripted", [DELIVERED, DELIVERED | {"scope": Scope.SHARED}], indirect=True)
@pytest.mark.parametrize(("on_chain_wh", "state"), [(1000, "verified"), (1500, "disputed")])
def test_a_slot_that_is_billed_again_is_held_to_the_signed_order(scripted, on_chain_wh, state):
    """In the second case, someone else with the gateway's key has ordered more than the gateway did."""
    deployed = scripted.deployed
    deployed.publish()
    scripted.step(proposal((1000, 250_000)))
    orders = [deployed.orders(1, [(on_chain_wh, 250_000)]), deployed.orders(2, [(-2000, 150_000)])]
    deployed.submit(*orders)
    deployed.close_gate()
    meter(scripted, 1500)
    deployed.settle(SLOT, deployed.clear(SLOT, book_of(orders, SLOT)), [1500, -800, 0])
    deployed.amend({SLOT: {2: -2000}})
    report_all(scripted)
    assert [(e.line.kind, e.state) for e in statement.entries(scripted.db)] == [
        (Kind.SLOT, "verified"),
        (Kind.RESHARE, state),
    ]


@pytest.mark.parametrize("scripted", [DELIVERED | {"mechanism": Mechanism.SEALED}], indirect=True)
def test_a_seller_that_shares_a_gap_accepts_less_than_its_limit(scripted):
    deployed = scripted.deployed
    deployed.publish()
    scripted.step(proposal((-1000, 280_000)))
    assert scripted.link.take(Signed)
    ends_at = deployed.deployment.gate(SLOT)
    dear, cheap = (
        Lot(home, SLOT, ends_at, Commodity.ENERGY, True, -1000, p) for home, p in ((1, 280_000), (3, 120_000))
    )
    bids = {dear: Bid(2, 500, 280_000), cheap: Bid(2, 1000, 120_000)}
    for lot, bid in bids.items():
        deployed.move(Action.OPEN, lot.home, lot)
        deployed.commit(lot, bid)
    deployed.close_gate()
    for lot, bid in bids.items():
        deployed.finish(lot, [bid])
    scripted.step(at=CALENDAR.start(SLOT))
    scripted.export_wh += 500
    scripted.step(at=CALENDAR.end(SLOT))
    line, *_ = deployed.settle(SLOT, deployed.positions(SLOT), [-500, 500, 0])
    assert -500 * 280_000 < line.payment < -500 * TARIFF.export
    report(scripted, [line])
    assert scripted.states() == ["verified"]
