"""Who is connected, and what ends with a session (RFC 6241 sections 7.5, 7.8 and 7.9)."""

from __future__ import annotations

import asyncio
import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from itertools import count

from backplane.background import Background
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


class Sessions:
    """The open sessions. Those who hold something for one listen in `on_end`."""

    def __init__(self) -> None:
        self.open: dict[int, Session] = {}
        self.on_end: list[Callable[[Session], None]] = []
        self.stopping = False  # no new session may begin
        self.start_time = timestamp()
        self.counts = Counter[str]()  # of operators' sessions, by the names of RFC 6022
        self._ids = count(1)

    def count(self, session: Session, what: str) -> None:
        if session.peer.user:
            session.counts[what] += 1
            self.counts[what] += 1

    def begin(self, peer: Peer, channel: Channel) -> Session:
        session = Session(next(self._ids), peer, channel)
        self.open[session.id] = session
        self.count(session, "in-sessions")
        return session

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
