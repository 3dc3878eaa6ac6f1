"""Whatever passes as a message, the aggregator goes on, and the other homes get their plans."""

import random
from contextlib import suppress

import pytest
from msgspec.structs import replace

from peerwatt_market.home import Battery, DeviceState, Equipment
from peerwatt_market.protocol import messages
from peerwatt_market.protocol.messages import Deals, Moves, Proposal, Readings, Replan, SignedMove, Statement, Status
from peerwatt_market.protocol.signed import Action, Move
from peerwatt_market.terms import Mechanism
from peerwatt_market.units import Wh
from tests.broker.conftest import LIMITS
from tests.support.community import CALENDAR, DAY
from tests.support.extremes import draw

HONEST = Status(Equipment(solar_wp=4000, battery=Battery(8000, 3000)), LIMITS, 0, 0, 0)


def as_received(home, message):
    return home, messages.decode(messages.encode(message))


def absurd_readings(stepped, rng, slots):
    signed = [stepped.deployed.reading(1, slot, draw(rng, Wh)) for slot in slots]
    return Readings([replace(each, devices_wh=draw(rng, Wh), state=draw(rng, DeviceState)) for each in signed])


@pytest.mark.parametrize("mechanism", [Mechanism.UNIFORM, Mechanism.D_CPA])
def test_absurd_equipment_limits_and_telemetry_cost_the_neighbours_nothing(make_stepped, mechanism):
    stepped = make_stepped(mechanism=mechanism)
    planned_at = stepped.deployed.deployment.gate(DAY.start) - 55 * 60
    stepped.step((2, HONEST), (3, HONEST), at=planned_at)
    now_slot = CALENDAR.slot_at(planned_at)
    for seed in range(15):
        rng = random.Random(f"{mechanism}/{seed}")
        with stepped.db:
            stepped.db.executescript("DELETE FROM proposals; DELETE FROM readings")
        stepped.link.sent.clear()
        history = absurd_readings(stepped, rng, range(now_slot - rng.choice((1, 100)), now_slot))
        stepped.step(as_received(1, history), as_received(1, draw(rng, Status)))

        proposals = {proposal.orders.home: proposal for proposal in stepped.link.take(Proposal)}
        assert proposals.keys() == {1, 2, 3}, seed
        assert proposals[2].plan.battery_w, seed
        assert proposals[2].plan.breach(HONEST.equipment, len(DAY)) is LIMITS.breach(proposals[2].orders) is None
        assert stepped.api.get("/v1/homes").status_code == 200


def test_a_gateway_that_becomes_another_home_after_signing_stops_nobodys_new_plan(stepped):
    stepped.step(*((home, HONEST) for home in (1, 2, 3)), at=stepped.deployed.deployment.gate(DAY.start) - 55 * 60)
    stepped.step(*(stepped.sign(proposal.orders) for proposal in stepped.link.take(Proposal)))
    stepped.step(at=CALENDAR.start(DAY.start + 12) + 180)
    for seed in range(15):
        rng = random.Random(seed)
        with stepped.db:
            stepped.db.executescript("DELETE FROM replanned; DELETE FROM readings")
        stepped.link.sent.clear()
        stepped.step(as_received(1, absurd_readings(stepped, rng, DAY[:12])), as_received(1, draw(rng, Status)))
        assert {2, 3} <= {home for home, message in stepped.link.sent if isinstance(message, Replan)}, seed


def test_any_message_at_all_leaves_the_aggregator_working(make_stepped):
    stepped, rng = make_stepped(mechanism=Mechanism.SEALED), random.Random(1)
    stepped.propose()
    for _ in range(500):
        stepped.step(as_received(rng.choice((1, 4, 999_999_999)), draw(rng, messages.Up | messages.Down)))
    stepped.report(DAY.start, [100, 200, 300])
    assert [line["metered_kwh"] for line in stepped.statement(2)] == [0.2]


def signed_moves(stepped, home, moves):
    key, domain = stepped.deployed.gateways[home], stepped.deployed.deployment.moves_domain
    return home, Moves([SignedMove(move, key.sign(domain.digest(move))) for move in moves], [])


@pytest.mark.parametrize(
    "change",
    [{"amount": -1}, {"amount": 0}, {"amount": 2**63 - 1}, {"commitment": bytes(33)}, {"commitment": b""}]
    + [{"action": action} for action in (Action.OPEN, Action.BID, Action.CANCEL)],
    ids=str,
)
def test_a_signed_move_that_was_not_asked_for_keeps_no_neighbour_out_of_an_auction(make_stepped, change):
    stepped = make_stepped(mechanism=Mechanism.SEALED)
    stepped.step(*map(stepped.sign, stepped.propose().values()))
    asked = [(home, deal.lot) for home, sent in stepped.link.sent if isinstance(sent, Deals) for deal in sent.deals]
    lot = next(lot for home, lot in asked if home == 3 and lot.home == 1 and (2, lot) in asked)
    honest = Move(Action.COMMIT, 2, lot, 10**9, bytes([1]) * 32)
    answers = [signed_moves(stepped, 1, [Move(Action.OPEN, 1, lot)]), signed_moves(stepped, 2, [honest])]
    with suppress(ValueError):
        answers.append(as_received(*signed_moves(stepped, 3, [honest._replace(home=3, **change)])))
    stepped.step(*answers, at=stepped.now + 600)
    assert stepped.db.execute("SELECT home FROM bids WHERE home = 2").fetchall() == [(2,)]
    assert stepped.aggregator.problems.current() == {}


def test_asking_again_and_again_draws_one_statement_a_minute_and_few_lines_of_log(stepped, caplog):
    stepped.propose()
    stepped.report(DAY.start, [100, 200, 300])
    forged = Readings([stepped.deployed.reading(2, DAY.start, 1)])
    for _ in range(50):
        stepped.step((1, HONEST), (1, forged), (77, HONEST))
    assert len([sent for home, sent in stepped.link.sent if home == 1 and isinstance(sent, Statement)]) == 2
    assert len(caplog.messages) == 2 * 20
    stepped.link.sent.clear()
    stepped.step((1, HONEST), at=stepped.now + 60)
    assert len(stepped.link.take(Statement)) == 1
