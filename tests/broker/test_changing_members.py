"""Homes that leave, keys that change, and slots that cannot go on."""

from datetime import date
from decimal import Decimal

import pytest
from msgspec.structs import replace

from peerwatt_broker.records.follower import ChainFollower
from peerwatt_broker.records.schema import SCHEMA
from peerwatt_broker.settlement import results, reviews
from peerwatt_broker.settlement.audit import audit
from peerwatt_chain.client.reverts import Reverted
from peerwatt_chain.deploying.deploy import deploy
from peerwatt_market.home import Equipment
from peerwatt_market.protocol.crypto import NO_ADDRESS, Key
from peerwatt_market.protocol.messages import Readings, Statement, Status
from peerwatt_market.terms import NetworkTerms
from peerwatt_runtime import database
from tests.broker.conftest import LIMITS, SHORT_WAIT
from tests.support.community import DAY

SLOT = DAY.start


def go_on(stepped, seconds=61):
    stepped.step(at=stepped.now + seconds)


def send(stepped, slots, energies_wh):
    """Each home in `energies_wh` sends the same reading for all the slots."""
    reading = stepped.deployed.reading
    sent = [(home, Readings([reading(home, slot, wh) for slot in slots])) for home, wh in energies_wh.items()]
    stepped.step(*sent, at=stepped.deployed.deployment.calendar.end(slots[-1]))


def test_a_home_that_leaves_is_not_waited_for_and_its_seat_goes_to_the_next(stepped):
    deployed, registry = stepped.deployed, stepped.deployed.contracts.registry
    registry.send(deployed.members[2], "endMembership", 2, DAY.stop)
    send(stepped, DAY, {1: 0, 2: 100, 3: 0})
    stepped.link.sent.clear()
    send(stepped, [DAY.stop], {1: -500, 3: 500})
    assert stepped.statement(3)[-1]["pooled_kwh"] == 0.5
    assert "Your membership ended on 16 April 2026" in stepped.notices(2)["membership"]

    deployed.gateways[4] = Key()
    registry.send(deployed.operator, "enrol", 1, Key().address, deployed.gateways[4].address, DAY.stop + 2)
    send(stepped, [DAY.stop + 1, DAY.stop + 2], {1: 0, 2: 900, 3: 0, 4: 700})
    assert [line["metered_kwh"] for line in stepped.statement(4)] == [0.7]
    assert stepped.db.execute("SELECT home FROM homes WHERE seat = 1").fetchall() == [(2,), (4,)]
    assert stepped.db.execute("SELECT max(slot) FROM readings WHERE home = 2").fetchone() == (DAY[-1],)

    stepped.step((2, Status(Equipment(), LIMITS, 0, 0, 0)))
    assert [len(statement.lines) for statement in stepped.link.take(Statement)] == [len(DAY)]
    assert stepped.api.get("/v1/gateways").json()["items"][1]["state"] == "left"
    assert stepped.aggregator.problems.current() == {}


def test_a_home_that_joins_later_has_its_exports_held_and_told_until_the_arbiter_vouches(stepped):
    deployed, registry = stepped.deployed, stepped.deployed.contracts.registry
    deployed.gateways[4] = Key()
    registry.send(deployed.operator, "enrol", 1, Key().address, deployed.gateways[4].address, SLOT)
    stepped.report(SLOT, [0, 0, 0, -700])
    assert list(stepped.notices(4)) == ["unvouched", "held-unvouched"]
    assert reviews.releasing(stepped.db, 4, SLOT).energy_wh == -700
    registry.send(deployed.arbiter, "vouch", 4)
    go_on(stepped)
    assert list(stepped.notices()) == ["held-unvouched"]


def test_a_home_that_leaves_before_a_day_gets_no_proposal_for_it(stepped):
    stepped.deployed.contracts.registry.send(stepped.deployed.members[2], "endMembership", 2, DAY.stop)
    stepped.propose()
    stepped.link.sent.clear()
    stepped.step(at=stepped.deployed.deployment.gate(DAY.stop) - 55 * 60)
    assert stepped.db.execute("SELECT home FROM proposals WHERE first_slot = ?", (DAY.stop,)).fetchall() == [(1,), (3,)]


def test_a_recovery_is_told_from_the_first_request_until_it_is_stopped(stepped):
    deployed, registry, new = stepped.deployed, stepped.deployed.contracts.registry, Key().address
    registry.send(deployed.operator, "recoverMemberKey", 2, new)
    go_on(stepped)
    assert list(stepped.notices(2)) == ["key-request"]
    registry.send(deployed.arbiter, "recoverMemberKey", 2, new)
    go_on(stepped)
    assert list(stepped.notices(2)) == list(stepped.notices()) == ["member-key"]
    assert f"{new} can take over home 2 and its funds from 28 April 2026" in stepped.api.get("/members/2").text
    assert stepped.notices(1) == {}
    registry.send(deployed.members[2], "offerMemberKey", 2, NO_ADDRESS)
    go_on(stepped)
    assert stepped.notices() == {}


def test_a_slot_that_cannot_be_cleared_keeps_no_other_waiting_and_lapses(stepped, monkeypatch):
    contracts, clear = stepped.deployed.contracts, stepped.deployed.contracts.clear

    def refuse_the_first(key, zone, batch):
        if batch[0].slot == SLOT:
            raise Reverted(b"")
        return clear(key, zone, batch)

    monkeypatch.setattr(contracts, "clear", refuse_the_first)
    stepped.step(*map(stepped.sign, stepped.propose().values()))
    stepped.report(SLOT, [0, 0, 0])
    assert "2026-04-15 00:00 cannot be cleared" in stepped.aggregator.problems.current()["clearing of zone 1"]
    assert stepped.count("Cleared") == len(DAY) - 1
    stepped.step(at=stepped.deployed.deployment.deadline(SLOT))
    assert len(stepped.statement(1)) == 1
    assert "Zone 1 was not cleared in time" in stepped.notices()["lapsed-slot"]
    assert stepped.aggregator.problems.current() == {}


def test_escrow_is_freed_once_settlement_has_been_stalled_for_two_weeks(stepped):
    deployed = stepped.deployed
    stepped.step(*map(stepped.sign, stepped.propose().values()))
    deployed.contracts.settlement.send(deployed.retailer, "withdrawRetailer", 10**15)
    stepped.report(SLOT, [-1000, 0, 0])
    held = deployed.contracts.settlement.read("escrow")
    stepped.step(at=deployed.deployment.deadline(SLOT + 1) + 14 * 86_400)
    stepped.restart()
    assert stepped.count("EscrowFreed") == 2
    assert deployed.contracts.settlement.read("escrow") < held
    assert "escrow back for 2 slots" in stepped.notices()["escrow-freed"]


@pytest.mark.parametrize("stepped", [{"first_day": date(2026, 4, 30), "slot_minutes": 60}], indirect=True)
def test_a_month_closes_also_for_a_home_that_has_left_and_its_late_reading_shows_in_the_next(stepped):
    deployed, deployment = stepped.deployed, stepped.deployed.deployment
    april = deployment.calendar.day_of(deployment.first_slot)
    stepped.step(at=deployment.gate(april.start) - 3600)
    deployed.contracts.registry.send(deployed.members[2], "endMembership", 2, april.stop)
    send(stepped, april[:1], {1: -1000, 3: 0})
    send(stepped, april[1:], {1: 0, 2: 0, 3: 0})
    send(stepped, [april.stop], {1: 0, 3: 0})
    closed = stepped.api.get("/v1/homes/2/statements/2026-04").json()
    assert closed["closed"]

    stepped.step((2, Readings([deployed.reading(2, april.start, 1500)])))
    assert stepped.api.get("/v1/homes/2/statements/2026-04").json() == closed
    may = stepped.api.get("/v1/homes/2/statements/2026-05").json()
    corrections = [(row["item"], row["kwh"], row["amount"]) for row in may["rows"] if row["section"] == "Corrections"]
    assert corrections == [("correction", "0.500", "0.15"), ("reshared", "1.000", "0.20")]
    assert (may["total"], may["grid_only_cost"]) == ("0.35", "0.45")
    retailer = stepped.api.get("/v1/months/2026-05/retailer").json()
    assert (retailer["total"], [row["item"] for row in retailer["rows"]]) == (
        "0.25",
        ["import", "export", "correction"],
    )


def test_arrears_with_another_retailer_move_along_as_a_debt_that_deposits_repay_first(make_stepped, tmp_path):
    stepped = make_stepped((100, 0, 100))
    deployed, old = stepped.deployed, stepped.deployed.community
    stepped.report(SLOT, [0, 5000, 0])
    new = replace(
        old,
        deployment=tmp_path / "new.toml",
        predecessor=old.deployment,
        homes=[replace(home, deposit=Decimal(0)) for home in old.homes],
        market=replace(old.market, first_day=date(2026, 4, 30)),
        retailer=replace(old.retailer, account=Key().address, deposit=Decimal(0)),
    )
    successor = deploy(new, stepped.now, lambda _: None)
    successor.registry.send(deployed.members[2], "acceptArrears", 2, 15 * 10**8)
    deployed.contracts.settlement.send(deployed.retailer, "moveOut", 2)
    deployed.contracts.settlement.send(deployed.members[1], "withdraw", 1, 10**9)
    successor.pay_in(deployed.members[1], [("deposit", 2, 10**9)])

    with database.writing(tmp_path / "new.db", SCHEMA, "test") as db:
        ChainFollower(db, successor).catch_up()
        assert [(home.funds, home.debt) for home in results.homes(db, 2, 1)] == [(0, 0.5)]
    assert successor.account(2).balance == 0
    assert audit(successor, tmp_path / "new.db", lambda _: None).differences == []


@pytest.mark.parametrize("stepped", [SHORT_WAIT | {"network": NetworkTerms(zone_fee=Decimal("0.02"))}], indirect=True)
def test_a_payee_that_has_withdrawn_fees_which_an_amendment_refunds_is_told_of(stepped):
    deployed = stepped.deployed
    stepped.report(SLOT, [-1000, 1000, 0])
    deployed.contracts.settlement.send(deployed.network_operator, "withdrawFunds", 2 * 10**7)
    deployed.file_amendment({SLOT: {1: 0}})
    stepped.pass_the_wait()
    assert stepped.notices()["negative-funds"].startswith("The network operator owes 0.02")
