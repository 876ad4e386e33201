"""Regions of an existing NETCONF server, given to a master by a plain sub-agent (its draft, section 1.3)."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import AsyncExitStack
from functools import partial
from itertools import cycle

from lxml.etree import _Element as Element

from backplane.background import Background
from backplane.errors import RpcError, SetupError
from backplane.netconf import names
from backplane.netconf.channel import Closed
from backplane.netconf.link import Link
from backplane.netconf.messages import choice_of, required, serialize
from backplane.netconf.shelf import PROTOCOL
from backplane.yang.encoding.xml_reader import split_tag
from backplane.yang.encoding.xml_text import declarations, quote
from backplane.yang.schema.region import Region, Selector, parse_regions
from lfb.sm import Controller
from subagent.proxy.edits import check_confined
from subagent.proxy.master_link import keep_trying, link_to, pass_on, relay
from subagent.proxy.server import REPLY_SECONDS, ProxiedServer, ServerLogin, failed, listening, reason
from subagent.transport.dialling import Login, Rejected

log = logging.getLogger(__name__)


class Proxy:
    """What `cardcage card --proxy` runs without `--mount`. It forwards between a master and a server."""

    def __init__(
        self, login: Login, masters: Sequence[Controller], server: ServerLogin, owns: Sequence[str]
    ) -> None:
        self._login, self._masters, self._server, self._owns = login, cycle(masters), server, owns
        self._link: Link | None = None
        self._held: list[Region] = []  # at the last mount
        self._reached = False
        self._edits = Background()

    async def run(self) -> None:
        await keep_trying(self._use_server)

    async def _use_server(self, succeeded: Callable[[], None]) -> str:
        try:
            async with AsyncExitStack() as stack:
                server, endings = await stack.enter_async_context(listening(self._server, self._pass_on))
                self._reached = True
                modules = await server.modules()
                wanted = self._given_regions(modules) or await _configured_regions(server)
                succeeded()
                mounting = asyncio.create_task(
                    keep_trying(lambda mounted: self._use_master(server, modules, wanted, mounted))
                )
                stack.callback(mounting.cancel)
                done, _ = await asyncio.wait([mounting, *endings], return_when=asyncio.FIRST_COMPLETED)
                raise Closed(done.pop().result())
        except (OSError, Closed, Rejected) as error:
            problem = f"cannot use {self._server}: {str(error) or 'it did not answer'}"
            if isinstance(error, Rejected) and not self._reached:
                raise SetupError(problem) from None
            return problem

    def _given_regions(self, modules: Mapping[str, str]) -> list[Region]:
        try:
            return [region for text in self._owns for region in parse_regions(text, dict(modules.items()))]
        except RpcError as error:
            raise SetupError(f"--owns: {error}") from None

    async def _use_master(
        self,
        server: ProxiedServer,
        modules: Mapping[str, str],
        wanted: Sequence[Region],
        succeeded: Callable[[], None],
    ) -> str:
        master = next(self._masters)
        namespaces = sorted(set(modules.values()).difference(PROTOCOL))
        regions: list[Region] = []
        try:
            answer = partial(self._answer, server, regions)
            async with link_to(master, self._login, namespaces, answer) as (link, serving):
                self._link = link
                await self._register(link, wanted, regions)
                self._held = regions
                succeeded()
                log.info("mounted %s of %s", ", ".join(map(str, regions)) or "no data", self._server)
                raise Closed(await serving)
        except (OSError, Closed, Rejected) as error:
            return f"cannot use the master {master.address}: {str(error) or 'it did not answer'}"

    async def _register(self, link: Link, wanted: Sequence[Region], regions: list[Region]) -> None:
        for region in wanted:
            regions.append(region)  # a request can follow the grant at once
            answer = await link.call(_registration(region), REPLY_SECONDS)
            if not failed(answer):
                continue
            regions.pop()
            if region in self._held:  # the master may not yet have missed the last connection
                raise Rejected(reason(answer))
            if self._owns:
                raise SetupError(f"the master denied --owns {region}: {reason(answer)}")
            log.info("left out: %s", reason(answer))

    async def _answer(self, server: ProxiedServer, regions: Sequence[Region], operation: Element) -> str:
        match split_tag(operation):
            case names.NETCONF, "edit-config":
                default = choice_of(operation, "default-operation", "merge", "replace", "none")
                config = required(operation, "config")
                check_confined(config, default, regions)
                # It runs to its end even if the master goes, so that the candidate is not left locked.
                return await asyncio.shield(self._edits.start(relay(server.edit(default, serialize(config)))))
            case names.NETCONF, "get" | "get-config":
                pass
            case namespace, name if namespace in PROTOCOL:
                raise RpcError(
                    "operation-not-supported", f"a proxy does not forward {name}", layer="protocol"
                )
        return await relay(server.call(serialize(operation)))

    def _pass_on(self, message: Element) -> None:
        pass_on(message, self._link)


async def _configured_regions(server: ProxiedServer) -> list[Region]:
    answer = await server.call("<get-config><source><running/></source></get-config>")
    if failed(answer):
        raise Closed(f"it refused get-config: {reason(answer)}")
    tags = dict.fromkeys(map(split_tag, answer.iterfind("{*}data/*")))
    return [Region((Selector(namespace or None, name),)) for namespace, name in tags]


def _registration(region: Region) -> str:
    prefixes = {f"n{depth}": s.namespace for depth, s in enumerate(region.selectors) if s.namespace}
    path = "".join(s.xpath(f"n{depth}:" if s.namespace else "") for depth, s in enumerate(region.selectors))
    return (
        f'<register-data><filter type="xpath"{declarations(prefixes)} select={quote(path)}/></register-data>'
    )
