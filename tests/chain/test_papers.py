"""The papers' own examples, on chain."""

import csv
from decimal import Decimal

import pytest

from peerwatt_chain.community import GeneratorSettings
from peerwatt_market.book import Position
from peerwatt_market.mechanisms import cover, negotiation
from peerwatt_market.mechanisms.lots import Bid, Commodity, Lot
from peerwatt_market.signed import Action
from peerwatt_market.statement import Kind
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import CarbonTerms, Mechanism, NetworkTerms
from tests.support.commands import peerwatt_json
from tests.support.community import CALENDAR, DAY, SET_UP, TARIFF, book_of
from tests.support.shared import DATA

SLOT = DAY.start
CUI = {"vcg": (1.921141, -0.285405), "d-cpa": (1.881799, 0.275447), "s-cpa": (1.713226, 0.732124)}


def table(number):
    return list(csv.DictReader((DATA / "auction" / f"cui_table{number}.csv").read_text().splitlines()))


def published(mechanism):
    rows = [row for row in table(2) if row["mechanism"] == ("d-cpa" if mechanism == "cpa" else mechanism)]
    return {row["id"]: (float(row["kwh"]), float(row["payment"])) for row in rows}


@pytest.mark.shared_data
@pytest.mark.parametrize("mechanism", [*CUI, "cpa"])
def test_the_clear_command_reproduces_cuis_table(mechanism):
    result = peerwatt_json("clear", DATA / "auction/cui_table1.csv", "--mechanism", mechanism)
    assert {fill["id"]: (fill["kwh"], fill["payment"]) for fill in result["fills"]} == published(mechanism)
    assert (result["welfare"], result["surplus"]) == CUI.get(mechanism, CUI["d-cpa"])


@pytest.mark.shared_data
@pytest.mark.parametrize("mechanism", ["d-cpa", "s-cpa", "cpa"])
def test_the_contracts_reproduce_cuis_table_and_the_treasury_gets_the_surplus(on_anvil, mechanism):
    bench = on_anvil([100] * 20, mechanism=Mechanism(mechanism))
    bench.publish()
    signed = [
        bench.orders(
            int(row["id"]),
            [
                (
                    int(Decimal(row["kwh"]) * (1000 if row["side"] == "buy" else -1000)),
                    int(Decimal(row["price"]) * 10**6),
                )
            ],
        )
        for row in table(1)
    ]
    bench.submit(*signed)
    bench.close_gate()
    lines = bench.settle(SLOT, bench.clear(SLOT, book_of(signed, SLOT)), [0] * 20)
    fills = {
        str(home): (line.position_wh / 1000, line.payment / 10**9)
        for home, line in enumerate(lines, 1)
        if line.position_wh
    }
    assert fills == published(mechanism)
    assert (
        bench.contracts.settlement.read("funds", bench.treasury.address) / 10**9 == CUI.get(mechanism, CUI["d-cpa"])[1]
    )


def test_the_contract_reaches_yangs_limits(on_anvil):
    bench, tariff = on_anvil(mechanism=Mechanism.SDR), Tariff(56_700_000, 22_000_000)
    bench.publish([tariff] * 5)
    signed = (
        bench.orders(1, [(100, tariff.retail)] * 5),
        bench.orders(2, [(-wh, tariff.export) for wh in (10, 25, 50, 75, 90)]),
    )
    bench.submit(*signed)
    bench.close_gate()
    for slot in DAY[:5]:
        bench.clear(slot, book_of(signed, slot), tariff)
    bought = [Position.unpack(event.values["positions"][0]) for event in bench.contracts.events("Cleared")]
    limits = [55.8414, 51.5662, 39.2861, 28.0011, 23.7621]
    assert [each.payment / each.energy_wh / 10**6 for each in bought] == pytest.approx(limits, abs=0.00006)


def test_the_chain_keeps_a_negotiations_trace(on_anvil):
    bench = on_anvil(mechanism=Mechanism.NEGOTIATION)
    bench.publish()
    signed = bench.orders(1, [(1500, 300_000)]), bench.orders(2, [(-1000, 100_000)])
    bench.submit(*signed)
    bench.close_gate()
    bench.clear(SLOT, book_of(signed, SLOT))
    (event,) = bench.contracts.events("Traced")
    trace = [negotiation.Round.unpack(word) for word in event.values["trace"]]
    assert trace == negotiation.clear(book_of(signed, SLOT), TARIFF, SLOT).trace
    assert trace[-1] == (200_000, 200_000, 500, 0)


BUS_706, BUS_724, BUS_725, BUS_722 = 1, 2, 3, 4


def test_the_energy_auctions_of_hua_2020_section_4_4(on_anvil):
    bench = on_anvil([100] * 4, mechanism=Mechanism.SEALED)
    bench.publish()
    large, small = (
        Lot(home, SLOT, SET_UP + 600, Commodity.ENERGY, False, -wh, 50_000)
        for home, wh in ((BUS_706, 319), (BUS_724, 109))
    )
    for lot in (large, small):
        bench.move(Action.OPEN, lot.home, lot)
    assert cover.cheapest([(319, 50_000), (109, 50_000)], 419) == [0, 1]
    bench.move(Action.BID, BUS_722, large, 60_000)
    bench.move(Action.BID, BUS_722, small, 60_000)
    bench.move(Action.BID, BUS_725, small, 70_000)
    bench.set_time(small.ends_at)
    bench.finish(large, [Bid(BUS_722, 319, 60_000)])
    bench.finish(small, [Bid(BUS_722, 109, 60_000), Bid(BUS_725, 109, 70_000)])
    assert bench.contracts.settlement.read("escrow") == 319 * 60_000 + 109 * 70_000

    lines = bench.settle(SLOT, bench.positions(SLOT), [-319, -109, 202, 419])
    assert [(line.position_wh, line.payment) for line in lines] == [
        (-319, -19_140_000),
        (-109, -7_630_000),
        (109, 7_630_000),
        (319, 19_140_000),
    ]
    assert lines[BUS_722 - 1].metered_wh - lines[BUS_722 - 1].local_wh == 100


def test_the_carbon_auctions_of_hua_2020_section_4_4(on_anvil):
    """Its residual of 216 g does not follow from its figures; 123 g does. That goes to another microgrid."""
    offers = {BUS_706: (7, 30_000), BUS_724: (113, 30_000), BUS_725: (123, 40_000)}
    homes = [{"generator": GeneratorSettings(1000, grams / 1000)} for grams, _ in offers.values()]
    homes += [{"generator": GeneratorSettings(1000, 0), "zone": zone} for zone in (1, 2)]
    terms = {"carbon": CarbonTerms(reduction_percent=Decimal(0)), "network": NetworkTerms(), "deadline_minutes": 1}
    bench = on_anvil([100] * 5, homes=homes, **terms)
    bench.publish()
    bench.set_time(CALENDAR.start(SLOT))
    lots = [
        Lot(home, DAY[-1], CALENDAR.end(SLOT), Commodity.ALLOWANCE, False, -g, price)
        for home, (g, price) in offers.items()
    ]
    for lot in lots:
        bench.move(Action.OPEN, lot.home, lot)
    chosen = [lots[i] for i in cover.cheapest(list(offers.values()), 117)]
    assert [lot.home for lot in chosen] == [BUS_706, BUS_724]
    for lot in chosen:
        bench.move(Action.BID, BUS_722, lot, lot.limit_price)
    bench.set_time(CALENDAR.end(SLOT))
    for lot in lots:
        bench.finish(lot, [])
    assert [bench.contracts.carbon.read("holdingOf", home, SLOT)[0] for home in range(1, 5)] == [0, 0, 123, 120]
    assert bench.balances()[BUS_722 - 1] == 100 * 10**9 - 120 * 30_000

    bench.set_time(bench.deployment.deadline(DAY[-1]))
    exported = {1: {3: bench.reading(BUS_722, SLOT, -117)}, 2: {0: bench.reading(5, SLOT, -500)}}
    for zone, readings in exported.items():
        bench.contracts.settle(bench.anyone, zone, SLOT, [], readings)
        bench.contracts.settlement.send_all(bench.anyone, [("settle", zone, slot, [], []) for slot in DAY[1:]])
    bench.contracts.carbon.send(bench.anyone, "closePeriod")
    closing = {
        home: line.pooled_wh for home, lines in bench.statements().items() for line in lines if line.kind is Kind.CARBON
    }
    assert closing == {BUS_725: -123, BUS_722: -3, 5: 126}
