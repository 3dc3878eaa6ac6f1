"""A community's contracts, in the market's own types."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from web3.types import LogReceipt

from peerwatt_chain import deployment as deployments
from peerwatt_chain.client.abi import interface
from peerwatt_chain.client.connection import Connection, Receipt
from peerwatt_chain.client.contract import Call, Contract, in_parts
from peerwatt_chain.deployment import Deployment
from peerwatt_market import auction
from peerwatt_market.book import Order, Position
from peerwatt_market.protocol.crypto import Key, tohex
from peerwatt_market.protocol.messages import Signed, SignedMove, SignedReading
from peerwatt_market.statement import Account
from peerwatt_market.tariff import Tariff
from peerwatt_runtime.errors import PeerwattError

_BLOCKS_A_STRETCH = 5000
_TOPICS_A_QUERY = 500  # Some nodes take no more than 1,000.
_MONEY_DECIMALS = 9


@dataclass(frozen=True)
class Event:
    """What a contract logged, with the block and the hash of the transaction in which it did."""

    name: str
    values: dict[str, Any]
    block: int
    transaction: str
    contract: str = ""  # Its name, as two contracts may have the same event.


class SlotBooks(NamedTuple):
    """A slot's orders in the order of their acceptance: those of one zone, or of every zone if they are linked."""

    slot: int
    tariff: Tariff
    by_zone: Sequence[Sequence[Order]]


def present(contract: Contract | None) -> Contract:
    """Returns an optional contract, or raises if the community was deployed without it."""
    if contract is None:
        raise PeerwattError("this community was deployed without the contract that this needs")
    return contract


class Contracts:
    """The contracts of one community. Those that its terms do not need are None.

    Each transaction is sent by the key that is passed to it. The contracts decide which keys may send what.
    """

    def __init__(self, connection: Connection, deployment: Deployment) -> None:
        self.connection = connection
        self.deployment = deployment
        self._event_sources: dict[str, Contract] = {}  # By lower-case address.
        self.registry = self._follow("Registry", deployment.registry)
        self.tariffs = self._follow("Tariffs", deployment.tariffs)
        self.settlement = self._follow("Settlement", deployment.settlement)
        self.caps = self._follow("SpendingCaps", deployment.caps) if deployment.caps else None
        self.revisions = self._follow("Revisions", deployment.revisions) if deployment.revisions else None
        self.amendments = self._follow("Amendments", deployment.amendments) if deployment.amendments else None
        self.auction = self._follow("CallAuction", deployment.auction) if deployment.auction else None
        self.bilateral = self._follow("Bilateral", deployment.bilateral) if deployment.bilateral else None
        self.incentives = self._follow("Incentives", deployment.incentives) if deployment.incentives else None
        self.trader = self._follow("Trader", deployment.trader) if deployment.trader else None
        self.carbon = self._follow("Carbon", deployment.carbon) if deployment.carbon else None
        self.staking = self._follow("Staking", deployment.staking) if deployment.staking else None
        # The tokens' events are not the market's.
        self.credit = self._at("Credit", deployment.credit) if deployment.credit else None
        self.token = self._at("TrialToken", deployment.token)  # Whatever the token, only its ERC-20 part is used.
        # After a move, the money may still be the credit of the first contracts, and `credit` is only for stake.
        is_credit = deployment.inherits_credit or deployment.token == deployment.credit
        self.money_credit = self._at("Credit", deployment.token) if is_credit else None

    @classmethod
    def open(cls, rpc_url: str | Sequence[str], deployment_file: Path, journal: Path) -> Self:
        """Connects to the community of a deployment file, and makes sure that the chain has it."""
        contracts = cls(Connection(rpc_url, journal), deployments.load(deployment_file))
        contracts.require_deployed()
        return contracts

    def require_deployed(self) -> None:
        """Raises unless the nodes are on the community's chain, and it has the settlement contract."""
        url, expected = self.connection.url, self.deployment.chain_id
        if self.connection.chain_id != expected:
            raise PeerwattError(f"{url} is chain {self.connection.chain_id}, but the community is on {expected}")
        if not self.connection.has_code(self.settlement.address):
            raise PeerwattError(f"the chain at {url} has no contract at {self.settlement.address}")

    def account(self, home: int) -> Account:
        """Reads a home's balance and the digest of its statement, on the node's word."""
        return Account(*self.settlement.read("accounts", home))

    def history(
        self,
        first_block: int,
        only: Collection[str] = (),
        until: int | None = None,
        indexed: Sequence[Collection[int]] = (),
    ) -> Iterator[tuple[int, list[Event]]]:
        """Yields the events from `first_block` to `until` or the head, in stretches, each with its last block.

        `only` names the events that are wanted; left empty, all are. `indexed` narrows them to those whose first
        indexed fields have one of these values each.
        """
        topics = [topic for source in self._event_sources.values() for topic in source.interface.topics(only)]
        if only and not topics:  # These contracts have no such event, and a node takes no topics for all.
            topics = [bytes(32)]
        last_block = self.connection.head() if until is None else until
        for start in range(first_block, last_block + 1, _BLOCKS_A_STRETCH):
            end = min(start + _BLOCKS_A_STRETCH - 1, last_block)
            logs = self.connection.logs(list(self._event_sources), topics, start, end, indexed)
            yield end, [self._event(log) for log in logs]

    def events(self, *names: str, indexed: Sequence[Collection[int]] = ()) -> list[Event]:
        """Returns every event with one of these names since the deployment, oldest first."""
        stretches = self.history(self.deployment.first_block, names, indexed=indexed)
        return [event for _, batch in stretches for event in batch]

    def events_of(self, receipt: Receipt, *names: str) -> list[Event]:
        """Returns the events with one of these names that one transaction made."""
        stretches = self.history(receipt.block, names, until=receipt.block)
        return [event for _, batch in stretches for event in batch if event.transaction == receipt.transaction]

    def recorded(self, zone: int, slots: Sequence[int]) -> dict[int, Sequence[int]]:
        """Returns the packed entries that each of a zone's settled slots was last billed from."""
        return self.latest_by_slot("Recorded", "entries", zone, slots)

    def latest_by_slot(self, event: str, field: str, zone: int, slots: Sequence[int]) -> dict[int, Sequence[int]]:
        """Returns a field of the latest such event of each of a zone's slots, where there is one."""
        found: dict[int, Sequence[int]] = {}
        for start in range(0, len(slots), _TOPICS_A_QUERY):
            events = self.events(event, indexed=[[zone], slots[start : start + _TOPICS_A_QUERY]])
            found |= {each.values["slot"]: each.values[field] for each in events}
        return found

    def pay_in(self, key: Key, calls: Sequence[Call]) -> None:
        """Approves and makes settlement calls that take tokens from the key's wallet. Each has its amount last."""
        total = sum(amount for *_, amount in calls)
        self.token.send(key, "approve", self.settlement.address, self.tokens(total))
        self.settlement.send_batched(key, calls)

    def tokens(self, amount: int) -> int:
        """Converts money, in billionths of the currency, to the token's smallest units, rounding down."""
        return int(amount * 10 ** self.token.read("decimals") // 10**_MONEY_DECIMALS)

    def transferable(self, amount: int) -> int:
        """Returns as much of an amount of money as the token can express; none of a negative one."""
        step: int = 10 ** max(_MONEY_DECIMALS - self.token.read("decimals"), 0)
        return max(amount, 0) // step * step

    def publish_day(self, key: Key, first_slot: int, tariffs: Sequence[Tariff]) -> Receipt:
        """Publishes the retailer's tariff for each slot of the day that starts at `first_slot`."""
        return self.tariffs.send(key, "publish", first_slot, [(tariff.retail, tariff.export) for tariff in tariffs])

    def submit_orders(self, key: Key, zone: int, first_slot: int, batch: Sequence[Signed]) -> Receipt:
        """Submits the signed orders of a zone's homes for the day that starts at `first_slot`."""
        days = [
            (signed.orders.home, signed.orders.elasticity, signed.orders.pack(), _compact(signed.signature))
            for signed in batch
        ]
        return in_parts(days, lambda part: present(self.auction).send(key, "submit", zone, first_slot, part))

    def clear(self, key: Key, first_zone: int, slots: Sequence[SlotBooks]) -> Receipt:
        """Has the auction clear these slots. Each book goes with hints, which spare the contract from sorting it."""
        calls = []
        for slot, tariff, books in slots:
            books_with_hints = []
            for signed_book in books:
                book = self.deployment.as_booked(signed_book, tariff)
                hints = auction.clear(self.deployment.terms, book, tariff, slot).hints if book else []
                books_with_hints.append(([order.pack() for order in book], hints))
            calls.append(("clear", first_zone, slot, books_with_hints))
        return in_parts(calls, lambda part: present(self.auction).send_all(key, part))

    def lapse(self, key: Key, zone: int, slot: int, tariff: Tariff, book: Sequence[Order]) -> Receipt:
        """Gives up on clearing a zone's slot whose deadline has passed, so that it can settle."""
        packed = [order.pack() for order in self.deployment.as_booked(book, tariff)]
        return present(self.auction).send(key, "lapse", zone, slot, packed)

    def move(self, key: Key, moves: Sequence[SignedMove]) -> Receipt:
        """Makes homes' signed moves in the bilateral auctions: all of them or none."""
        calls = []
        for signed in moves:
            action, home, lot, amount, commitment = signed.move
            calls.append(("move", (action, home, lot.pack(), amount, commitment), _compact(signed.signature)))
        return present(self.bilateral).send_all(key, calls)

    def confirm(self, key: Key, zone: int, slot: int, by_seat: Mapping[int, SignedReading]) -> Receipt:
        """Puts readings on the chain ahead of their slot's settlement, which must then use them."""
        return in_parts(_confirmations(by_seat), lambda part: self.settlement.send(key, "confirm", zone, slot, part))

    def settle(
        self,
        key: Key,
        zone: int,
        slot: int,
        positions: Sequence[Position],
        by_seat: Mapping[int, SignedReading],
    ) -> Receipt:
        """Bills a zone's homes for one slot. `by_seat` has the readings that are not yet on the chain."""
        packed = [position.pack() for position in positions]
        return self.settlement.send(key, "settle", zone, slot, packed, _confirmations(by_seat))

    def correct(self, key: Key, late: Sequence[SignedReading]) -> Receipt:
        """Bills the readings that came after their slots were settled without them."""
        calls = []
        for signed in late:
            reading, signature = signed.reading, _compact(signed.signature)
            calls.append(("correct", reading.home, reading.slot, reading.energy_wh, reading.quality, signature))
        return in_parts(calls, lambda part: self.settlement.send_all(key, part))

    def reshare(self, key: Key, zone: int, entries_by_slot: Mapping[int, Sequence[int]]) -> None:
        """Bills these slots again with their late readings. Each has the packed entries of its latest `Recorded`."""
        calls = [("reshare", zone, slot, entries) for slot, entries in entries_by_slot.items()]
        present(self.revisions).send_batched(key, calls)

    def _at(self, name: str, address: str) -> Contract:
        return Contract(self.connection, interface(name, self.deployment.contracts), address)

    def _follow(self, name: str, address: str) -> Contract:
        """A contract whose events `history` includes."""
        return self._event_sources.setdefault(address.lower(), self._at(name, address.lower()))

    def _event(self, log: LogReceipt) -> Event:
        source = self._event_sources[log["address"].lower()]
        name, values = source.interface.decode_event([bytes(topic) for topic in log["topics"]], bytes(log["data"]))
        return Event(name, values, log["blockNumber"], tohex(bytes(log["transactionHash"])), source.interface.name)


def _confirmations(by_seat: Mapping[int, SignedReading]) -> list[tuple[int, tuple[bytes, bytes]]]:
    """Each reading as one number and its signature. From the top, the number holds seat, energy and quality."""
    confirmations = []
    for seat, signed in by_seat.items():
        energy_24_bits = signed.reading.energy_wh % 2**24  # Two's complement.
        metered = (seat << 32) | (energy_24_bits << 8) | signed.reading.quality
        confirmations.append((metered, _compact(signed.signature)))
    return confirmations


def _compact(signature: bytes) -> tuple[bytes, bytes]:
    """A signature in the two words of EIP-2098: the parity goes into the top bit of s."""
    r, s, parity = signature[:32], int.from_bytes(signature[32:64]), signature[64] & 1
    return r, (s | parity << 255).to_bytes(32)
