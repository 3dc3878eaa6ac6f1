"""Accounts for all the money in the contracts that a community leaves, and checks that it adds up."""

from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

from peerwatt_chain.client.contracts import Contracts, Event
from peerwatt_chain.client.statements import posted_lines
from peerwatt_market import statement
from peerwatt_market.protocol.crypto import NO_ADDRESS
from peerwatt_market.statement import Account, Line
from peerwatt_market.units import currency

_MONEY_EVENTS = "Deposited", "Withdrawn", "Funded", "FundsWithdrawn", "BalanceMoved", "DebtRepaid"


class Holder(StrEnum):
    """Whose money a row is."""

    HOME = "home"
    FLOAT = "float"
    ADVANCED = "advanced"  # What arrears owe the retailer, or without one, everybody else.
    TREASURY = "treasury"
    NETWORK_OPERATOR = "network-operator"
    CARBON_POT = "carbon-pot"
    PAYEE = "payee"  # A staker, or a former retailer.


class BookRow(NamedTuple):
    """One holder's money in the old contracts: `paid_in + earned == moved + escrow + left`.

    `paid_in` is less withdrawals, and `earned` is negative for what was billed. `who` is a home's number or an address.
    """

    holder: Holder
    who: int | str
    paid_in: int
    earned: int
    moved: int
    escrow: int
    left: int


@dataclass
class MoveBooks:
    """The old contracts' money at one block. `faults` says what does not add up."""

    rows: list[BookRow] = field(default_factory=list)
    statement_lines: int = 0
    stakes: dict[str, int] = field(default_factory=dict)  # They lie in the staking contract, by member.
    faults: list[str] = field(default_factory=list)

    def total(self, column: str) -> int:
        """Sums one of a row's amounts over all of them."""
        return sum(getattr(row, column) for row in self.rows)


class _Flows(NamedTuple):
    """By home's number or payee's address."""

    paid_in: Counter[int | str]
    moved: Counter[int | str]
    arrived: Counter[int | str]
    arrears_moved: int


def read(old: Contracts, new: Contracts) -> MoveBooks:
    """Rebuilds every statement and account of `old` from its events, and compares them with both contracts."""
    return _Reader(old, new).books()


class _Reader:
    def __init__(self, old: Contracts, new: Contracts) -> None:
        self._old, self._new, self._books = old, new, MoveBooks()
        self._block = old.connection.head()  # The market may still be running.

    def books(self) -> MoveBooks:
        # State first: a node keeps that of an earlier block for less time than reading the events may take.
        homes = range(1, self._old.registry.read("homeCount", block=self._block) + 1)
        accounts = {home: Account(*self._read("accounts", home)) for home in homes}
        payees = self._payees()
        funds = {payee: self._read("funds", payee) for payee in payees}
        retailers, escrow = self._read("retailerBalance"), self._read("escrow")
        tokens = self._old.token.read("balanceOf", self._old.settlement.address, block=self._block)
        self._read_stakes()

        flows = self._flows()
        self._add_homes(accounts, flows)
        arrears = -sum(min(held, 0) for held in (*(each.balance for each in accounts.values()), *funds.values()))
        advanced = BookRow(Holder.ADVANCED, NO_ADDRESS, 0, 0, flows.arrears_moved, 0, arrears)
        self._add_fund(Holder.FLOAT, NO_ADDRESS, retailers, flows)
        self._books.rows.append(advanced._replace(earned=advanced.moved + advanced.left))
        for payee, holder in payees.items():
            self._add_fund(holder, payee, funds[payee], flows)
        self._check_totals(escrow, tokens)
        return self._books

    def _read(self, function: str, *args: object) -> Any:
        return self._old.settlement.read(function, *args, block=self._block)

    def _events(self, contracts: Contracts, *names: str) -> list[Event]:
        stretches = contracts.history(contracts.deployment.first_block, names, self._block)
        return [event for _, events in stretches for event in events]

    def _payees(self) -> dict[str, Holder]:
        fields = {"Staked": "staker", "Funded": "payee", "DebtRepaid": "creditor"}
        others = [event.values[fields[event.name]].lower() for event in self._events(self._old, *fields)]
        payees = {self._read("treasury"): Holder.TREASURY}
        if knows_it := self._old.trader if self._old.deployment.contracts == 1 else self._old.settlement:
            payees.setdefault(knows_it.read("networkOperator"), Holder.NETWORK_OPERATOR)
        payees |= {self._old.carbon.address: Holder.CARBON_POT} if self._old.carbon else {}
        return payees | {payee: Holder.PAYEE for payee in others if payee not in payees and payee != NO_ADDRESS}

    def _read_stakes(self) -> None:
        if staking := self._old.staking:
            for staker in dict.fromkeys(event.values["staker"].lower() for event in self._events(self._old, "Staked")):
                leaving, _ = staking.read("leaving", staker, block=self._block)
                self._books.stakes[staker] = staking.read("stakeOf", staker, block=self._block) + leaving

    def _flows(self) -> _Flows:
        paid_in, moved, arrived = Counter[int | str](), Counter[int | str](), Counter[int | str]()
        arrears_moved = 0
        arrivals = self._events(self._new, "BalanceMoved", "DebtInherited", "Funded")
        events = self._events(self._old, *_MONEY_EVENTS)
        outgoing = {event.transaction for event in events} & {event.transaction for event in arrivals}
        for event in events:
            match event.name, event.values:
                case "Deposited" | "Withdrawn", {"home": home, "amount": amount}:
                    paid_in[home] += amount if event.name == "Deposited" else -amount
                case "Funded" | "FundsWithdrawn", {"payee": payee, "amount": amount}:
                    if event.name == "FundsWithdrawn" and self._take_arrival(event, arrivals):
                        moved[payee.lower()] += amount
                    else:
                        paid_in[payee.lower()] += amount if event.name == "Funded" else -amount
                case "DebtRepaid", {"home": home, "creditor": creditor, "amount": amount}:
                    paid_in[home] -= amount
                    paid_in[creditor.lower()] += amount
                case "BalanceMoved", {"home": home, "change": change}:
                    if event.transaction in outgoing:
                        moved[home] -= change
                        arrears_moved += max(change, 0)
                    else:  # It came from contracts that are older still.
                        paid_in[home] += change
                        paid_in[NO_ADDRESS] += max(-change, 0)
        for event in arrivals:
            if event.name != "Funded" and event.transaction in outgoing:
                arrived[event.values["home"]] += event.values.get("change", -event.values.get("amount", 0))
        return _Flows(paid_in, moved, arrived, arrears_moved)

    def _take_arrival(self, withdrawal: Event, arrivals: list[Event]) -> bool:
        """Whether a payee's withdrawal went on to the new contracts. Each payment there answers for one."""
        for event in arrivals:
            if event.name != "Funded" or event.values["amount"] != withdrawal.values["amount"]:
                continue
            by_wallet = event.values["payee"] == withdrawal.values["payee"] and event.block >= withdrawal.block
            if event.transaction == withdrawal.transaction or by_wallet:
                arrivals.remove(event)
                return True
        return False

    def _add_homes(self, accounts: dict[int, Account], flows: _Flows) -> None:
        digests, costs = dict.fromkeys(accounts, statement.EMPTY_DIGEST), Counter[int]()
        for home, word in posted_lines(self._old, self._block):
            digests[home] = statement.extend(digests[home], [word])
            costs[home] += Line.unpack(word).cost
            self._books.statement_lines += 1
        for home, account in accounts.items():
            paid_in, moved = flows.paid_in[home], flows.moved[home]
            escrow = paid_in - costs[home] - moved - account.balance
            self._books.rows.append(BookRow(Holder.HOME, home, paid_in, -costs[home], moved, escrow, account.balance))
            if digests[home] != account.digest:
                self._books.faults.append(f"the lines of home {home} do not give the digest in its account")
            if escrow < 0:
                self._books.faults.append(f"home {home} has {currency(-escrow)} more than its statement explains")
            if (arrived := flows.arrived[home]) != moved:
                self._books.faults.append(f"{currency(moved)} left home {home}, but {currency(arrived)} arrived")

    def _add_fund(self, holder: Holder, payee: str, left: int, flows: _Flows) -> None:
        paid_in, moved = flows.paid_in[payee], flows.moved[payee]
        self._books.rows.append(BookRow(holder, payee, paid_in, left + moved - paid_in, moved, 0, left))

    def _check_totals(self, escrow: int, tokens: int) -> None:
        books = self._books
        if books.total("escrow") != escrow:
            held = currency(books.total("escrow"))
            books.faults.append(f"the statements leave {held} in escrow, but the contracts hold {currency(escrow)}")
        if surplus := books.total("earned"):
            books.faults.append(f"what was billed and what was earned differ by {currency(surplus)}")
        if self._old.tokens(owed := books.total("left") + escrow) > tokens:  # Anyone can give the contracts more.
            books.faults.append(f"the contracts owe {currency(owed)}, and hold fewer tokens")
