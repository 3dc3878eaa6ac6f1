"""What must hold after any faults. The chain's events are held against the gateways' records and the rule book."""

from collections import defaultdict

import msgspec

from peerwatt_chain import deployment
from peerwatt_chain.client.connection import Connection
from peerwatt_chain.client.contracts import Contracts
from peerwatt_market.community import Market
from peerwatt_market.protocol.messages import Proposal, SignedReading
from peerwatt_market.protocol.signed import DayOrders
from peerwatt_market.settlement import SILENT, Metered
from peerwatt_market.statement import Kind, Line, Quality
from peerwatt_market.tariff import Tariff
from tests.support.commands import peerwatt
from tests.support.fault_run.schedule import HOMES, TICK, UNCOUNTED_HOME

_DEPOSIT = 1000 * 10**9


def check(community, slots, faults, metered_wh):
    """Returns figures of the run, and every violation in words."""
    books = _Books(community, slots)
    audit = peerwatt("audit", community.folder / "aggregator.toml")
    violations = [
        *books.readings_settled_once(),
        *books.energy_counted(metered_wh),
        *books.money_conserved(),
        *books.orders_as_signed(faults),
        *books.bills_as_without_faults(),
        *books.deadlines_missed_for_cause(faults),
        *books.statements_verified(),
        *([f"audit: {audit.stdout}{audit.stderr}"] if audit.returncode else []),
        *(f"{name} logged a traceback" for name in community.tracebacks()),
    ]
    lines = [line for home in HOMES for slot in slots for line in books.lines[home][slot]]
    logs = "".join(log.read_text() for log in (community.folder / "logs").glob("gateway-*"))
    figures = {
        "slots": len(slots),
        "slots with no deadline missed": len(set(slots) - {slot for _, slot in books.late}),
        "readings settled": sum(map(_bills_reading, lines)),
        "as corrections": sum(line.kind is Kind.CORRECTION for line in lines),
        "lines of slots billed again": sum(line.kind is Kind.RESHARE for line in lines),
        "estimated": sum(line.quality is Quality.ESTIMATED for line in lines),
        "held for review": sum(line.quality is Quality.HELD for line in lines),
        "sent to the chain by gateways": logs.count("the gateway has sent that to the chain"),
        "days of orders on chain": len(books.orders),
        "lines with a position": sum(line.position_wh != 0 for line in lines),
        "messages duplicated, reordered or dropped": sum(link.mistreated for link in community.broker_links.values()),
    }
    return figures, violations


class _Books:
    def __init__(self, community, slots):
        self.community, self.slots = community, slots
        self.contracts = Contracts(Connection(community.rpc_url), deployment.load(community.folder / "deployment.toml"))
        self.tariffs, self.orders, self.lines = {}, [], {home: defaultdict(list) for home in HOMES}
        for event in self.contracts.events("OrdersAccepted", "Settled", "LinesPosted"):
            match event.name, event.values:
                case "OrdersAccepted", {"home": home, "firstSlot": first, "orders": packed, "elasticity": elasticity}:
                    self.orders.append(DayOrders.unpack(home, first, packed, elasticity))
                case "Settled", {"slot": slot, "tariff": prices, "lines": words}:
                    self.tariffs[slot] = Tariff(*prices)
                    for home, line in zip(HOMES, map(Line.unpack, words), strict=True):
                        self.lines[home][line.slot].append(line)
                case "LinesPosted", {"homes": homes, "lines": words}:
                    for home, line in zip(homes, map(Line.unpack, words), strict=True):
                        self.lines[home][line.slot].append(line)
        self.late = {
            (home, slot)
            for home in HOMES
            for slot in slots
            if any(line.quality is Quality.MISSING for line in self.lines[home][slot])
        }
        self.readings = {home: {} for home in HOMES}
        for home in HOMES:
            for (row,) in community.rows(f"gateway-{home}", "SELECT signed FROM readings"):
                reading = msgspec.json.decode(row, type=SignedReading).reading
                self.readings[home][reading.slot] = Metered(reading.energy_wh, reading.quality)

    def readings_settled_once(self):
        query = "SELECT slot, energy_wh, quality FROM readings WHERE home = ?"
        for home in HOMES:
            stored = {slot: Metered(*rest) for slot, *rest in self.community.rows("aggregator", query, home)}
            for slot in self.slots:
                own, lines = self.readings[home].get(slot), self.lines[home][slot]
                billed = [(line.metered_wh, line.quality) for line in lines if _bills_reading(line)]
                if own is None or billed != [(own.billed_wh, own.quality)]:
                    yield f"home {home}, slot {slot}: the gateway has {own}, and the chain billed {billed}"
                if stored.get(slot) != own:
                    yield f"home {home}, slot {slot}: the gateway has {own}, and the aggregator {stored.get(slot)}"

    def energy_counted(self, metered_wh):
        for home in set(HOMES) - {UNCOUNTED_HOME}:
            if (total := sum(reading.energy_wh for reading in self.readings[home].values())) != metered_wh[home]:
                yield f"home {home}: its readings sum to {total} Wh, and its meter has moved by {metered_wh[home]}"

    def money_conserved(self):
        ledger = self.contracts.settlement
        balances = {home: self.contracts.account(home).balance for home in HOMES}
        escrow, retailer = ledger.read("escrow"), ledger.read("retailerBalance")
        tokens, paid_in = self.contracts.token.read("balanceOf", ledger.address), 2 * len(HOMES) * _DEPOSIT
        if escrow or sum(balances.values()) + retailer != paid_in or tokens != self.contracts.tokens(paid_in):
            yield f"{paid_in} was paid in; {balances=}, {retailer=}, {escrow=}, {tokens=}"
        for home, balance in balances.items():
            if balance != _DEPOSIT - sum(line.cost for lines in self.lines[home].values() for line in lines):
                yield f"home {home}: its balance of {balance} is not its deposit less its lines"

    def orders_as_signed(self, faults):
        """Signed orders may stay off the chain only if a fault stood in their way just before the gate."""
        for home in HOMES:
            rows = self.community.rows(f"gateway-{home}", "SELECT proposal FROM days")
            signed = [msgspec.json.decode(row, type=Proposal).orders for (row,) in rows]
            accepted = [day for day in self.orders if day.home == home]
            if not set(accepted) <= set(signed) or len(set(accepted)) < len(accepted):
                yield f"home {home}: the chain has orders that the gateway did not sign, or has some twice"
            for day in set(signed) - set(accepted):
                if not _hindered(faults, home, self.contracts.deployment.gate(day.first_slot) - TICK):
                    yield f"home {home}: its signed orders from slot {day.first_slot} never reached the chain"

    def bills_as_without_faults(self):
        """Where a deadline was missed, each home's lines must add up to those of a slot with every reading on time."""
        terms = self.contracts.deployment
        market = Market(terms.terms, [HOMES])
        for day in sorted({terms.calendar.day_of(slot) for slot in self.slots}, key=min):
            if day[-1] not in self.tariffs:
                yield f"the day from slot {day.start} was never settled to its end"
                continue
            orders = [each for each in self.orders if each.first_slot == day.start]
            cleared = market.clear_day(orders, day.start, [self.tariffs[slot] for slot in day])
            for slot, positions in zip(day, cleared, strict=True):
                own = {home: self.readings[home].get(slot, SILENT) for home in HOMES}
                on_time = not any((home, slot) in self.late for home in HOMES)
                for home, expected in market.settle(slot, self.tariffs[slot], positions, own).items():
                    found = self.lines[home][slot]
                    if _amounts(found) != _amounts(expected) or (on_time and found != expected):
                        yield f"home {home}: the chain has {self.lines[home][slot]}, the rule book {expected}"

    def deadlines_missed_for_cause(self, faults):
        """Or a system that let every deadline pass would satisfy the other checks."""
        terms = self.contracts.deployment
        for home, slot in sorted(self.late):
            waited = range(terms.calendar.end(slot), terms.deadline(slot), TICK)
            if (free := sum(not _hindered(faults, home, now) for now in waited)) > len(waited) / 2:
                yield f"home {home}, slot {slot}: settled as silent, though {free} ticks were free of faults"

    def statements_verified(self):
        for home in HOMES:
            states = dict(self.community.rows(f"gateway-{home}", "SELECT state, count(*) FROM lines GROUP BY state"))
            if states != {"verified": (count := self.contracts.account(home).lines)}:
                yield f"home {home}: the chain has {count} lines, and the gateway {states}"


def _bills_reading(line):
    return line.kind.is_reading and line.quality is not Quality.MISSING


def _amounts(lines):
    names = "position_wh", "metered_wh", "pooled_wh", "payment", "adjustment"
    return [sum(getattr(line, name) for line in lines) for name in names]


def _hindered(faults, home, now):
    on_its_way = f"gateway-{home}", "broker", "aggregator", "node"
    return any(f.start <= now < f.stop and f.target in on_its_way and f.kind != "duplicate" for f in faults)
