"""The light client's checks. None of them touches the network."""

from collections.abc import Collection, Sequence
from enum import StrEnum

from peerwatt_chain import codec
from peerwatt_chain.light import patricia
from peerwatt_chain.qbft import MIX_HASH, VOTE_ADD, Header, quorum
from peerwatt_market.protocol.crypto import keccak, recover, tohex, unhex
from peerwatt_market.statement import Account
from peerwatt_runtime.errors import PeerwattError

_ACCOUNTS_SLOT = 0  # Of `Ledger.accounts`.


class Reason(StrEnum):
    """Why a node's answer is not believed, in the words that a household sees."""

    MALFORMED = "the node's answer is malformed"
    UNSEALED = "the header carries no QBFT seals"
    NO_VALIDATOR_LIST = "the chain keeps its validators in a contract, and Peerwatt needs them in the header"
    STRANGE_SEAL = "the header has a seal from outside its validators"
    REPEATED_SEAL = "the header has two seals from one validator"
    NO_QUORUM = "too few validators sealed the header"
    UNTRUSTED = "too few of the validators that this gateway trusts sealed the header"
    BEHIND = "the node is behind a block that this gateway has verified"
    CATCHING_UP = "the validators have changed, and this gateway is still catching up"
    WRONG_CHECKPOINT = "the node's chain does not hold the checkpoint"
    CONFLICT = "the validators have sealed two conflicting chains; nothing is verified until a later checkpoint is set"
    FALSE_PROOF = "the proof does not lead to the header's state root"
    NO_CONTRACT = "a contract of the community is not on this chain"
    WRONG_CODE = "a contract's code is not the one that was deployed"


class Rejected(PeerwattError):
    """A node's answer failed a check."""

    def __init__(self, reason: Reason, detail: str = "") -> None:
        super().__init__(f"{reason}: {detail}" if detail else str(reason))
        self.reason = reason


def signers(header: Header) -> frozenset[str]:
    """Returns who sealed a header, or raises Rejected unless it is valid by its own list of validators.

    That alone is no reason to believe it.
    """
    try:
        extra = header.extra
    except ValueError:
        raise Rejected(Reason.UNSEALED) from None
    if header.fields["mixHash"] != MIX_HASH or not extra.seals:
        raise Rejected(Reason.UNSEALED)
    if not extra.validators:
        raise Rejected(Reason.NO_VALIDATOR_LIST)
    listed, digest = header.validators, header.seal_hash()
    found: set[str] = set()
    for seal in extra.seals:
        signer = recover(digest, seal)
        if signer is None or signer not in listed:
            raise Rejected(Reason.STRANGE_SEAL)
        if signer in found:
            raise Rejected(Reason.REPEATED_SEAL, signer)
        found.add(signer)
    if len(found) < quorum(len(listed)):
        raise Rejected(Reason.NO_QUORUM, f"{len(found)} of {len(listed)}, and {quorum(len(listed))} must")
    return frozenset(found)


def is_quorum(sealers: frozenset[str], trusted: Collection[str]) -> bool:
    """Whether two thirds of the trusted validators are among the sealers. With none trusted, never."""
    return len(sealers.intersection(trusted)) >= max(quorum(len(trusted)), 1)


def is_voted_change(parent: Header, header: Header) -> bool:
    """Whether `header` follows `parent` with just the change of validators that `parent` voted for.

    Besu stops at a quorum of seals, and a quorum of the new set need not be one of the old. But it holds more
    than the third of the old set that may be faulty, so an honest validator has counted the votes.
    """
    match parent.extra.vote:
        case [subject, kind] if header.fields["parentHash"] == parent.block_hash():
            before, changed = parent.validators, {tohex(subject)}
            return header.validators == (before | changed if kind == VOTE_ADD else before - changed)
    return False


def contradict(one: Header, other: Header) -> bool:
    """Whether two headers show by themselves that they cannot be of one chain."""
    early, late = sorted((one, other), key=lambda header: header.number)
    if early.number == late.number:
        return early.block_hash() != late.block_hash()
    if late.number == early.number + 1 and late.fields["parentHash"] != early.block_hash():
        return True
    return late.timestamp < early.timestamp


def account_key(home: int) -> str:
    """Returns the storage key under which the settlement contract keeps a home's account."""
    return tohex(keccak(home.to_bytes(32) + _ACCOUNTS_SLOT.to_bytes(32)))


def storage_root(state_root: bytes, contract: str, code_hash: str | None, proof: Sequence[bytes]) -> bytes:
    """Proves that a contract exists with the code of `code_hash`, if given, and returns its storage's root."""
    account = _follow(state_root, unhex(contract), proof)
    if not account:
        raise Rejected(Reason.NO_CONTRACT, contract)
    _, _, root, found = codec.decode(account)
    if code_hash is not None and found != unhex(code_hash):
        raise Rejected(Reason.WRONG_CODE, contract)
    return bytes(root)


def stored_word(root: bytes, key: str, proof: Sequence[bytes]) -> bytes:
    """Returns a word of storage from its proof alone, and never from what the node says that the proof shows."""
    value = _follow(root, unhex(key), proof)
    return bytes(codec.decode(value) if value else b"").rjust(32, b"\0")


def proven_account(root: bytes, home: int, proof: Sequence[bytes]) -> Account:
    """Returns a home's account from a proof against the settlement contract's storage root."""
    return Account.unpack(stored_word(root, account_key(home), proof))


def _follow(root: bytes, key: bytes, proof: Sequence[bytes]) -> bytes:
    try:
        return patricia.proven(root, keccak(key), proof)
    except KeyError:
        raise Rejected(Reason.FALSE_PROOF) from None
