"""A card's session with one master, which is its primary or a standby."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Awaitable, Callable
from itertools import chain
from operator import itemgetter
from typing import Protocol

from lxml.etree import _Element as Element
from msgspec.structs import replace

from backplane.errors import RpcError
from backplane.logs import label
from backplane.netconf import managed, names
from backplane.netconf.channel import HELLO_SECONDS, Channel
from backplane.netconf.get_schema import schema_reply
from backplane.netconf.link import Link
from backplane.netconf.messages import OK, Hello, child, error_in
from backplane.yang.data.tree import Node
from backplane.yang.encoding.xml_reader import split_tag
from backplane.yang.encoding.xml_text import declarations, quote
from backplane.yang.encoding.xml_writer import write_xml
from backplane.yang.schema.nodes import Kind
from backplane.yang.schema.region import Region
from lfb import sm
from lfb.forces.classes import SM
from subagent.cardlink.seen_stores import SeenStores
from subagent.modules.module_set import ModuleSet
from subagent.runtime.queue import CommitQueue
from subagent.runtime.services import Services
from subagent.state.watch import Watch
from subagent.transport.dialling import Rejected

log = logging.getLogger(__name__)

JOIN_SECONDS = 300.0


class Host(Protocol):
    """What a session needs of its card."""

    name: str
    queue: CommitQueue
    services: Services
    seen: SeenStores

    def introduction(self, module_set: ModuleSet) -> managed.Join: ...
    def offer(self) -> Node: ...
    def confirm(self) -> Awaitable[None]: ...


def data_regions(module_set: ModuleSet) -> tuple[Region, ...]:
    """A card's SM entry is its own by its name, and needs no registering."""
    return tuple(
        r
        for regions in module_set.regions.values()
        for r in regions
        if r.selectors[0].namespace != sm.NAMESPACE
    )


def described(module_set: ModuleSet) -> managed.Join:
    stubs = [
        managed.ModelStub(m.name, m.revision, m.digest, m.implemented, m.features)
        for m in module_set.schema.models.values()
    ]
    return managed.Join(
        models=tuple(stub for stub in stubs if "@" not in stub.name),
        other_revisions=tuple(stub for stub in stubs if "@" in stub.name),
        modules=tuple(module.name for module in module_set.regions if module.name != SM.name),
        rpcs=tuple(node.tag for node in module_set.operations if node.kind is Kind.RPC),
        initial=tuple(module.name for module in module_set.regions if module.initial),
        regions=data_regions(module_set),
        follows=tuple(dict.fromkeys(chain.from_iterable(module_set.follows.values()))),
        reads=module_set.reads,
        implements=tuple(name for name, module in module_set.schema.modules.items() if module.implemented),
        reports=tuple(dict.fromkeys(chain.from_iterable(module_set.reports.values()))),
        can_watch=True,
        timeouts={repr(node): s for (node, _), s in sorted(module_set.timeouts.items(), key=itemgetter(1))},
    )


class MasterSession:
    """Passes one master's requests to the card's queue and services."""

    def __init__(self, card: Host, address: str, channel: Channel, is_primary: Callable[[], bool]) -> None:
        self._card, self.address = card, address
        self.is_redundant = False
        self.standing = managed.Standing("", is_active=True, term=0, members=())
        self.on_standing: Callable[[MasterSession], None] = lambda _: None
        self.ended = asyncio.Event()
        self.is_primary = is_primary
        self._known: ModuleSet | None = None  # as the master has it
        self.link = Link(channel, self._answer, self._hear, lambda: card.queue.checked_module_set.schema)
        self._watch: Watch | None = None

    def close(self) -> None:
        if self._watch:
            self._watch.close()

    async def greet(self, seconds: float) -> asyncio.Task[str]:
        """Gives the task that serves the link, whose result says why it closed."""
        own = (
            names.BASE_1_0,
            names.BASE_1_1,
            names.SUB_AGENT,
            names.PARTS,
            f"{names.MANAGED_CARD}?name={self._card.name}",
        )
        hello = await self.link.channel.greet(Hello(own), min(seconds, HELLO_SECONDS))
        if not (hello.has(names.MASTER_AGENT) and hello.has(names.MANAGED_CARD)):
            raise Rejected("it is not a Cardcage master")
        self.is_redundant = hello.has(names.REDUNDANT)
        return asyncio.create_task(self.link.run())

    async def enquire(self) -> None:
        """A redundant master tells its standing before it answers, and again at each change."""
        if self.is_redundant:
            await self.call(managed.write(managed.Enquiry()))

    async def call(self, request: str) -> Element:
        answer = await self.link.call(request, JOIN_SECONDS)
        if error := error_in(answer, self._card.queue.module_set.schema):
            raise error
        return answer

    async def join(self) -> managed.Joined:
        self._card.queue.new_link()
        module_set = self._known = self._card.queue.module_set
        schema = module_set.schema
        for region in data_regions(module_set):
            path = "".join(s.xpath(f"{schema.module_of[s.namespace or '']}:") for s in region.selectors)
            selection = f'<filter type="xpath"{declarations(schema.namespaces)} select={quote(path)}/>'
            await self.call(f"<register-data>{selection}</register-data>")
        introduction = self._card.introduction(module_set)
        joined = managed.read((await self.call(managed.write(introduction)))[0], managed.Joined)
        if (introduction.follows or introduction.reports) and not joined.has_followers:
            log.error("the master at %s is too old for `follows` and `reports`; upgrade it", self.address)
        if introduction.reads and not joined.has_followers:
            unsent = ", ".join(map(str, introduction.reads))
            log.warning(
                "the master at %s is too old to send %s, on which defaults depend", self.address, unsent
            )
        return joined

    def _hear(self, notification: Element) -> None:
        if (position := child(notification, "position")) is not None and self.is_primary():
            try:
                self._card.seen.note(managed.read(position, managed.Position))
            except RpcError as error:
                log.warning("from the master at %s: %s", self.address, error)

    async def _answer(self, operation: Element) -> str:
        card, queue = self._card, self._card.queue
        match split_tag(operation):
            case names.CARD_LINK, "ping":
                return OK
            case names.CARD_LINK, "standing":
                self.standing = managed.read(operation, managed.Standing)
                self.on_standing(self)
            case names.NETCONF, "get":
                if self._watch:
                    self._watch.look()
                return await card.services.state(operation, queue.sources.layers, queue.applied)
            case names.MONITORING, "get-schema":
                return schema_reply(queue.checked_module_set.schema, operation)
            case _ if not self.is_primary():
                raise RpcError("access-denied", "this master is not its primary")
            case names.CARD_LINK, "check":
                return await self._check(managed.read(operation, managed.Check))
            case names.CARD_LINK, "apply":
                await queue.write(managed.read(operation, managed.Apply))
            case names.CARD_LINK, "undo":
                await queue.write(managed.read(operation, managed.Undo))
            case names.CARD_LINK, "confirm":
                self._known = queue.module_set
                await card.confirm()
            case names.CARD_LINK, "watch":
                self._watch = self._watch or Watch(
                    card.services.card_state,
                    lambda: queue.module_set,
                    lambda: [layer.tree for layer in queue.sources.layers],
                    lambda differences: self.link.call(managed.write(differences), None),
                )
                self._watch.follow(managed.read(operation, managed.Watch).regions)
            case names.NETCONF, "get-config":  # a master that has never seen this card asks what it brings
                schema = queue.module_set.schema
                return f"<data>{write_xml(schema, schema.root, card.offer())}</data>"
            case names.CARD_LINK, "initial":
                schema, wanted = queue.module_set.schema, managed.read(operation, managed.Initial).modules
                return f"<data>{write_xml(schema, schema.root, queue.module_set.initial_of(wanted))}</data>"
            case _:
                return await card.services.rpc(operation)
        return OK

    async def _check(self, step: managed.Check) -> str:
        label(user=step.cause.user, commit=step.cause.commit)
        queue = self._card.queue
        preview = await queue.check(step)
        told = managed.write(preview) if preview else ""
        if loads := queue.checked_module_set is not self._known:  # a load is part of its commit
            join = self._card.introduction(queue.checked_module_set)
            told += managed.write(replace(join, kept_defaults=queue.kept_defaults))
        kept = queue.kept_defaults if step.defaults else {}
        # The master may yet refuse what a load brings, and the card may have changed primary meanwhile.
        checked = await queue.apply_ahead(step, allowed=not loads and self.is_primary())
        return managed.write(replace(checked, kept_defaults=kept) if kept else checked) + told
