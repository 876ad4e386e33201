"""An existing NETCONF server, mounted whole in a master as a shelf (RFC 8528).

The master speaks NETCONF to the server through this proxy. Whenever it loses the master, the proxy ends its
session with the server, which then drops the master's locks and undoes its unconfirmed commit.
"""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from functools import partial
from itertools import cycle

from lxml.etree import _Element as Element

from backplane.errors import SetupError
from backplane.netconf import managed, names
from backplane.netconf.channel import Closed
from backplane.netconf.link import Link
from backplane.netconf.messages import OK, serialize
from backplane.netconf.shelf import Mount
from backplane.yang.encoding.xml_reader import split_tag
from lfb.sm import Controller
from subagent.proxy.master_link import keep_trying, link_to, pass_on, relay
from subagent.proxy.server import ProxiedServer, ServerLogin, failed, listening, reason
from subagent.proxy.sources import fetch_sources
from subagent.transport.dialling import Login, Rejected

log = logging.getLogger(__name__)

MOUNT_SECONDS = 600.0  # the master compiles the models meanwhile
_MODEL_EVENTS = ("netconf-capability-change", "yang-library-change", "yang-library-update")


class ShelfProxy:
    """What `cardcage card --proxy --mount` runs."""

    def __init__(self, name: str, login: Login, masters: Sequence[Controller], server: ServerLogin) -> None:
        self._name, self._login, self._masters, self._server = name, login, cycle(masters), server
        self._link: Link | None = None
        self._models_changed = asyncio.Event()
        self._reached = self._mounted = False

    async def run(self) -> None:
        await keep_trying(self._attempt)

    async def _attempt(self, succeeded: Callable[[], None]) -> str:
        master, peer = next(self._masters), str(self._server)
        try:
            async with AsyncExitStack() as stack:
                server, endings = await stack.enter_async_context(listening(self._server, self._pass_on))
                self._reached, peer = True, f"the master {master.address}"
                link, serving = await stack.enter_async_context(
                    link_to(master, self._login, (), partial(_answer, server))
                )
                self._link = link
                mounting = asyncio.create_task(self._keep_mounted(server, link, succeeded))
                stack.callback(mounting.cancel)
                done, _ = await asyncio.wait(
                    [serving, mounting, *endings], return_when=asyncio.FIRST_COMPLETED
                )
                peer = peer if done.isdisjoint(endings) else str(self._server)
                raise Closed(done.pop().result())
        except (OSError, Closed, Rejected) as error:
            problem = f"cannot use {peer}: {str(error) or 'it did not answer'}"
            if isinstance(error, Rejected) and not self._reached:
                raise SetupError(problem) from None
            return problem

    async def _keep_mounted(self, server: ProxiedServer, link: Link, succeeded: Callable[[], None]) -> str:
        try:
            while True:
                self._models_changed.clear()
                request = Mount(self._name, server.hello.capabilities, await fetch_sources(server))
                answer = await link.call(managed.write(request), MOUNT_SECONDS)
                if failed(answer):
                    if self._mounted or answer.findtext(".//{*}error-tag") == "operation-failed":
                        return reason(answer)
                    raise SetupError(f"the master did not mount {self._name}: {reason(answer)}")
                self._mounted = True
                succeeded()
                log.info("mounted /shelves/shelf[name='%s']/root from %s", self._name, self._server)
                await self._models_changed.wait()
                if not server.can("yang-library"):
                    return "the server's models have changed, and only a new hello tells how"
        except (Closed, TimeoutError) as error:
            return str(error)

    def _pass_on(self, message: Element) -> None:
        if any(split_tag(event)[1] in _MODEL_EVENTS for event in message):
            self._models_changed.set()
        pass_on(message, self._link)


async def _answer(server: ProxiedServer, operation: Element) -> str:
    if split_tag(operation) == (names.CARD_LINK, "ping"):
        return OK
    return await relay(server.call(serialize(operation)))
