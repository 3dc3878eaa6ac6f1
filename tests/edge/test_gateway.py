from dataclasses import replace

import pytest

from peerwatt_market.home import Plan, Setpoints
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.protocol.messages import Declined, Proposal, Readings, Signed, Statement, Status, Stored
from peerwatt_market.protocol.signed import DayOrders, Reading
from tests.support.community import CALENDAR, DAY

SLOT = DAY.start


def meter(scripted, *energies_wh):
    scripted.step(at=CALENDAR.start(SLOT))
    scripted.step(*[Stored([s.reading.slot for s in sent.readings]) for sent in scripted.link.take(Readings)])
    for slot, energy_wh in enumerate(energies_wh, SLOT):
        scripted.step(at=CALENDAR.end(slot), used_wh=energy_wh)


def last_sent(scripted):
    return [signed.reading for signed in scripted.link.take(Readings)[-1].readings]


def test_a_reading_is_sent_until_it_is_stored_also_across_a_restart(scripted):
    meter(scripted, 400)
    assert last_sent(scripted) == [Reading(1, SLOT, 400)]
    scripted.restart()
    scripted.step(at=CALENDAR.end(SLOT + 1), used_wh=250)
    assert last_sent(scripted) == [Reading(1, SLOT, 400), Reading(1, SLOT + 1, 250)]
    scripted.step(Stored([SLOT]), at=scripted.now + 61)
    assert last_sent(scripted) == [Reading(1, SLOT + 1, 250)]
    scripted.step(Stored([SLOT + 1]), at=scripted.now + 61)
    assert not scripted.link.take(Readings)


def test_readings_that_are_not_settled_are_signed_again_with_a_new_key(scripted):
    meter(scripted, 400)
    scripted.step(Stored([SLOT]))
    scripted.restart(key := Key())
    scripted.step()
    (signed,) = scripted.link.take(Readings)[-1].readings
    assert scripted.deployed.deployment.readings_domain.signer(signed.reading, signed.signature) == key.address


def proposal(*orders, home=1, first_slot=SLOT, battery_w=()):
    return Proposal(DayOrders(home, first_slot, (*orders, *[(0, 0)] * (48 - len(orders)))), Plan(battery_w))


def test_orders_within_the_limits_are_signed_and_their_plan_is_followed(scripted):
    scripted.step(proposal((3000, 300_000), (-3000, 50_000), battery_w=(1500, *[0] * 47)))
    (signed,) = scripted.link.take(Signed)
    assert (
        scripted.deployed.deployment.orders_domain.signer(signed.orders, signed.signature)
        == scripted.deployed.gateways[1].address
    )
    scripted.step(at=CALENDAR.start(SLOT))
    assert scripted.commands == [(Setpoints(battery_w=1500), 1920)]


@pytest.mark.parametrize(
    ("proposed", "reason"),
    [
        (proposal((1, 300_001)), "bids 0.300001"),
        (proposal((-1, 49_999)), "offers at 0.049999"),
        (proposal((-3001, 100_000)), "orders 3.001 kWh"),
        (proposal(*[(3000, 300_000)] * 6), "could cost 5.40"),
        (proposal(home=2), "for home 2"),
        (proposal(first_slot=DAY.stop), "not for the next open day"),
        (proposal(battery_w=(2001,) * 48), "between -2000 and 2000 W"),
    ],
)
def test_a_proposal_past_a_limit_is_declined_and_not_followed(scripted, proposed, reason):
    scripted.step(proposed)
    scripted.step(at=CALENDAR.start(SLOT))
    assert reason in scripted.link.take(Declined)[0].reason
    assert not scripted.link.take(Signed)
    assert not scripted.commands


def test_only_one_set_of_orders_is_signed_for_a_day(scripted):
    scripted.step(proposal((1, 1)), proposal((2, 1)), proposal((1, 1)))
    assert [signed.orders.orders[0] for signed in scripted.link.take(Signed)] == [(1, 1), (1, 1)]


def settle(scripted, *metered_wh):
    scripted.deployed.publish()
    return [scripted.deployed.settle(slot, [], [wh, 0, 0])[0] for slot, wh in enumerate(metered_wh, SLOT)]


def report(scripted, lines, first=0):
    scripted.step(Statement(first, [line.pack() for line in lines], scripted.deployed.contracts.connection.head()))


def test_a_true_statement_is_verified_once_all_of_it_has_come(scripted):
    meter(scripted, 400, 250)
    lines = settle(scripted, 400, 250)
    report(scripted, lines[:1])
    assert scripted.states() == ["pending"]
    report(scripted, lines[1:], first=1)
    assert scripted.states() == ["verified", "verified"]
    assert scripted.link.take(Status)[-1].lines_verified == 2


@pytest.mark.parametrize(
    "lie",
    [
        lambda a, b: [a, replace(b, adjustment=b.adjustment + 1)],
        lambda a, b: [replace(a, adjustment=a.adjustment + 5), replace(b, adjustment=b.adjustment - 5)],
        lambda a, b: [b, a],
    ],
    ids=["a billionth more", "the same total", "another order"],
)
def test_a_wrong_statement_is_caught_and_the_true_one_still_verifies(scripted, lie):
    meter(scripted, 400, 250)
    lines = settle(scripted, 400, 250)
    report(scripted, lie(*lines))
    assert scripted.states() == ["disputed", "disputed"]
    assert scripted.link.take(Status)[-1].lines_disputed == 2
    report(scripted, lines)
    assert scripted.states() == ["verified", "verified"]


def test_an_invented_line_is_caught(scripted):
    meter(scripted, 400)
    (line,) = settle(scripted, 400)
    report(scripted, [line, replace(line, slot=SLOT + 1)])
    assert scripted.states() == ["verified", "disputed"]


def test_a_line_on_the_chain_that_is_not_what_the_meter_read_is_disputed(scripted):
    meter(scripted, 400)
    report(scripted, settle(scripted, 900))
    assert scripted.states() == ["disputed"]


def test_a_reading_that_was_stored_but_left_out_is_sent_again(scripted):
    meter(scripted, 400)
    scripted.step(Stored([SLOT]))
    scripted.link.take(Readings)
    report(scripted, settle(scripted, None))
    scripted.step()
    assert last_sent(scripted) == [Reading(1, SLOT, 400)]
