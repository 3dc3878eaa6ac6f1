"""What the holder of a key does with its own money: paying in, taking out and staking.

Amounts are in billionths of the currency.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from peerwatt_chain.client.abi import interface
from peerwatt_chain.client.contract import Contract
from peerwatt_chain.client.contracts import Contracts, present
from peerwatt_market.protocol.crypto import NO_ADDRESS, Key
from peerwatt_runtime.errors import PeerwattError

_PAYOUT_LAPSES_SECONDS = 30 * 86_400  # After it is ready.
_CREDIT_UNITS = 10**9  # In a billionth of the currency: the credit has 18 decimals.


class Unstaking(NamedTuple):
    """A stake that has left. It is locked until a Unix time, or with None, is back in the wallet."""

    amount: int
    locked_until: int | None


class Payout(NamedTuple):
    """What a home can withdraw now, and the requested earnings that still wait, until a Unix time."""

    available: int
    waiting: int = 0
    ready_at: int = 0


def payout_of(contracts: Contracts, home: int) -> Payout:
    """Reads how much of a home's balance its member can withdraw, and when."""
    read, balance = contracts.settlement.read, contracts.account(home).balance
    if contracts.deployment.contracts == 1:
        return Payout(max(balance, 0))
    _, debt = read("debtOf", home)
    free = max(balance - debt + min(read("retailerBalance"), 0), 0)
    if not read("payoutSeconds"):
        return Payout(free)
    paid_in, requested, ready_at = read("payoutOf", home)
    now = contracts.connection.now()
    with_earnings = min(paid_in + (requested if now < ready_at + _PAYOUT_LAPSES_SECONDS else 0), free)
    available = with_earnings if now >= ready_at else min(paid_in, free)
    return Payout(available, with_earnings - available, ready_at)


@dataclass(frozen=True)
class Wallet:
    """A key, and the community in which it holds money."""

    contracts: Contracts
    key: Key

    def deposit(self, home: int, amount: int) -> None:
        """Pays into a home's balance. Anyone may."""
        self.contracts.pay_in(self.key, [("deposit", home, amount)])

    def fund_retailer(self, amount: int) -> None:
        """Pays into the retailer's float."""
        self.contracts.pay_in(self.key, [("fund", NO_ADDRESS, amount)])

    def fund_carbon_pot(self, amount: int) -> None:
        """Pays into the pot for the low-carbon incentive."""
        self.contracts.pay_in(self.key, [("fund", present(self.contracts.carbon).address, amount)])

    def withdraw(self, home: int, amount: int) -> None:
        """Takes from a home's balance, as its member."""
        self.contracts.settlement.send(self.key, "withdraw", home, amount)

    def request_payout(self, home: int) -> Payout:
        """Starts the wait for the earnings that a home has now, as its member. It replaces any earlier request."""
        if self.contracts.deployment.contracts == 1 or not self.contracts.settlement.read("payoutSeconds"):
            raise PeerwattError("earnings do not wait in this community; `peerwatt account withdraw` takes them")
        self.contracts.settlement.send(self.key, "requestPayout", home)
        return payout_of(self.contracts, home)

    def withdraw_float(self, amount: int) -> None:
        """Takes from the retailer's float, as the retailer."""
        self.contracts.settlement.send(self.key, "withdrawRetailer", amount)

    def withdraw_earnings(self, amount: int) -> None:
        """Takes from what the key has earned as treasury, network operator or staker."""
        self.contracts.settlement.send(self.key, "withdrawFunds", amount)

    def move_to_successor(self, homes: Iterable[int]) -> int:
        """Takes these homes' balances to the contracts that succeed these. Returns how many had one."""
        calls = [("moveOut", home) for home in homes if self.contracts.account(home).balance]
        self.contracts.settlement.send_batched(self.key, calls)
        return len(calls)

    def move_funds(self, payee: str, at_most: int | None = None) -> int:
        """Takes a payee's funds, or for the zero address the retailer's float, to the successor. Returns the amount.

        Version 1 has no such step, and version 2 has none for a part. The money then passes through this key's wallet.
        """
        contracts = self.contracts
        if not contracts.settlement.read("closingSlot"):
            raise PeerwattError("no move to new contracts has been announced")
        if contracts.deployment.contracts > 1 and at_most is None:
            receipt = contracts.settlement.send(self.key, "moveFunds", payee)
            return int(contracts.events_of(receipt, "FundsWithdrawn")[0].values["amount"])
        if payee not in (NO_ADDRESS, self.key.address):
            raise PeerwattError("version 1 of the contracts has no way to take money out of the carbon pot")
        return self._carry_over(payee, at_most)

    def is_carrying_over(self, payee: str) -> int:
        """Returns what an interrupted `move_funds` has withdrawn, and not yet paid into the successor."""
        contracts = self.contracts
        # The allowance is given before the withdrawal and used up by the payment, so it marks a move under way.
        allowed = contracts.token.read("allowance", self.key.address, contracts.settlement.read("successor"))
        taken = contracts.events("FundsWithdrawn", indexed=[[int(payee, 16)]]) if allowed else []
        amount = int(taken[-1].values["amount"]) if taken else 0
        return amount if contracts.tokens(amount) == allowed else 0

    def _carry_over(self, payee: str, at_most: int | None) -> int:
        contracts, settlement = self.contracts, self.contracts.settlement
        successor = Contract(contracts.connection, interface("Settlement"), settlement.read("successor"))
        is_float = payee == NO_ADDRESS
        if is_float and not settlement.read("owner") == successor.read("owner") == self.key.address:
            raise PeerwattError("only the retailer of both contracts can move the float; it can always withdraw it")
        if not (amount := self.is_carrying_over(payee)):
            held = settlement.read("retailerBalance") if is_float else settlement.read("funds", payee)
            amount = contracts.transferable(held if at_most is None else min(held, at_most))
            if not amount:
                return 0
            contracts.token.send(self.key, "approve", successor.address, contracts.tokens(amount))
            settlement.send(self.key, "withdrawRetailer" if is_float else "withdrawFunds", amount)
        successor.send(self.key, "fund", payee, amount)
        return amount

    def issue_credit(self, account: str, amount: int, *, for_stake: bool = False) -> None:
        """Makes new community credit for an account, as the operator.

        After a move there may be two: the one that is the market's money, and the one that is staked.
        """
        credit = self.contracts.credit if for_stake else self.contracts.money_credit or self.contracts.credit
        present(credit).send(self.key, "mint", account, amount * _CREDIT_UNITS)

    def stake(self, amount: int, solver: str) -> int:
        """Stakes credit, and names the key that clears for it. Returns the member's whole stake."""
        staking = present(self.contracts.staking)
        present(self.contracts.credit).send(self.key, "approve", staking.address, amount * _CREDIT_UNITS)
        staking.send(self.key, "stake", amount, solver)
        return int(staking.read("stakeOf", self.key.address))

    def unstake(self) -> Unstaking:
        """Starts the stake's delay. Called again after that, it takes the stake back."""
        staking, member = present(self.contracts.staking), self.key.address
        if staking.read("stakeOf", member):
            staking.send(self.key, "unstake")
            return Unstaking(*staking.read("leaving", member))
        amount, _ = staking.read("leaving", member)
        if not amount:
            raise PeerwattError(f"{member} has no stake")
        staking.send(self.key, "withdraw", member)
        return Unstaking(amount, None)
