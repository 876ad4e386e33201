"""One subscription: its queue, and what becomes of a slow receiver (RFC 8639 section 2.4.1)."""

from __future__ import annotations

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from datetime import UTC, datetime
from typing import Self

from backplane.errors import RpcError
from backplane.yang.data.tree import EMPTY, Node
from master.access.caller import Caller
from master.events.event import Event
from master.subscriptions.terms import SN, Terms
from master.subscriptions.updates import Changes, Notice, Sample, Turn, Update

log = logging.getLogger(__name__)

MAX_QUEUED_BYTES = 8 << 20
MAX_QUEUED_SAMPLES = 8
MAX_SUSPENDED_SECONDS = 60.0
_ENVELOPE_BYTES = 140
_LONGEST_TIMER = 3600.0  # so that a change of the clock is noticed


def _size(update: Update) -> int:
    if isinstance(update, Sample):
        return MAX_QUEUED_BYTES // MAX_QUEUED_SAMPLES
    return _ENVELOPE_BYTES + (0 if isinstance(update, Notice) else update.size)


class Subscription:
    """A protocol iterates over it for the updates, and closes it. Those who fill it never wait.

    It ends after a notice that it is terminated or completed, and with no notice when it is closed.
    """

    def __init__(
        self,
        number: int,
        who: Caller,
        terms: Terms,
        is_due: Callable[[Subscription, Event], Awaitable[bool]],
        release: Callable[[Subscription], None],
        overflowed: Callable[[], None] | None,
    ) -> None:
        """`overflowed`, if there is one, is called in place of a suspension."""
        self.id, self.who, self.terms = number, who, terms
        self.request: Node = EMPTY  # the input of `establish-subscription`, if that made it
        self.replay_revision: datetime | None = None  # the log's start, if the replay asked for more
        self.sent = self.excluded = 0
        self.patch_id = -1  # of the changes that were given last
        self.is_suspended = self.is_closed = False
        # Once it is set nothing is missed. That takes a read, if no sample comes first.
        self.started = asyncio.Event()
        self.started.set()
        self.on_resume: Callable[[], None] = lambda: None
        self._is_due, self._release, self._overflowed = is_due, release, overflowed
        self._is_ending = False
        self._replay: deque[Event] = deque()  # comes first, and takes no room, since the log holds it anyway
        self._queue: deque[tuple[Update, int]] = deque()
        self._bytes = 0
        self._ready = asyncio.Event()
        self._timers: dict[str, asyncio.TimerHandle] = {}

    @property
    def backlog(self) -> int:
        return len(self._replay) + len(self._queue)

    def replay(self, events: Iterable[Event]) -> None:
        """Before anything is put."""
        self._replay.extend(events)
        self._append(Notice(Turn.REPLAYED))

    def put(self, update: Update, *, is_free: bool = False) -> bool:
        """Whether it was taken. What `is_free` takes no room."""
        if self.is_suspended or self._is_ending:
            return False
        size = 0 if is_free else _size(update)
        if self._bytes and self._bytes + size > MAX_QUEUED_BYTES:
            self._suspend()
            return False
        self._append(update, size)
        return True

    def _append(self, update: Update, size: int = 0) -> None:
        self._queue.append((update, size))
        self._bytes += size
        self._ready.set()

    def _suspend(self) -> None:
        self.is_suspended = True
        if self._overflowed:
            # Not at once: the end of a session is an event too, and this one is still being handed out.
            asyncio.get_running_loop().call_soon(self._overflowed)
            return
        self._append(Notice(Turn.SUSPENDED, f"{SN}:unsupportable-volume", "the receiver is too far behind"))
        self._after("suspension", MAX_SUSPENDED_SECONDS, self._give_up)

    def _give_up(self) -> None:
        self._replay.clear()
        self._queue = deque(item for item in self._queue if isinstance(item[0], Notice))
        self.terminate(f"{SN}:suspension-timeout", f"its receiver was behind for {MAX_SUSPENDED_SECONDS:g} s")

    def resume(self) -> None:
        if self.is_suspended and not self._is_ending:
            self.is_suspended = False
            self._cancel("suspension")
            self.on_resume()

    def _after(self, name: str, seconds: float, call: Callable[[], None]) -> None:
        self._cancel(name)
        self._timers[name] = asyncio.get_running_loop().call_later(seconds, call)

    def _cancel(self, name: str) -> None:
        if timer := self._timers.pop(name, None):
            timer.cancel()

    def keep_stop_time(self) -> None:
        if self.terms.stop is None:
            return
        if (left := (self.terms.stop - datetime.now(UTC)).total_seconds()) > 0:
            self._after("stop", min(left, _LONGEST_TIMER), self.keep_stop_time)
        else:
            self._end(Notice(Turn.COMPLETED))

    def terminate(self, reason: str, message: str) -> None:
        if not self._is_ending:
            log.warning("subscription %d of %s is terminated: %s", self.id, self.who.user, message)
            self._end(Notice(Turn.TERMINATED, reason, message))

    def _end(self, last: Notice | None) -> None:
        if not self._is_ending:
            self._is_ending = True
            self.started.set()
            for name in list(self._timers):
                self._cancel(name)
            self._release(self)
            if last:
                self._append(last)

    def close(self) -> None:
        """Nothing more is given, not even what waits."""
        self._end(None)
        self.is_closed = True
        self._replay.clear()
        self._queue.clear()
        self._ready.set()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Update:
        while True:
            await self._filled()
            update, size = (self._replay.popleft(), 0) if self._replay else self._queue.popleft()
            self._bytes -= size
            if isinstance(update, Notice):
                return update
            if isinstance(update, Event) and not await self._wants(update):
                self.excluded += 1
            elif not self.is_closed:
                self.sent += 1
                self.patch_id = (self.patch_id + 1) % 2**32 if isinstance(update, Changes) else -1
                return update

    async def _filled(self) -> None:
        if self._queue:
            await asyncio.sleep(0)  # a long queue takes turns with the others
        while not self._queue:
            if self._is_ending:
                raise StopAsyncIteration
            if self.is_suspended and not self._overflowed:
                self._append(Notice(Turn.RESUMED))
                self.resume()
            else:
                self._ready.clear()
                await self._ready.wait()

    async def _wants(self, event: Event) -> bool:
        """A filter that fails ends the subscription, which would otherwise be deaf."""
        try:
            return await self._is_due(self, event)
        except RpcError as error:
            self._replay.clear()
            self._queue.clear()
            self._append(Notice(Turn.TERMINATED, f"{SN}:filter-unavailable", f"its filter failed: {error}"))
            log.warning("the filter of subscription %d of %s failed: %s", self.id, self.who.user, error)
            self._end(None)
            return False
