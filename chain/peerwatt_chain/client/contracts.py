"""A community's contracts, in the market's own types."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from peerwatt_chain.client.abi import Interface, interface
from peerwatt_chain.client.connection import Connection, Receipt, in_parts
from peerwatt_chain.deployment import Deployment
from peerwatt_market import auction
from peerwatt_market.book import Order, Position
from peerwatt_market.protocol.crypto import Key, tohex
from peerwatt_market.protocol.messages import Signed, SignedMove, SignedReading
from peerwatt_market.statement import Account
from peerwatt_market.tariff import Tariff
from peerwatt_runtime.errors import PeerwattError

_BLOCKS_A_REQUEST = 5000
_CALLS_A_TRANSACTION = 60


@dataclass(frozen=True)
class Event:
    name: str
    values: dict[str, Any]
    block: int
    transaction: str


@dataclass(frozen=True)
class Contract:
    connection: Connection
    interface: Interface
    address: str

    def read(self, function: str, *args: object) -> Any:
        data = self.connection.call(self.address, self.interface.call(function, *args))
        return self.interface.result(function, data)

    def send(self, key: Key, function: str, *args: object) -> Receipt:
        return self.connection.transact(key, self.address, self.interface.call(function, *args))

    def send_all(self, key: Key, calls: Sequence[tuple[Any, ...]]) -> Receipt:
        """Several calls, each a function's name and its arguments, in one transaction: all or none."""
        return self.send(key, "multicall", [self.interface.call(*call) for call in calls])

    def send_batched(self, key: Key, calls: Sequence[tuple[Any, ...]]) -> None:
        """As many transactions as it takes."""
        for start in range(0, len(calls), _CALLS_A_TRANSACTION):
            in_parts(calls[start : start + _CALLS_A_TRANSACTION], lambda part: self.send_all(key, part))


class SlotBooks(NamedTuple):
    """A slot's orders in the order of their acceptance: those of one zone, or of every zone if they are linked."""

    slot: int
    tariff: Tariff
    by_zone: Sequence[Sequence[Order]]


def present(contract: Contract | None) -> Contract:
    if contract is None:
        raise PeerwattError("this community was deployed without the contract that this needs")
    return contract


class Contracts:
    """Each transaction is sent by the key that is passed to it; which keys may send what is the contracts' affair."""

    def __init__(self, connection: Connection, deployment: Deployment) -> None:
        self.connection = connection
        self.deployment = deployment
        self._sources: dict[str, Contract] = {}
        self.registry = self._open("Registry", deployment.registry)
        self.tariffs = self._open("Tariffs", deployment.tariffs)
        self.settlement = self._open("Settlement", deployment.settlement)
        self.auction = self._open("CallAuction", deployment.auction) if deployment.auction else None
        self.bilateral = self._open("Bilateral", deployment.bilateral) if deployment.bilateral else None
        self.incentives = self._open("Incentives", deployment.incentives) if deployment.incentives else None
        self.trader = self._open("Trader", deployment.trader) if deployment.trader else None
        self.carbon = self._open("Carbon", deployment.carbon) if deployment.carbon else None
        self.staking = self._open("Staking", deployment.staking) if deployment.staking else None
        # Their events are not the market's.
        self.credit = Contract(connection, interface("Credit"), deployment.credit) if deployment.credit else None
        self.token = Contract(connection, interface("TrialToken"), deployment.token)  # For its ERC-20 part.

    def _open(self, name: str, address: str) -> Contract:
        return self._sources.setdefault(address.lower(), Contract(self.connection, interface(name), address.lower()))

    def require_deployed(self) -> None:
        url, expected = self.connection.url, self.deployment.chain_id
        if self.connection.chain_id != expected:
            raise PeerwattError(f"{url} is chain {self.connection.chain_id}, but the community is on {expected}")
        if not self.connection.has_code(self.settlement.address):
            raise PeerwattError(f"the chain at {url} has no contract at {self.settlement.address}")

    def account(self, home: int) -> Account:
        return Account(*self.settlement.read("accounts", home))

    def history(
        self, first_block: int, only: Collection[str] = (), until: int | None = None
    ) -> Iterator[tuple[int, list[Event]]]:
        """The events from a block up to the head, in stretches, each with the last block that it covers."""
        sources = self._sources
        topics = [topic for source in sources.values() for topic in source.interface.topics(only)]
        head = self.connection.head() if until is None else until
        for start in range(first_block, head + 1, _BLOCKS_A_REQUEST):
            end = min(start + _BLOCKS_A_REQUEST - 1, head)
            events = []
            for log in self.connection.logs(list(sources), topics, start, end):
                source = sources[log["address"].lower()].interface
                name, values = source.event([bytes(topic) for topic in log["topics"]], bytes(log["data"]))
                events.append(Event(name, values, log["blockNumber"], tohex(log["transactionHash"])))
            yield end, events

    def events(self, *names: str) -> list[Event]:
        """All that there have been of these."""
        return [event for _, batch in self.history(self.deployment.first_block, names) for event in batch]

    def pay_in(self, key: Key, calls: Sequence[tuple[Any, ...]]) -> None:
        """Calls that each take tokens from the key's wallet, with their amount last."""
        self.token.send(key, "approve", self.settlement.address, self.tokens(sum(call[-1] for call in calls)))
        self.settlement.send_batched(key, calls)

    def tokens(self, amount: int) -> int:
        return int(amount * 10 ** self.token.read("decimals") // 10**9)

    def publish_day(self, key: Key, first_slot: int, tariffs: Sequence[Tariff]) -> Receipt:
        return self.tariffs.send(key, "publish", first_slot, [(t.retail, t.export) for t in tariffs])

    def submit_orders(self, key: Key, zone: int, first_slot: int, batch: Sequence[Signed]) -> Receipt:
        days = [(s.orders.home, s.orders.elasticity, s.orders.pack(), _compact(s.signature)) for s in batch]
        return in_parts(days, lambda part: present(self.auction).send(key, "submit", zone, first_slot, part))

    def clear(self, key: Key, first_zone: int, slots: Sequence[SlotBooks]) -> Receipt:
        calls = []
        for slot, tariff, books in slots:
            hints = [auction.clear(self.deployment.terms, book, tariff, slot).hints if book else [] for book in books]
            packed = [([order.pack() for order in book], its) for book, its in zip(books, hints, strict=True)]
            calls.append(("clear", first_zone, slot, packed))
        return in_parts(calls, lambda part: present(self.auction).send_all(key, part))

    def move(self, key: Key, moves: Sequence[SignedMove]) -> Receipt:
        calls = [("move", (*s.move[:2], s.move.lot.pack(), *s.move[3:]), _compact(s.signature)) for s in moves]
        return present(self.bilateral).send_all(key, calls)

    def confirm(self, key: Key, zone: int, slot: int, by_seat: Mapping[int, SignedReading]) -> Receipt:
        return in_parts(_readings(by_seat), lambda part: self.settlement.send(key, "confirm", zone, slot, part))

    def settle(
        self,
        key: Key,
        zone: int,
        slot: int,
        positions: Sequence[Position],
        by_seat: Mapping[int, SignedReading],
    ) -> Receipt:
        """`by_seat` has the readings that are not yet on chain."""
        return self.settlement.send(key, "settle", zone, slot, [p.pack() for p in positions], _readings(by_seat))

    def correct(self, key: Key, late: Sequence[SignedReading]) -> Receipt:
        calls = [("correct", signed.reading.home, signed.reading.slot, *_metered(signed)) for signed in late]
        return in_parts(calls, lambda part: self.settlement.send_all(key, part))


def _readings(by_seat: Mapping[int, SignedReading]) -> list[tuple[int, tuple[bytes, bytes]]]:
    return [
        (seat << 32 | signed.reading.energy_wh % 2**24 << 8 | signed.reading.quality, _compact(signed.signature))
        for seat, signed in by_seat.items()
    ]


def _metered(signed: SignedReading) -> tuple[int, int, tuple[bytes, bytes]]:
    return signed.reading.energy_wh, signed.reading.quality, _compact(signed.signature)


def _compact(signature: bytes) -> tuple[bytes, bytes]:
    """EIP-2098: the parity goes into the top bit of s."""
    return signature[:32], (int.from_bytes(signature[32:64]) | (signature[64] & 1) << 255).to_bytes(32)
