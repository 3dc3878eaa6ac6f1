import sqlite3
from decimal import Decimal
from types import SimpleNamespace

import pytest

from peerwatt_edge.trading.consent import Consent
from peerwatt_market.home import Battery, Equipment, Limits, Plan, Setpoints
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.protocol.messages import Declined, Proposal, Replan, Signed
from peerwatt_market.protocol.signed import DayOrders, Domain
from peerwatt_runtime.errors import PeerwattError
from tests.support.community import CALENDAR, DAY

ORDERS = DayOrders(1, DAY.start, ((0, 0),) * 48)
NOON = DAY.start + 24


@pytest.fixture
def consent():
    db = sqlite3.connect(":memory:")
    db.execute("CREATE TABLE days (first_slot INTEGER PRIMARY KEY, proposal BLOB NOT NULL)")
    limits = Limits(Decimal(1), Decimal(0), Decimal(3), Decimal(5))
    settings = SimpleNamespace(home=1, equipment=Equipment(battery=Battery(5000, 2000)), limits=limits)
    domain = Domain(1, Key().address)
    yield Consent(
        db, settings, SimpleNamespace(calendar=CALENDAR, next_open_day=lambda _: DAY, orders_domain=domain), Key()
    )
    db.close()


def agree(consent, plan):
    assert isinstance(consent.answer(Proposal(ORDERS, plan), 0), Signed)


@pytest.mark.parametrize("before", [100, None])
def test_a_new_plan_replaces_the_rest_of_the_day_and_leaves_the_orders(consent, before):
    agree(consent, Plan((before,) * 48) if before else Plan())
    consent.replan(Replan(NOON, Plan((-500,) * 24)), CALENDAR.start(NOON - 1))
    assert [consent.setpoints(slot).battery_w for slot in DAY] == [before] * 24 + [-500] * 24
    assert consent.orders_for(NOON) == ORDERS


def test_an_empty_new_plan_hands_the_devices_back(consent):
    agree(consent, Plan((100,) * 48))
    consent.replan(Replan(NOON, Plan()), CALENDAR.start(NOON - 1))
    assert (consent.setpoints(NOON - 1), consent.setpoints(NOON)) == (Setpoints(100), Setpoints())


def test_a_new_plan_that_was_held_up_is_dropped(consent):
    agree(consent, Plan((100,) * 48))
    consent.replan(Replan(NOON, Plan((-500,) * 24)), CALENDAR.start(NOON + 1))
    assert consent.setpoints(NOON + 1) == Setpoints(100)


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (Replan(NOON, Plan((2001,) * 24)), "between -2000 and 2000 W"),
        (Replan(NOON, Plan((0,) * 23)), "each of 24 slots"),
        (Replan(NOON, Plan(generator_w=(0,) * 24)), "a device that the home does not have"),
        (Replan(DAY.stop, Plan((0,) * 48)), "not today"),
        (Replan(2**32 - 1, Plan()), "not today"),
    ],
)
def test_a_new_plan_that_does_not_fit_is_refused_and_changes_nothing(consent, message, reason):
    agree(consent, Plan((100,) * 48))
    with pytest.raises(PeerwattError, match=reason):
        consent.replan(message, CALENDAR.start(NOON - 1))
    assert consent.setpoints(NOON) == Setpoints(100)


def test_a_day_that_was_declined_takes_no_new_plan(consent):
    assert isinstance(consent.answer(Proposal(ORDERS, Plan((9000,) * 48)), 0), Declined)
    with pytest.raises(PeerwattError, match="not agreed"):
        consent.replan(Replan(NOON, Plan((0,) * 24)), CALENDAR.start(NOON - 1))
    assert consent.setpoints(NOON) is None
