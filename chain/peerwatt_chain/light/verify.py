"""The light client's checks. None of them touches the network."""

from collections.abc import Collection, Sequence
from enum import StrEnum

import rlp
from trie.exceptions import BadTrieProof, InvalidNibbles, InvalidNode, ValidationError
from trie.hexary import HexaryTrie

from peerwatt_chain.qbft import MIX_HASH, Header
from peerwatt_market.crypto import keccak, recover, tohex, unhex
from peerwatt_market.statement import Account
from peerwatt_runtime.errors import PeerwattError

_ACCOUNTS_SLOT = 0  # Of `Ledger.accounts`.
_STORAGE_ROOT = 2  # Its place in an account of the state trie.


class Reason(StrEnum):
    MALFORMED = "the node's answer is malformed"
    UNSEALED = "the header carries no QBFT seals"
    NO_VALIDATOR_LIST = "the chain keeps its validators in a contract, and Peerwatt needs them in the header"
    STRANGE_SEAL = "the header has a seal from outside the trusted validators"
    REPEATED_SEAL = "the header has two seals from one validator"
    NO_QUORUM = "too few validators sealed the header"
    FALSE_PROOF = "the proof does not lead to the header's state root"
    NO_CONTRACT = "the settlement contract is not on this chain"


class Rejected(PeerwattError):
    def __init__(self, reason: Reason, detail: str = "") -> None:
        super().__init__(f"{reason}: {detail}" if detail else str(reason))
        self.reason = reason


def quorum(validator_count: int) -> int:
    return -(-2 * validator_count // 3)


def require_sealed(header: Header, validators: Collection[str]) -> None:
    """Passes only if a quorum of `validators` sealed the header. Its own list of them counts for nothing."""
    try:
        extra = header.extra
    except ValueError:
        raise Rejected(Reason.UNSEALED) from None
    if header.fields["mixHash"] != MIX_HASH or not extra.seals:
        raise Rejected(Reason.UNSEALED)
    if not extra.validators:
        raise Rejected(Reason.NO_VALIDATOR_LIST)
    trusted = {validator.lower() for validator in validators}
    digest = header.seal_hash()
    signers = set()
    for seal in extra.seals:
        signer = recover(digest, seal)
        if signer not in trusted:
            raise Rejected(Reason.STRANGE_SEAL)
        if signer in signers:
            raise Rejected(Reason.REPEATED_SEAL, str(signer))
        signers.add(signer)
    if len(signers) < quorum(len(trusted)):
        raise Rejected(Reason.NO_QUORUM, f"{len(signers)} of {len(trusted)}, and {quorum(len(trusted))} must")


def account_key(home: int) -> str:
    """Where the settlement contract stores a home's account."""
    return tohex(keccak(home.to_bytes(32) + _ACCOUNTS_SLOT.to_bytes(32)))


def proven_account(
    state_root: bytes,
    settlement: str,
    home: int,
    account_proof: Sequence[bytes],
    storage_proof: Sequence[bytes],
) -> Account:
    """A home's account, taken from the proofs alone and never from what the node says that they show."""
    contract = _follow(state_root, unhex(settlement), account_proof)
    if not contract:
        raise Rejected(Reason.NO_CONTRACT)
    word = _follow(rlp.decode(contract)[_STORAGE_ROOT], unhex(account_key(home)), storage_proof)
    return Account.unpack((rlp.decode(word) if word else b"").rjust(32, b"\0"))


def _follow(root: bytes, key: bytes, proof: Sequence[bytes]) -> bytes:
    try:
        return bytes(HexaryTrie.get_from_proof(root, keccak(key), [rlp.decode(node) for node in proof]))
    except (BadTrieProof, InvalidNibbles, InvalidNode, ValidationError, rlp.RLPException, RecursionError):
        raise Rejected(Reason.FALSE_PROOF) from None
