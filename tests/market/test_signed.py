import pytest
from eth_account import Account
from eth_account.messages import encode_typed_data

from peerwatt_market.protocol import messages
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.protocol.signed import DayOrders, Domain, Reading
from peerwatt_market.statement import Quality

DOMAIN = Domain(1337, "0x" + "ab" * 20)
ORDERS = DayOrders(7, 986_784, ((-2000, -5), (0, 0), (1, 300_000)))


@pytest.mark.parametrize(
    ("message", "fields"),
    [
        (
            Reading(7, 986_784, -1500, Quality.HELD),
            {
                "home": ("uint32", 7),
                "slot": ("uint32", 986_784),
                "energyWh": ("int24", -1500),
                "quality": ("uint8", 2),
            },
        ),
        (
            ORDERS,
            {
                "home": ("uint32", 7),
                "firstSlot": ("uint32", 986_784),
                "elasticity": ("uint16", 400),
                "orders": ("bytes", ORDERS.pack()),
            },
        ),
    ],
)
def test_a_wallet_library_reads_our_signatures_as_eip_712(message, fields):
    key = Key()
    typed = encode_typed_data(
        {"name": "Peerwatt", "version": "1", "chainId": 1337, "verifyingContract": DOMAIN.contract},
        {type(message).__name__: [{"name": name, "type": kind} for name, (kind, _) in fields.items()]},
        {name: value for name, (_, value) in fields.items()},
    )
    assert Account.recover_message(typed, signature=key.sign(DOMAIN.digest(message))).lower() == key.address


def test_orders_survive_packing():
    assert DayOrders.unpack(7, 986_784, ORDERS.pack()) == ORDERS


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"x", "malformed"),
        (b'{"v": 2, "type": "stored", "slots": []}', "version 2"),
        (b'{"type": "stored", "slots": []}', "`v`"),
        (b'{"v": 1, "type": "stored", "slots": [-1]}', ">= 0"),
        (b" " * (messages.MAX_BYTES + 1), "limit"),
    ],
    ids=["rubbish", "later version", "no version", "out of range", "too long"],
)
def test_a_bad_message_is_refused_with_its_cause(payload, cause):
    with pytest.raises(ValueError, match=cause):
        messages.decode(payload)


def test_a_field_from_a_later_release_is_passed_over():
    assert messages.decode(b'{"v": 1, "type": "stored", "slots": [3], "new": 1}') == messages.Stored([3])
