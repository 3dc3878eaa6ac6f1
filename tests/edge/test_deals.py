import pytest

from peerwatt_market.home import Plan
from peerwatt_market.mechanisms.lots import Bid, Commodity, Lot
from peerwatt_market.protocol.messages import Deal, Deals, Moves, Proposal
from peerwatt_market.protocol.signed import Action, DayOrders
from tests.support.community import DAY, SET_UP

BUYS, SELLS = DAY[:2]


def lot(home, slot, quantity, price=100_000, commodity=Commodity.ENERGY):
    return Lot(home, slot, SET_UP + 600, commodity, True, quantity, price)


@pytest.fixture
def ask(scripted):
    """The gateway has agreed to buy 2 kWh for up to 0.25 in one slot, and to sell 1 kWh from 0.10 in the next."""
    scripted.step(Proposal(DayOrders(1, DAY.start, ((2000, 250_000), (-1000, 100_000), *[(0, 0)] * 46)), Plan()))

    def ask(*deals):
        scripted.step(Deals(list(deals)))
        return scripted.link.take(Moves)[0]

    return ask


def test_a_gateway_signs_its_quotation_and_a_sealed_bid_whose_deposit_does_not_give_it_away(scripted, ask):
    theirs = lot(2, BUYS, -5000)
    opened, committed = ask(Deal(lot(1, SELLS, -1000)), Deal(theirs, 2000, 200_000)).moves
    assert (opened.move.action, committed.move.action) == (Action.OPEN, Action.COMMIT)
    assert committed.move.commitment == Bid(1, 2000, 200_000).commitment(theirs, committed.salt)
    assert committed.move.amount == 2**29
    assert (
        scripted.deployed.deployment.moves_domain.signer(opened.move, opened.signature)
        == scripted.deployed.gateways[1].address
    )
    assert ask(Deal(theirs, 2000, 200_000)).moves == [committed]


@pytest.mark.parametrize(
    "deal",
    [
        Deal(lot(1, SELLS, -1001)),
        Deal(lot(1, SELLS, -1000, 99_999)),
        Deal(lot(1, SELLS, 1000)),
        Deal(lot(2, BUYS, -5000), 2000, 250_001),
        Deal(lot(2, BUYS, -5000), -2000, 100_000),
        Deal(lot(2, DAY[5], -5000), 1, 100_000),
        Deal(lot(2, DAY[-1], -5000, commodity=Commodity.ALLOWANCE), 1, 100_000),
    ],
)
def test_a_move_past_the_agreed_orders_is_declined(ask, deal):
    assert ask(deal) == Moves([], [deal.lot])


def test_moves_count_together_also_across_a_restart(scripted, ask):
    assert ask(Deal(lot(2, BUYS, -5000), 1500, 200_000)).moves
    scripted.restart()
    assert not ask(Deal(lot(3, BUYS, -5000), 501, 200_000), Deal(lot(2, BUYS, -5000), 400, 250_000)).moves
    assert ask(Deal(lot(3, BUYS, -5000), 500, 200_000)).moves
