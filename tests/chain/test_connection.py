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
def make_rig():
    with ExitStack() as stack:
        yield lambda *options: CounterOnAnvil(stack, *options)


@pytest.fixture
def rig(make_rig):
    return make_rig()


def sent_but_unanswered(forward, *_):
    forward()
    raise HangUp


def never_sent(*_):
    raise HangUp


def test_a_known_call_is_tried_once_and_not_estimated(rig):
    connection = rig.connect()
    rig.add(connection)
    rig.first.methods.clear()
    rig.add(connection)
    assert (rig.count(), rig.first.methods.count("eth_call"), "eth_estimateGas" in rig.first.methods) == (2, 1, False)


@pytest.mark.parametrize("fault", [sent_but_unanswered, never_sent])
def test_a_node_that_fails_over_a_transaction_is_replaced_and_it_is_executed_once(rig, fault):
    rig.first.rules[SEND] = fault
    connection = rig.connect(rig.first, rig.second)
    rig.add(connection)
    assert (rig.count(), connection.url) == (1, rig.second.url)


def test_when_every_node_is_down_each_is_named_and_any_may_come_back(rig):
    connection = rig.connect(rig.first, rig.second)
    rig.first.down = rig.second.down = True
    with pytest.raises(PeerwattError, match=f"{rig.first.url}.*{rig.second.url}"):
        connection.head()
    rig.second.down = False
    assert connection.head() == 1


def test_a_password_in_a_url_stays_out_of_messages(rig):
    rig.first.down = True
    with pytest.raises(PeerwattError, match=f"at {rig.first.url}:") as failure:
        Connection(rig.first.url.replace("//", "//user:secret@")).head()
    assert "secret" not in str(failure.value)


def test_a_node_of_another_chain_is_never_used(rig):
    connection = rig.connect(rig.first, rig.second)
    connection.head()
    rig.first.down, rig.second.rules["eth_chainId"] = True, lambda *_: "0x1"
    with pytest.raises(PeerwattError, match="is chain 1, but"):
        rig.add(connection)


def restarted_after(fault, rig, journal):
    rig.first.rules[SEND] = fault
    with pytest.raises(PeerwattError, match="no answer"):
        rig.add(rig.connect(journal=journal))
    return rig.connect(rig.second, journal=journal)


@pytest.mark.parametrize("fault", [sent_but_unanswered, never_sent])
def test_after_a_crash_the_same_call_is_finished_and_not_repeated(rig, tmp_path, fault):
    rig.add(restarted_after(fault, rig, tmp_path / "journal"))
    assert rig.count() == 1
    rig.add(rig.connect(rig.second, journal=tmp_path / "journal"))
    assert rig.count() == 2


def test_after_a_crash_another_call_goes_ahead_if_its_caller_has_seen_the_first(rig, tmp_path):
    connection = restarted_after(sent_but_unanswered, rig, tmp_path / "journal")
    servers.until(lambda: connection.head() == 2)
    rig.add(connection, b"another call")
    assert rig.count() == 2


def test_after_a_crash_another_call_is_held_back_if_it_was_chosen_before_the_first_went_through(rig, tmp_path):
    connection = restarted_after(never_sent, rig, tmp_path / "journal")
    assert connection.head() == 1
    with pytest.raises(PeerwattError, match="has now gone through; try again"):
        rig.add(connection, b"another call")
    assert rig.count() == 1


def test_a_journal_of_version_1_is_taken_up(rig, tmp_path):
    chain_id = rig.connect().chain_id
    transaction = {"chain_id": chain_id, "nonce": 1, "to": rig.counter, "data": "AQI=", "gas": 99_000}
    entry = {"transaction": transaction | {"fees": {"most": 0, "tip": None}}, "hashes": ["0x" + "11" * 32]}
    journal = tmp_path / "journal"
    journal.write_text(json.dumps({"version": 1, "value": {f"{chain_id}:{rig.key.address}": entry}}))
    block = rig.add(rig.connect(journal=journal), b"\x01\x02").block
    (sent,) = rig.anvil("eth_getBlockByNumber", hex(block), True)["transactions"]
    assert (rig.count(), int(sent["gas"], 16)) == (1, 99_000)
    assert json.loads(journal.read_text()) == {"version": 1, "value": {}}


def test_an_answer_that_web3_cannot_read_is_reported_with_its_node(rig):
    connection = rig.connect()
    for method, ask in {
        "eth_getCode": lambda: connection.code(rig.counter),
        "eth_getLogs": lambda: rig.logs(connection),
        "eth_getBlockByNumber": lambda: connection.blocks(0, 1),
        "eth_gasPrice": lambda: rig.add(connection),
        "eth_getTransactionReceipt": lambda: rig.add(connection),
    }.items():
        for nonsense in ("nonsense", [{"topics": 7}]):
            rig.first.rules = {method: lambda *_, answer=nonsense: answer}
            with pytest.raises(Unavailable, match=rig.first.url):
                ask()


def test_a_revert_that_names_a_url_is_only_a_revert(rig):
    """Left to itself, web3 follows the error OffchainLookup (EIP-3668)."""
    values = rig.counter, [rig.second.url], b"", bytes(4), b""
    data = "0x556f1830" + encode(["address", "string[]", "bytes", "bytes4", "bytes"], values).hex()

    def revert(*_):
        raise Refused("", "", {"code": 3, "message": "execution reverted", "data": data})

    connection = rig.connect()
    rig.add(connection)
    rig.first.rules = {"eth_call": revert, "eth_estimateGas": revert}
    with pytest.raises(Reverted, match="Unknown"):
        rig.add(connection)


def test_blocks_come_in_one_round_trip_and_only_from_a_node_that_has_them(rig):
    connection = rig.connect()
    last = rig.add(connection).block
    before = rig.first.round_trips
    assert [len(block["transactions"]) for block in connection.blocks(0, last)] == [0, 1, 1]
    assert rig.first.round_trips == before + 1
    with pytest.raises(Unavailable, match=f"lags: it has block {last}, not {last + 1}"):
        connection.blocks(0, last + 1)


def test_without_a_journal_a_waiting_transaction_and_its_repeat_share_a_nonce(rig):
    rig.anvil("evm_setAutomine", False)
    for _ in range(2):
        with pytest.raises(PeerwattError, match=r"in no block at .* after 0\.4 s"):
            rig.add(rig.connect(seconds=0.4))
    rig.anvil("evm_mine")
    assert rig.count() == 1


def test_a_dropped_transaction_is_sent_again_to_every_node(rig):
    rig.first.rules[SEND] = lambda *_: "0x" + "00" * 32
    rig.add(rig.connect(rig.first, rig.second))
    assert (rig.count(), rig.second.methods.count(SEND)) == (1, 1)


def test_a_refused_transaction_does_not_block_the_next(rig):
    def refuse(*_):
        raise refusal("Sender account not authorized to send transactions")

    connection, rig.first.rules[SEND] = rig.connect(), refuse
    with pytest.raises(PeerwattError, match="not authorized"):
        rig.add(connection)
    rig.first.rules.clear()
    rig.add(connection, b"another call")
    assert rig.count() == 1


def test_a_transaction_whose_nonce_another_took_is_reported_as_not_executed(rig):
    def overtake(forward, *_):
        Connection(rig.url).transact(rig.key, rig.key.address, b"")
        return forward()

    rig.first.rules[SEND] = overtake
    with pytest.raises(PeerwattError, match="took the place of this one"):
        rig.add(rig.connect(seconds=0.5))
    assert rig.count() == 0


def test_with_a_base_fee_a_stuck_transaction_is_replaced_by_a_dearer_one(make_rig):
    rig, sent = make_rig("--base-fee", 10**9), []
    rig.anvil("evm_setAutomine", False)

    def fees_rise(forward, raw):
        sent.append(raw)
        answer = forward()
        rig.anvil("anvil_setNextBlockBaseFeePerGas", hex(10**10))
        rig.anvil("evm_mine")
        return answer

    rig.first.rules[SEND] = fees_rise
    receipt = rig.add(rig.connect())
    assert (rig.count(), receipt.block, len(set(sent))) == (1, 3, 2)
    assert all(raw.startswith("0x02") for raw in sent)


def test_a_chain_from_before_london_is_paid_its_gas_price(make_rig):
    rig = make_rig("--gas-price", 7, "--base-fee", 0, "--disable-min-priority-fee")
    rig.first.rules["eth_getBlockByNumber"] = lambda forward, *_: forward() | {"baseFeePerGas": None}
    rig.first.rules["eth_gasPrice"] = lambda _: "0x7"
    block = rig.anvil("eth_getBlockByNumber", hex(rig.add(rig.connect()).block), True)
    assert [(sent["type"], sent["gasPrice"]) for sent in block["transactions"]] == [("0x0", "0x7")]


def test_logs_come_whole_and_in_order_from_a_node_that_limits_their_range(rig):
    connection = rig.connect()
    blocks = [rig.add(connection).block for _ in range(12)]

    def limited(forward, query):
        if int(query["toBlock"], 16) - int(query["fromBlock"], 16) >= 4:
            raise refusal("Requested range exceeds maximum RPC range limit")
        return forward()

    rig.first.rules["eth_getLogs"] = limited
    assert [log["blockNumber"] for log in rig.logs(connection)] == blocks


def lag(proxy, block):
    proxy.rules["eth_blockNumber"] = lambda _: hex(block)
    proxy.rules["eth_getLogs"] = lambda forward, query: forward(query | {"toBlock": hex(block)})


def test_a_node_that_lags_is_not_asked_for_logs_that_it_would_leave_out(rig):
    connection = rig.connect(rig.first, rig.second)
    block = rig.add(connection).block
    lag(rig.second, block - 1)
    rig.first.down = True
    for ask in (connection.head, lambda: rig.logs(connection, block), lambda: rig.logs(rig.connect(rig.second), block)):
        with pytest.raises(PeerwattError, match=f"lags: it has block {block - 1}, not {block}"):
            ask()
    rig.second.rules.clear()
    assert len(rig.logs(connection)) == 1


def test_a_node_whose_chain_stands_still_is_left_for_one_that_moves_on(rig):
    lag(rig.first, 1)
    connection = rig.connect(rig.first, rig.second, seconds=0.6)
    assert connection.head() == 1
    block = rig.add(Connection(rig.url)).block
    servers.until(lambda: connection.head() == block, seconds=5)
    assert connection.url == rig.second.url


def test_a_node_that_hangs_is_given_up_in_time(rig):
    release = threading.Event()
    rig.first.rules["eth_blockNumber"] = lambda _: release.wait(30)
    start = time.monotonic()
    assert rig.connect(rig.first, rig.second, seconds=0.5).head() == 1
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
