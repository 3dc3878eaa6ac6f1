"""What web3's contract objects cost beside eth-abi, the codec inside them, for a zone of 200 homes.

No node is asked: this is the client's own CPU time. It is why batches and events do not use contract objects.
"""

import time
import timeit
from collections.abc import Callable
from typing import Any

from eth_abi.abi import encode
from eth_utils.abi import collapse_if_tuple
from web3 import Web3

from peerwatt_chain.client.abi import interface

HOMES = 200
SLOTS = 48
SIGNATURE = b"r" * 32, b"s" * 32


def milliseconds(work: Callable[[], object]) -> float:
    """The CPU time of the quickest of five runs."""
    return 1000 * min(timeit.repeat(work, timer=time.process_time, repeat=5, number=1))


def encoding(contract: str, function: str, *args: object) -> tuple[float, float]:
    """Milliseconds to encode a call through a contract object, and through eth-abi."""
    direct = interface(contract)
    through_web3 = Web3().eth.contract(abi=direct.abi)
    if through_web3.encode_abi(function, args) != "0x" + direct.encode_call(function, *args).hex():
        raise SystemExit(f"the two encodings of {function} differ")
    return (
        milliseconds(lambda: through_web3.encode_abi(function, args)),
        milliseconds(lambda: direct.encode_call(function, *args)),
    )


def decoding(contract: str, event: str) -> tuple[float, float]:
    """Milliseconds to decode an event whose lists have an entry for each home, in the same two ways."""
    direct = interface(contract)
    inputs = next(entry["inputs"] for entry in direct.abi if entry.get("name") == event)
    types = [collapse_if_tuple(item) for item in inputs if not item["indexed"]]
    topics = direct.topics([event]) + [(1).to_bytes(32) for item in inputs if item["indexed"]]
    data = encode(types, [example(kind) for kind in types])
    place = dict.fromkeys(("address", "blockHash", "blockNumber", "logIndex", "transactionHash", "transactionIndex"))
    log: Any = {"topics": topics, "data": data, **place}
    through_web3 = Web3().eth.contract(abi=direct.abi).events[event]()
    return milliseconds(lambda: through_web3.process_log(log)), milliseconds(lambda: direct.decode_event(topics, data))


def example(kind: str) -> object:
    """A value of an ABI type, in which structs are not nested."""
    if kind.endswith("[]"):
        return [example(kind.removesuffix("[]"))] * HOMES
    if kind.startswith("("):
        return tuple(map(example, kind.strip("()").split(",")))
    return bytes(32) if kind.startswith("bytes") else 1


def main() -> None:
    """Prints the table."""
    words = [1] * HOMES
    work = {
        "Encode a slot's clearing": encoding("CallAuction", "clear", 1, 1, [(words, words)]),
        "Encode a slot's settlement": encoding("Settlement", "settle", 1, 1, words, [(1, SIGNATURE)] * HOMES),
        "Decode a slot's `Settled` event": decoding("Settlement", "Settled"),
    }
    print(f"| For {HOMES} homes | Contract object | eth-abi |\n|---|---|---|")
    for name, (through_web3, direct) in work.items():
        print(f"| {name} | {through_web3:.1f} ms | {direct:.1f} ms |")
    extra_ms = sum(through_web3 - direct for through_web3, direct in work.values())
    print(f"Contract objects would add {extra_ms * SLOTS * (1000 / HOMES) / 1000:.0f} s to a day of 1,000 homes.")


if __name__ == "__main__":
    main()
