"""The one budget of a process for messages that have begun to arrive. No I/O.

Nothing waits for room, so nothing can deadlock: room is made by dropping a message.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

MAX_UNFINISHED_BYTES = 192 << 20
STALLED_SECONDS = 2.0  # without growing by a step
_STEP_BYTES = 64 << 10
_TINY_BYTES = 4 << 10  # dropping one of these would not help


class MessageBudget:
    """Counts the bytes that all shares hold, and chooses whose message goes when they are too many."""

    def __init__(self, limit: int = MAX_UNFINISHED_BYTES) -> None:
        self.limit = limit
        self.used = 0
        self._grown_at: dict[Share, float] = {}

    @property
    def refusal(self) -> str:
        """What the sender of a dropped message is told."""
        return (
            f"the message was dropped, since unfinished messages fill the {self.limit >> 20} MiB "
            "that all connections share; send it again without pauses, or in smaller parts"
        )

    def hold(self, share: Share, size: int, now: float) -> None:
        """`share` now has `size` bytes. Any share may be dropped before this returns, also this one."""
        if not size:
            self.release(share)
            return
        if not share.size or size // _STEP_BYTES != share.size // _STEP_BYTES:
            self._grown_at[share] = now
        self.used += size - share.size
        share.size = size
        while self.used > self.limit:
            loser = self._loser(now)
            self.release(loser)
            loser.drop()

    def release(self, share: Share) -> None:
        if share.size:
            self.used -= share.size
            share.size = 0
            del self._grown_at[share]

    def _loser(self, now: float) -> Share:
        """The largest that has stalled. Failing that, the slowest of the owner who holds the most."""
        grown_at = self._grown_at
        stalled = [s for s, at in grown_at.items() if now - at > STALLED_SECONDS and s.size > _TINY_BYTES]
        if stalled:
            return max(stalled, key=lambda share: share.size)
        held = Counter[str]()
        for share in grown_at:
            held[share.owner] += share.size
        ((owner, _),) = held.most_common(1)
        own = (share for share in grown_at if share.owner == owner)
        return min(own, key=lambda share: (share.size <= _TINY_BYTES, grown_at[share]))


class Share:
    """One connection's part of a budget. `drop` must free its message at once, and tell the peer."""

    def __init__(self, owner: str, drop: Callable[[], None]) -> None:
        self.owner = owner
        self.drop = drop
        self.size = 0


UNFINISHED = MessageBudget()
