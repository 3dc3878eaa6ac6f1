"""What the holder of a key does with its own money: paying in, taking out and staking.

Amounts are in billionths of the currency.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from peerwatt_chain.client.contracts import Contracts, present
from peerwatt_market.protocol.crypto import NO_ADDRESS, Key
from peerwatt_runtime.errors import PeerwattError

_CREDIT_UNITS = 10**9  # In a billionth of the currency: the credit has 18 decimals.


class Unstaking(NamedTuple):
    """A stake that has left. It is locked until a Unix time, or with None, is back in the wallet."""

    amount: int
    locked_until: int | None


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

    def issue_credit(self, account: str, amount: int) -> None:
        """Makes new community credit for an account, as the operator."""
        present(self.contracts.credit).send(self.key, "mint", account, amount * _CREDIT_UNITS)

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
