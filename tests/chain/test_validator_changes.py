"""A light client on a chain whose validators change, or misbehave."""

from contextlib import contextmanager
from dataclasses import replace

import pytest
from msgspec import structs

from peerwatt_chain import codec
from peerwatt_chain.light.client import LightClient
from peerwatt_chain.light.trust import Checkpoint
from peerwatt_chain.light.verify import Reason, Rejected
from peerwatt_chain.qbft import VOTE_ADD, Header
from peerwatt_market.protocol.crypto import Key, keccak, tohex, unhex
from peerwatt_runtime.errors import PeerwattError
from tests.support.node import embedded
from tests.support.proxy import proxied

WEEK = 7 * 24 * 3600


@pytest.fixture
def deployed(tmp_path):
    with embedded(tmp_path, (100,)) as deployed, proxied(deployed.community.rpc_url) as deployed.proxy:
        deployed.file = tmp_path / "trust.json"
        yield deployed


def client_of(deployed, *other_urls, deployment=None, **options):
    urls, chain = [deployed.proxy.url, *other_urls], deployed.node.chain
    return LightClient(
        urls, deployment or deployed.deployment, file=deployed.file, clock=lambda: chain.head.timestamp, **options
    )


def is_current(client, deployed):
    proven = client.account(1)
    return (proven.sealed, proven.block, client.validators) == (
        True,
        deployed.node.header().number,
        deployed.node.current(),
    )


@contextmanager
def refused(reason):
    with pytest.raises(Rejected) as rejection:
        yield
    assert rejection.value.reason is reason


def forged(header, listed, sealers, *, vote=(), **changes):
    """With another state, and so other money."""
    header = Header({**header.fields, "stateRoot": keccak(b"forged"), **changes})
    extra = replace(header.extra, validators=sorted(unhex(key.address) for key in listed), vote=list(vote))
    digest = header.with_extra(extra).seal_hash()
    return header.with_extra(replace(extra, seals=[key.sign(digest) for key in sealers]))


def child_of(parent, *keys, **options):
    place = {"number": codec.integer(parent.number + 1), "timestamp": codec.integer(parent.timestamp + 1)}
    return forged(parent, *keys, parentHash=parent.block_hash(), **place, **options)


def serve(proxy, *headers):
    """The last becomes the node's latest."""
    blocks = {hex(header.number): header.to_rpc() for header in headers} | {"latest": headers[-1].to_rpc()}
    proxy.rules["eth_getBlockByNumber"] = lambda forward, tag, _: blocks.get(tag) or forward()


def replace_validators(node, count):
    for old, new in zip(node.founders[:count], node.candidates, strict=False):
        for key, add in ((new, True), (old, False)):
            node.idle(40)
            node.vote(key, add)


def checkpoint_at(header):
    return Checkpoint(header.number, tohex(header.block_hash()))


def test_it_follows_an_added_and_a_removed_validator(deployed):
    node, client = deployed.node, client_of(deployed)
    assert is_current(client, deployed)
    node.vote(node.candidates[0], True)
    assert is_current(client, deployed)
    assert len(client.validators) == 5
    node.vote(node.founders[0], False)
    assert is_current(client, deployed)
    assert client.validators == {key.address for key in [*node.founders[1:], node.candidates[0]]}


def test_it_catches_up_after_every_validator_was_replaced_while_it_was_off(deployed):
    client_of(deployed).account(1)
    replace_validators(deployed.node, 4)
    client = client_of(deployed)
    assert is_current(client, deployed)
    assert client.validators == {key.address for key in deployed.node.candidates}
    assert deployed.proxy.methods.count("eth_getBlockByNumber") < 60


def test_it_follows_a_chain_on_which_a_validator_is_switched_off(deployed):
    deployed.node.vote(Key(), True)
    client, rounds = client_of(deployed), set()
    for _ in range(5):
        deployed.node.idle(1)
        rounds.add(deployed.node.header().extra.round)
        assert is_current(client, deployed)
    assert rounds == {b"", b"\x01"}


def test_a_removed_majority_can_neither_extend_the_chain_nor_stop_the_gateway(deployed):
    node = deployed.node
    replace_validators(node, 3)
    client_of(deployed).account(1)
    client, head = client_of(deployed), node.header()  # What it has learnt outlasts a restart.
    removed, present = node.founders[:3], [node.founders[3], *node.candidates[:3]]
    for header, reason in [
        (child_of(head, node.founders, removed), Reason.UNTRUSTED),
        (child_of(head, removed, removed), Reason.UNTRUSTED),
        (child_of(head, present, removed), Reason.STRANGE_SEAL),
        (forged(head, node.founders, removed), Reason.BEHIND),
    ]:
        serve(deployed.proxy, header)
        with refused(reason):
            client.account(1)
    deployed.proxy.rules.clear()
    assert is_current(client, deployed)


def test_two_of_four_cannot_make_a_quorum_by_naming_other_validators(deployed):
    client, head, (a, b, c, _) = client_of(deployed), deployed.node.header(), deployed.node.founders
    client.account(1)
    strangers = [Key(), Key()]
    for listed, sealers in [([a, b], [a, b]), ([a, b, c], [a, b]), ([a, b, *strangers], [a, b, *strangers])]:
        serve(deployed.proxy, child_of(head, listed, sealers))
        with refused(Reason.UNTRUSTED):
            client.account(1)


def test_a_vote_admits_no_change_but_the_one_that_it_names(deployed):
    founders, named, other = deployed.node.founders, Key(), Key()
    voting = child_of(deployed.node.header(), founders, founders, vote=[unhex(named.address), VOTE_ADD])
    listed = [*founders[:2], named, other]
    serve(deployed.proxy, voting, child_of(voting, listed, listed))
    with refused(Reason.UNTRUSTED):
        client_of(deployed).account(1)


def test_a_week_of_blocks_is_caught_up_in_under_100_kb(deployed):
    client_of(deployed).account(1)
    before, start = deployed.proxy.bytes, deployed.node.header().timestamp
    deployed.node.idle(WEEK // 5)
    assert deployed.node.header().timestamp == start + WEEK
    assert is_current(client_of(deployed), deployed)
    print(f"{deployed.proxy.bytes - before} bytes for {WEEK // 5} blocks")
    assert deployed.proxy.bytes - before < 100_000


def test_what_it_stores_does_not_grow(deployed):
    client, sizes = client_of(deployed), []
    for _ in range(30):
        deployed.node.idle(1, 24 * 3600)
        client.account(1)
        sizes.append(deployed.file.stat().st_size)
    assert sizes[0] < sizes[10] == sizes[-1] < 16_000


@pytest.mark.parametrize("start", ["0x0", "latest"], ids=["genesis", "a later block"])
def test_it_starts_from_a_checkpoint_alone(deployed, start):
    replace_validators(deployed.node, 2)
    checkpoint, bare = checkpoint_at(deployed.node.header(start)), structs.replace(deployed.deployment, validators=[])
    with refused(Reason.UNTRUSTED):
        client_of(deployed, deployment=bare).account(1)
    with refused(Reason.WRONG_CHECKPOINT):
        client_of(deployed, checkpoint=Checkpoint(checkpoint.block, tohex(bytes(32)))).account(1)
    assert is_current(client_of(deployed, deployment=bare, checkpoint=checkpoint), deployed)


def test_two_sealed_headers_at_one_height_stop_it_until_a_later_checkpoint(deployed):
    client, head, founders = client_of(deployed), deployed.node.header(), deployed.node.founders
    client.account(1)
    serve(deployed.proxy, forged(head, founders, founders[:3]))
    with refused(Reason.CONFLICT):
        client.account(1)
    deployed.proxy.rules.clear()
    deployed.node.idle(1)
    for again in (client, client_of(deployed), client_of(deployed, checkpoint=checkpoint_at(head))):
        with refused(Reason.CONFLICT):
            again.account(1)
    assert tohex(head.block_hash()) in client.watch()
    assert is_current(client_of(deployed, checkpoint=checkpoint_at(deployed.node.header())), deployed)


def test_a_node_on_a_sealed_fork_is_caught_after_a_restart(deployed):
    client_of(deployed).account(1)
    founders = deployed.node.founders
    fork = [forged(deployed.node.header(), founders, founders)]
    for _ in range(3):
        fork.append(child_of(fork[-1], founders, founders))
    serve(deployed.proxy, *fork)
    with refused(Reason.CONFLICT):
        client_of(deployed).account(1)


@pytest.mark.parametrize("seals", [2, 3])
def test_a_second_node_reveals_a_fork_only_if_a_quorum_sealed_it(deployed, seals):
    with proxied(deployed.community.rpc_url) as witness:
        serve(witness, forged(deployed.node.header(), deployed.node.founders, deployed.node.founders[:seals]))
        problem = client_of(deployed, witness.url).watch()
    assert problem.startswith(Reason.CONFLICT) if seals == 3 else problem is None


def test_a_sealed_chain_cannot_pass_for_a_test_node_later(deployed):
    client, head = client_of(deployed, allow_unsealed=True), deployed.node.header()
    client.account(1)
    serve(deployed.proxy, child_of(head, deployed.node.founders, []))
    with refused(Reason.UNSEALED):
        client.account(1)


@pytest.mark.parametrize("text", ["{", '{"version": 2}', '{"version": 1, "value": {"origin": 3}}'])
def test_a_file_that_cannot_be_read_is_named_and_kept(deployed, text):
    deployed.file.write_text(text)
    with pytest.raises(PeerwattError, match=r"trust\.json"):
        client_of(deployed)
    assert deployed.file.read_text() == text
