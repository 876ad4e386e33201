"""The operations on sessions and subscriptions (RFC 6241 sections 7.8 and 7.9, RFC 5277 section 2.1)."""

from __future__ import annotations

from contextlib import aclosing
from datetime import UTC, datetime

from lxml.etree import _Element as Element

from backplane.errors import RpcError, quoted
from backplane.netconf.channel import Closed
from backplane.netconf.filters import Filter, read_filter
from backplane.netconf.messages import bad_element, child, only_parameters, read_time, required, text_of
from master.access.caller import Caller
from master.access.sessions import Ending, Session
from master.chassis import Chassis
from master.events.notifications import STREAM, Event, Subscription, completion


def _time(operation: Element, name: str) -> datetime | None:
    text = text_of(operation, name)
    moment = None if text is None else read_time(text)
    if text is not None and moment is None:
        raise bad_element(name, f"{quoted(text)} is not a time such as 2026-01-31T12:00:00Z", "bad-element")
    return moment


class SessionOperations:
    def __init__(self, chassis: Chassis) -> None:
        self._chassis = chassis
        self._sessions = chassis.sessions

    async def close_session(self, caller: Caller, operation: Element) -> None:
        only_parameters(operation)
        self._sessions.open[caller.session_id].ending = Ending.CLOSED

    async def kill_session(self, caller: Caller, operation: Element) -> None:
        only_parameters(operation, "session-id")
        given = (required(operation, "session-id").text or "").strip()
        victim = self._sessions.open.get(int(given)) if given.isdecimal() and len(given) < 11 else None
        if victim is None or victim.id == caller.session_id:
            why = (
                "a session cannot kill itself; use close-session"
                if victim
                else f"there is no session {quoted(given)}"
            )
            raise RpcError("invalid-value", why, layer="protocol")
        victim.ending, victim.killed_by = Ending.KILLED, caller.session_id
        self._sessions.end(victim, f"it was killed by session {caller.session_id}")
        if self._chassis.locks.confirming == victim.id:  # its rollback is a part of this operation
            await self._chassis.confirmation.drain(None)

    async def create_subscription(self, caller: Caller, operation: Element) -> None:
        only_parameters(operation, "stream", "filter", "startTime", "stopTime")
        session, notifications = self._sessions.open[caller.session_id], self._chassis.notifications
        if session.id in notifications.subscriptions:
            raise RpcError("operation-failed", "this session has a subscription already", layer="protocol")
        if (stream := text_of(operation, "stream")) not in (None, STREAM):
            raise bad_element("stream", f"there is no stream {quoted(stream)}, only {STREAM}")
        start, stop = _time(operation, "startTime"), _time(operation, "stopTime")
        if stop and not start:
            raise bad_element("startTime", "stopTime needs startTime", "missing-element")
        if start and start > datetime.now(UTC):
            raise bad_element("startTime", "startTime is in the future", "bad-element")
        if start and stop and stop < start:
            raise bad_element("stopTime", "stopTime is before startTime", "bad-element")
        wanted = read_filter(child(operation, "filter"), self._chassis.store.schema)
        subscription = notifications.subscriptions[session.id] = Subscription(
            notifications.logged(start, stop) if start else None,
            stop,
            lambda: self._sessions.end(session, "it fell too far behind in its notifications"),
        )
        session.tasks.start(self._deliver(session, subscription, wanted))

    async def _deliver(self, session: Session, subscription: Subscription, chosen: Filter | None) -> None:
        async def wanted(event: Event) -> bool:
            access = self._chassis.access.of(session.peer.user or "")
            permitted = access.root is None or all(map(access.may_receive, event.parsed()))
            return permitted and await event.passes(chosen)

        async def send(message: str) -> None:
            async with session.sending:
                await session.channel.stream([message])
            self._sessions.count(session, "out-notifications")

        try:
            async with aclosing(subscription.messages(wanted)) as messages:
                async for message in messages:
                    await send(message)
            del self._chassis.notifications.subscriptions[session.id]
            await send(completion())
        except (Closed, RpcError) as error:
            self._sessions.end(session, str(error))
