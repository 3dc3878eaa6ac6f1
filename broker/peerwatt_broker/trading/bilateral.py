"""Takes homes through the bilateral auctions: asks their gateways to sign each move, sends it, and ends each lot."""

import logging
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from peerwatt_broker.records.connection import Database, transaction
from peerwatt_broker.records.follower import ChainFollower
from peerwatt_broker.records.homes import generating_homes, homes_by_seat
from peerwatt_broker.records.trading.day_ahead import AcceptedOrders, published_tariffs
from peerwatt_broker.records.trading.deals import (
    DealRecord,
    add_allowance_round,
    add_deals,
    deals_to_reveal,
    decline_deals,
    drop_deals,
    ended_lots,
    has_allowance_round,
    pending_deals,
    sign_deal,
)
from peerwatt_chain.client.contracts import Contracts, present
from peerwatt_chain.client.reverts import Reverted
from peerwatt_market.addons import allowances
from peerwatt_market.addons.allowances import Holding
from peerwatt_market.book import Order
from peerwatt_market.mechanisms import lots, sealed
from peerwatt_market.mechanisms.lots import Bid, Lot
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.protocol.messages import MAX_DEALS, Deal, Deals, Moves
from peerwatt_market.protocol.signed import Action, DayOrders, Move
from peerwatt_market.units import MAX_PRICE
from peerwatt_runtime.mqtt import Link

log = logging.getLogger(__name__)

_CALLS_A_TRANSACTION = 60
_RESEND_SECONDS = 60
_PATIENCE_SECONDS = 120
_ALLOWANCE_HOURS = 2, 1  # Before the end of a carbon period, when its auctions open and end.


class BilateralAuctions:
    """Runs the auctions of single lots, for energy under sealed bids and for carbon allowances."""

    def __init__(self, db: Database, contracts: Contracts, follower: ChainFollower, key: Key, link: Link) -> None:
        self._db, self._contracts, self._follower, self._key, self._link = db, contracts, follower, key, link
        self._deployment, self._bilateral = contracts.deployment, present(contracts.bilateral)
        self._asked_at: dict[int, float] = {}

    def propose_energy(self, zone: int, days: Sequence[DayOrders], now: float) -> None:
        """Turns a zone's signed orders into quotations and sealed bids. The orders themselves stay off the chain."""
        first_slot = days[0].first_slot
        homes = homes_by_seat(self._db, zone, first_slot)
        incentives = self._contracts.incentives
        accepted = [
            AcceptedOrders(homes.index(day.home), incentives.read("tierOf", day.home) if incentives else 0, day)
            for day in days
            if day.home in homes
        ]
        placed: dict[Lot, list[Bid]] = {}
        tariffs = published_tariffs(self._db, range(first_slot, first_slot + len(days[0].orders)))
        for i, (slot, tariff) in enumerate(tariffs.items()):
            book = [Order(seat, *day.orders[i], tier=tier) for seat, tier, day in accepted if day.orders[i][0]]
            placed |= sealed.quote(
                self._deployment.as_booked(book, tariff), homes, slot, self._deployment.gate(first_slot)
            )
        self._propose(zone, placed, now)

    def propose_allowances(self, zone: int, unsettled_from: int, now: float) -> None:
        """Proposes a zone's allowance auctions once, late in each carbon period, on what is settled by then."""
        calendar, terms = self._deployment.calendar, self._deployment.terms.carbon
        period = self._deployment.carbon_period(calendar.slot_at(now))
        opens_at, ends_at = (calendar.start(period.stop) - hours * 3600 for hours in _ALLOWANCE_HOURS)
        if terms is None or period.start < self._deployment.first_slot or not opens_at <= now < ends_at:
            return
        if calendar.start(unsettled_from) < opens_at or has_allowance_round(self._db, zone, period[-1]):
            return
        carbon = present(self._contracts.carbon)
        holdings = {
            home: Holding(*carbon.read("holdingOf", home, period[-1]))
            for home in generating_homes(self._db, zone, period[-1])
        }
        with transaction(self._db):
            add_allowance_round(self._db, zone, period[-1])
            self._propose(zone, allowances.auctions(terms, holdings, period[-1], ends_at), now)

    def take_moves(self, home: int, gateway: str, message: Moves) -> None:
        """Stores the moves that a gateway signed, and drops those it declined, within the caller's transaction."""
        domain = self._deployment.moves_domain
        for signed in message.moves:
            if _is_as_asked(signed.move, home) and domain.signer(signed.move, signed.signature) == gateway:
                sign_deal(self._db, signed)
        decline_deals(self._db, home, message.declined)

    def step(self, zone: int, now: float) -> None:
        """Moves a zone's auctions on: asks for signatures, sends moves, reveals bids and closes lots."""
        pending = pending_deals(self._db, zone)
        self._drop([deal for deal in pending if deal.lot.ends_at <= now])
        running = [deal for deal in pending if deal.lot.ends_at > now]
        unanswered = [deal for deal in running if deal.signed_move is None]
        if unanswered and now >= self._asked_at.get(zone, 0) + _RESEND_SECONDS:
            self._asked_at[zone] = now
            self._ask(unanswered)
        if all(now >= deal.proposed_at + _PATIENCE_SECONDS for deal in unanswered):
            signed = [deal for deal in running if deal.signed_move is not None]
            signed.sort(key=lambda deal: deal.home != deal.lot.home)  # A lot is opened before it is bid for.
            self._send_in_batches(signed, self._send_moves)
        self._send_in_batches(deals_to_reveal(self._db, zone, now), self._send_reveals)
        self._close(zone, now)

    def _propose(self, zone: int, placed: Mapping[Lot, Sequence[Bid]], now: float) -> None:
        add_deals(self._db, zone, placed, now)
        self._asked_at.pop(zone, None)

    def _ask(self, deals: list[DealRecord]) -> None:
        by_home = defaultdict(list)
        for deal in deals:
            by_home[deal.home].append(Deal(deal.lot, deal.quantity, deal.price))
        for home, asked in by_home.items():
            for start in range(0, len(asked), MAX_DEALS):
                self._link.send(home, Deals(asked[start : start + MAX_DEALS]))

    def _send_moves(self, deals: list[DealRecord]) -> None:
        self._contracts.move(self._key, [deal.signed_move for deal in deals if deal.signed_move])

    def _send_reveals(self, deals: list[DealRecord]) -> None:
        calls = [
            ("reveal", deal.lot.pack(), deal.home, deal.quantity, deal.price, deal.signed_move.salt)
            for deal in deals
            if deal.signed_move
        ]
        self._bilateral.send_all(self._key, calls)

    def _close(self, zone: int, now: float) -> None:
        """Ends every lot of the zone whose time is up, whoever opened it, and hands back the losing bids."""
        calls: list[tuple[Any, ...]] = []
        for lot, is_open, bidders, revealed in ended_lots(self._db, zone, now):
            if is_open and len(revealed) < len(bidders) and now < lot.ends_at + lots.REVEAL_SECONDS:
                continue
            if is_open:
                ranking = [bid.home for bid in lots.ranked(lot, revealed)] if lot.sealed else []
                calls.append(("close", lot.pack(), ranking))
            calls += [("withdraw", lot.pack(), home) for home in bidders]
        if calls:
            self._bilateral.send_batched(self._key, calls)
            self._follower.catch_up()

    def _send_in_batches(self, deals: list[DealRecord], send: Callable[[list[DealRecord]], None]) -> None:
        """Sends all the deals. One that the contract refuses is dropped, and does not keep the others out."""
        while deals:
            batch = deals[:_CALLS_A_TRANSACTION]
            try:
                send(batch)
            except Reverted as refusal:
                done = [deal for deal in batch if _blames(refusal, deal)]
                if not done or refusal.name == "LotRunning":
                    raise
                log.warning("a move was refused: %s", refusal)
                self._drop(done)
            else:
                done = batch
                self._follower.catch_up()
            deals = [deal for deal in deals if deal not in done]

    def _drop(self, deals: list[DealRecord]) -> None:
        with transaction(self._db):
            drop_deals(self._db, deals)


def _is_as_asked(move: Move, home: int) -> bool:
    """Whether a move is of the form that a home's part in the lot calls for.

    The contract refuses any other move without naming its home, and so would keep the whole batch out.
    """
    if move.lot.home == home:
        action = Action.OPEN
    elif move.lot.sealed:
        action = Action.COMMIT
    else:
        action = Action.BID
    amount_fits = move.amount >= 0 if action is Action.COMMIT else abs(move.amount) <= MAX_PRICE
    return move.home == home and move.action == action and len(move.commitment) == 32 and amount_fits


def _blames(refusal: Reverted, deal: DealRecord) -> bool:
    """Whether a refusal names a home, a lot or both, and what it names is this deal's."""
    own = {"home": deal.home, "lot": deal.lot.pack()}
    named = [name for name in own if name in refusal.values]
    return bool(named) and all(refusal.values[name] == own[name] for name in named)
