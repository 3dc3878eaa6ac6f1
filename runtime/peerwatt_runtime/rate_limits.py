"""Each sender's share of a receiver, so that one who floods cannot keep the others waiting."""

import time

from peerwatt_runtime.clock import Clock

SHARE_BYTES = 256 * 1024  # In each second. A gateway with a backlog sends a quarter of it.
MESSAGE_BYTES = 1024  # What a message counts for besides its payload.
MUTE_SECONDS = 60


class SenderRateLimits:
    """Counts each sender's bytes, and mutes one who passes its share.

    It runs on real time even in a rehearsal. Not thread-safe.
    """

    def __init__(self, uptime: Clock = time.monotonic) -> None:
        self._uptime, self._renewed_at = uptime, uptime()
        self._used: dict[str, int] = {}
        self.muted: dict[str, float] = {}  # Until when.

    def admit(self, sender: str, size: int) -> bool:
        """Counts a message, and returns whether it is within its sender's share. If not, the sender is muted."""
        if sender in self.muted:
            return False
        self._used[sender] = self._used.get(sender, 0) + size + MESSAGE_BYTES
        if self._used[sender] > SHARE_BYTES:
            self.muted[sender] = self._uptime() + MUTE_SECONDS
        return sender not in self.muted

    def renew(self) -> None:
        """Starts new shares if a second has passed, and ends the mutes that are over.

        Call it when the inbox is emptied. Nobody can then have more than two shares waiting, however long for.
        """
        if (now := self._uptime()) >= self._renewed_at + 1:
            self._renewed_at, self._used = now, {}
            self.muted = {sender: until for sender, until in self.muted.items() if until > now}
