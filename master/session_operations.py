"""The operations on sessions and subscriptions (RFC 6241 sections 7.8 and 7.9, RFC 5277 section 2.1)."""

from __future__ import annotations

from lxml.etree import _Element as Element

from backplane.errors import RpcError, shown
from backplane.netconf.channel import Closed
from backplane.netconf.filters import read_filter
from backplane.netconf.messages import child, only_parameters, required, text_of
from master.agents import Origin
from master.chassis import Chassis
from master.notifications import Subscription
from master.sessions import Session


class SessionOperations:
    def __init__(self, chassis: Chassis) -> None:
        self._chassis = chassis
        self._sessions = chassis.sessions

    async def close_session(self, origin: Origin, operation: Element) -> None:
        only_parameters(operation)
        self._sessions.open[origin.session_id].closing = True

    async def kill_session(self, origin: Origin, operation: Element) -> None:
        only_parameters(operation, "session-id")
        given = (required(operation, "session-id").text or "").strip()
        victim = self._sessions.open.get(int(given)) if given.isdecimal() and len(given) < 11 else None
        if victim is None or victim.id == origin.session_id:
            why = (
                "a session cannot kill itself; use close-session"
                if victim
                else f"there is no session {shown(given)}"
            )
            raise RpcError("invalid-value", why, layer="protocol")
        self._sessions.end(victim, f"it was killed by session {origin.session_id}")

    async def create_subscription(self, origin: Origin, operation: Element) -> None:
        only_parameters(operation, "stream", "filter", "startTime", "stopTime")
        session, subscriptions = (
            self._sessions.open[origin.session_id],
            self._chassis.notifications.subscriptions,
        )
        if session.id in subscriptions:
            raise RpcError("operation-failed", "this session has a subscription already", layer="protocol")
        if (stream := text_of(operation, "stream")) not in (None, "NETCONF"):
            raise RpcError(
                "invalid-value", f"there is no stream {shown(stream)}, only NETCONF", layer="protocol"
            )
        if child(operation, "startTime") is not None:
            raise RpcError("operation-failed", "replay is not supported", layer="protocol")
        if child(operation, "stopTime") is not None:
            info = [("bad-element", "startTime")]
            raise RpcError("missing-element", "stopTime needs startTime", layer="protocol", info=info)
        wanted = read_filter(child(operation, "filter"), self._chassis.store.schema)
        subscriptions[session.id] = Subscription(wanted, lambda why: self._sessions.end(session, why))
        session.tasks.start(self._deliver(session, subscriptions[session.id]))

    async def _deliver(self, session: Session, subscription: Subscription) -> None:
        try:
            while True:
                message = await subscription.next()
                async with session.sending:
                    await session.channel.stream([message])
        except Closed as error:
            self._sessions.end(session, str(error))
