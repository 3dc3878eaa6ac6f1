"""Calls that are tried before they are sent, and when such a dry run can stand for the transaction."""

from dataclasses import dataclass
from typing import Any, cast

from eth.abc import ComputationAPI, SignedTransactionAPI
from eth.vm import opcode_values
from eth.vm.forks.london import LondonVM
from eth.vm.forks.london.computation import LondonComputation
from eth.vm.forks.london.state import LondonState
from eth.vm.spoof import SpoofTransaction
from eth_typing import Address

from peerwatt_chain.qbft import Header

_CALLS = opcode_values.CALL, opcode_values.DELEGATECALL, opcode_values.STATICCALL


def _gas(computation: ComputationAPI) -> None:
    if computation.code.peek() not in _CALLS:
        cast(GasWatchingState, computation.state).looked_at_gas = True
    LondonComputation.opcodes[opcode_values.GAS](computation=computation)


class _Computation(LondonComputation):
    opcodes: dict[int, Any] = LondonComputation.opcodes | {opcode_values.GAS: _gas}


class GasWatchingState(LondonState):
    """Notes whether a contract did more with its remaining gas than pass it on."""

    computation_class = _Computation
    looked_at_gas = False


@dataclass(frozen=True)
class DryRun:
    """A call that was executed in the block of `header`, with the state that it left and that nobody has kept."""

    header: Header
    state: GasWatchingState
    transaction: SignedTransactionAPI
    computation: ComputationAPI

    @property
    def gas_needed(self) -> int:
        """A gas limit that suffices for the call.

        It is above what was used, as refunds come only at the end and each nested call leaves a 64th of its gas behind.
        """
        return (self.transaction.gas - self.computation.get_gas_remaining()) * 11 // 10 + 5_000

    def stands_for(self, header: Header, signed: SignedTransactionAPI) -> bool:
        """Whether executing `signed` in the block of `header` could only give the same."""
        same = all(
            getattr(signed, name) == getattr(self.transaction, name) for name in ("sender", "nonce", "to", "data")
        )
        plain = signed.value == signed.max_fee_per_gas == 0 and not signed.access_list
        regardless_of_gas = not self.state.looked_at_gas and _never_failed(self.computation)
        return header == self.header and same and plain and regardless_of_gas and signed.gas >= self.gas_needed


def attempt(header: Header, state: GasWatchingState, sender: bytes, to: bytes, data: bytes, gas: int) -> DryRun:
    """Executes a call on `state` as if `sender` had signed it."""
    unsigned = LondonVM.create_unsigned_transaction(
        nonce=state.get_nonce(Address(sender)), gas_price=0, gas=gas, to=Address(to), value=0, data=data
    )
    transaction = cast(SignedTransactionAPI, SpoofTransaction(unsigned, from_=sender))
    return DryRun(header, state, transaction, state.apply_transaction(transaction))


def _never_failed(computation: ComputationAPI) -> bool:
    """Whether the call and every call within it succeeded."""
    unvisited = [computation]
    while unvisited:
        call = unvisited.pop()
        if call.is_error:
            return False
        unvisited += call.children
    return True
