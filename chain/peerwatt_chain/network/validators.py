"""The validators of a running network, and one validator's votes on them."""

from dataclasses import dataclass

from peerwatt_chain.light.client import header_at
from peerwatt_chain.qbft import MIN_VALIDATORS
from peerwatt_chain.rpc.jsonrpc import Node, Refused
from peerwatt_market.protocol.crypto import tohex
from peerwatt_runtime.errors import PeerwattError

_NO_SUCH_METHOD = -32601, -32604


@dataclass(frozen=True)
class ValidatorStatus:
    """`votes` are the node's own, by subject: true to add. None if the node keeps them to itself."""

    block: int
    hash: str
    validators: list[str]
    votes: dict[str, bool] | None


def standing(node: Node, block: int | None = None) -> ValidatorStatus:
    try:
        header = header_at(node, block)
        validators = sorted(header.validators)
    except (AttributeError, TypeError, ValueError) as error:
        raise PeerwattError(f"{node.url} gives no QBFT header: {error}") from None
    (votes,) = node.batch([("qbft_getPendingVotes",)])
    known = {subject.lower(): add for subject, add in votes.items()} if isinstance(votes, dict) else None
    return ValidatorStatus(header.number, tohex(header.block_hash()), validators, known)


def vote(node: Node, subject: str, add: bool | None) -> None:
    """Has the node vote in its blocks from now on; with None, no longer."""
    subject, validators = subject.lower(), standing(node).validators
    if add is not None and add == (subject in validators):
        raise PeerwattError(f"{subject} is {'already' if add else 'not'} a validator")
    if add is False and len(validators) <= MIN_VALIDATORS:
        raise PeerwattError(f"{len(validators) - 1} validators would not survive one fault; vote a new one in first")
    try:
        if add is None:
            node.call("qbft_discardValidatorVote", subject)
        else:
            node.call("qbft_proposeValidatorVote", subject, add)
    except Refused as refusal:
        if refusal.error.get("code") in _NO_SUCH_METHOD:
            raise PeerwattError(f"{node.url} takes no votes; use a validator's own port, on its machine") from None
        raise
