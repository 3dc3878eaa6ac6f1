"""Copies the contracts' events into the database.

The aggregator learns what it has done only this way. So it can be killed at any moment, and what others
send to the contracts is handled like its own. To follow a new event, add a `case` that calls the tables' owner.
"""

from collections.abc import Collection

from peerwatt_broker.records import carbon, day_ahead, deals, homes, plans, progress, settlement, statements
from peerwatt_broker.records.connection import Database, transaction
from peerwatt_chain.client.contracts import Contracts, Event
from peerwatt_market.addons.allowances import RegisteredGenerator
from peerwatt_market.mechanisms.lots import Bid, Lot
from peerwatt_market.protocol.crypto import NO_ADDRESS, unhex
from peerwatt_market.protocol.signed import Action, DayOrders
from peerwatt_market.tariff import Tariff
from peerwatt_runtime.errors import PeerwattError


class ChainFollower:
    """Keeps a database in step with the chain, for the homes of `zones`, or if none are given, of all."""

    def __init__(self, db: Database, contracts: Contracts, zones: Collection[int] = ()) -> None:
        self._db, self._contracts, self._zones = db, contracts, set(zones)
        if progress.followed_block(db) is None:
            with transaction(db):
                progress.set_zone_filter(db, self._zones)
        elif progress.zone_filter(db) != self._zones:
            raise PeerwattError("the database was filled for other zones; give the aggregator a new one to fill")
        self._node_checked = False

    def catch_up(self, until: int | None = None) -> None:
        """Stores the events up to block `until`, or the chain's head. Each batch commits with its block's number."""
        enrolled = 0
        if not self._node_checked:
            self._contracts.require_deployed()
            enrolled = self._contracts.registry.read("homeCount") if until is None else 0
        done = progress.followed_block(self._db)
        first = self._contracts.deployment.first_block if done is None else done + 1
        for block, events in self._contracts.history(first, until=until):
            with transaction(self._db):
                for event in events:
                    self._apply(event)
                progress.set_followed_block(self._db, block)
        if enrolled and homes.count_seats(self._db) < enrolled:
            raise PeerwattError(
                "the node has lost some of the contracts' events; use one that keeps every block, and a new database"
            )
        self._node_checked = True

    def _apply(self, event: Event) -> None:
        db = self._db
        match event.name, event.values:
            # Homes and their money.
            case "Enrolled", {"home": home, "zone": zone, "seat": seat, "firstSlot": first, **keys}:
                record = homes.HomeRecord(home, zone, seat, keys["member"].lower(), keys["gateway"].lower(), first)
                homes.add_seat(db, record)
                if zone in self._zones or not self._zones:
                    homes.add_home(db, record)
            case "GatewayChanged", {"home": home, "gateway": gateway}:
                homes.set_gateway(db, home, None if gateway == NO_ADDRESS else gateway.lower())
            case "Deposited", {"home": home, "amount": amount}:
                homes.add_funds(db, home, amount)
            case "Withdrawn", {"home": home, "amount": amount}:
                homes.add_funds(db, home, -amount)
            case "BalanceMoved", {"home": home, "change": change}:
                homes.add_funds(db, home, change)

            # The day ahead.
            case "DayPublished", {"firstSlot": first, "tariffs": tariffs}:
                day_ahead.add_tariffs(db, first, [Tariff(*prices) for prices in tariffs])
            case "OrdersAccepted", {"zone": zone, "firstSlot": first, "home": home, "orders": packed, **rest}:
                day_ahead.add_orders(db, zone, DayOrders.unpack(home, first, packed, rest["elasticity"]), rest["tier"])
                plans.accept_proposals(db, first, [home])
            case "Traced", {"zone": zone, "slot": slot, "trace": trace}:
                day_ahead.add_negotiation_trace(db, zone, slot, trace)
            case "Cleared", {"zone": zone, "slot": slot, "positions": positions}:
                day_ahead.mark_cleared(db, zone, slot, positions)

            # Settlement.
            case "Confirmed", {"zone": zone, "slot": slot, "seats": (low, high)}:
                settlement.mark_confirmed(db, zone, slot, _set_bits(high << 256 | low))
            case "Settled", {"zone": zone, "slot": slot, "tariff": prices, "lines": words}:
                transaction_hash = unhex(event.transaction)
                for home, word in zip(homes.homes_by_seat(db, zone), words, strict=False):
                    statements.post_line(db, home, word, transaction_hash)
                settlement.mark_settled(db, zone, slot, Tariff(*prices))
            case "LinePosted", {"home": home, "line": word}:
                statements.post_line(db, home, word, unhex(event.transaction))
            case "Reviewed", {"home": home, "slot": slot, "energyWh": energy_wh, "reason": reason}:
                statements.add_review(db, statements.Review(home, slot, energy_wh, reason))
            case "RestLeft", {"zone": zone, "slot": slot, "gridWh": grid_wh}:
                settlement.add_residual(db, settlement.ZoneResidual(zone, slot, grid_wh))
            case "RestPooled", {"zone": zone, "slot": slot}:
                settlement.remove_residual(db, zone, slot)

            # Carbon, and the bilateral auctions.
            case "GeneratorSet", {"home": home, "fromPeriod": period, "intensity": intensity, "baselineWh": wh}:
                homes.mark_generating(db, home)
                carbon.store_generator(db, home, period, RegisteredGenerator(intensity, wh))
            case "PeriodClosed", {"lastSlot": slot}:
                carbon.close_carbon_period(db, slot)
            case _, {"lot": packed_lot}:
                self._apply_to_lot(packed_lot, event)

    def _apply_to_lot(self, packed_lot: int, event: Event) -> None:
        db = self._db
        match event.name, event.values:
            case "Moved", {"home": home, "action": Action.OPEN}:
                deals.open_lot(db, packed_lot, home)
            case "Moved", {"home": home, "action": Action.BID, "amount": price}:
                deals.store_bid(db, packed_lot, Bid(home, abs(Lot.unpack(packed_lot).quantity), price, tier=0))
            case "Moved", {"home": home, "action": Action.COMMIT}:
                deals.add_sealed_bid(db, packed_lot, home)
            case "Revealed", {"home": home, "quantity": quantity, "price": price, "tier": tier}:
                deals.store_bid(db, packed_lot, Bid(home, quantity, price, tier))
            case ("LotClosed", _) | ("Moved", {"action": Action.CANCEL}):
                deals.close_lot(db, packed_lot)
            case "BidWithdrawn", {"home": home}:
                deals.remove_bid(db, packed_lot, home)
        if event.name == "Moved":
            deals.mark_deal_sent(db, packed_lot, event.values["home"])
        deals.forget_lot_if_done(db, packed_lot)


def _set_bits(bits: int) -> list[int]:
    """The places of the ones in a number, lowest first."""
    return [place for place in range(bits.bit_length()) if bits >> place & 1]
