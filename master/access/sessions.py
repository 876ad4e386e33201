"""Who is connected, and what ends with a session (RFC 6241 sections 7.5, 7.8 and 7.9)."""

from __future__ import annotations

import asyncio
import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from itertools import count
from typing import Self

from backplane.background import Background
from backplane.errors import RpcError
from backplane.netconf.channel import Channel
from backplane.netconf.messages import timestamp

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Peer:
    """What the transport has established. With neither name, it came through the cards' socket."""

    user: str | None = None
    card: str | None = None
    host: str | None = None
    connection: object = None  # which several sessions may share
    credential: str = field(default="", repr=False)  # what let it in, if it came by TLS


class Ending(Enum):
    """Why a session ended, as `netconf-session-end` says it."""

    CLOSED = "closed"
    KILLED = "killed"
    DROPPED = "dropped"


@dataclass(eq=False)
class Session:
    """One open session of an operator or a sub-agent, and the tasks that end with it."""

    id: int
    peer: Peer
    channel: Channel
    tasks: Background = field(default_factory=Background)
    sending: asyncio.Lock = field(default_factory=asyncio.Lock)  # a long reply is sent in pieces
    login_time: str = field(default_factory=timestamp)
    counts: Counter[str] = field(default_factory=Counter)
    greeted: bool = False
    ending: Ending = Ending.DROPPED  # unless it is asked to end
    killed_by: int | None = None


@dataclass(eq=False)
class Visit:
    """What a protocol without sessions has in place of one, for as long as a request or a stream lasts.

    Its id goes in the `Caller`. Close it, or use it in `with`: that releases all that is held by that id.
    """

    id: int
    peer: Peer
    _sessions: Sessions
    _on_end: Callable[[str], object]

    @property
    def user(self) -> str:
        return self.peer.user or ""

    def close(self) -> None:
        if self._sessions.visits.pop(self.id, None):
            for release in self._sessions.on_visit_end:
                release(self.id)

    def end(self, reason: str) -> None:
        """The master ends it, and tells the protocol why."""
        if self.id in self._sessions.visits:
            self.close()
            self._on_end(reason)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Sessions:
    """The open sessions. Those who hold something for one listen in `on_end`."""

    def __init__(self) -> None:
        self.open: dict[int, Session] = {}
        self.on_end: list[Callable[[Session], None]] = []
        self.visits: dict[int, Visit] = {}
        self.on_visit_end: list[Callable[[int], None]] = []
        self.stopping = False  # no new session may begin
        self.start_time = timestamp()
        self.counts = Counter[str]()  # of operators' sessions, by the names of RFC 6022
        self._ids, self._visit_ids = count(1), count(-1, -1)

    def count(self, session: Session, what: str) -> None:
        if session.peer.user:
            session.counts[what] += 1
            self.counts[what] += 1

    def begin(self, peer: Peer, channel: Channel) -> Session:
        session = Session(next(self._ids), peer, channel)
        self.open[session.id] = session
        self.count(session, "in-sessions")
        return session

    def visit(self, peer: Peer, on_end: Callable[[str], object]) -> Visit:
        if self.stopping:
            raise RpcError("resource-denied", "the master is stopping")
        visit = Visit(next(self._visit_ids), peer, self, on_end)
        self.visits[visit.id] = visit
        return visit

    def end(self, session: Session, reason: str, *, flush: bool = False) -> None:
        """Everything that the session holds is released before this returns."""
        if self.open.pop(session.id, None):
            log.debug("session %d ended: %s", session.id, reason)
            if session.ending is Ending.DROPPED:
                self.count(session, "dropped-sessions" if session.greeted else "in-bad-hellos")
            session.channel.close(flush=flush)
            session.tasks.cancel()
            for release in self.on_end:
                release(session)

    def end_all(self, of: Callable[[Peer], bool], reason: str) -> None:
        for session in [session for session in self.open.values() if of(session.peer)]:
            self.end(session, reason)
        for visit in [visit for visit in self.visits.values() if of(visit.peer)]:
            visit.end(reason)
