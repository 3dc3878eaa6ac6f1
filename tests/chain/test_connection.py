"""The client against anvil behind faulty proxies. A counter contract shows how often a call was executed."""

import json
import socket
import threading
import time
from contextlib import ExitStack, closing, suppress

import pytest
from eth_abi import encode

from peerwatt_chain.client.connection import Connection
from peerwatt_chain.client.contract import in_parts
from peerwatt_chain.client.contracts import Contracts
from peerwatt_chain.client.reverts import Reverted
from peerwatt_chain.rpc.jsonrpc import Node, Refused, Unavailable
from peerwatt_chain.transaction import TooLarge
from peerwatt_market.protocol.crypto import Key, unhex
from peerwatt_runtime.errors import PeerwattError
from tests.support import servers
from tests.support.community import DAY, SET_UP
from tests.support.proxy import HangUp, proxied, refusal

SEND = "eth_sendRawTransaction"
# Adds one to word 0, and emits a log.
COUNTER = unhex("6d" + "60005460010160005560006000a0" + "600052600e6012f3")


class CounterOnAnvil:
    """A counter contract on anvil, and two proxies that play two nodes."""

    def __init__(self, stack, *options):
        self.stack, self.url, self.key = stack, stack.enter_context(servers.anvil(SET_UP, *options)), Key()
        self.anvil = stack.enter_context(closing(Node(self.url))).call
        self.anvil("anvil_setBalance", self.key.address, hex(10**20))
        self.counter = Connection(self.url).transact(self.key, None, COUNTER).created
        self.first, self.second = (stack.enter_context(proxied(self.url)) for _ in range(2))

    def connect(self, *proxies, journal=None, seconds=2):
        return Connection([proxy.url for proxy in proxies or [self.first]], journal, patience_seconds=seconds)

    def add(self, connection, data=b""):
        return connection.transact(self.key, self.counter, data)

    def count(self):
        return int(self.anvil("eth_getStorageAt", self.counter, "0x0", "latest"), 16)

    def logs(self, connection, last=None):
        return connection.logs([self.counter], [], 0, last or connection.head())


@pytest.fixture
def make_chain():
    with ExitStack() as stack:
        yield lambda *options: CounterOnAnvil(stack, *options)


@pytest.fixture
def chain(make_chain):
    return make_chain()


def sent_but_unanswered(forward, *_):
    forward()
    raise HangUp


def never_sent(*_):
    raise HangUp


def test_a_known_call_is_tried_once_and_not_estimated(chain):
    connection = chain.connect()
    chain.add(connection)
    chain.first.methods.clear()
    chain.add(connection)
    assert (chain.count(), chain.first.methods.count("eth_call"), "eth_estimateGas" in chain.first.methods) == (
        2,
        1,
        False,
    )


@pytest.mark.parametrize("fault", [sent_but_unanswered, never_sent])
def test_a_node_that_fails_over_a_transaction_is_replaced_and_it_is_executed_once(chain, fault):
    chain.first.rules[SEND] = fault
    connection = chain.connect(chain.first, chain.second)
    chain.add(connection)
    assert (chain.count(), connection.url) == (1, chain.second.url)


def test_when_every_node_is_down_each_is_named_and_any_may_come_back(chain):
    connection = chain.connect(chain.first, chain.second)
    chain.first.down = chain.second.down = True
    with pytest.raises(PeerwattError, match=f"{chain.first.url}.*{chain.second.url}"):
        connection.head()
    chain.second.down = False
    assert connection.head() == 1


def test_a_password_in_a_url_stays_out_of_messages(chain):
    chain.first.down = True
    with pytest.raises(PeerwattError, match=f"at {chain.first.url}:") as failure:
        Connection(chain.first.url.replace("//", "//user:secret@")).head()
    assert "secret" not in str(failure.value)


def test_a_node_of_another_chain_is_never_used(chain):
    connection = chain.connect(chain.first, chain.second)
    connection.head()
    chain.first.down, chain.second.rules["eth_chainId"] = True, lambda *_: "0x1"
    with pytest.raises(PeerwattError, match="is chain 1, but"):
        chain.add(connection)


def restarted_after(fault, chain, journal):
    chain.first.rules[SEND] = fault
    with pytest.raises(PeerwattError, match="no answer"):
        chain.add(chain.connect(journal=journal))
    return chain.connect(chain.second, journal=journal)


@pytest.mark.parametrize("fault", [sent_but_unanswered, never_sent])
def test_after_a_crash_the_same_call_is_finished_and_not_repeated(chain, tmp_path, fault):
    chain.add(restarted_after(fault, chain, tmp_path / "journal"))
    assert chain.count() == 1
    chain.add(chain.connect(chain.second, journal=tmp_path / "journal"))
    assert chain.count() == 2


def test_after_a_crash_another_call_goes_ahead_if_its_caller_has_seen_the_first(chain, tmp_path):
    connection = restarted_after(sent_but_unanswered, chain, tmp_path / "journal")
    servers.until(lambda: connection.head() == 2)
    chain.add(connection, b"another call")
    assert chain.count() == 2


def test_after_a_crash_another_call_is_held_back_if_it_was_chosen_before_the_first_went_through(chain, tmp_path):
    connection = restarted_after(never_sent, chain, tmp_path / "journal")
    assert connection.head() == 1
    with pytest.raises(PeerwattError, match="has now gone through; try again"):
        chain.add(connection, b"another call")
    assert chain.count() == 1


def test_a_journal_of_version_1_is_taken_up(chain, tmp_path):
    chain_id = chain.connect().chain_id
    transaction = {"chain_id": chain_id, "nonce": 1, "to": chain.counter, "data": "AQI=", "gas": 99_000}
    entry = {"transaction": transaction | {"fees": {"most": 0, "tip": None}}, "hashes": ["0x" + "11" * 32]}
    journal = tmp_path / "journal"
    journal.write_text(json.dumps({"version": 1, "value": {f"{chain_id}:{chain.key.address}": entry}}))
    block = chain.add(chain.connect(journal=journal), b"\x01\x02").block
    (sent,) = chain.anvil("eth_getBlockByNumber", hex(block), True)["transactions"]
    assert (chain.count(), int(sent["gas"], 16)) == (1, 99_000)
    assert json.loads(journal.read_text()) == {"version": 1, "value": {}}


def test_an_answer_that_web3_cannot_read_is_reported_with_its_node(chain):
    connection = chain.connect()
    for method, ask in {
        "eth_getCode": lambda: connection.code(chain.counter),
        "eth_getLogs": lambda: chain.logs(connection),
        "eth_getBlockByNumber": lambda: connection.blocks(0, 1),
        "eth_gasPrice": lambda: chain.add(connection),
        "eth_getTransactionReceipt": lambda: chain.add(connection),
    }.items():
        for nonsense in ("nonsense", [{"topics": 7}]):
            chain.first.rules = {method: lambda *_, answer=nonsense: answer}
            with pytest.raises(Unavailable, match=chain.first.url):
                ask()


def test_a_revert_that_names_a_url_is_only_a_revert(chain):
    """Left to itself, web3 follows the error OffchainLookup (EIP-3668)."""
    values = chain.counter, [chain.second.url], b"", bytes(4), b""
    data = "0x556f1830" + encode(["address", "string[]", "bytes", "bytes4", "bytes"], values).hex()

    def revert(*_):
        raise Refused("", "", {"code": 3, "message": "execution reverted", "data": data})

    connection = chain.connect()
    chain.add(connection)
    chain.first.rules = {"eth_call": revert, "eth_estimateGas": revert}
    with pytest.raises(Reverted, match="Unknown"):
        chain.add(connection)


def test_blocks_come_in_one_round_trip_and_only_from_a_node_that_has_them(chain):
    connection = chain.connect()
    last = chain.add(connection).block
    before = chain.first.round_trips
    assert [len(block["transactions"]) for block in connection.blocks(0, last)] == [0, 1, 1]
    assert chain.first.round_trips == before + 1
    with pytest.raises(Unavailable, match=f"lags: it has block {last}, not {last + 1}"):
        connection.blocks(0, last + 1)


def test_without_a_journal_a_waiting_transaction_and_its_repeat_share_a_nonce(chain):
    chain.anvil("evm_setAutomine", False)
    for _ in range(2):
        with pytest.raises(PeerwattError, match=r"in no block at .* after 0\.4 s"):
            chain.add(chain.connect(seconds=0.4))
    chain.anvil("evm_mine")
    assert chain.count() == 1


def test_a_dropped_transaction_is_sent_again_to_every_node(chain):
    chain.first.rules[SEND] = lambda *_: "0x" + "00" * 32
    chain.add(chain.connect(chain.first, chain.second))
    assert (chain.count(), chain.second.methods.count(SEND)) == (1, 1)


def test_a_refused_transaction_does_not_block_the_next(chain):
    def refuse(*_):
        raise refusal("Sender account not authorized to send transactions")

    connection, chain.first.rules[SEND] = chain.connect(), refuse
    with pytest.raises(PeerwattError, match="not authorized"):
        chain.add(connection)
    chain.first.rules.clear()
    chain.add(connection, b"another call")
    assert chain.count() == 1


def test_a_transaction_whose_nonce_another_took_is_reported_as_not_executed(chain):
    def overtake(forward, *_):
        Connection(chain.url).transact(chain.key, chain.key.address, b"")
        return forward()

    chain.first.rules[SEND] = overtake
    with pytest.raises(PeerwattError, match="took the place of this one"):
        chain.add(chain.connect(seconds=0.5))
    assert chain.count() == 0


def test_with_a_base_fee_a_stuck_transaction_is_replaced_by_a_dearer_one(make_chain):
    chain, sent = make_chain("--base-fee", 10**9), []
    chain.anvil("evm_setAutomine", False)

    def fees_rise(forward, raw):
        sent.append(raw)
        answer = forward()
        chain.anvil("anvil_setNextBlockBaseFeePerGas", hex(10**10))
        chain.anvil("evm_mine")
        return answer

    chain.first.rules[SEND] = fees_rise
    receipt = chain.add(chain.connect())
    assert (chain.count(), receipt.block, len(set(sent))) == (1, 3, 2)
    assert all(raw.startswith("0x02") for raw in sent)


def test_a_chain_from_before_london_is_paid_its_gas_price(make_chain):
    chain = make_chain("--gas-price", 7, "--base-fee", 0, "--disable-min-priority-fee")
    chain.first.rules["eth_getBlockByNumber"] = lambda forward, *_: forward() | {"baseFeePerGas": None}
    chain.first.rules["eth_gasPrice"] = lambda _: "0x7"
    block = chain.anvil("eth_getBlockByNumber", hex(chain.add(chain.connect()).block), True)
    assert [(sent["type"], sent["gasPrice"]) for sent in block["transactions"]] == [("0x0", "0x7")]


def test_logs_come_whole_and_in_order_from_a_node_that_limits_their_range(chain):
    connection = chain.connect()
    blocks = [chain.add(connection).block for _ in range(12)]

    def limited(forward, query):
        if int(query["toBlock"], 16) - int(query["fromBlock"], 16) >= 4:
            raise refusal("Requested range exceeds maximum RPC range limit")
        return forward()

    chain.first.rules["eth_getLogs"] = limited
    assert [log["blockNumber"] for log in chain.logs(connection)] == blocks


def lag(proxy, block):
    proxy.rules["eth_blockNumber"] = lambda _: hex(block)
    proxy.rules["eth_getLogs"] = lambda forward, query: forward(query | {"toBlock": hex(block)})


def test_a_node_that_lags_is_not_asked_for_logs_that_it_would_leave_out(chain):
    connection = chain.connect(chain.first, chain.second)
    block = chain.add(connection).block
    lag(chain.second, block - 1)
    chain.first.down = True
    for ask in (
        connection.head,
        lambda: chain.logs(connection, block),
        lambda: chain.logs(chain.connect(chain.second), block),
    ):
        with pytest.raises(PeerwattError, match=f"lags: it has block {block - 1}, not {block}"):
            ask()
    chain.second.rules.clear()
    assert len(chain.logs(connection)) == 1


def test_a_node_whose_chain_stands_still_is_left_for_one_that_moves_on(chain):
    lag(chain.first, 1)
    connection = chain.connect(chain.first, chain.second, seconds=0.6)
    assert connection.head() == 1
    block = chain.add(Connection(chain.url)).block
    servers.until(lambda: connection.head() == block, seconds=5)
    assert connection.url == chain.second.url


def test_a_node_that_hangs_is_given_up_in_time(chain):
    release = threading.Event()
    chain.first.rules["eth_blockNumber"] = lambda _: release.wait(30)
    start = time.monotonic()
    assert chain.connect(chain.first, chain.second, seconds=0.5).head() == 1
    release.set()
    assert time.monotonic() - start < 20


def test_an_answer_that_comes_a_byte_at_a_time_is_given_up_too():
    def drip():
        with suppress(OSError), listener.accept()[0] as client:
            for byte in b"HTTP/1.1 200 OK\r\nContent-Length: 22\r\n\r\n" + b'{"id": 0, "result": 1}':
                client.send(bytes([byte]))
                time.sleep(0.05)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=drip, daemon=True).start()
        with pytest.raises(PeerwattError, match="timed out"):
            Node(f"http://127.0.0.1:{listener.getsockname()[1]}", seconds=0.4).call("eth_chainId")


def test_a_batch_too_large_for_a_block_is_sent_in_parts(on_anvil):
    deployed = on_anvil()
    connection, token, settlement = (
        deployed.contracts.connection,
        deployed.contracts.token,
        deployed.contracts.settlement,
    )
    token.send(deployed.operator, "approve", settlement.address, 10**30)
    before, start = deployed.balances()[0], connection.head()
    with closing(Node(connection.url)) as anvil:
        anvil.call("evm_setBlockGasLimit", hex(300_000))
        anvil.call("evm_mine")
    in_parts([("deposit", 1, 10**9)] * 40, lambda part: settlement.send_all(deployed.operator, part))
    assert deployed.balances()[0] == before + 40 * 10**9
    assert 2 < connection.head() - start < 20
    with pytest.raises(TooLarge, match="300,000 gas"):
        connection.transact(deployed.operator, None, unhex("5b600056"))


def test_a_transaction_that_reverts_only_in_its_block_is_explained_too(on_anvil):
    deployed = on_anvil()
    deployed.publish()

    def gate_closes(forward, _):
        deployed.close_gate()
        return forward()

    with proxied(deployed.community.rpc_url) as proxy:
        proxy.rules[SEND] = gate_closes
        deployed.contracts = Contracts(Connection(proxy.url), deployed.deployment)
        with pytest.raises(Reverted, match=f"the gate for the day from slot {DAY.start} closed"):
            deployed.submit(deployed.orders(1, [(100, 200_000)]))
