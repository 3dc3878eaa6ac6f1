"""Welfare, surplus and gas of each mechanism on random books, through the contracts on anvil."""

import random
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from peerwatt_chain.client.contracts import SlotBooks
from peerwatt_market import auction
from peerwatt_market.book import Order, Position
from peerwatt_market.mechanisms import sealed
from peerwatt_market.protocol.signed import Action
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Mechanism, Rule, Terms
from tests.support import servers
from tests.support.community import CALENDAR, DAY, SET_UP, DeployedCommunity, anvil_clock

TARIFF = Tariff(130_000, 41_000)  # The ranges of Cui et al. 2024.
BOOKS = 500
SLOTS_ON_CHAIN = 8


def book(homes: int, slot: int) -> list[Order]:
    """Draws a slot's orders, one for each home, the same in every run."""
    draw = random.Random(f"{homes}/{slot}")
    return [
        Order(seat, draw.choice((-1, 1)) * draw.randint(300, 11_300), draw.randint(TARIFF.export, TARIFF.retail))
        for seat in range(homes)
    ]


def clear(mechanism: Mechanism, orders: list[Order], slot: int) -> list[Position]:
    """Returns the positions that a mechanism gives for a book."""
    return auction.positions(
        Terms(mechanism=mechanism, adjustment=Rule.DELIVERED), orders, TARIFF, slot, range(1, len(orders) + 1)
    )


def economics(mechanism: Mechanism, homes: int) -> tuple[int, int]:
    """Returns the welfare and the auction's surplus over all the books, in billionths."""
    welfare = surplus = 0
    for slot in range(BOOKS):
        orders = book(homes, slot)
        for order, position in zip(orders, clear(mechanism, orders, slot), strict=True):
            welfare, surplus = welfare + position.energy_wh * order.limit_price, surplus + position.payment
    return welfare, surplus


def gas(mechanism: Mechanism, homes: int, slots: int = SLOTS_ON_CHAIN) -> int:
    """Returns the gas for each home and slot: a day's tariff and orders, and `slots` of clearing and settlement."""
    with servers.anvil(SET_UP) as url, tempfile.TemporaryDirectory() as folder:
        deployed = DeployedCommunity(
            Path(folder), url, anvil_clock(url), [10_000] * homes, mechanism=mechanism, adjustment=Rule.DELIVERED
        )
        eth, books = deployed.contracts.connection.web3.eth, {slot: book(homes, slot) for slot in DAY}

        def spent() -> int:
            return sum(eth.get_block(number)["gasUsed"] for number in range(eth.block_number + 1))

        set_up = spent()
        deployed.publish([TARIFF] * len(DAY))
        if mechanism.is_call_auction:
            signed = [deployed.orders(home, [books[slot][home - 1][1:3] for slot in DAY]) for home in deployed.gateways]
            for start in range(0, homes, 100):
                deployed.submit(*signed[start : start + 100])
        ordered = spent()
        if mechanism is Mechanism.SEALED:
            gate = deployed.deployment.gate(DAY.start)
            placed = [item for s in DAY[:slots] for item in sealed.quote(books[s], deployed.zones[0], s, gate).items()]
            for lot, bids in placed:
                deployed.move(Action.OPEN, lot.home, lot)
                for bid in bids:
                    deployed.commit(lot, bid)
            deployed.close_gate()
            for lot, bids in placed:
                deployed.finish(lot, bids)
        elif mechanism.takes_orders:
            deployed.close_gate()
            deployed.contracts.clear(
                deployed.anyone, 1, [SlotBooks(slot, TARIFF, [books[slot]]) for slot in DAY[:slots]]
            )
        # The copy of the roster is made once for as long as nobody joins, so it is set-up.
        copying = deployed.contracts.registry.send(deployed.anyone, "rosterForSettling", 1, DAY.start).gas_used
        for slot in DAY[:slots]:
            deployed.set_time(CALENDAR.end(slot))
            held = clear(mechanism, books[slot], slot) if mechanism.is_call_auction else []
            held = deployed.positions(slot) if mechanism is Mechanism.SEALED else held
            readings = {o.seat: deployed.reading(o.seat + 1, slot, o.energy_wh * 9 // 10) for o in books[slot]}
            deployed.contracts.settle(deployed.anyone, 1, slot, held, readings)
        return int(((ordered - set_up) / len(DAY) + (spent() - ordered - copying) / slots) / homes)


def main() -> None:
    """Prints the table."""
    print("Welfare and surplus in % of the best welfare, and gas for each home and slot")
    print("| Mechanism | " + " | ".join(f"{homes} homes" for homes in (7, 20, 100)) + " |")
    best = {homes: economics(Mechanism.VCG, homes)[0] for homes in (7, 20, 100)}
    for mechanism in Mechanism:
        cells = []
        for homes, most in best.items():
            shares = (
                [f"{100 * value / most:.1f}" for value in economics(mechanism, homes)]
                if mechanism.takes_orders
                else ["-", "-"]
            )
            cells.append(" / ".join([*shares, "-" if mechanism is Mechanism.VCG else f"{gas(mechanism, homes):,}"]))
        print(f"| `{mechanism}` | " + " | ".join(cells) + " |", flush=True)
    print(f"uniform in a zone of 200, a whole day: {gas(Mechanism.UNIFORM, 200, len(DAY)):,} gas. Target: 23,000.")


if __name__ == "__main__":
    main()
