import pytest

from peerwatt_market.mechanisms.lots import REVEAL_SECONDS, Bid, Commodity, Lot
from peerwatt_market.protocol.messages import Deals
from peerwatt_market.protocol.signed import Action
from peerwatt_market.terms import Mechanism
from tests.support.community import DAY, SET_UP

pytestmark = pytest.mark.parametrize("stepped", [{"mechanism": Mechanism.SEALED}], indirect=True)


def test_lots_that_members_opened_themselves_are_closed_and_their_losing_bids_handed_back(stepped):
    deployed, ends_at = stepped.deployed, SET_UP + 600
    rising, quotation = (
        Lot(1, DAY.start, ends_at, Commodity.ENERGY, sealed, -1000, 100_000) for sealed in (False, True)
    )
    for lot in (rising, quotation):
        deployed.move(Action.OPEN, 1, lot)
    deployed.move(Action.BID, 2, rising, 150_000)
    deployed.move(Action.BID, 3, rising, 160_000)
    deployed.commit(quotation, Bid(2, 1000, 200_000))  # Never revealed.
    stepped.step(at=ends_at)
    buyers, seller = 160_000_000 + 200_000_001, 140_000_000 + 200_000_000  # A seller holds up to the retail price.
    assert deployed.contracts.settlement.read("escrow") == buyers + seller
    stepped.step(at=ends_at + REVEAL_SECONDS)
    stepped.report(DAY.start, [-1000, 0, 1000])
    assert deployed.balances() == [100_160_000_000, 100_000_000_000, 99_840_000_000]
    assert stepped.db.execute("SELECT count(*) FROM lots").fetchone() == (0,)


def test_a_withdrawal_from_a_lot_that_never_was_does_not_stop_the_aggregator(stepped):
    stepped.deployed.contracts.bilateral.send(stepped.deployed.anyone, "withdraw", 2**176 - 1, 2**32 - 1)
    stepped.report(DAY.start, [1000, 0, 0])
    assert stepped.deployed.balances()[0] == 99_700_000_000


def test_a_proposed_bid_that_its_member_commits_directly_does_not_stop_the_aggregator(stepped):
    stepped.step(*map(stepped.sign, stepped.propose().values()))
    asked = [(home, deal) for home, sent in stepped.link.sent if isinstance(sent, Deals) for deal in sent.deals]
    bidder, deal = next((home, deal) for home, deal in asked if home != deal.lot.home)
    stepped.deployed.move(Action.OPEN, deal.lot.home, deal.lot)
    stepped.deployed.commit(deal.lot, Bid(bidder, deal.quantity, deal.price))
    stepped.step(at=deal.lot.ends_at)  # The aggregator has no salt to reveal it with.
    assert stepped.deployed.contracts.settlement.read("escrow") > 0
    stepped.step(at=deal.lot.ends_at + REVEAL_SECONDS)
    assert stepped.deployed.contracts.settlement.read("escrow") == 0
    assert stepped.aggregator.problems.current() == {}
