"""Takes a move one stage further, with the keys that are at hand. Every step can be repeated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from enum import StrEnum

from peerwatt_chain.client.amendments import Amendments
from peerwatt_chain.client.contracts import Contracts
from peerwatt_chain.client.homes import Homes
from peerwatt_chain.client.reverts import Reverted
from peerwatt_chain.client.wallet import Wallet
from peerwatt_chain.moving import books
from peerwatt_chain.moving.books import BookRow, Holder, MoveBooks
from peerwatt_market.protocol.crypto import NO_ADDRESS, Key
from peerwatt_market.units import currency

_DAY_SECONDS = 86_400  # From this long before the first day, one key can move every balance.


class MoveStage(StrEnum):
    """Where a move stands, in order."""

    WRITTEN = "written"  # The new settings wait to be read.
    ANNOUNCED = "announced"
    HANDOVER = "handover"  # From the last day on, until the old contracts have nothing left to bill.
    CLOSING = "closing"  # What is left waits for other keys.
    DONE = "done"


@dataclass
class MoveStatus:
    """What one run did, what has to happen next, and what else the operator should know."""

    stage: MoveStage
    did: list[str] = field(default_factory=list)
    next: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    books: MoveBooks | None = None


class CommunityMove:
    """An announced move. `old_file` and `new_file` name the deployments in what it tells the operator."""

    def __init__(self, old: Contracts, new: Contracts, keys: Sequence[Key], old_file: str, new_file: str) -> None:
        self._old, self._new, self._old_file, self._new_file = old, new, old_file, new_file
        self._keys = {key.address: key for key in keys}
        self._closing_slot: int = old.settlement.read("closingSlot")
        self._is_version_1 = old.deployment.contracts == 1
        self._retailer: str | None = old.settlement.read("owner")
        if self._retailer == old.settlement.address:
            self._retailer = None
        self._mover: str = self._retailer if self._is_version_1 and self._retailer else old.registry.read("arbiter")
        self._status = MoveStatus(MoveStage.ANNOUNCED)

    def advance(self, now: float, progress: Callable[[str], None]) -> MoveStatus:
        """Does all that is due and that the keys allow, and accounts for the money."""
        status, calendar = self._status, self._old.deployment.calendar
        if now < calendar.start(self._closing_slot) - _DAY_SECONDS:
            self._tell_of_notice()
        elif unfinished := self._unfinished_business():
            status.stage = MoveStage.HANDOVER
            self._hand_over(progress)
            status.next += [*unfinished, "Then run this command again."]
        else:
            self._close(now, progress)
        progress("Checking the statements")
        status.books = books.read(self._old, self._new)
        return status

    def _tell_of_notice(self) -> None:
        calendar = self._old.deployment.calendar
        last_day = calendar.local(calendar.slot_at(calendar.start(self._closing_slot) - _DAY_SECONDS))
        self._status.next += [
            f"Tell the members that the new contracts start on {calendar.local(self._closing_slot):%Y-%m-%d}. "
            "Until the day before, each can withdraw its balance instead.",
            "Make any change of a member or a key in both contracts. Daily caps have to be set anew.",
            f"From {last_day:%Y-%m-%d %H:%M %Z}, run this command again, with --key for {self._name_of_mover()}.",
        ]
        self._tell_of_aggregator()

    def _unfinished_business(self) -> list[str]:
        """What the old contracts may still bill."""
        old, waiting = self._old, []
        for zone in range(1, old.registry.read("zoneCount") + 1):
            if (slots := self._closing_slot - old.settlement.read("nextSlot", zone)) > 0:
                waiting.append(f"Keep the old aggregator running: zone {zone} has {slots} slots left to settle.")
        if waiting:
            return waiting
        while old.carbon and self._has_period_to_close():
            old.carbon.send(next(iter(self._keys.values())), "closePeriod")
            self._status.did.append("Closed a carbon period.")
        now = old.connection.now()
        jobs = [] if self._is_version_1 else [job for job in Amendments(old).jobs() if not job.state(now).is_over]
        return [f"Amendment {job.number} is {job.state(now)}: see it through, or cancel it." for job in jobs]

    def _has_period_to_close(self) -> bool:
        period = self._open_period()
        return (period.stop - 1 if self._is_version_1 else period.start) < self._closing_slot

    def _open_period(self) -> range:
        deployment = self._old.deployment
        length = len(deployment.carbon_period(deployment.first_slot))
        number = self._old.carbon.read("openPeriod") if self._old.carbon else 0
        return deployment.carbon_period(deployment.first_slot + number * length)

    def _hand_over(self, progress: Callable[[str], None]) -> None:
        """Gives the new contracts money for their first day, while the old ones bill their last."""
        new = self._new
        if self._retailer:  # Without one, an emptied home would be barred from buying for the rest of the day.
            self._move_balances(progress)
            if not new.events("Funded", indexed=[[0]]):
                self._move_fund(NO_ADDRESS, "half the float", self._old.settlement.read("retailerBalance") // 2)
        self._tell_of_aggregator()
        self._status.next.append(
            f"When the old contracts' last day has ended and is settled, give each gateway {self._new_file} and a new "
            "database. Keep the old databases, which hold the old statements."
        )

    def _tell_of_aggregator(self) -> None:
        """The new market opens with the first day whose tariff is published in time. Earlier slots are never billed."""
        deployment, opening_slot = self._new.deployment, self._new.tariffs.read("openingSlot")
        if not opening_slot:
            gate = deployment.calendar.local(deployment.calendar.slot_at(deployment.gate(deployment.first_slot)))
            self._status.next.append(
                f"Start a second aggregator, with {self._new_file} and a new database. Unless it has published the "
                f"tariff by {gate:%Y-%m-%d %H:%M %Z}, the first day is not billed."
            )
        elif unbilled := opening_slot - deployment.first_slot:
            self._status.notes.append(f"The first tariff came late, so neither contracts bill {unbilled} slots.")

    def _close(self, now: float, progress: Callable[[str], None]) -> None:
        self._move_balances(progress)
        progress("Checking the statements")
        found = books.read(self._old, self._new)
        if found.faults:
            self._status.stage = MoveStage.CLOSING
            return
        for row in found.rows:
            self._close_row(row)
        for member, amount in found.stakes.items():
            if amount:
                self._return_stake(member, amount, now)
        if escrow := found.total("escrow"):
            self._status.next.append(f"{currency(escrow)} is in escrow for lots: let the old aggregator close them.")
        if self._old.carbon and self._is_version_1 and (open_period := self._open_period()).start < self._closing_slot:
            slots = self._closing_slot - open_period.start
            self._status.notes.append(f"Version 1 cannot close the carbon period of its last {slots} slots.")
        self._note_inherited_debts()
        self._tell_of_aggregator()
        self._status.stage = MoveStage.CLOSING if self._status.next else MoveStage.DONE

    def _move_balances(self, progress: Callable[[str], None]) -> None:
        old_homes, new_homes = Homes(self._old), Homes(self._new)
        enrolled, by_sender = new_homes.numbers(), dict[str, list[int]]()
        for home in old_homes.numbers():
            balance, member = self._old.account(home).balance, old_homes.membership(home).member
            if balance >= 0 and not self._old.transferable(balance):
                continue
            if home not in enrolled or new_homes.membership(home).member != member:
                self._status.next.append(f"Make {member} the member of home {home} in the new contracts too.")
            elif balance < 0 and not self._retailer:
                self._status.next.append(f"Home {home} has to pay {currency(-balance)} into the old contracts.")
            elif balance >= 0 or self._arrears_are_accepted(home, member, -balance):
                owner = self._retailer if balance < 0 and not self._is_version_1 else member
                sender = owner if owner in self._keys and self._mover not in self._keys else self._mover
                by_sender.setdefault(sender, []).append(home)
        for sender, homes in by_sender.items():
            what = f"the balances of {len(homes)} homes"
            if sender not in self._keys:
                self._ask(f"To move {what}", self._name_of_mover(), "--all")
                continue
            progress(f"Moving {what}")
            try:
                Wallet(self._old, self._keys[sender]).move_to_successor(homes)
                self._status.did.append(f"Moved {what}.")
            except Reverted as refusal:
                self._status.next.append(f"Could not move {what}: {refusal}.")

    def _arrears_are_accepted(self, home: int, member: str, amount: int) -> bool:
        """The new contracts take arrears only with the word of the member or their arbiter. This gives it if it can."""
        registry = self._new.registry
        arbiter = registry.read("arbiter")
        if arbiter == self._retailer or registry.read("acceptedArrears", home) >= amount:
            return True
        if key := self._keys.get(member) or self._keys.get(arbiter):
            Homes(self._new).accept_arrears(key, home, amount)
            return True
        command = f"peerwatt home accept-arrears {self._new_file} {home} {Decimal(amount).scaleb(-9).normalize():f}"
        self._status.next.append(
            f"To move the arrears of home {home}, add --key for its member or the arbiter, {arbiter}, or have one "
            f"of them run: {command} --rpc-url URL --key FILE"
        )
        return False

    def _close_row(self, row: BookRow) -> None:
        payee, status = str(row.who), self._status
        if row.holder in (Holder.HOME, Holder.ADVANCED):
            return
        name = "the float" if row.holder is Holder.FLOAT else f"the funds of {payee}"
        key = self._keys.get(self._retailer or "" if row.holder is Holder.FLOAT else payee)
        if row.left < 0 and row.holder is not Holder.FLOAT:
            status.next.append(f"{payee} has withdrawn {currency(-row.left)} more than it earned, and has to repay it.")
        elif not self._old.transferable(row.left) and not (key and Wallet(self._old, key).is_carrying_over(payee)):
            return
        elif row.holder is not Holder.CARBON_POT:
            self._move_fund(payee, name)
        elif self._is_version_1:
            status.notes.append(
                f"The carbon pot of {currency(row.left)} stays in the old contracts for good: version 1 has no way to "
                "take it out. `peerwatt account deposit --carbon-pot` fills the new one."
            )
        else:
            self._move_fund(payee, "the carbon pot")

    def _move_fund(self, payee: str, name: str, at_most: int | None = None) -> None:
        if payee == NO_ADDRESS:
            if self._new.settlement.read("owner") != self._retailer:
                if at_most is None:
                    self._status.next.append("The former retailer takes its float: `account withdraw --retailer`.")
                return
            senders, who, flag = [self._retailer], f"the retailer, {self._retailer}", "--retailer"
        elif self._old.carbon and payee == self._old.carbon.address:
            senders, who, flag = [self._mover], self._name_of_mover(), "--carbon-pot"
        else:
            senders, who, flag = [payee, None if self._is_version_1 else self._mover], payee, "--earnings"
        key = next((self._keys[sender] for sender in senders if sender in self._keys), None)
        if key is None and at_most is None:
            self._ask(f"To move {name}", who, flag)
        elif key is None:
            self._status.next.append(f"The new contracts need a float: add --key for {who}, or have it pay one in.")
        else:
            try:
                amount = Wallet(self._old, key).move_funds(payee, at_most)
                self._status.did.append(f"Moved {name}: {currency(amount)}.")
            except Reverted as refusal:
                self._status.next.append(f"Could not move {name}: {refusal}.")

    def _return_stake(self, member: str, amount: int, now: float) -> None:
        """A stake goes back to its member's wallet. The new contracts have a credit of their own to stake."""
        staking, status, name = self._old.staking, self._status, f"the stake of {member}, {currency(amount)}"
        assert staking  # Only then do the books have stakes.
        if staking.read("stakeOf", member):
            if member not in self._keys:
                status.next.append(f"To free {name}, add --key for that member, or it runs `peerwatt solver unstake`.")
                return
            Wallet(self._old, self._keys[member]).unstake()
            status.did.append(f"Unstaked {name}.")
        _, free_at = staking.read("leaving", member)
        if now < free_at:
            calendar = self._old.deployment.calendar
            when = calendar.local(calendar.slot_at(free_at) + 1)
            status.next.append(f"From {when:%Y-%m-%d %H:%M %Z}, run this command again to return {name}.")
        else:
            staking.send(next(iter(self._keys.values())), "withdraw", member)
            status.did.append(f"Returned {name}, to its wallet.")

    def _note_inherited_debts(self) -> None:
        for home in dict.fromkeys(event.values["home"] for event in self._old.events("DebtInherited")):
            creditor, amount = self._old.settlement.read("debtOf", home)
            if amount:
                debt = f"Home {home} still owes {currency(amount)} to {creditor}, an earlier retailer"
                self._status.notes.append(f"{debt}. It repays that by a deposit into the old contracts.")

    def _name_of_mover(self) -> str:
        return f"the {'retailer' if self._is_version_1 else 'arbiter'}, {self._mover}"

    def _ask(self, purpose: str, who: str, flag: str) -> None:
        command = f"peerwatt account move {self._old_file} {flag} --rpc-url URL --key FILE"
        self._status.next.append(f"{purpose}, add --key for {who}, or have it run: {command}")
