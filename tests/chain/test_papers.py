"""The papers' own examples, on chain."""

import csv
from decimal import Decimal

import pytest

from peerwatt_chain.deploying.settings import GeneratorSettings
from peerwatt_market.book import Position
from peerwatt_market.mechanisms import cover, negotiation
from peerwatt_market.mechanisms.lots import Bid, Commodity, Lot
from peerwatt_market.protocol.signed import Action
from peerwatt_market.statement import Kind
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import CarbonTerms, Mechanism, NetworkTerms
from tests.support.commands import peerwatt_json
from tests.support.community import CALENDAR, DAY, SET_UP, TARIFF, book_of
from tests.support.shared import DATA

SLOT = DAY.start
WIDE_TARIFF = Tariff(300_000, 0)  # The papers' prices lie within it, as the contracts require.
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
    deployed = on_anvil([100] * 20, mechanism=Mechanism(mechanism))
    deployed.publish([WIDE_TARIFF])
    signed = [
        deployed.orders(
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
    deployed.submit(*signed)
    deployed.close_gate()
    lines = deployed.settle(SLOT, deployed.clear(SLOT, book_of(signed, SLOT), WIDE_TARIFF), [0] * 20)
    fills = {
        str(home): (line.position_wh / 1000, line.payment / 10**9)
        for home, line in enumerate(lines, 1)
        if line.position_wh
    }
    assert fills == published(mechanism)
    assert (
        deployed.contracts.settlement.read("funds", deployed.treasury.address) / 10**9
        == CUI.get(mechanism, CUI["d-cpa"])[1]
    )


def test_the_contract_reaches_yangs_limits(on_anvil):
    deployed, tariff = on_anvil(mechanism=Mechanism.SDR), Tariff(56_700_000, 22_000_000)
    deployed.publish([tariff] * 5)
    signed = (
        deployed.orders(1, [(100, tariff.retail)] * 5),
        deployed.orders(2, [(-wh, tariff.export) for wh in (10, 25, 50, 75, 90)]),
    )
    deployed.submit(*signed)
    deployed.close_gate()
    for slot in DAY[:5]:
        deployed.clear(slot, book_of(signed, slot), tariff)
    bought = [Position.unpack(event.values["positions"][0]) for event in deployed.contracts.events("Cleared")]
    limits = [55.8414, 51.5662, 39.2861, 28.0011, 23.7621]
    assert [each.payment / each.energy_wh / 10**6 for each in bought] == pytest.approx(limits, abs=0.00006)


def test_the_chain_keeps_a_negotiations_trace(on_anvil):
    deployed = on_anvil(mechanism=Mechanism.NEGOTIATION)
    deployed.publish()
    signed = deployed.orders(1, [(1500, 300_000)]), deployed.orders(2, [(-1000, 100_000)])
    deployed.submit(*signed)
    deployed.close_gate()
    deployed.clear(SLOT, book_of(signed, SLOT))
    (event,) = deployed.contracts.events("Traced")
    trace = [negotiation.Round.unpack(word) for word in event.values["trace"]]
    assert trace == negotiation.clear(book_of(signed, SLOT), TARIFF, SLOT).trace
    assert trace[-1] == (200_000, 200_000, 500, 0)


BUS_706, BUS_724, BUS_725, BUS_722 = 1, 2, 3, 4


def test_the_energy_auctions_of_hua_2020_section_4_4(on_anvil):
    deployed = on_anvil([100] * 4, mechanism=Mechanism.SEALED)
    deployed.publish([WIDE_TARIFF])
    large, small = (
        Lot(home, SLOT, SET_UP + 600, Commodity.ENERGY, False, -wh, 50_000)
        for home, wh in ((BUS_706, 319), (BUS_724, 109))
    )
    for lot in (large, small):
        deployed.move(Action.OPEN, lot.home, lot)
    assert cover.cheapest([(319, 50_000), (109, 50_000)], 419) == [0, 1]
    deployed.move(Action.BID, BUS_722, large, 60_000)
    deployed.move(Action.BID, BUS_722, small, 60_000)
    deployed.move(Action.BID, BUS_725, small, 70_000)
    deployed.set_time(small.ends_at)
    deployed.finish(large, [Bid(BUS_722, 319, 60_000)])
    deployed.finish(small, [Bid(BUS_722, 109, 60_000), Bid(BUS_725, 109, 70_000)])
    buyers = 319 * 60_000 + 109 * 70_000
    sellers = 319 * (300_000 - 60_000) + 109 * (300_000 - 70_000)  # What each would lose if it delivered nothing.
    assert deployed.contracts.settlement.read("escrow") == buyers + sellers

    lines = deployed.settle(SLOT, deployed.positions(SLOT), [-319, -109, 202, 419])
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
    carbon = CarbonTerms(reduction_percent=Decimal(0), allowance_price=Decimal("0.03"))
    terms = {"carbon": carbon, "network": NetworkTerms(), "deadline_minutes": 1}
    deployed = on_anvil([100] * 5, homes=homes, **terms)
    deployed.publish()
    deployed.set_time(CALENDAR.start(SLOT))
    lots = [
        Lot(home, DAY[-1], CALENDAR.end(SLOT), Commodity.ALLOWANCE, False, -g, price)
        for home, (g, price) in offers.items()
    ]
    for lot in lots:
        deployed.move(Action.OPEN, lot.home, lot)
    chosen = [lots[i] for i in cover.cheapest(list(offers.values()), 117)]
    assert [lot.home for lot in chosen] == [BUS_706, BUS_724]
    for lot in chosen:
        deployed.move(Action.BID, BUS_722, lot, lot.limit_price)
    deployed.set_time(CALENDAR.end(SLOT))
    for lot in lots:
        deployed.finish(lot, [])
    assert [deployed.contracts.carbon.read("holdingOf", home, SLOT)[0] for home in range(1, 5)] == [0, 0, 123, 120]
    assert deployed.balances()[BUS_722 - 1] == 100 * 10**9 - 120 * 30_000

    deployed.set_time(deployed.deployment.deadline(DAY[-1]))
    exported = {1: {3: deployed.reading(BUS_722, SLOT, -117)}, 2: {0: deployed.reading(5, SLOT, -500)}}
    for zone, readings in exported.items():
        deployed.contracts.settle(deployed.anyone, zone, SLOT, [], readings)
        deployed.contracts.settlement.send_all(deployed.anyone, [("settle", zone, slot, [], []) for slot in DAY[1:]])
    deployed.contracts.carbon.send(deployed.anyone, "closePeriod")
    closing = {
        home: line.pooled_wh
        for home, lines in deployed.statements().items()
        for line in lines
        if line.kind is Kind.CARBON
    }
    assert closing == {BUS_725: -123, BUS_722: -3, 5: 126}
