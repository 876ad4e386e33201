"""A managed card: it dials its master, registers, and serves it, again and again."""

from __future__ import annotations

import asyncio
import logging
import random
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import cycle
from typing import Any

from lxml.etree import _Element as Element

from backplane.background import Background
from backplane.errors import RpcError, SetupError
from backplane.journal import InUse
from backplane.netconf import managed, names
from backplane.netconf.channel import Channel, Closed, Stream
from backplane.netconf.get_schema import schema_reply
from backplane.netconf.link import Link
from backplane.netconf.messages import OK, Hello, error_in
from backplane.yang.schema import Kind
from backplane.yang.types import NOT_XML
from backplane.yang.xml_reader import split_tag
from backplane.yang.xml_text import declarations, quote
from backplane.yang.xml_writer import write_xml
from lfb import CardInfo, Module
from subagent.dialling import Address, Rejected, SshAddress
from subagent.element.rendering import Rendering
from subagent.element.settings import ElementSettings
from subagent.handlers import Caller
from subagent.hardware import Hardware
from subagent.loading import bind
from subagent.saved_copy import SavedCopy
from subagent.services import Services
from subagent.steps import Steps

log = logging.getLogger(__name__)

FIRST_RETRY_SECONDS = 0.05
LONGEST_RETRY_SECONDS = 2.0
JOIN_SECONDS = 300.0
MAX_HELD_NOTIFICATIONS = 1000


class Card:
    def __init__(
        self,
        info: CardInfo,
        modules: Sequence[Module],
        masters: Sequence[Address],
        element: ElementSettings | None = None,
    ) -> None:
        self._info = info
        self._masters = masters
        self._loadout = bind(modules)
        self._schema = self._loadout.schema
        try:
            self._saved = SavedCopy(info.directory)
        except InUse:
            raise SetupError(f"the card {info.name} is already running in {info.directory}") from None
        self._saved.mount(self._schema)
        caller = Caller()
        self._services = Services(self._loadout, caller)
        self._steps = Steps(self._loadout, Hardware(self._loadout, caller), self._saved.update)
        self._link: Link | None = None  # once joined
        self._held: deque[str] = deque(maxlen=MAX_HELD_NOTIFICATIONS)
        self._loop = asyncio.get_running_loop()
        self.joined = asyncio.Event()  # at least once
        self._rendering = Rendering(info.name, element or ElementSettings(), self._steps, caller, self._alarm)
        for module in modules:
            module.wiring.notify = self._notify
            self._rendering.adopt(module)

    async def run(self) -> None:
        """Serve until cancelled. A refusal ends it only if the card has never joined, and so has no work."""
        background = Background()
        background.start(self._saved.keep_saving())
        if self._saved.tree:
            background.start(self._steps.restore(self._saved.tree))
        background.start(self._rendering.run())
        try:
            await self._keep_dialling()
        finally:
            background.cancel()
            await self._saved.close()

    async def _keep_dialling(self) -> None:
        pause, told = FIRST_RETRY_SECONDS, set[str]()
        for master in cycle(self._masters):
            try:
                async with master.dial() as stream:
                    problem = f"lost the master at {master}: {await self._serve(stream, master)}"
                pause, told = FIRST_RETRY_SECONDS, set()
            except (OSError, Closed) as error:
                why = getattr(error, "strerror", "") or str(error) or "no answer"
                problem = f"cannot reach the master at {master}: {why}"
            except (Rejected, RpcError) as error:
                problem = f"cannot join the master at {master}: {error}"
                passing = isinstance(error, RpcError) and error.tag in ("lock-denied", "resource-denied")
                if not self.joined.is_set() and not passing:
                    raise SetupError(f"{self._info.name} {problem}") from None
            if problem not in told:
                told.add(problem)
                log.warning("%s; will keep trying", problem)
            await asyncio.sleep(pause * random.uniform(0.5, 1))
            pause = min(2 * pause, LONGEST_RETRY_SECONDS)

    async def _serve(self, stream: Stream, master: Address) -> str:
        channel = Channel(stream)
        own = (
            names.BASE_1_0,
            names.BASE_1_1,
            names.SUB_AGENT,
            f"{names.MANAGED_CARD}?name={self._info.name}",
        )
        hello = await channel.greet(Hello(own))
        if not (hello.has(names.MASTER_AGENT) and hello.has(names.MANAGED_CARD)):
            raise Rejected("it is not a Cardcage master")
        self._steps.new_link()
        link = Link(channel, self._answer, lambda _: None, lambda: self._schema.namespaces)
        reading = asyncio.create_task(link.run())
        try:
            for request in self._introduction():
                answer = await link.call(request, JOIN_SECONDS)
                if error := error_in(answer, self._schema):
                    raise error
            joined = managed.read(answer[0], managed.Joined)
            host = master.host if isinstance(master, SshAddress) else joined.opflex_host
            self._rendering.element.learn((host, joined.opflex_port), joined.domain)
            log.info("joined the master at %s", master)
            self._link = link
            self.joined.set()
            self._send_held()
            return await reading
        finally:
            self._link = None
            reading.cancel()

    def _introduction(self) -> list[str]:
        schema, loadout = self._schema, self._loadout
        requests = []
        for region in (region for regions in loadout.regions.values() for region in regions):
            path = "".join(s.xpath(f"{schema.module_of[s.namespace or '']}:") for s in region.selectors)
            selection = f'<filter type="xpath"{declarations(schema.namespaces)} select={quote(path)}/>'
            requests.append(f"<register-data>{selection}</register-data>")
        join = managed.Join(
            models=tuple(
                managed.ModelStub(m.name, m.revision, m.digest, m.implemented, m.features)
                for m in schema.models.values()
            ),
            modules=tuple(module.name for module in loadout.regions),
            rpcs=tuple(node.tag for node in loadout.operations if node.kind is Kind.RPC),
            attributes=dict(self._info.attributes),
        )
        return [*requests, managed.write(join)]

    async def _answer(self, operation: Element) -> str:
        match split_tag(operation):
            case names.CARD_LINK, "ping":
                pass
            case names.CARD_LINK, "check":
                await self._steps.check(managed.read(operation, managed.Check))
            case names.CARD_LINK, "apply":
                await self._steps.write(managed.read(operation, managed.Apply))
            case names.CARD_LINK, "undo":
                await self._steps.write(managed.read(operation, managed.Undo))
            case names.NETCONF, "get":
                return await self._services.state(operation, self._steps.inputs.layers)
            case names.NETCONF, "get-config":  # a master that has never seen this card asks what it brings
                offer = self._saved.tree or self._loadout.initial
                return f"<data>{write_xml(self._schema, self._schema.root, offer)}</data>"
            case names.MONITORING, "get-schema":
                return schema_reply(self._schema, operation)
            case _:
                return await self._services.rpc(operation)
        return OK

    def _notify(self, name: str, content: Mapping[str, Any], at: object) -> None:
        self._loop.call_soon_threadsafe(self._hold, self._services.notification(name, content, at))

    def _alarm(self, problem: str | None) -> None:
        log.warning(
            "%s", f"keeping the last policy: {problem}" if problem else "the policy repository is back"
        )
        content = {"card": self._info.name, "raised": bool(problem)} | (
            {"reason": NOT_XML.sub("", problem)} if problem else {}
        )
        self._notify("cardcage-element:policy-alarm", content, None)

    def _hold(self, notification: str) -> None:
        self._held.append(notification)
        self._send_held()

    def _send_held(self) -> None:
        with suppress(Closed):
            while self._link and self._held:
                self._link.channel.send(self._held[0])
                self._held.popleft()
