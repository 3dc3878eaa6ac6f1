"""Copies the contracts' events into the database.

The aggregator learns what it has done only this way. So it can be killed at any moment, and what others
send to the contracts is handled like its own. To follow a new event, add a `case` that calls the tables' owner.
Both versions of the contracts share the cases; each ignores the events that it does not have.
"""

from collections.abc import Collection
from functools import lru_cache
from typing import Any

from eth_abi.abi import encode

from peerwatt_broker.records import amendments, carbon, homes, incidents, plans, progress, settlement, statements
from peerwatt_broker.records.connection import Database, transaction
from peerwatt_broker.records.incidents import Incident
from peerwatt_broker.records.trading import day_ahead, deals, residuals
from peerwatt_chain.client.contracts import Contracts, Event
from peerwatt_market.addons.allowances import RegisteredGenerator
from peerwatt_market.mechanisms.lots import Bid, Lot
from peerwatt_market.protocol.crypto import NO_ADDRESS, keccak, unhex
from peerwatt_market.protocol.signed import Action, DayOrders
from peerwatt_market.revision import SeatEntry
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Scope
from peerwatt_runtime.errors import PeerwattError

_BLOCKS_RECALLED = 8


class ChainFollower:
    """Keeps a database in step with the chain, for the homes of `zones`, or if none are given, of all."""

    def __init__(self, db: Database, contracts: Contracts, zones: Collection[int] = ()) -> None:
        self._db, self._contracts, self._zones = db, contracts, set(zones)
        self._calendar = contracts.deployment.calendar
        if progress.followed_block(db) is None:
            with transaction(db):
                progress.set_zone_filter(db, self._zones)
        elif progress.zone_filter(db) != self._zones:
            raise PeerwattError("the database was filled for other zones; give the aggregator a new one to fill")
        self._node_checked = False
        self._events_in = lru_cache(_BLOCKS_RECALLED)(self._fetch)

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

    def recall(self, name: str, block: int, **wanted: int) -> dict[str, Any]:
        """Fetches again the values of a block's last event that has this name and the `wanted` values.

        The records keep only where a long list is to be found, as few are ever needed again.
        """
        for event in reversed(self._events_in(name, block)):
            if wanted.items() <= event.values.items():
                return event.values
        self._events_in.cache_clear()
        raise PeerwattError(f"the node has lost the events of block {block}; use one that keeps every block")

    def entries(self, zone: int, slot: int) -> list[int]:
        """Fetches the packed entries that a settled slot was last billed from."""
        block = settlement.billed_in_block(self._db, zone, slot)
        return list(self.recall("Recorded", block, zone=zone, slot=slot)["entries"])

    def _fetch(self, name: str, block: int) -> list[Event]:
        return [event for _, events in self._contracts.history(block, [name], until=block) for event in events]

    def _serves(self, zone: int) -> bool:
        return zone in self._zones or not self._zones

    def _apply(self, event: Event) -> None:
        if "lot" in event.values:
            self._apply_to_lot(event.values["lot"], event)
        elif "job" in event.values:
            self._apply_to_job(event.values["job"], event)
        else:
            self._apply_to_homes(event)
            self._apply_to_day_ahead(event)
            self._apply_to_settlement(event)
            self._apply_across_zones(event)

    def _apply_to_homes(self, event: Event) -> None:
        db = self._db
        match event.name, event.values:
            case "Enrolled", {"home": home, "zone": zone, "seat": seat, "firstSlot": first, **keys}:
                record = homes.HomeRecord(home, zone, seat, keys["member"].lower(), keys["gateway"].lower(), first)
                homes.add_seat(db, record)
                if self._serves(zone):
                    homes.add_home(db, record)
            case "MembershipEnds", {"home": home, "endSlot": end_slot}:
                homes.end_membership(db, home, end_slot)
            case "AwaitsVouching" | "Vouched", {"home": home}:
                incidents.set_vouched(db, home, vouched=event.name == "Vouched")
            case "MoveAnnounced", {"closingSlot": slot}:
                progress.set_closing_slot(db, slot)

            # Keys.
            case "SecondKeyNeeded", {"step": step, "home": home, "by": by} if event.contract == "Registry":
                incidents.add_key_request(db, step, home, by.lower())
            case "GatewayChanged", {"home": home, "gateway": gateway}:
                homes.set_gateway(db, home, _address(gateway))
                incidents.remove_key_request(db, _step("gateway", home, gateway))
            case "MemberKeyOffered", {"home": home, "to": key, "notBefore": not_before}:
                incidents.set_handover(db, home, _address(key), not_before)
                incidents.remove_key_request(db, _step("member", home, key))
            case "MemberKeyChanged", {"home": home, "member": member}:
                homes.set_member(db, home, member.lower())
                incidents.set_handover(db, home, None)

            # Money.
            case "Deposited", {"home": home, "amount": amount}:
                homes.add_funds(db, home, amount)
            case "Withdrawn", {"home": home, "amount": amount}:
                homes.add_funds(db, home, -amount)
            case "BalanceMoved", {"home": home, "change": change}:
                homes.add_funds(db, home, change)
            case "DebtInherited", {"home": home, "amount": amount}:
                homes.add_debt(db, home, amount)
            case "DebtRepaid", {"home": home, "amount": amount}:
                homes.add_debt(db, home, -amount)
                homes.add_funds(db, home, -amount)

    def _apply_to_day_ahead(self, event: Event) -> None:
        db = self._db
        match event.name, event.values:
            case "DayPublished", {"firstSlot": first, "tariffs": tariffs}:
                day_ahead.add_tariffs(db, first, [Tariff(*prices) for prices in tariffs])
            case "OrdersAccepted", {"zone": zone, "firstSlot": first, "home": home, "orders": packed, **rest}:
                day_ahead.add_orders(db, zone, DayOrders.unpack(home, first, packed, rest["elasticity"]), rest["tier"])
                plans.accept_proposals(db, first, [home])
            case "Traced", {"zone": zone, "slot": slot, "trace": trace}:
                day_ahead.add_negotiation_trace(db, zone, slot, trace)
            case "Cleared", {"zone": zone, "slot": slot, "positions": positions}:
                day_ahead.mark_cleared(db, zone, slot, positions)
            case "Lapsed", {"zone": zone, "slot": slot}:
                incidents.add_zone_incident(db, Incident.LAPSED, zone, slot)

    def _apply_to_settlement(self, event: Event) -> None:
        db = self._db
        match event.name, event.values:
            case "Confirmed", {"zone": zone, "slot": slot, "seats": (low, high)}:
                settlement.mark_confirmed(db, zone, slot, _set_bits(high << 256 | low))
            case "Recorded", {"zone": zone, "slot": slot, "entries": words}:
                again = settlement.mark_billed_again(db, zone, slot, event.block)
                if not again and self._contracts.deployment.terms.scope is Scope.SHARED:
                    homes.set_barred(db, zone, [entry.home for entry in map(SeatEntry.unpack, words) if entry.barred])
            case "Settled", {"zone": zone, "slot": slot, "tariff": prices, "lines": words}:
                self._post(event, homes.homes_by_seat(db, zone, slot), words)
                settlement.mark_settled(db, zone, slot, Tariff(*prices), event.block)
                if self._calendar.local(slot).month != self._calendar.local(slot - 1).month:
                    statements.mark_month_start(db, zone, slot)
            case "LinesPosted", {"homes": posted_to, "lines": words}:
                self._post(event, posted_to, words)
            case "LinePosted", {"home": home, "line": word}:
                self._post(event, [home], [word])
            case "Reviewed", {"home": home, "slot": slot, "energyWh": energy_wh, "reason": reason}:
                statements.add_review(db, statements.Review(home, slot, energy_wh, reason))
            case "CameLate", {"zone": zone, "slot": slot}:
                settlement.mark_unshared(db, zone, slot)
            case "HeldOverCap", {"home": home, "slot": slot, "energyWh": energy_wh}:
                incidents.add_home_incident(db, Incident.OVER_CAP, home, slot, energy_wh)
            case "HeldUnvouched", {"home": home, "slot": slot, "energyWh": energy_wh}:
                incidents.add_home_incident(db, Incident.UNVOUCHED, home, slot, energy_wh)
            case "ChangeStale", {"home": home, "slot": slot}:
                incidents.add_home_incident(db, Incident.STALE_CHANGE, home, slot)
            case "EscrowFreed", {"zone": zone, "slot": slot}:
                incidents.add_zone_incident(db, Incident.ESCROW_FREED, zone, slot)

    def _post(self, event: Event, posted_to: list[int], words: list[bytes]) -> None:
        transaction_hash = unhex(event.transaction)
        for home, word in zip(posted_to, words, strict=False):  # A zone that is not served has no homes here.
            if home:
                statements.post_line(self._db, home, word, transaction_hash)

    def _apply_across_zones(self, event: Event) -> None:
        db = self._db
        match event.name, event.values:
            case "ResidualLeft", {"zone": zone, "slot": slot, "gridWh": grid_wh}:
                residuals.store_residual(db, zone, slot, sum(grid_wh), event.block)
            case "ResidualPooled", {"zone": zone, "slot": slot}:
                residuals.mark_pooled(db, zone, slot, event.block)
            case "RestLeft", {"zone": zone, "slot": slot, "gridWh": grid_wh}:
                residuals.add_rest(db, residuals.ZoneResidual(zone, slot, grid_wh))
            case "RestPooled", {"zone": zone, "slot": slot}:
                residuals.remove_rest(db, zone, slot)

            case "GeneratorSet", {"home": home, "fromPeriod": period, "intensity": intensity, "baselineWh": wh}:
                homes.mark_generating(db, home)
                carbon.store_generator(db, home, period, RegisteredGenerator(intensity, wh))
            case "PeriodClosed", {"lastSlot": slot}:
                carbon.close_carbon_period(db, slot)
            case "Retired", {"period": period}:
                carbon.mark_retired(db, period, event.block)
            case "PeriodChanged", {"period": period}:
                carbon.mark_period_changed(db, period)

    def _apply_to_job(self, job: int, event: Event) -> None:
        db = self._db
        match event.name, event.values:
            case "JobOpened", {"zone": zone, "reason": reason} if self._serves(zone) or self._contracts.trader:
                amendments.add_job(db, job, zone, reason)
            case "ChangesAdded", {"slot": slot}:
                amendments.add_job_slot(db, job, slot, event.block)
            case "JobSealed", {"readyAt": ready_at, "overCap": over_cap}:
                amendments.seal_job(db, job, ready_at, over_cap=over_cap)
            case "JobContested", _:
                amendments.contest_job(db, job)
            case "JobAgreed", _:
                amendments.agree_job(db, job)
            case "JobCancelled", _:
                amendments.cancel_job(db, job)
            case "SlotAmended", {"slot": slot}:
                amendments.finish_job_slot(db, job, slot)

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


def _address(address: str) -> str | None:
    return None if address == NO_ADDRESS else address.lower()


def _step(what: str, home: int, key: str) -> bytes:
    """The hash by which the registry knows a request to give a home this gateway or member key."""
    return keccak(encode(["string", "uint32", "address"], [what, home, key]))
