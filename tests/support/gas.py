"""Measures on anvil the gas that a community's largest transactions need, in the worst cases that homes can bring."""

from contextlib import contextmanager
from decimal import Decimal
from functools import partial
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from peerwatt_chain.client.amendments import Amendments
from peerwatt_chain.client.contracts import SlotBooks
from peerwatt_chain.deploying.settings import GeneratorSettings, StakeSettings
from peerwatt_market.book import Order, Position
from peerwatt_market.terms import CarbonTerms, IncentiveTerms, NetworkTerms, PoolPrice, Rule
from tests.support import servers
from tests.support.community import CALENDAR, DAY, SET_UP, TARIFF, DeployedCommunity, anvil_clock, book_of

SLOT = DAY.start
ADD_ONS = {
    "incentives": {"incentives": IncentiveTerms()},
    "network": {"network": NetworkTerms(True, Decimal("0.01"), Decimal("0.02"))},
    "carbon": {"carbon": CarbonTerms()},
    "stake": {"community": {"stake": StakeSettings()}},
}
ALL_ADD_ONS = {name: value for settings in ADD_ONS.values() for name, value in settings.items()}
DEAREST_POOL = {"pool_price": PoolPrice.SDR, "exponent": Decimal("7.75")}
_HOMES_IN_A_WORD = 8  # Of the spending caps.


def measure(case, *sizes, **market):
    """Runs one of the cases below on a chain of its own."""
    with servers.anvil(SET_UP) as url, TemporaryDirectory() as folder:
        return case(partial(DeployedCommunity, Path(folder), url, anvil_clock(url)), *sizes, **market)


@contextmanager
def gas_needed(deployed):
    """Yields a list that gets the gas limit that each transaction needs. That is more than it uses, by its refunds."""
    connection, needed = deployed.contracts.connection, []
    web3, transact = connection.web3, connection.transact

    def estimated(key, to, data):
        call = {"from": web3.to_checksum_address(key.address), "to": web3.to_checksum_address(to), "data": data}
        needed.append(web3.eth.estimate_gas(call, "pending"))
        return transact(key, to, data)

    connection.transact = estimated
    try:
        yield needed
    finally:
        del connection.transact


def clearing(deploy, seats, zones, **market):
    """The most that clearing a slot needs. Every home orders, and all prices are tied, so each draws lots."""
    deployed = deploy([1000] * seats * zones, homes=[{"zone": i // seats + 1} for i in range(seats * zones)], **market)
    deployed.publish()

    def orders(seat, zone):
        sign, energy_wh = (1 if seat % 2 else -1), 1000 + 7 * seat
        crossing, apart = (290_000, 150_000) if sign > 0 else (110_000, 250_000)
        # All trade; or none ever do, which takes a negotiation through every round; or the zones trade with each other.
        lopsided_wh = energy_wh * (9 if seat % 2 == zone % 2 else 1)
        return [(sign * energy_wh, crossing), (sign * energy_wh, apart), (sign * lopsided_wh, crossing)]

    for zone, homes in enumerate(deployed.zones, 1):
        signed = [deployed.orders(home, orders(seat, zone), elasticity=65_535) for seat, home in enumerate(homes)]
        deployed.submit(*signed, zone=zone)
    deployed.close_gate()
    with gas_needed(deployed) as needed:
        for i in range(3):
            books = [[Order(s, *orders(s, zone)[i], 65_535) for s in range(seats)] for zone in range(1, zones + 1)]
            deployed.contracts.clear(deployed.anyone, 1, [SlotBooks(SLOT + i, TARIFF, books)])
    return max(needed)


def billing(deploy, seats, *, ordering=True, **market):
    """The most that settling a zone's first slot needs, billing it again, and pooling it.

    The roster has no copy yet, and no storage that the slot writes has been written before. Every home has a cap, and
    no two share a word of the caps. Homes that are not `ordering` have never had a deposit.
    """
    zones = _HOMES_IN_A_WORD
    generator = {"generator": GeneratorSettings(400, 1)} if "carbon" in market else {}
    homes = [{"zone": i % zones + 1, **(generator if i % zones == 0 else {})} for i in range(seats * zones)]
    deployed = deploy([100 * (ordering and i % zones == 0) for i in range(seats * zones)], homes=homes, **market)
    contracts, zone = deployed.contracts, deployed.zones[0]
    deployed.publish()
    if contracts.staking:
        contracts.credit.send(deployed.operator, "mint", deployed.members[1].address, 10**21)
        contracts.credit.send(deployed.members[1], "approve", contracts.staking.address, 10**21)
        contracts.staking.send(deployed.members[1], "stake", 10**12, deployed.anyone.address)
    for home in zone:
        contracts.caps.send(deployed.members[home], "setDailyCap", home, 10**12)
    ordered_wh = [-9000 if seat % 8 == 0 else 1000 + seat for seat in range(seats)]
    book = [Order(seat, wh, 290_000 if wh > 0 else 110_000) for seat, wh in enumerate(ordered_wh)]
    positions = _cleared(deployed, book) if ordering else []
    deployed.set_time(deployed.deployment.deadline(SLOT))
    # Sellers fall short, so that there are penalties too.
    metered_wh = {home: wh // 2 if wh < 0 else wh for home, wh in zip(zone, ordered_wh, strict=True)}
    readings = {seat: deployed.reading(home, SLOT, metered_wh[home]) for seat, home in enumerate(zone)}

    with deployed.undone():
        with gas_needed(deployed) as settling:
            contracts.settle(deployed.anyone, 1, SLOT, positions, readings)
        pooling = _pooling(deployed) if contracts.trader else 0
    with gas_needed(deployed) as silent:
        contracts.settle(deployed.anyone, 1, SLOT, positions, {})
    again = []
    for late in (list(readings.values()), []):
        with deployed.undone():
            if late:
                contracts.correct(deployed.anyone, late)
            job = deployed.file_amendment({SLOT: {home: wh - 9 for home, wh in metered_wh.items()}})
            if late:  # The job has to name what the late readings have billed.
                changes = [change._replace(billed_wh=metered_wh[change.home]) for change in job.changes[SLOT]]
                job = Amendments(contracts).file(deployed.operator, 1, {SLOT: changes}, "")
            deployed.set_time(job.ready_at)
            with gas_needed(deployed) as needed:
                Amendments(contracts).carry_out(deployed.anyone, job)
            again += needed
    return max(settling + silent), max(again), pooling


def _cleared(deployed, book):
    deployed.submit(*(deployed.orders(home, [order[1:3]]) for home, order in zip(deployed.zones[0], book, strict=True)))
    deployed.close_gate()
    others = [[] for _ in deployed.zones[1:]] if deployed.deployment.terms.clears_zones_together else []
    deployed.contracts.clear(deployed.anyone, 1, [SlotBooks(SLOT, TARIFF, [book, *others])])
    return [Position.unpack(word) for word in deployed.contracts.events("Cleared")[0].values["positions"]]


def _pooling(deployed):
    contracts = deployed.contracts
    for zone, homes in enumerate(deployed.zones[1:], 2):
        contracts.settle(deployed.anyone, zone, SLOT, [], {0: deployed.reading(homes[0], SLOT, -50_000)})
    left = contracts.events("ResidualLeft")[0].values
    with gas_needed(deployed) as needed:
        contracts.trader.send(deployed.anyone, "pool", 1, SLOT, left["homes"], left["gridWh"], [])
    return max(needed)


def closing_carbon(deploy, generators, zones):
    """The most that closing a carbon period needs, or closing it again. Half the generators have allowance to spare."""
    homes = [{"zone": i % zones + 1, "generator": GeneratorSettings(400, 1 + i % 2 * 9)} for i in range(generators)]
    deployed = deploy([0] * generators, homes=homes, community={"carbon_pot": Decimal(1)}, carbon=CarbonTerms())
    contracts = deployed.contracts
    deployed.publish()
    deployed.set_time(deployed.deployment.deadline(DAY[-1]))
    for zone, members in enumerate(deployed.zones, 1):
        readings = {seat: deployed.reading(home, SLOT, -5000) for seat, home in enumerate(members)}
        contracts.settle(deployed.anyone, zone, SLOT, [], readings)
        contracts.settlement.send_batched(deployed.anyone, [("settle", zone, slot, [], []) for slot in DAY[1:]])
    with gas_needed(deployed) as first:
        contracts.carbon.send(deployed.anyone, "closePeriod")
    contracts.correct(deployed.anyone, [deployed.reading(1, SLOT + 1, -40_000)])
    deployed.reshare(SLOT + 1)
    with gas_needed(deployed) as again:
        contracts.carbon.send(deployed.anyone, "closeAgain", 0, contracts.events("Retired")[0].values["lines"])
    return max(first + again)


def amending(deploy, homes, slots):
    """The gas that settling a zone's first slots took, and all that one job to amend every reading of them took.

    Homes order about what they then meter, and a third export. Every official reading differs from the gateway's.
    """
    deployed = deploy([10_000] * homes, adjustment=Rule.DELIVERED)
    random, official_wh, settling, day = Random(1), {}, 0, DAY
    upcoming = _ordered_day(deployed, day, slots, random)
    while upcoming:
        today, day = upcoming, CALENDAR.day_of(day.stop)
        upcoming = _ordered_day(deployed, day, slots - len(official_wh) - len(today), random)
        for slot, (positions, ordered_wh) in today.items():
            deployed.set_time(CALENDAR.end(slot))
            metered_wh = {home: wh + random.randint(-40, 40) for home, wh in enumerate(ordered_wh, 1)}
            readings = {home - 1: deployed.reading(home, slot, wh) for home, wh in metered_wh.items()}
            settling += deployed.contracts.settle(deployed.anyone, 1, slot, positions, readings).gas_used
            official_wh[slot] = {home: wh + random.choice((-9, -3, 2, 8)) for home, wh in metered_wh.items()}
    connection = deployed.contracts.connection
    first_block = connection.head() + 1
    deployed.amend(official_wh)
    assert not deployed.contracts.events("ChangeStale")
    return settling, sum(connection.web3.eth.get_block(n)["gasUsed"] for n in range(first_block, connection.head() + 1))


def _ordered_day(deployed, day, slots, random):
    """Orders for a day's first `slots`, and clears them. Returns the positions and the ordered energies of each."""

    def order(home):
        if home % 3:
            return random.randint(50, 900), random.randint(180_000, 300_000)
        return -random.randint(100, 1800), random.randint(100_000, 220_000)

    if slots <= 0:
        return {}
    deployed.publish(day=day)
    signed = [deployed.orders(home, [order(home) for _ in day[:slots]], day) for home in deployed.gateways]
    deployed.submit(*signed)
    deployed.close_gate(day)
    books = {slot: book_of(signed, slot) for slot in day[:slots]}
    return {slot: (deployed.clear(slot, book), [each.energy_wh for each in book]) for slot, book in books.items()}
