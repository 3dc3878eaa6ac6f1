"""Votes on validators, cast and counted by Besu's rules for selection in block headers."""

from collections.abc import Iterable

from peerwatt_chain.qbft import EPOCH_BLOCKS, VOTE_ADD, VOTE_DROP, Header


class Votes:
    """The validators in force, and the votes towards changing them."""

    def __init__(self, founders: Iterable[bytes]) -> None:
        self.validators = sorted(founders)
        # Each validator's wishes, by subject. Like Besu's, they last until they are discarded or the node stops.
        self.proposals: dict[bytes, dict[bytes, bool]] = {}
        self._cast: dict[tuple[bytes, bytes], bool] = {}  # By voter and subject.
        self._epoch = 0

    def next_vote(self, voter: bytes, number: int) -> list[bytes]:
        """Returns what `voter` would put in block `number`: a wish that is neither met nor counted, or none."""
        if number % EPOCH_BLOCKS == 0:
            return []
        cast = self._cast if number // EPOCH_BLOCKS == self._epoch else {}
        for subject, add in self.proposals.get(voter, {}).items():
            earlier = cast.get((voter, subject))
            is_met = add == (subject in self.validators)
            takes_back_earlier = earlier is not None and earlier != add
            if takes_back_earlier or (earlier is None and not is_met):
                return [subject, VOTE_ADD if add else VOTE_DROP]
        return []

    def count(self, header: Header) -> None:
        """Counts a header's vote. More than half of the validators change the set, from the next block on."""
        if not header.extra.vote:
            return
        if header.number // EPOCH_BLOCKS != self._epoch:
            self._cast, self._epoch = {}, header.number // EPOCH_BLOCKS
        subject, add = header.extra.vote[0], header.extra.vote[1] == VOTE_ADD
        self._cast[header.fields["miner"], subject] = add
        agreeing = sum(about == subject and wish == add for (_, about), wish in self._cast.items())
        if agreeing > len(self.validators) // 2:
            members = set(self.validators)
            self.validators = sorted(members | {subject} if add else members - {subject})
            self._cast = {
                (voter, about): wish
                for (voter, about), wish in self._cast.items()
                if about != subject and voter in self.validators
            }
