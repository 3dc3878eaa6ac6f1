"""The embedded node's votes, and its reuse of trial runs."""

from contextlib import closing

import pytest

from peerwatt_chain.client.connection import Connection
from peerwatt_chain.node import server
from peerwatt_chain.node.execution import GasWatchingState
from peerwatt_chain.qbft import EPOCH_BLOCKS
from peerwatt_chain.rpc.jsonrpc import Node
from peerwatt_chain.transaction import Fees, Transaction
from peerwatt_market.protocol.crypto import Key, tohex, unhex
from peerwatt_runtime.clock import FileClock
from peerwatt_runtime.errors import PeerwattError
from tests.support.community import SET_UP
from tests.support.node import Validators, node_settings


@pytest.fixture
def node(tmp_path):
    settings = node_settings(tmp_path)
    with server.running(settings) as chain:
        yield Validators(settings, chain)


def propose(node, subject, *voters):
    for voter in voters:
        node.call("qbft_proposeValidatorVote", subject.address, True, voter=voter.address)


def test_votes_that_were_cast_outlast_a_restart(tmp_path):
    settings = node_settings(tmp_path)
    for voters, count in ((slice(0, 2), 4), (slice(2, 3), 5), (slice(0), 5)):
        with server.running(settings) as chain:
            node = Validators(settings, chain)
            propose(node, node.candidates[0], *node.founders[voters])
            assert len(node.current()) == count


def test_a_vote_that_is_no_longer_proposed_lapses_with_its_epoch(node):
    subject, (first, *others) = node.candidates[0], node.founders
    propose(node, subject, first)
    node.call("qbft_discardValidatorVote", subject.address, voter=first.address)
    node.idle(EPOCH_BLOCKS)
    propose(node, subject, *others[:2])
    assert len(node.current()) == 4
    propose(node, subject, others[2])
    assert len(node.current()) == 5


def test_the_chain_stops_without_a_quorum_of_keys(node):
    for _ in range(3):
        propose(node, Key(), *node.founders)
    with pytest.raises(PeerwattError, match="holds 4 of 7 keys"):
        Connection(node.url).transact(Key(), None, b"")


STORE_TIME, STORE_GAS = unhex("42600055"), unhex("5a600055")


@pytest.mark.parametrize(
    ("code", "gas", "later", "runs"),
    [(STORE_TIME, 10**5, 0, 1), (STORE_TIME, 10**5, 5, 2), (STORE_GAS, 10**5, 0, 2), (STORE_TIME, 60_000, 0, 2)],
    ids=["the same", "a later block", "code that reads its gas", "too little gas"],
)
def test_a_trial_stands_for_its_transaction_only_where_the_result_is_the_same(
    tmp_path, monkeypatch, code, gas, later, runs
):
    key, executed, apply, roots = Key(), [], GasWatchingState.apply_transaction, set()
    monkeypatch.setattr(GasWatchingState, "apply_transaction", lambda *args: executed.append(1) or apply(*args))
    for tried in (False, True):
        (folder := tmp_path / str(tried)).mkdir()
        settings = node_settings(folder)
        executed.clear()
        with server.running(settings) as chain, closing(Node(f"http://{settings.listen}")) as rpc:
            if tried:
                rpc.call("eth_estimateGas", {"from": key.address, "data": tohex(code)}, "pending")
            FileClock(settings.clock_file).set(SET_UP + later)
            rpc.call("eth_sendRawTransaction", tohex(Transaction(1337, 0, None, code, gas, Fees(0)).signed(key)))
            roots.add((chain.head.state_root, chain.head.fields["receiptsRoot"]))
    assert (len(roots), len(executed)) == (1, runs)
