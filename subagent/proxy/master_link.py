"""What both kinds of proxy do: link to a master, dial again, and pass on replies and notifications."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress

from lxml.etree import _Element as Element

from backplane.backoff import Backoff
from backplane.errors import RpcError
from backplane.netconf import names
from backplane.netconf.channel import Channel, Closed
from backplane.netconf.link import Link
from backplane.netconf.messages import OK, Hello, error_xml, serialize
from backplane.yang.encoding.xml_reader import split_tag
from lfb.sm import Controller
from subagent.transport.controllers import FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS
from subagent.transport.dialling import Login, Rejected, dial

log = logging.getLogger(__name__)

# These tell of a subscription (RFC 5277) or of the server's sessions and datastores (RFC 6470).
_SERVER_EVENTS = (
    "urn:ietf:params:xml:ns:netmod:notification",
    "urn:ietf:params:xml:ns:yang:ietf-netconf-notifications",
)


def pass_on(notification: Element, link: Link | None) -> None:
    """From the server to the master. It is lost if the master is away."""
    if link and not any(split_tag(event)[0] in _SERVER_EVENTS for event in notification):
        with suppress(Closed):
            link.channel.send(serialize(notification))


@asynccontextmanager
async def link_to(
    master: Controller, login: Login, namespaces: Sequence[str], answer: Callable[[Element], Awaitable[str]]
) -> AsyncIterator[tuple[Link, asyncio.Task[str]]]:
    """A plain sub-agent's link, and the task that serves it."""
    async with dial(master, login) as stream:
        channel = Channel(stream)
        own = (names.BASE_1_0, names.BASE_1_1, names.SUB_AGENT, f"{names.PROXY}?name={login.name}")
        hello = await channel.greet(Hello((*own, *namespaces)))
        if not hello.has(names.MASTER_AGENT):
            raise Rejected("it is not a master agent")
        link = Link(channel, answer, lambda _: None)
        serving = asyncio.create_task(link.run())
        try:
            yield link, serving
        finally:
            serving.cancel()


async def keep_trying(attempt: Callable[[Callable[[], None]], Awaitable[str]]) -> str:
    """`attempt` calls its argument once it has succeeded, and returns why it ended."""
    backoff, reported = Backoff(FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS), set[str]()

    def succeeded() -> None:
        backoff.reset()
        reported.clear()

    while True:
        if (problem := await attempt(succeeded)) not in reported:
            reported.add(problem)
            log.warning("%s; trying again", problem)
        await backoff.wait_after_failure()


async def relay(answer: Awaitable[Element]) -> str:
    try:
        return "".join(map(serialize, await answer)) or OK
    except Closed as error:
        return error_xml(RpcError("operation-failed", f"the proxied server was lost: {error}"))
