"""The operations on sessions and subscriptions (RFC 6241 sections 7.8 and 7.9, RFC 5277 section 2.1)."""

from __future__ import annotations

from collections.abc import AsyncGenerator
from contextlib import aclosing
from datetime import UTC, datetime

from lxml.etree import _Element as Element

from backplane.errors import RpcError, quoted
from backplane.netconf.channel import Closed
from backplane.netconf.filters import read_filter
from backplane.netconf.messages import bad_element, child, only_parameters, read_time, required, text_of
from master.access.sessions import Ending, Session, Sessions
from master.management import STREAM, Caller, Event, Management, Selection


def _time(operation: Element, name: str) -> datetime | None:
    text = text_of(operation, name)
    moment = None if text is None else read_time(text)
    if text is not None and moment is None:
        raise bad_element(name, f"{quoted(text)} is not a time such as 2026-01-31T12:00:00Z", "bad-element")
    return moment


class SessionOperations:
    """Decodes them for `Management`, and sends a subscriber its notifications."""

    def __init__(self, management: Management, sessions: Sessions) -> None:
        self._management, self._sessions = management, sessions

    async def close_session(self, caller: Caller, operation: Element) -> None:
        only_parameters(operation)
        self._sessions.open[caller.session].ending = Ending.CLOSED

    async def kill_session(self, caller: Caller, operation: Element) -> None:
        only_parameters(operation, "session-id")
        given = (required(operation, "session-id").text or "").strip()
        if not (given.isdecimal() and len(given) < 11):
            raise RpcError("invalid-value", f"there is no session {quoted(given)}", layer="protocol")
        await self._management.kill_session(caller, int(given))

    async def create_subscription(self, caller: Caller, operation: Element) -> None:
        only_parameters(operation, "stream", "filter", "startTime", "stopTime")
        if (stream := text_of(operation, "stream")) not in (None, STREAM):
            raise bad_element("stream", f"there is no stream {quoted(stream)}, only {STREAM}")
        start, stop = _time(operation, "startTime"), _time(operation, "stopTime")
        if stop and not start:
            raise bad_element("startTime", "stopTime needs startTime", "missing-element")
        if start and start > datetime.now(UTC):
            raise bad_element("startTime", "startTime is in the future", "bad-element")
        if start and stop and stop < start:
            raise bad_element("stopTime", "stopTime is before startTime", "bad-element")
        wanted = Selection(read_filter(child(operation, "filter"), self._management.schema), start, stop)
        session = self._sessions.open[caller.session]
        events = self._management.subscribe(
            caller, wanted, lambda: self._sessions.end(session, "it fell too far behind in its notifications")
        )
        session.tasks.start(self._deliver(session, events))

    async def _deliver(self, session: Session, events: AsyncGenerator[Event, None]) -> None:
        try:
            async with aclosing(events):
                async for event in events:
                    async with session.sending:
                        await session.channel.stream([event.message])
                    self._sessions.count(session, "out-notifications")
        except (Closed, RpcError) as error:
            self._sessions.end(session, str(error))
