import pytest

from peerwatt_market.mechanisms.lots import REVEAL_SECONDS, Bid, Commodity, Lot
from peerwatt_market.signed import Action
from peerwatt_market.terms import Mechanism
from tests.support.community import DAY, SET_UP

pytestmark = pytest.mark.parametrize("rig", [{"mechanism": Mechanism.SEALED}], indirect=True)


def test_lots_that_members_opened_themselves_are_closed_and_their_losing_bids_handed_back(rig):
    bench, ends_at = rig.bench, SET_UP + 600
    rising, quotation = (
        Lot(1, DAY.start, ends_at, Commodity.ENERGY, sealed, -1000, 100_000) for sealed in (False, True)
    )
    for lot in (rising, quotation):
        bench.move(Action.OPEN, 1, lot)
    bench.move(Action.BID, 2, rising, 150_000)
    bench.move(Action.BID, 3, rising, 160_000)
    bench.commit(quotation, Bid(2, 1000, 200_000))  # Never revealed.
    rig.step(at=ends_at)
    assert bench.contracts.settlement.read("escrow") == 160_000_000 + 200_000_001
    rig.step(at=ends_at + REVEAL_SECONDS)
    rig.report(DAY.start, [-1000, 0, 1000])
    assert bench.balances() == [100_160_000_000, 100_000_000_000, 99_840_000_000]
    assert rig.db.execute("SELECT count(*) FROM lots").fetchone() == (0,)


def test_a_withdrawal_from_a_lot_that_never_was_does_not_stop_the_aggregator(rig):
    rig.bench.contracts.bilateral.send(rig.bench.anyone, "withdraw", 2**176 - 1, 2**32 - 1)
    rig.report(DAY.start, [1000, 0, 0])
    assert rig.bench.balances()[0] == 99_700_000_000
