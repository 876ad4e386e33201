"""Passing events on to subscribers (RFC 5277; sub-agent draft, scenario 4)."""

from __future__ import annotations

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from lxml.etree import _Element as Element

from backplane.errors import RpcError
from backplane.netconf.element_place import ElementPlace
from backplane.netconf.filters import Filter, XPathFilter
from backplane.netconf.messages import notification
from backplane.netconf.parsing import parse_own
from backplane.yang.xpath.place import Budget
from backplane.yang.xpath.values import boolean

log = logging.getLogger(__name__)

MAX_QUEUED_BYTES = 8 << 20
_FILTER_SECONDS = 0.05


@dataclass(frozen=True)
class Event:
    message: str
    content: Element  # holds the event's own element

    def passes(self, wanted: Filter | None) -> bool:
        """A filter chooses events, and leaves them whole."""
        if wanted is None:
            return True
        root, budget = ElementPlace(self.content), Budget(_FILTER_SECONDS)
        return boolean(
            wanted.value(root, budget) if isinstance(wanted, XPathFilter) else wanted.select(root, budget)
        )


class Subscription:
    def __init__(self, wanted: Filter | None, drop: Callable[[str], None]) -> None:
        self._wanted = wanted
        self._drop = drop
        self._queue: deque[str] = deque()
        self._bytes = 0
        self._ready = asyncio.Event()

    def offer(self, event: Event) -> None:
        try:
            if not event.passes(self._wanted):
                return
        except RpcError as error:
            self._drop(f"its notification filter failed: {error}")
            return
        if self._queue and self._bytes + len(event.message) > MAX_QUEUED_BYTES:
            self._drop(f"it fell {MAX_QUEUED_BYTES >> 20} MiB behind in its notifications")
            return
        self._queue.append(event.message)
        self._bytes += len(event.message)
        self._ready.set()

    async def next(self) -> str:
        while not self._queue:
            self._ready.clear()
            await self._ready.wait()
        self._bytes -= len(self._queue[0])
        return self._queue.popleft()


class Notifications:
    def __init__(self) -> None:
        self.subscriptions: dict[int, Subscription] = {}  # by session

    def publish(self, content: str, event_time: str | None = None) -> None:
        if self.subscriptions:
            event = Event(notification(content, event_time), parse_own(f"<event>{content}</event>"))
            for subscription in list(self.subscriptions.values()):
                subscription.offer(event)
