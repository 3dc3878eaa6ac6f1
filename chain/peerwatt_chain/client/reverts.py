"""The contracts' errors, as sentences."""

from datetime import UTC, datetime
from typing import Any

from peerwatt_chain import compiled
from peerwatt_chain.client.abi import SELECTOR_BYTES, interface
from peerwatt_market.protocol.crypto import keccak, tohex
from peerwatt_market.units import currency
from peerwatt_runtime.errors import PeerwattError

SENTENCES = {
    "AlreadyBid": "home {home} has already bid for {lot}",
    "AlreadyCleared": "slot {slot} of zone {zone} is already cleared",
    "AlreadyConfirmed": "home {home} has already confirmed slot {slot}",
    "AlreadyEnding": "home {home} already leaves before slot {endSlot}; only the operator can make that sooner",
    "AlreadyOrdered": "home {home} has already ordered for the day from slot {firstSlot}, or a later one",
    "AlreadyPublished": "tariffs are already fixed up to slot {publishedUntil}, so not from {firstSlot}",
    "AlreadySettled": "slot {slot} of zone {zone} is already settled",
    "ArrearsNotAccepted": "home {home} would bring arrears of {amount}; its member or the arbiter must accept them",
    "AwaitingReading": "slot {slot} waits for home {home} until {deadline}",
    "BadAmendmentTerms": "an amendment must wait for at least a day",
    "BadCarbonTerms": "a carbon period needs a length, a reduction of at most 100 %, and prices in order",
    "BadChanges": "amendment {job} has other changes for slot {slot}, or they are carried out already",
    "BadEnergyLimit": "the limit on a slot's energy must be from 1 to 4,194,303 Wh, not {maxSlotWh}",
    "BadLot": "{lot} cannot be auctioned: its slot, size or end time is out of bounds",
    "BadRanking": "the ranking of the book is wrong at place {place}",
    "BadReveal": "that is not the bid that home {home} sealed for {lot}",
    "BadSignature": "the signature is not from the current gateway of home {home}",
    "BadSlotLength": "slots must last 15, 30 or 60 minutes in every contract, not {slotSeconds} seconds",
    "BadStakeTerms": "unstaking must take two days or more, and no share can pass 100 %",
    "BadStep": "the hint for the replacement at place {place} is wrong",
    "BadSuccessor": "{successor} was not deployed to take over from these contracts, or a move is already announced",
    "BalanceTooLarge": "the deposit would take the balance of home {home} past the limit",
    "BidTooWeak": "the bid of home {home} does not meet the terms of {lot}, or does not beat the best",
    "CannotMove": "the balance of home {home} cannot be moved yet, or not by this key",
    "CannotMoveFunds": "the funds of {payee} cannot be moved yet, or not by this key",
    "CannotRenounce": "a role can be handed over, but not given up",
    "CanStillClear": "slot {slot} can still be cleared until {lapsesAt}",
    "CommunityFull": "these contracts have no room for another zone or home; a move to new ones can make more",
    "DeficitUncovered": "homes in arrears owe {deficit}, and a withdrawal must leave that much until they have paid",
    "EarningsWaiting": "home {home} can take out {available} now; more needs `peerwatt account request-payout`",
    "EndsTooEarly": "a membership can end with slot {earliest} at the earliest, not {endSlot}",
    "EnergyOutOfRange": "{energyWh} Wh is more than home {home} may order or report in one slot",
    "ERC20InsufficientAllowance": "{spender} is not allowed to take that many tokens",
    "ERC20InsufficientBalance": "{sender} does not hold that many tokens",
    "FeeTooHigh": "a service fee of {basisPoints} basis points is above the limit of 500",
    "FinerThanToken": "the token has too few decimals for the amount {amount}",
    "FundsOverdrawn": "the funds of {payee} are {shortfall} short",
    "GateClosed": "the gate for the day from slot {firstSlot} closed at {closedAt}",
    "GateOpen": "slot {slot} takes orders until {closesAt}",
    "InArrears": "home {home} is in arrears: its balance is {balance}",
    "InsufficientFunds": "home {home} has a balance of {balance} and would need {needed}",
    "JobNotOpen": "amendment {job} takes no more changes",
    "JobNotSealed": "amendment {job} does not exist, or has not been filed in full",
    "JobOver": "amendment {job} is cancelled or has expired",
    "JobWaiting": "amendment {job} waits until {readyAt}",
    "KeyAlreadyUsed": "the gateway key {gateway} has been used before",
    "LotExists": "{lot} has been opened before",
    "LotNotOpen": "{lot} is not open for that",
    "LotRunning": "{lot} runs until {endsAt}",
    "NeedsRetailer": "without a retailer, the adjustment must be `delivered`",
    "NoPeriodLeft": "every carbon period before the move to new contracts is closed",
    "NoRetailer": "this community has no retailer, and so no float",
    "NotADay": "{slots} slots do not make a day",
    "NotAllowed": "home {home} may not do that with {lot}",
    "NotAMember": "{account} is not a member of the community",
    "NotAPart": "only the community's own contracts may do that, not {caller}",
    "NotAParty": "{caller} has no say in that, or its key is the one that asked for it",
    "NotArbiter": "only the arbiter may do that, not {caller}",
    "NoTariff": "no tariff has been published for slot {slot} or any day before it",
    "NotAuction": "only the auction may report a clearing, not {caller}",
    "NotBilateral": "only the bilateral auctions may move allowances, not {caller}",
    "NotCleared": "slot {slot} of zone {zone} has orders and is not cleared yet",
    "NothingToCloseAgain": "the emissions of carbon period {period} have not changed since it was closed",
    "NothingToCorrect": "slot {slot} was not settled without a reading from home {home}, or is corrected",
    "NothingToReshare": "slot {slot} of zone {zone} has no late reading that is not yet shared",
    "NoticeTooShort": "slot {slot} is less than 14 days away",
    "NotIndependent": "the arbiter {arbiter} must be another key than the operator's",
    "NotInZone": "home {home} is not in zone {zone} at slot {slot}",
    "NotItsMechanism": "the settlement contract {settlement} names another mechanism",
    "NotMember": "only the member of home {home} may do that, not {caller}",
    "NotMemberOrOperator": "only the operator or the member of home {home} may do that, not {caller}",
    "NotOffered": "that has not been offered to {caller}",
    "NotOperator": "only the operator may do that, not {caller}",
    "NotProposer": "only the key that filed amendment {job} may do that, not {caller}",
    "NotSettledHere": "slot {slot} is not settled by these contracts, or not yet",
    "NotSettlement": "only the settlement contract may do that, not {caller}",
    "NotStalled": "slot {slot} of zone {zone} has not waited 14 days to be settled, or its escrow is free already",
    "NotYourTurn": "this key may not clear slot {slot} before {endsAt}",
    "OutOfTurn": "zone {zone} must settle slot {nextSlot} before slot {slot}",
    "OverDailyCap": "putting {amount} at risk in slot {slot} would pass the daily cap of home {home}",
    "OwnableUnauthorizedAccount": "{account} does not own the contract",
    "PartsDisagree": "the contracts were given terms that do not fit each other",
    "Paused": "the market is paused until {endsAt}",
    "PausedRecently": "the market cannot be paused again before {endsAt}",
    "PotUnderfunded": "the carbon pot is {shortfall} short; it must be funded first",
    "PriceOutOfBounds": "{price} for {lot} is outside the tariff's prices, or for allowance, outside its own",
    "PriceTooHigh": "a price of slot {slot} is beyond the community's max_price of {maxPrice}",
    "RecoveryWaiting": "the new key can take over home {home} from {endsAt}",
    "RetailerUnderfunded": "the retailer's balance is {shortfall} short; it must be funded first",
    "SecondKeyMissing": "amendment {job} is contested or passes a cap, so the second key has to agree to it",
    "SlotNotOver": "slot {slot} lasts until {endsAt}",
    "SlotOutOfReach": "slot {slot} is too far in the future",
    "SolverTaken": "the key {solver} already solves for another member",
    "StakeTooSmall": "a stake of {amount} is below the minimum",
    "StaleReview": "slot {slot} of home {home} has been reviewed since, and is billed otherwise now",
    "StartsTooEarly": "a new home can start at slot {earliest} at the earliest, not {firstSlot}",
    "StillLocked": "the stake is not unstaked, or is locked until {endsAt}",
    "TokenTookFee": "the token delivered {received} of {sent} units; tokens with fees cannot be used",
    "TooFarAhead": "the day from slot {firstSlot} is too far ahead, or leaves out a day that is still open",
    "TooLateToContest": "amendment {job} has finished waiting, so it is too late to contest it",
    "TooManyGenerators": "these contracts have no room for another generator",
    "TooManyStakers": "the limit of 64 stakers is reached",
    "UnbalancedPositions": "the positions do not add up to zero",
    "UnknownDay": "no published day starts at slot {firstSlot}",
    "UnknownHome": "there is no home {home}",
    "UnknownSeat": "zone {zone} has no home in seat {seat} for that slot",
    "UnknownZone": "there is no zone {zone}, or it has no homes",
    "WrongBook": "these are not the accepted orders of slot {slot} in zone {zone}",
    "WrongEntries": "that is not what slot {slot} of zone {zone} was last billed from",
    "WrongLines": "those are not the lines with which carbon period {period} was last closed",
    "WrongOrderCount": "the orders of home {home} must cover the day's {slots} slots",
    "WrongPositions": "these are not the positions of slot {slot} in zone {zone}",
    "WrongResidual": "that is not what zone {zone} left in slot {slot}, or not what it has had of it",
    "WrongRest": "that is not what zone {zone} left in slot {slot}, or it is already pooled",
    "WrongZones": "slot {slot} must be cleared for all zones together if they are linked, and otherwise for one",
    "ZeroAddress": "the zero address cannot be used",
    "ZoneFull": "zone {zone} is full",
    "ZoneNotSettled": "zone {zone} has not settled slot {slot} yet",
}

_TIMES = {"closedAt", "closesAt", "deadline", "endsAt", "lapsesAt", "readyAt"}
_MONEY = {"amount", "available", "balance", "deficit", "needed", "shortfall"}
_PRICES = {"maxPrice", "price"}
_FAILED_CALL = keccak(b"FailedCall()")[:SELECTOR_BYTES]  # OpenZeppelin's error for a call that gave no reason.


class Reverted(PeerwattError):
    """A contract refused a call, and nothing changed. `name` and `values` are those of its Solidity error."""

    def __init__(self, data: bytes) -> None:
        self.name, self.values = _decode(data)
        # A contract has no reason to give when a call that it makes runs out of gas.
        self.may_be_out_of_gas = data in (b"", _FAILED_CALL)
        shown = {key: _show(key, value) for key, value in self.values.items()}
        sentence = SENTENCES.get(self.name)
        super().__init__(sentence.format(**shown) if sentence else f"the contract refused: {self.name} {shown}")


def _decode(data: bytes) -> tuple[str, dict[str, Any]]:
    """An error may come from any contract, as they call each other."""
    for contract in compiled.everything():
        if error := interface(*contract).decode_error(data):
            return error
    return "Unknown", {"data": tohex(data)}


def _show(key: str, value: Any) -> object:
    if key == "lot":
        home, slot = value >> 144, (value >> 112) % 2**32  # Where `Lot.pack` puts them.
        return f"the lot of home {home} for slot {slot}"
    if key in _PRICES:
        return f"{value / 10**6:g}"
    if key in _TIMES:
        return f"{datetime.fromtimestamp(value, UTC):%Y-%m-%d %H:%M} UTC"
    return f"{currency(value):.9f}".rstrip("0").rstrip(".") if key in _MONEY else value
