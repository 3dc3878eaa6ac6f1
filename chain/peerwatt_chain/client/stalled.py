"""Frees the escrow of slots that a zone has long been unable to settle. Any key may."""

from collections.abc import Callable, Sequence

from peerwatt_chain.client.contracts import Contracts
from peerwatt_market.book import Order, Position
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.protocol.signed import DayOrders
from peerwatt_market.tariff import Tariff


def free_escrow(contracts: Contracts, key: Key, progress: Callable[[str], None]) -> tuple[int, int]:
    """Hands back the escrow of every slot that is stalled. Returns how many held any, and how much they held.

    A slot that nobody has cleared lapses first, so this needs no aggregator.
    """
    deployment, settlement = contracts.deployment, contracts.settlement
    stalled_before = contracts.connection.now() - settlement.read("STALLED_SECONDS")
    freed = {(event.values["zone"], event.values["slot"]) for event in contracts.events("EscrowFreed")}
    count = amount = 0
    for zone in range(1, contracts.registry.read("zoneCount") + 1):
        unsettled = range(settlement.read("nextSlot", zone), contracts.tariffs.read("publishedUntil"))
        slots = [
            slot for slot in unsettled if deployment.deadline(slot) <= stalled_before and (zone, slot) not in freed
        ]
        for slot, words in _positions(contracts, key, zone, slots).items():
            if held := sum(Position.unpack(word).escrow for word in words):
                progress(f"Freeing zone {zone}: {deployment.calendar.local(slot):%Y-%m-%d}")
                settlement.send(key, "freeEscrow", zone, slot, words)
                count, amount = count + 1, amount + held
    return count, amount


def _positions(contracts: Contracts, key: Key, zone: int, slots: list[int]) -> dict[int, Sequence[int]]:
    """The packed positions of those slots that have any."""
    if not slots:
        return {}
    if not contracts.auction:
        lots = contracts.bilateral if contracts.deployment.terms.mechanism.takes_orders else None
        return {slot: lots.read("positionsOf", zone, slot) for slot in slots} if lots else {}

    def cleared() -> dict[int, Sequence[int]]:
        return contracts.latest_by_slot("Cleared", "positions", zone, slots)

    books = _books(contracts, zone, slots)
    for slot in sorted(books.keys() - cleared().keys()):
        contracts.lapse(key, zone, slot, Tariff(*contracts.tariffs.read("tariffAt", slot)[0]), books[slot])
    return cleared()


def _books(contracts: Contracts, zone: int, slots: list[int]) -> dict[int, list[Order]]:
    days = {contracts.deployment.calendar.day_of(slot).start for slot in slots}
    books: dict[int, list[Order]] = {slot: [] for slot in slots}
    for event in contracts.events("OrdersAccepted", indexed=[[zone], days]):
        values = event.values
        _, _, seat = contracts.registry.read("homeOf", values["home"])
        day = DayOrders.unpack(values["home"], values["firstSlot"], values["orders"])
        for slot, (energy_wh, price) in enumerate(day.orders, day.first_slot):
            if energy_wh and slot in books:
                books[slot].append(Order(seat, energy_wh, price, values["elasticity"], values["tier"]))
    return {slot: book for slot, book in books.items() if book}
