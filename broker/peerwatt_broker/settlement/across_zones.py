"""What waits until every zone has settled: pooling between zones, and closing carbon periods."""

from peerwatt_broker.records.carbon import changed_carbon_periods, closed_carbon_periods
from peerwatt_broker.records.connection import Database, transaction
from peerwatt_broker.records.follower import ChainFollower
from peerwatt_broker.records.homes import community_zones, served_zones
from peerwatt_broker.records.progress import closing_slot
from peerwatt_broker.records.settlement import next_slot_to_settle
from peerwatt_broker.records.trading.residuals import (
    DueResidual,
    due_residuals,
    mark_pooled,
    net_residuals_wh,
    unpooled_rests,
)
from peerwatt_chain.client.contract import Call
from peerwatt_chain.client.contracts import Contracts
from peerwatt_market import prorata
from peerwatt_market.protocol.crypto import Key

_RESIDUALS_A_STEP = 8


class AcrossZones:
    """Sends what concerns all zones, and sends it again when a slot has been billed again.

    Each method returns whether it did anything.
    """

    def __init__(self, db: Database, contracts: Contracts, follower: ChainFollower, key: Key) -> None:
        self._db, self._contracts, self._follower, self._key = db, contracts, follower, key
        self._deployment = contracts.deployment

    def pool(self) -> bool:
        """Gives the served zones their part of what the zones' residuals cancel."""
        if not (trader := self._contracts.trader):
            return False
        until, zones = self._settled_until(), served_zones(self._db)
        due = due_residuals(self._db, until, _RESIDUALS_A_STEP)
        calls = [call for residual in due if (call := self._pooling(residual))]
        calls += [("pool", *rest) for rest in unpooled_rests(self._db, until) if rest.zone in zones]
        if calls:
            trader.send_batched(self._key, calls[:_RESIDUALS_A_STEP])
            self._follower.catch_up()
        return bool(calls or due)

    def close_period(self) -> bool:
        """Closes the open carbon period, once it is settled."""
        if not (carbon := self._contracts.carbon):
            return False
        closed = closed_carbon_periods(self._db, limit=1)
        first = closed[0] + 1 if closed else self._deployment.first_slot
        stop = self._deployment.carbon_period(first).stop
        if self._deployment.contracts > 1:  # A move cuts the last period short.
            stop = min(stop, closing_slot(self._db))
        if not first < stop <= self._settled_until():
            return False
        carbon.send(self._key, "closePeriod")
        self._follower.catch_up()
        return True

    def close_again(self) -> bool:
        """Closes again the oldest carbon period whose emissions have changed."""
        if not (carbon := self._contracts.carbon) or not (changed := changed_carbon_periods(self._db)):
            return False
        period = min(changed)
        retired = self._follower.recall("Retired", changed[period], period=period)
        carbon.send(self._key, "closeAgain", period, retired["lines"])
        self._follower.catch_up()
        return True

    def _pooling(self, residual: DueResidual) -> Call | None:
        """The call that gives a zone its part. If it has that already, None, and it is no longer due."""
        zone, slot, block, pooled_block = residual
        nets_wh = net_residuals_wh(self._db, slot)
        traded_wh = dict(zip(nets_wh, prorata.match(list(nets_wh.values()), slot), strict=True))[zone]
        if traded_wh or pooled_block:
            left = self._follower.recall("ResidualLeft", block, zone=zone, slot=slot)
            had_wh = []
            if pooled_block:
                had_wh = list(self._follower.recall("ResidualPooled", pooled_block, zone=zone, slot=slot)["pooledWh"])
            if prorata.share_out(left["gridWh"], max(traded_wh, 0), max(-traded_wh, 0), slot) != had_wh:
                return "pool", zone, slot, left["homes"], left["gridWh"], had_wh
        with transaction(self._db):
            mark_pooled(self._db, zone, slot, pooled_block)
        return None

    def _settled_until(self) -> int:
        return min((next_slot_to_settle(self._db, zone) or 0 for zone in community_zones(self._db)), default=0)
