"""A sub-agent's session: who it is, and what it may ask of the master."""

from __future__ import annotations

import asyncio
import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from urllib.parse import parse_qs

from lxml.etree import _Element as Element

from backplane.addresses import reachable
from backplane.directory import NAME, NAME_RULE
from backplane.errors import RpcError
from backplane.netconf import managed, names
from backplane.netconf.channel import Closed
from backplane.netconf.filters import read_regions
from backplane.netconf.get_schema import schema_reply
from backplane.netconf.link import Link
from backplane.netconf.messages import OK, Hello, child, only_parameters, required
from backplane.netconf.shelf import Mount
from backplane.storage.store import Store
from backplane.yang.encoding.xml_reader import split_tag
from backplane.yang.schema.region import Region
from master.access.sessions import Session, Sessions
from master.cardlink import supervision
from master.cardlink.agent_notifications import AgentNotifications
from master.cardlink.joining import Joining
from master.cards.agents import Card, PlainAgent, SubAgent
from master.cards.registry import Registry
from master.cards.shelves import Shelf
from master.commit.commits import Commits
from master.role import Role
from master.settings import Settings
from master.shelves.mounting import Mounting
from master.subscriptions.card_watches import CardWatches

log = logging.getLogger(__name__)


@dataclass(eq=False)
class AgentService:
    """The parts of the master that every sub-agent's session uses."""

    settings: Settings
    store: Store
    role: Role
    sessions: Sessions
    registry: Registry
    commits: Commits
    joining: Joining
    notifications: AgentNotifications
    watches: CardWatches
    opflex_port: int = 0

    def __post_init__(self) -> None:
        self.mounting = Mounting(self.store, self.registry, self.settings.card_timeout)


class AgentSession:
    """One connection of a card or a plain sub-agent, from its hello to its end."""

    def __init__(self, service: AgentService, session: Session, hello: Hello) -> None:
        self._service = service
        self._session = session
        self._hello = hello
        self._link = Link(session.channel, self._answer, self._pass_on, lambda: service.store.schema)
        self._in_turn = asyncio.Lock()
        self._agent: SubAgent | None = None

    async def serve(self) -> str:
        if not self._hello.has(names.MANAGED_CARD):
            if not self._service.role.is_active:
                return "this master is not the active one"
            namespaces = frozenset(capability.partition("?")[0] for capability in self._hello.capabilities)
            given = (self._hello.parameters(names.PROXY) or "").removeprefix("name=")
            name = self._session.peer.card or (given if NAME.fullmatch(given) else "sub-agent")
            agent = PlainAgent(f"{name}#{self._session.id}", namespaces)
            self._service.registry.plain.append(agent)
            self._attach(agent)
        try:
            return await self._link.run()
        finally:
            with suppress(ValueError):
                self._service.role.on_change.remove(self._tell_standing)
            self._detach()

    def _tell_standing(self) -> None:
        self._link.tell(managed.write(self._service.role.told()))

    def _attach(self, agent: SubAgent) -> SubAgent:
        agent.link, agent.session_id, agent.registered = self._link, self._session.id, []
        self._agent = agent
        return agent

    def _detach(self) -> None:
        agent, registry = self._agent, self._service.registry
        if agent is None or agent.link is not self._link:
            return
        agent.link, agent.session_id, agent.registered = None, 0, []
        if isinstance(agent, PlainAgent):
            registry.plain.remove(agent)
        is_missed = (agent.joined and agent.regions) if isinstance(agent, Card) else isinstance(agent, Shelf)
        if is_missed and not self._service.sessions.stopping:
            log.warning("%s is absent: %s", agent.name, self._link.closed)
        if isinstance(agent, Card):
            agent.joined = agent.silent = agent.standing_by = False
            agent.problem = ""
            if not agent.regions and registry.cards.get(agent.name) is agent:
                del registry.cards[agent.name]
                registry.reroute()

    async def _claim_name(self) -> SubAgent:
        """A name is taken over from a connection only if that one no longer answers."""
        name = parse_qs(self._hello.parameters(names.MANAGED_CARD)).get("name", [""])[0]
        if not NAME.fullmatch(name):
            raise RpcError("invalid-value", f"a card's name is {NAME_RULE}", layer="protocol")
        if self._session.peer.card not in (None, name, *self._service.registry.hosts_of(name)):
            raise RpcError(
                "access-denied", f"this key is {self._session.peer.card}'s, not {name}'s", layer="protocol"
            )
        cards = self._service.registry.cards
        while (card := cards.get(name)) and (old := card.link) and not old.closed:
            if not card.silent:
                with suppress(TimeoutError, Closed):
                    await old.call(supervision.PING, self._service.settings.card_timeout)
                    raise RpcError("in-use", f"a card named {name} is connected already", layer="protocol")
            old.close("a new connection took its place")
        if name in self._service.registry.shelves:
            raise RpcError("in-use", f"a shelf is named {name}; choose another name", layer="protocol")
        card = cards.setdefault(name, Card(name))
        card.joined = card.silent = card.standing_by = False
        return self._attach(card)

    async def _answer(self, operation: Element) -> str:
        tag, role = split_tag(operation), self._service.role
        if tag == (names.CARD_LINK, "ping"):
            return OK
        if tag == (names.CARD_LINK, "differences") and isinstance(self._agent, Card):
            self._service.watches.differs(self._agent, managed.read(operation, managed.Differences))
            return OK
        if tag == (names.CARD_LINK, "enquiry"):
            if self._tell_standing not in role.on_change:
                role.on_change.append(self._tell_standing)
            with suppress(TimeoutError, Closed):
                await self._link.call(managed.write(role.told()), self._service.settings.hello_timeout)
            return OK
        async with self._in_turn:
            role.require_active()
            agent = self._agent or await self._claim_name()
            registry, schema = self._service.registry, self._service.store.schema
            match tag:
                case names.CARD_LINK, "mount" if not isinstance(agent, Card) and not agent.registered:
                    await self._mount(agent, managed.read(operation, Mount))
                case _, "register-data" if not isinstance(agent, Shelf):
                    only_parameters(operation, "filter")
                    regions = read_regions(required(operation, "filter"), schema)
                    await self._hold(agent, registry.with_added(agent, regions))
                case _, "deregister-data":
                    only_parameters(operation, "filter")
                    given = child(operation, "filter")
                    kept = [] if given is None else registry.with_removed(agent, read_regions(given, schema))
                    await self._hold(agent, kept)
                case names.CARD_LINK, "join" if isinstance(agent, Card) and not agent.joined:
                    return managed.write(await self._join(agent, managed.read(operation, managed.Join)))
                case names.CARD_LINK, "standby" if isinstance(agent, Card) and not agent.joined:
                    tables = managed.read(operation, managed.Standby).tables
                    await self._service.joining.stand_by(agent, tables)
                case _, "get-schema":
                    return schema_reply(schema, operation)
                case _, "close-session":
                    asyncio.get_running_loop().call_soon(
                        lambda: self._link.close("it closed its session", flush=True)
                    )
                case _, name:
                    raise RpcError("access-denied", f"a sub-agent may not call {name[:80]}", layer="protocol")
            return OK

    async def _mount(self, agent: SubAgent, request: Mount) -> None:
        """A plain sub-agent becomes a shelf, or a shelf brings other models."""
        own = agent.name if isinstance(agent, Shelf) else self._session.peer.card
        if own not in (None, request.name):
            message = f"this key is {own}'s, not {request.name[:80]}'s"
            raise RpcError("access-denied", message, layer="protocol")
        shelf = await self._service.mounting.mount(request, self._link)
        if isinstance(agent, PlainAgent):
            self._detach()
            self._attach(shelf)
            self._session.tasks.start(self._service.mounting.keep_settled(shelf))

    async def _join(self, card: Card, request: managed.Join) -> managed.Joined:
        service, settings = self._service, self._service.settings
        await service.joining.join(card, request)
        self._session.tasks.start(supervision.keepalive(card, self._link, settings.card_timeout))
        self._session.tasks.start(supervision.keep_in_sync(card, service.commits, service.store))
        self._session.tasks.start(supervision.keep_told(card, self._link, service.store))
        opflex_host = reachable(settings.opflex.host)
        return managed.Joined(settings.domain, opflex_host, service.opflex_port, has_followers=True)

    async def _hold(self, agent: SubAgent, regions: list[Region]) -> None:
        """Before a card joins, its registrations only keep others out. Afterwards they are stored at once."""
        earlier, agent.registered = agent.registered, regions
        if isinstance(agent, Card) and agent.joined and agent.record:
            try:
                resolved = tuple(region.resolved(self._service.store.schema) for region in regions)
                await self._service.joining.remember(agent, replace(agent.record, regions=resolved))
            except RpcError:
                agent.registered = earlier
                raise

    def _pass_on(self, message: Element) -> None:
        try:
            self._service.notifications.pass_on(self._agent, message)
        except RpcError as error:
            log.warning("dropped a notification of session %d: %s", self._session.id, error)
