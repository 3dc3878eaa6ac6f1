"""What a light client believes: a few recent headers, and through the latest, a set of validators."""

import time
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from peerwatt_chain.light import verify
from peerwatt_chain.light.verify import Reason, Rejected
from peerwatt_chain.qbft import Header
from peerwatt_chain.state_file import StateFile
from peerwatt_market.protocol.crypto import tohex
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.settings import Section

Fetch = Callable[[int], Header]

_KEPT_HEADERS = 8
_CATCH_UP_SECONDS = 20  # At a time, as the gateway has a meter to read. What it has reached is kept.
_SAVE_SECONDS = 24 * 3600  # Of the chain's time, to spare an SD card. A change of validators is saved at once.


class Checkpoint(Section, frozen=True):
    """A block that the household has from a source that it trusts. Block 0 is the genesis."""

    block: Annotated[int, Meta(ge=0, le=2**63 - 1)]
    hash: Annotated[str, Meta(pattern=r"^(?:0x)[0-9a-fA-F]{64}\Z")]


class _Saved(Struct):
    origin: str
    headers: list[bytes]
    conflict: list[bytes]


class Trust:
    """The headers that a light client has accepted, and the validators that it trusts because of them.

    It starts from `checkpoint`, or else from `validators`, which were in force at `first_block`.
    """

    def __init__(
        self, validators: Collection[str], first_block: int, checkpoint: Checkpoint | None, file: Path | None
    ) -> None:
        self._first_validators = frozenset(validator.lower() for validator in validators)
        self._first_block, self._checkpoint = first_block, checkpoint
        if checkpoint:
            self._origin = checkpoint.hash.lower()
        else:
            self._origin = f"{first_block} {' '.join(sorted(self._first_validators))}"
        self._record = StateFile(file, _Saved)
        self._headers: list[Header] = []
        self._conflict: list[Header] = []
        self._saved_time = 0
        if saved := self._record.load():
            try:
                self._restore(saved)
            except (KeyError, TypeError, ValueError):
                raise PeerwattError(f"cannot read {file}: its headers are damaged") from None

    @property
    def head(self) -> Header | None:
        """The latest header that it has accepted; None before the first."""
        return self._headers[-1] if self._headers else None

    @property
    def validators(self) -> frozenset[str]:
        """Those that the head names, or before there is one, those that it started from."""
        return self.head.validators if self.head else self._first_validators

    def require_no_conflict(self) -> None:
        """Raises Rejected if trusted validators have ever been seen to seal two chains."""
        if self._conflict:
            blocks = (f"block {header.number} {tohex(header.block_hash())}" for header in self._conflict)
            raise Rejected(Reason.CONFLICT, " and ".join(blocks))

    def advance(self, target: Header, fetch: Fetch) -> None:
        """Makes `target` the head, or raises Rejected.

        Where the validators have changed, it first fetches the header halfway there, and so on until each step holds.
        """
        if self._checkpoint and not self._headers:
            self._start(self._checkpoint, fetch)
        if self.head and target.fields == self.head.fields:
            return
        ahead = [(target, verify.signers(target))]
        self.compare(target)
        if target.number <= self._height():
            if self.head and target.block_hash() == self.head.block_hash():
                return
            raise Rejected(Reason.BEHIND, f"it is at block {target.number}")
        give_up = time.monotonic() + _CATCH_UP_SECONDS
        while ahead:
            header, sealers = ahead[-1]
            if verify.is_quorum(sealers, self.validators) or (self.head and verify.is_voted_change(self.head, header)):
                ahead.pop()
                self._accept(header)
            elif header.number == self._height() + 1:
                raise Rejected(Reason.UNTRUSTED, f"block {header.number}")
            elif time.monotonic() > give_up:
                raise Rejected(Reason.CATCHING_UP, f"it is at block {self._height()}")
            else:
                middle = fetch((self._height() + header.number) // 2)
                ahead.append((middle, verify.signers(middle)))

    def compare(self, header: Header) -> None:
        """Checks a header against those that it has accepted.

        It raises, now and from now on, if trusted validators have sealed both `header` and one that rules it out.
        """
        for known in reversed(self._headers):
            if not verify.contradict(known, header):
                continue
            try:
                sealers = verify.signers(header)
            except Rejected:
                return  # Anyone can make such a header, so it is evidence of nothing.
            # By today's validators only: those who were voted out must not be able to stop a gateway.
            if verify.is_quorum(sealers, self.validators):
                self._conflict = [known, header]
                self._save()
                self.require_no_conflict()
            return

    def _height(self) -> int:
        return self.head.number if self.head else max(self._first_block - 1, 0)

    def _start(self, checkpoint: Checkpoint, fetch: Fetch) -> None:
        header = fetch(checkpoint.block)
        if tohex(header.block_hash()) != checkpoint.hash.lower():
            raise Rejected(Reason.WRONG_CHECKPOINT, f"its block {checkpoint.block} is {tohex(header.block_hash())}")
        self._accept(header)

    def _accept(self, header: Header) -> None:
        changed = header.validators != self.validators
        self._headers = [*self._headers, header][-_KEPT_HEADERS:]
        if changed or header.timestamp >= self._saved_time + _SAVE_SECONDS:
            self._save()

    def _save(self) -> None:
        headers = [header.encode() for header in self._headers]
        conflict = [header.encode() for header in self._conflict]
        self._record.save(_Saved(self._origin, headers, conflict))
        self._saved_time = self._headers[-1].timestamp

    def _restore(self, saved: _Saved) -> None:
        """Settings with another starting point replace what was learnt from the old one."""
        headers = [Header.decode(raw) for raw in saved.headers]
        conflict = [Header.decode(raw) for raw in saved.conflict]
        if saved.origin == self._origin:
            self._headers = [header for header in headers if header.validators]
        checkpoint = self._checkpoint
        is_resolved = checkpoint is not None and all(checkpoint.block > header.number for header in conflict)
        if not is_resolved:
            self._conflict = conflict
