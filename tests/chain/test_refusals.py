"""What a dishonest aggregator might send. Each is mined, fails, and leaves the contracts' storage as it was."""

from functools import partial

import pytest
from msgspec.structs import replace

from peerwatt_chain import compiled
from peerwatt_chain.client.reverts import SENTENCES, Reverted
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.protocol.signed import Domain
from peerwatt_market.statement import Quality
from tests.support.community import CALENDAR, DAY, book_of, force

SLOT = DAY.start
BID = [(2000, 300_000)]


@pytest.fixture
def deployed(on_anvil):
    deployed = on_anvil()
    deployed.publish()
    return deployed


@pytest.fixture
def refused(deployed, monkeypatch):
    connection, web3 = deployed.contracts.connection, deployed.contracts.connection.web3

    def storage():
        contracts = deployed.deployment.settlement, deployed.deployment.auction, deployed.deployment.token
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


def test_a_forged_order_and_one_from_another_chain_or_contract(deployed, refused):
    for wrong in wrong_signers(deployed.deployment.orders_domain, deployed.deployment.settlement):
        refused("BadSignature", lambda wrong=wrong: deployed.submit(deployed.orders(1, BID, **wrong)))


def test_an_altered_order(deployed, refused):
    signed = deployed.orders(1, BID)
    for altered in (
        deployed.orders(1, [(2001, 300_000)]),
        deployed.orders(1, [(2000, 300_001)]),
        deployed.orders(2, BID),
    ):
        refused("BadSignature", lambda altered=altered: deployed.submit(replace(altered, signature=signed.signature)))


def test_a_replayed_order(deployed, refused):
    signed = deployed.orders(1, BID)
    refused("AlreadyOrdered", lambda: deployed.submit(signed, signed))
    deployed.submit(signed)
    refused("AlreadyOrdered", lambda: deployed.submit(signed))
    tomorrow = CALENDAR.day_of(DAY.stop)
    deployed.publish(day=tomorrow)
    refused(
        "BadSignature", lambda: deployed.submit(replace(deployed.orders(1, BID, tomorrow), signature=signed.signature))
    )


def test_an_order_after_the_gate(deployed, refused):
    deployed.close_gate()
    refused("GateClosed", lambda: deployed.submit(deployed.orders(1, BID)))


def confirm(deployed, slot, seat, reading):
    return lambda: deployed.contracts.confirm(deployed.anyone, 1, slot, {seat: reading})


def test_a_forged_reading_and_one_from_another_chain_or_contract(deployed, refused):
    deployed.set_time(CALENDAR.end(SLOT))
    others = {seat: deployed.reading(seat + 1, SLOT, 5) for seat in (1, 2)}
    for wrong in wrong_signers(deployed.deployment.readings_domain, deployed.deployment.auction):
        forged = deployed.reading(1, SLOT, 5, **wrong)
        refused("BadSignature", confirm(deployed, SLOT, 0, forged))
        refused(
            "BadSignature", lambda f=forged: deployed.contracts.settle(deployed.anyone, 1, SLOT, [], others | {0: f})
        )


def test_an_altered_reading(deployed, refused):
    deployed.set_time(CALENDAR.end(SLOT))
    signature = deployed.reading(1, SLOT, 500, Quality.ESTIMATED).signature
    for altered in (deployed.reading(1, SLOT, 499, Quality.ESTIMATED), deployed.reading(1, SLOT, 500)):
        refused("BadSignature", confirm(deployed, SLOT, 0, replace(altered, signature=signature)))


def test_a_replayed_reading(deployed, refused):
    deployed.set_time(CALENDAR.end(SLOT + 1))
    reading = deployed.reading(1, SLOT, 500)
    confirm(deployed, SLOT, 0, reading)()
    refused("AlreadyConfirmed", confirm(deployed, SLOT, 0, reading))
    refused("AlreadyConfirmed", lambda: deployed.contracts.settle(deployed.anyone, 1, SLOT, [], {0: reading}))
    refused("BadSignature", confirm(deployed, SLOT + 1, 0, reading))
    refused("BadSignature", confirm(deployed, SLOT, 1, reading))


def test_a_second_payment(deployed, refused):
    signed = deployed.orders(1, [(-2000, 100_000)]), deployed.orders(2, BID)
    deployed.submit(*signed)
    deployed.close_gate()
    positions = deployed.clear(SLOT, book_of(signed, SLOT))
    deployed.settle(SLOT, positions, [-2000, 2000, 0])
    readings = {seat: deployed.reading(seat + 1, SLOT, wh) for seat, wh in enumerate([-2000, 2000, 0])}
    refused("AlreadySettled", lambda: deployed.contracts.settle(deployed.anyone, 1, SLOT, positions, readings))
    refused("NothingToCorrect", lambda: deployed.contracts.correct(deployed.anyone, [readings[0]]))


def test_every_error_of_ours_has_a_sentence_that_fits_it():
    entries = [entry for contract in compiled.everything() for entry in compiled.abi(*contract)]
    errors = {entry["name"]: entry for entry in entries if entry["type"] == "error"}
    from_libraries = ("Address", "Checkpoint", "ERC20", "Failed", "InvalidShortString", "Ownable", "Safe", "String")
    assert {name for name in errors if not name.startswith(from_libraries)} <= set(SENTENCES) <= set(errors)
    for name, sentence in SENTENCES.items():
        assert "{" not in sentence.format(**{item["name"]: 1 for item in errors[name]["inputs"]})
