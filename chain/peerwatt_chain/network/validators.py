"""The validators of a running network, and one validator's votes on them."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from web3.method import Method, default_root_munger
from web3.module import Module
from web3.types import RPCEndpoint

from peerwatt_chain.client.connection import Connection
from peerwatt_chain.light.client import header_at
from peerwatt_chain.qbft import MIN_VALIDATORS
from peerwatt_chain.rpc.jsonrpc import Node, Refused
from peerwatt_market.protocol.crypto import tohex
from peerwatt_runtime.errors import PeerwattError

_NO_SUCH_METHOD = -32601, -32604


@dataclass(frozen=True)
class ValidatorStatus:
    """The validators at a block, and how the node that was asked votes.

    `votes` are by subject: true to add. They are None if the node keeps them to itself.
    """

    block: int
    hash: str
    validators: list[str]
    votes: dict[str, bool] | None


class _Voting(Module):
    """Besu's methods for QBFT votes, which web3 does not have."""

    pending: Method[Callable[[], Any]] = Method(RPCEndpoint("qbft_getPendingVotes"))
    propose: Method[Callable[[str, bool], bool]] = Method(
        RPCEndpoint("qbft_proposeValidatorVote"), mungers=[default_root_munger]
    )
    discard: Method[Callable[[str], bool]] = Method(
        RPCEndpoint("qbft_discardValidatorVote"), mungers=[default_root_munger]
    )


def status(url: str, block: int | None = None) -> ValidatorStatus:
    """Asks a node for the validators that a block names, by default the latest, and for its own votes."""
    with closing(Node(url)) as node:
        try:
            header = header_at(node, block)
            validators = sorted(header.validators)
        except (AttributeError, TypeError, ValueError) as error:
            raise PeerwattError(f"{node.url} gives no QBFT header: {error}") from None
    return ValidatorStatus(header.number, tohex(header.block_hash()), validators, _pending_votes(url))


def vote(url: str, subject: str, add: bool | None) -> None:
    """Has a node vote to add or remove `subject` in its blocks from now on; with None, no longer."""
    subject, validators = subject.lower(), status(url).validators
    if add is True and subject in validators:
        raise PeerwattError(f"{subject} is already a validator")
    if add is False and subject not in validators:
        raise PeerwattError(f"{subject} is not a validator")
    if add is False and len(validators) <= MIN_VALIDATORS:
        raise PeerwattError(f"{len(validators) - 1} validators would not survive one fault; vote a new one in first")
    with closing(Connection(url)) as connection:
        voting = _Voting(connection.web3)
        try:
            if add is None:
                voting.discard(subject)
            else:
                voting.propose(subject, add)
        except Refused as refusal:
            if refusal.error.get("code") not in _NO_SUCH_METHOD:
                raise
            message = f"{connection.url} takes no votes; use a validator's own port, on its machine"
            raise PeerwattError(message) from None


def _pending_votes(url: str) -> dict[str, bool] | None:
    with closing(Connection(url)) as connection:
        try:
            votes = _Voting(connection.web3).pending()
        except Refused:
            return None
    return {subject.lower(): add for subject, add in votes.items()} if isinstance(votes, dict) else None
