"""What a dishonest aggregator might send. Each is mined, fails, and leaves the contracts' storage as it was."""

from functools import partial

import pytest
from msgspec.structs import replace

from peerwatt_chain.abi import CONTRACTS, interface
from peerwatt_chain.reverts import SENTENCES, Reverted
from peerwatt_market.crypto import Key
from peerwatt_market.signed import Domain
from peerwatt_market.statement import Quality
from tests.support.community import CALENDAR, DAY, book_of, force

SLOT = DAY.start
BID = [(2000, 300_000)]


@pytest.fixture
def bench(on_anvil):
    bench = on_anvil()
    bench.publish()
    return bench


@pytest.fixture
def refused(bench, monkeypatch):
    connection, web3 = bench.contracts.connection, bench.contracts.connection.web3

    def storage():
        contracts = bench.deployment.settlement, bench.deployment.auction, bench.deployment.token
        return [web3.eth.get_proof(web3.to_checksum_address(each), [])["storageHash"] for each in contracts]

    def check(error, send):
        before = storage()
        with pytest.raises(Reverted) as refusal:
            send()
        assert refusal.value.name == error
        # The client does not send what would fail; a dishonest one would.
        with monkeypatch.context() as patch:
            patch.setattr(connection, "transact", partial(force, connection))
            assert send()["status"] == 0
        assert storage() == before

    return check


def wrong_signers(domain, other_contract):
    return [
        {"key": Key()},
        {"domain": Domain(domain.chain_id + 1, domain.contract)},
        {"domain": Domain(domain.chain_id, other_contract)},
    ]


def test_a_forged_order_and_one_from_another_chain_or_contract(bench, refused):
    for wrong in wrong_signers(bench.deployment.orders_domain, bench.deployment.settlement):
        refused("BadSignature", lambda wrong=wrong: bench.submit(bench.orders(1, BID, **wrong)))


def test_an_altered_order(bench, refused):
    signed = bench.orders(1, BID)
    for altered in (bench.orders(1, [(2001, 300_000)]), bench.orders(1, [(2000, 300_001)]), bench.orders(2, BID)):
        refused("BadSignature", lambda altered=altered: bench.submit(replace(altered, signature=signed.signature)))


def test_a_replayed_order(bench, refused):
    signed = bench.orders(1, BID)
    refused("AlreadyOrdered", lambda: bench.submit(signed, signed))
    bench.submit(signed)
    refused("AlreadyOrdered", lambda: bench.submit(signed))
    tomorrow = CALENDAR.day_of(DAY.stop)
    bench.publish(day=tomorrow)
    refused("BadSignature", lambda: bench.submit(replace(bench.orders(1, BID, tomorrow), signature=signed.signature)))


def test_an_order_after_the_gate(bench, refused):
    bench.close_gate()
    refused("GateClosed", lambda: bench.submit(bench.orders(1, BID)))


def confirm(bench, slot, seat, reading):
    return lambda: bench.contracts.confirm(bench.anyone, 1, slot, {seat: reading})


def test_a_forged_reading_and_one_from_another_chain_or_contract(bench, refused):
    bench.set_time(CALENDAR.end(SLOT))
    others = {seat: bench.reading(seat + 1, SLOT, 5) for seat in (1, 2)}
    for wrong in wrong_signers(bench.deployment.readings_domain, bench.deployment.auction):
        forged = bench.reading(1, SLOT, 5, **wrong)
        refused("BadSignature", confirm(bench, SLOT, 0, forged))
        refused("BadSignature", lambda f=forged: bench.contracts.settle(bench.anyone, 1, SLOT, [], others | {0: f}))


def test_an_altered_reading(bench, refused):
    bench.set_time(CALENDAR.end(SLOT))
    signature = bench.reading(1, SLOT, 500, Quality.ESTIMATED).signature
    for altered in (bench.reading(1, SLOT, 499, Quality.ESTIMATED), bench.reading(1, SLOT, 500)):
        refused("BadSignature", confirm(bench, SLOT, 0, replace(altered, signature=signature)))


def test_a_replayed_reading(bench, refused):
    bench.set_time(CALENDAR.end(SLOT + 1))
    reading = bench.reading(1, SLOT, 500)
    confirm(bench, SLOT, 0, reading)()
    refused("AlreadyConfirmed", confirm(bench, SLOT, 0, reading))
    refused("AlreadyConfirmed", lambda: bench.contracts.settle(bench.anyone, 1, SLOT, [], {0: reading}))
    refused("BadSignature", confirm(bench, SLOT + 1, 0, reading))
    refused("BadSignature", confirm(bench, SLOT, 1, reading))


def test_a_second_payment(bench, refused):
    signed = bench.orders(1, [(-2000, 100_000)]), bench.orders(2, BID)
    bench.submit(*signed)
    bench.close_gate()
    positions = bench.clear(SLOT, book_of(signed, SLOT))
    bench.settle(SLOT, positions, [-2000, 2000, 0])
    readings = {seat: bench.reading(seat + 1, SLOT, wh) for seat, wh in enumerate([-2000, 2000, 0])}
    refused("AlreadySettled", lambda: bench.contracts.settle(bench.anyone, 1, SLOT, positions, readings))
    refused("NothingToCorrect", lambda: bench.contracts.correct(bench.anyone, [readings[0]]))


def test_every_error_of_ours_has_a_sentence_that_fits_it():
    errors = {entry["name"]: entry for name in CONTRACTS for entry in interface(name).errors.values()}
    from_libraries = ("Address", "Checkpoint", "ERC20", "Failed", "InvalidShortString", "Ownable", "Safe", "String")
    assert {name for name in errors if not name.startswith(from_libraries)} <= set(SENTENCES) <= set(errors)
    for name, sentence in SENTENCES.items():
        assert "{" not in sentence.format(**{item["name"]: 1 for item in errors[name]["inputs"]})
