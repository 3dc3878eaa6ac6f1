"""The contracts' errors, as sentences."""

from datetime import UTC, datetime
from typing import Any

from peerwatt_chain.abi import CONTRACTS, interface, named
from peerwatt_market.crypto import tohex
from peerwatt_market.units import currency
from peerwatt_runtime.errors import PeerwattError

SENTENCES = {
    "AlreadyCleared": "slot {slot} of zone {zone} is already cleared",
    "AlreadyConfirmed": "home {home} has already confirmed slot {slot}",
    "AlreadyOrdered": "home {home} has already ordered for the day from slot {firstSlot}, or a later one",
    "AlreadyPublished": "tariffs are already fixed up to slot {publishedUntil}, so not from {firstSlot}",
    "AlreadySettled": "slot {slot} of zone {zone} is already settled",
    "AwaitingReading": "slot {slot} waits for home {home} until {deadline}",
    "BadEnergyLimit": "the limit on a slot's energy must be positive, not {maxSlotWh} Wh",
    "BadRanking": "the ranking of the book is wrong at place {place}",
    "BadSignature": "the signature is not from the current gateway of home {home}",
    "BadSlotLength": "slots must last 15, 30 or 60 minutes in every contract, not {slotSeconds} seconds",
    "BalanceTooLarge": "the deposit would take the balance of home {home} past the limit",
    "EnergyOutOfRange": "{energyWh} Wh is more than home {home} may order or report in one slot",
    "ERC20InsufficientAllowance": "{spender} is not allowed to take that many tokens",
    "ERC20InsufficientBalance": "{sender} does not hold that many tokens",
    "FinerThanToken": "the token has too few decimals for the amount {amount}",
    "GateClosed": "the gate for the day from slot {firstSlot} closed at {closedAt}",
    "GateOpen": "slot {slot} takes orders until {closesAt}",
    "InArrears": "home {home} is in arrears: its balance is {balance}",
    "InsufficientFunds": "home {home} has a balance of {balance} and would need {needed}",
    "KeyAlreadyUsed": "the gateway key {gateway} has been used before",
    "NoTariff": "no tariff has been published for slot {slot} or any day before it",
    "NotADay": "{slots} slots do not make a day",
    "NotCleared": "slot {slot} of zone {zone} has orders and is not cleared yet",
    "NothingToCorrect": "slot {slot} was not settled without a reading from home {home}, or is corrected",
    "NotInZone": "home {home} is not in zone {zone} at slot {slot}",
    "NotItsMechanism": "the settlement contract {settlement} names another mechanism",
    "NotMechanism": "only the market's mechanism may hold escrow, not {caller}",
    "NotMember": "only the member of home {home} may withdraw from it, not {caller}",
    "NotMemberOrOperator": "only the operator or the member of home {home} may revoke its key, not {caller}",
    "NotRetailer": "only the retailer may withdraw its balance, not {caller}",
    "OutOfTurn": "zone {zone} must settle slot {nextSlot} before slot {slot}",
    "OwnableUnauthorizedAccount": "{account} does not own the contract",
    "RetailerUnderfunded": "the retailer's balance is {shortfall} short; it must be funded first",
    "SlotNotOver": "slot {slot} lasts until {endsAt}",
    "StartsTooEarly": "a new home can start at slot {earliest} at the earliest, not {firstSlot}",
    "TokenTookFee": "the token delivered {received} of {sent} units; tokens with fees cannot be used",
    "UnbalancedPositions": "the positions do not add up to zero",
    "UnknownDay": "no published day starts at slot {firstSlot}",
    "UnknownHome": "there is no home {home}",
    "UnknownSeat": "zone {zone} has no home in seat {seat} for that slot",
    "UnknownZone": "there is no zone {zone}, or it has no homes",
    "WrongBook": "these are not the accepted orders of slot {slot} in zone {zone}",
    "WrongOrderCount": "the orders of home {home} must cover the day's {slots} slots",
    "WrongPositions": "these are not the positions of slot {slot} in zone {zone}",
    "ZeroAddress": "the zero address cannot be used",
    "ZoneFull": "zone {zone} is full",
}

_TIMES = {"closedAt", "closesAt", "deadline", "endsAt"}
_MONEY = {"amount", "balance", "needed", "shortfall"}


class Reverted(PeerwattError):
    """A contract refused a call, and nothing changed."""

    def __init__(self, data: bytes) -> None:
        self.name = "Unknown"
        self.values: dict[str, Any] = {"data": tohex(data)}
        for contract in CONTRACTS:
            if entry := interface(contract).errors.get(data[:4]):
                self.name, self.values = entry["name"], named(entry["inputs"], data[4:])
                break
        shown = {key: _show(key, value) for key, value in self.values.items()}
        sentence = SENTENCES.get(self.name)
        super().__init__(sentence.format(**shown) if sentence else f"the contract refused: {self.name} {shown}")


def _show(key: str, value: Any) -> object:
    if key in _TIMES:
        return f"{datetime.fromtimestamp(value, UTC):%Y-%m-%d %H:%M} UTC"
    return f"{currency(value):.9f}".rstrip("0").rstrip(".") if key in _MONEY else value
