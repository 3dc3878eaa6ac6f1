"""Home 2's gateway, on a chain whose aggregator leaves it out."""

import subprocess
import sys

import pytest

from peerwatt_edge.trading.direct import DirectSubmitter
from peerwatt_market.statement import Kind, Quality
from tests.support.community import DAY, book_of
from tests.support.node import embedded
from tests.support.proxy import proxied, refusal

SLOT = DAY.start


class LeftOutHome:
    def __init__(self, deployed, proxy):
        self.deployed, self.proxy, self.readings, self.orders = deployed, proxy, [], None
        self.gate, self.deadline = deployed.deployment.gate(SLOT), deployed.deployment.deadline(SLOT)
        deployed.publish()
        self.restart()

    def restart(self, *other_urls):
        def unsettled(first_slot, limit):
            return [signed for signed in self.readings if signed.reading.slot >= first_slot][:limit]

        deployed, urls = self.deployed, [self.proxy.url, *other_urls]
        self.direct = DirectSubmitter(
            urls, deployed.deployment, 2, deployed.gateways[2], unsettled, lambda _: self.orders
        )

    def run(self, start, minutes):
        """Returns the last problem."""
        for now in range(start, start + minutes * 60 + 1, 60):
            self.deployed.set_time(now)
            problem = self.direct.step(now)
        return problem

    def sent(self):
        return self.deployed.contracts.connection.nonce(self.deployed.gateways[2].address)


@pytest.fixture
def left_out(tmp_path):
    with embedded(tmp_path, (100, 1, 100)) as deployed, proxied(deployed.community.rpc_url) as proxy:
        yield LeftOutHome(deployed, proxy)


def test_orders_that_were_left_out_are_submitted_before_the_gate_and_trade(left_out):
    seller, own = left_out.deployed.orders(1, [(-500, 150_000)]), left_out.deployed.orders(2, [(500, 250_000)])
    left_out.deployed.submit(seller)
    left_out.orders = own.orders
    left_out.run(left_out.gate - 55 * 60, 39)
    assert left_out.proxy.round_trips == 0
    assert (left_out.run(left_out.gate - 15 * 60, 15), left_out.sent()) == (None, 1)
    lines = left_out.deployed.settle(SLOT, left_out.deployed.clear(SLOT, book_of([seller, own], SLOT)), [-500, 500, 0])
    assert lines[1].position_wh == 500


def test_orders_that_the_aggregator_submitted_are_checked_once_and_not_sent(left_out):
    own = left_out.deployed.orders(2, [(500, 250_000)])
    left_out.deployed.submit(own)
    left_out.orders = own.orders
    assert (
        left_out.run(left_out.gate - 20 * 60, 19),
        left_out.sent(),
        left_out.proxy.methods.count("eth_estimateGas"),
    ) == (None, 0, 1)


def test_orders_that_the_contract_refuses_are_reported(left_out):
    left_out.orders = left_out.deployed.orders(2, [(9000, 250_000)]).orders
    assert left_out.run(left_out.gate - 20 * 60, 6).endswith("the contract refuses: insufficient funds")
    assert left_out.sent() == 0


def test_readings_that_were_left_out_are_confirmed_so_that_settlement_must_use_them(left_out):
    left_out.readings = [
        left_out.deployed.reading(2, SLOT - 1, 7),
        left_out.deployed.reading(2, SLOT, -1234, Quality.ESTIMATED),
    ]
    assert (left_out.run(left_out.deadline - 91 * 60, 10), left_out.sent()) == (None, 1)
    line = left_out.deployed.settle(SLOT, [], [0, None, 0])[1]
    assert (line.metered_wh, line.quality) == (-1234, Quality.ESTIMATED)


def test_a_reading_whose_slot_was_settled_without_it_is_sent_as_a_correction(left_out):
    left_out.deployed.settle(SLOT, [], [0, None, 0])
    left_out.deployed.settle(SLOT + 1, [], [0, 300, 0])
    left_out.readings = [left_out.deployed.reading(2, SLOT, 400), left_out.deployed.reading(2, SLOT + 1, 300)]
    for minutes in (60, 70):
        assert (left_out.run(left_out.deadline + minutes * 60, 8), left_out.sent()) == (None, 1)
        left_out.restart()
    _, _, line = left_out.deployed.statements()[2]
    assert (line.slot, line.kind, line.metered_wh) == (SLOT, Kind.CORRECTION, 400)


def test_a_dropped_transaction_is_sent_again(left_out):
    left_out.readings = [left_out.deployed.reading(2, SLOT, 400)]
    left_out.proxy.rules["eth_sendRawTransaction"] = lambda *_: "0x"
    left_out.run(left_out.deadline - 90 * 60, 7)
    left_out.proxy.rules.clear()
    assert left_out.sent() == 0
    assert (left_out.run(left_out.deadline - 80 * 60, 3), left_out.sent()) == (None, 1)


def test_a_node_that_refuses_is_reported_and_one_honest_node_is_enough(left_out):
    def refuse(*_):
        raise refusal("Sender account not authorized to send transactions")

    left_out.readings, left_out.proxy.rules["eth_sendRawTransaction"] = (
        [left_out.deployed.reading(2, SLOT, 400)],
        refuse,
    )
    assert "not authorized" in left_out.run(left_out.deadline - 90 * 60, 6)
    left_out.proxy.rules["eth_call"] = lambda *_: "0x" + "ff" * 96  # The home's zone has not even opened, it says.
    left_out.restart(left_out.deployed.community.rpc_url)
    assert (left_out.run(left_out.deadline - 80 * 60, 7), left_out.sent()) == (None, 1)


def test_it_and_the_light_client_load_no_ethereum_library():
    heavy = "web3", "eth_account", "eth_abi", "eth_utils", "rlp", "trie", "pydantic"
    modules = "peerwatt_edge.trading.direct, peerwatt_edge.trading.statement"
    code = f"import sys, {modules}; print(*set({heavy}) & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"
