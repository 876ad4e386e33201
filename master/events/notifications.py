"""The event stream, its replay log, and each subscriber's queue (RFC 5277; sub-agent draft, scenario 4)."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from typing import NamedTuple

from lxml.etree import _Element as Element

from backplane.background import set_within
from backplane.netconf.element_place import ElementPlace
from backplane.netconf.filters import Filter, XPathFilter
from backplane.netconf.messages import notification, timestamp
from backplane.netconf.parsing import parse_own
from backplane.yang.xpath.place import Budget, OutOfTime
from backplane.yang.xpath.values import boolean

STREAM = "NETCONF"
MAX_QUEUED_BYTES = 8 << 20
MAX_LOGGED_EVENTS = 10_000
MAX_LOGGED_BYTES = 16 << 20
_ENVELOPE_BYTES = 140
_INLINE_SECONDS = 0.01
_FILTER_SECONDS = 1.0
_SLOW_FILTERS = ThreadPoolExecutor(1, "event-filter")  # their own, so that logins and reads do not wait
_MANAGEMENT = "urn:ietf:params:xml:ns:netmod:notification"


class Event:
    """Its content may be left to be written when it is first read. `size` is then an estimate."""

    def __init__(self, content: str | Callable[[], str], stamp: str | None = None, size: int = 0) -> None:
        self.time = datetime.fromisoformat(stamp) if stamp else datetime.now(UTC)
        self._content, self._stamp = content, stamp
        self.size = len(content) if isinstance(content, str) else size

    @property
    def content(self) -> str:
        if not isinstance(self._content, str):
            self._content = self._content()
        return self._content

    @property
    def message(self) -> str:
        return notification(self.content, self._stamp or timestamp(self.time))

    def parsed(self) -> Element:
        """An element that holds the event's own."""
        return parse_own(f"<event>{self.content}</event>")

    async def passes(self, wanted: Filter | None) -> bool:
        """A filter chooses events, and leaves them whole. A slow one starts again in a thread."""
        if wanted is None:
            return True
        try:
            return self._matches(wanted, _INLINE_SECONDS)
        except OutOfTime:
            loop = asyncio.get_running_loop()
            return await loop.run_in_executor(_SLOW_FILTERS, self._matches, wanted, _FILTER_SECONDS)

    def _matches(self, wanted: Filter, seconds: float) -> bool:
        root, budget = ElementPlace(self.parsed()), Budget(seconds)
        return boolean(
            wanted.value(root, budget) if isinstance(wanted, XPathFilter) else wanted.select(root, budget)
        )


class Selection(NamedTuple):
    """Which events a subscriber wants. With `start`, those in the log from then on come first."""

    filter: Filter | None
    start: datetime | None
    stop: datetime | None


class Subscription:
    """One subscriber's queue, which `Management.subscribe` reads."""

    def __init__(
        self, replay: list[Event] | None, stop: datetime | None, overflowed: Callable[[], None]
    ) -> None:
        self._replay = replay
        self._stop = stop
        self._overflowed = overflowed
        self._queue: deque[Event] = deque()
        self._bytes = 0
        self._ready = asyncio.Event()

    @property
    def backlog(self) -> int:
        return len(self._queue)

    def offer(self, event: Event) -> None:
        if self._queue and self._bytes + event.size + _ENVELOPE_BYTES > MAX_QUEUED_BYTES:
            # Not at once: the end of a session is an event too, and this one is still being handed out.
            asyncio.get_running_loop().call_soon(self._overflowed)
        elif self._stop is None or event.time <= self._stop:
            self._queue.append(event)
            self._bytes += event.size + _ENVELOPE_BYTES
            self._ready.set()

    async def events(self, wanted: Callable[[Event], Awaitable[bool]]) -> AsyncGenerator[Event, None]:
        """The replay, then live events until the stop time."""
        if self._replay is not None:
            replay, self._replay = self._replay, None
            for event in replay:
                if await wanted(event):
                    yield event
                await asyncio.sleep(0)
            yield Event(f'<replayComplete xmlns="{_MANAGEMENT}"/>')
        while self._queue or self._stop is None or self._stop > datetime.now(UTC):
            if self._queue:
                event = self._queue.popleft()
                self._bytes -= event.size + _ENVELOPE_BYTES
                if await wanted(event):
                    yield event
                await asyncio.sleep(0)
                continue
            self._ready.clear()
            left = min((self._stop - datetime.now(UTC)).total_seconds(), 3600) if self._stop else None
            await set_within(self._ready, left)


def completion() -> Event:
    return Event(f'<notificationComplete xmlns="{_MANAGEMENT}"/>')


class Notifications:
    """Where the master and the cards publish events: it logs them, and offers them to each subscriber."""

    def __init__(self) -> None:
        self.subscriptions: dict[int, Subscription] = {}  # by session
        self.log_created = datetime.now(UTC)
        self.log_aged: datetime | None = None
        self._log: deque[Event] = deque()
        self._logged_bytes = 0

    def publish(self, content: str | Callable[[], str], event_time: str | None = None, size: int = 0) -> None:
        event = Event(content, event_time, size)
        self._log.append(event)
        self._logged_bytes += event.size
        while len(self._log) > MAX_LOGGED_EVENTS or self._logged_bytes > MAX_LOGGED_BYTES:
            oldest = self._log.popleft()
            self._logged_bytes -= oldest.size
            self.log_aged = oldest.time
        for subscription in list(self.subscriptions.values()):
            subscription.offer(event)

    def logged(self, start: datetime, stop: datetime | None) -> list[Event]:
        return [event for event in self._log if start <= event.time and (stop is None or event.time <= stop)]
