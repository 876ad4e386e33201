"""The start of each NETCONF session: its hello, which shows whether it is an operator's or a sub-agent's."""

from __future__ import annotations

import asyncio
import logging

from backplane.netconf.admission import Admission
from backplane.netconf.channel import Channel, Closed, SocketStream, Stream
from backplane.netconf.messages import Hello
from backplane.netconf.names import REDUNDANT, SUB_AGENT
from master.access.sessions import Peer, Session
from master.cardlink.agent_notifications import AgentNotifications
from master.cardlink.agent_session import AgentService, AgentSession
from master.cardlink.joining import Joining
from master.chassis import Chassis
from master.datastore.yang_library import capabilities
from master.netconf.operator_session import OperatorService

log = logging.getLogger(__name__)


class Entrance:
    """Every listener hands its connections to it, whatever their transport."""

    def __init__(self, chassis: Chassis) -> None:
        self._chassis = chassis
        self.admission = Admission()  # the large requests of all protocols take turns
        self._operators = OperatorService(chassis.management, chassis.sessions, self.admission)
        store, registry, commits = chassis.store, chassis.registry, chassis.commits
        joining = Joining(store, registry, commits)
        events = AgentNotifications(store, registry, chassis.notifications, commits.metrics)
        self.agents = AgentService(
            chassis.settings,
            store,
            chassis.role,
            chassis.sessions,
            registry,
            commits,
            joining,
            events,
            chassis.watches,
        )

    async def from_socket(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        await self.enter(Peer(), SocketStream(reader, writer))

    async def enter(self, peer: Peer, stream: Stream) -> None:
        sessions = self._chassis.sessions
        if len(sessions.open) >= self._chassis.settings.max_sessions or sessions.stopping:
            log.warning("refused a session: %d are open", len(sessions.open))
            stream.close(flush=False)
            return
        owner = f"user {peer.user}" if peer.user else f"card {peer.card}"
        session = sessions.begin(peer, Channel(stream, owner=owner))
        await asyncio.wait([session.tasks.start(self._run(session))])

    async def _run(self, session: Session) -> None:
        chassis, reason = self._chassis, "it failed"
        try:
            redundant = (REDUNDANT,) * chassis.role.is_redundant
            own = Hello((*capabilities(chassis.store.schema), *redundant), str(session.id))
            hello = await session.channel.greet(own, chassis.settings.hello_timeout)
            session.greeted = True
            if session.peer.user:  # whatever its hello claims
                chassis.events.session_start(session)
                reason = await self._operators.serve(session)
            elif hello.has(SUB_AGENT):
                reason = await AgentSession(self.agents, session, hello).serve()
            else:
                reason = "only sub-agents may connect this way"
        except Closed as error:
            reason = str(error)
        finally:
            chassis.sessions.end(session, reason, flush=True)
