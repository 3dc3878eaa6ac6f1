"""Signs a home's moves in the bilateral auctions, as far as its agreed orders and its limits reach."""

import secrets
import sqlite3

from peerwatt_chain.deployment import Deployment
from peerwatt_edge.trading.consent import Consent
from peerwatt_market.book import escrow
from peerwatt_market.collateral import Collateral
from peerwatt_market.home import Limits
from peerwatt_market.mechanisms.lots import Bid, Commodity, meets
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.protocol.messages import Deal, Deals, Moves, SignedMove
from peerwatt_market.protocol.signed import Action, Move
from peerwatt_market.terms import Rule
from peerwatt_market.units import to_money, to_price


class MoveSigner:
    """Agrees to deals in the bilateral auctions, on one set of terms for each lot."""

    def __init__(
        self, db: sqlite3.Connection, home: int, limits: Limits, deployment: Deployment, key: Key, consent: Consent
    ) -> None:
        self._db, self._home, self._limits = db, home, limits
        self._deployment, self._key, self._consent = deployment, key, consent

    def answer(self, message: Deals, now: float) -> Moves:
        """A signed move for each deal that the household's limits allow, and the lots of the rest."""
        signed, declined = [], []
        with self._db:
            for deal in message.deals:
                if move := self._sign(deal, now):
                    signed.append(move)
                else:
                    declined.append(deal.lot)
        return Moves(signed, declined)

    def _sign(self, deal: Deal, now: float) -> SignedMove | None:
        lot = deal.lot
        if lot.home == self._home:
            quantity, price = lot.quantity, lot.limit_price
        else:
            size = deal.quantity if lot.sealed else abs(lot.quantity)
            quantity = size if lot.quantity < 0 else -size  # A bidder takes the other side.
            price = deal.price
        if now >= lot.ends_at or not quantity or deal.quantity < 0:
            return None
        salt = self._record(deal, quantity, price, now)
        if salt is None:
            return None
        if lot.home == self._home:
            move = Move(Action.OPEN, self._home, lot)
        elif lot.sealed:
            commitment = Bid(self._home, abs(quantity), price).commitment(lot, salt)
            move = Move(Action.COMMIT, self._home, lot, self._deposit(quantity, price), commitment)
        else:
            move = Move(Action.BID, self._home, lot, price)
        return SignedMove(move, self._key.sign(self._deployment.moves_domain.digest(move)), salt)

    def _record(self, deal: Deal, quantity: int, price: int, now: float) -> bytes | None:
        """Stores the home's terms for a lot, and returns their salt; None if it has other terms, or may not agree.

        Every signed move counts against the limits, as any of them may reach the chain.
        """
        lot = deal.lot
        key = lot.pack().to_bytes(32)
        if row := self._db.execute("SELECT quantity, price, salt FROM deals WHERE lot = ?", (key,)).fetchone():
            agreed_quantity, agreed_price, agreed_salt = row
            return bytes(agreed_salt) if (agreed_quantity, agreed_price) == (quantity, price) else None
        if not self._allows(lot.commodity, lot.slot, quantity, price, now):
            return None
        salt = secrets.token_bytes(32)
        query = "INSERT INTO deals (lot, commodity, slot, quantity, price, salt) VALUES (?, ?, ?, ?, ?, ?)"
        self._db.execute(query, (key, lot.commodity, lot.slot, quantity, price, salt))
        return salt

    def _allows(self, commodity: Commodity, slot: int, quantity: int, price: int, now: float) -> bool:
        query = "SELECT quantity, price FROM deals WHERE commodity = ? AND slot = ?"
        deals = [*self._db.execute(query, (commodity, slot)), (quantity, price)]
        if commodity is Commodity.ENERGY:
            day = self._consent.orders_for(slot)
            ordered_wh, limit_price = day.orders[slot - day.first_slot] if day else (0, 0)
            within = quantity * ordered_wh > 0 and abs(sum(wh for wh, _ in deals)) <= abs(ordered_wh)
            return within and meets(quantity, limit_price, price)
        terms = self._deployment.terms.carbon
        if terms is None or slot != self._deployment.carbon_period(self._deployment.calendar.slot_at(now))[-1]:
            return False
        # Past these prices, the home does better to wait for the period's close.
        limit_price = to_price(terms.buyout_price if quantity > 0 else terms.allowance_price)
        held = escrow if self._deployment.contracts == 1 else Collateral.for_allowances(terms).escrow
        affordable = sum(held(*deal) for deal in deals) <= to_money(self._limits.max_day_cost)
        return affordable and meets(quantity, limit_price, price)

    def _deposit(self, quantity: int, price: int) -> int:
        """A deposit is public, so it is rounded up to a power of two and does not give the bid away.

        Under `delivered` a bid risks nothing but a penalty, which the contract holds when it is revealed.
        """
        return 0 if self._deployment.terms.adjustment is Rule.DELIVERED else 1 << escrow(quantity, price).bit_length()
