"""A client's session with the NETCONF server that a proxy mounts (RFC 6241 section 8.3, RFC 6242)."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import parse_qs

from lxml.etree import _Element as Element

from backplane.addresses import join_address
from backplane.errors import RpcError, SetupError
from backplane.netconf import names
from backplane.netconf.channel import Channel, Closed
from backplane.netconf.link import Link
from backplane.netconf.messages import Hello, text_of
from backplane.netconf.shelf import LIBRARY
from backplane.netconf.ssh_stream import KEEPALIVE_MISSES, KEEPALIVE_SECONDS, asyncssh
from subagent.transport.dialling import CONNECT_SECONDS, Rejected
from subagent.transport.ssh_client import ssh_channel

log = logging.getLogger(__name__)

REPLY_SECONDS = 120.0
_AFTER_HELLO_SECONDS = 0.2  # netconfd never answers a request that it reads together with the hello


@dataclass(frozen=True)
class ServerLogin:
    """Where the mounted server is, and the keys for both ends."""

    user: str
    host: str
    port: int
    key: asyncssh.SSHKey
    host_key: asyncssh.SSHKey

    @classmethod
    def read(cls, user: str, host: str, port: int, key: Path, host_key: Path) -> ServerLogin:
        private = _key(key, asyncssh.read_private_key, "a private key without a passphrase")
        return cls(user, host, port, private, _key(host_key, asyncssh.read_public_key, "a public key"))

    def __str__(self) -> str:
        return f"the server {join_address(self.host, self.port)}"


def _key(file: Path, read: Callable[[Path], asyncssh.SSHKey], what: str) -> asyncssh.SSHKey:
    try:
        return read(file)
    except OSError as error:
        raise SetupError(f"cannot read {file}: {error.strerror}") from None
    except ValueError:
        raise SetupError(f"{file} is not {what}") from None


def failed(answer: Element) -> bool:
    return any(text_of(e, "error-severity") != "warning" for e in answer.iterchildren("{*}rpc-error"))


def reason(answer: Element) -> str:
    return answer.findtext("{*}rpc-error/{*}error-message") or answer.findtext(".//{*}error-tag") or ""


class ProxiedServer:
    """Sends the `Proxy`'s requests, and edits through the candidate where the server needs that."""

    def __init__(self, link: Link, hello: Hello) -> None:
        self.link = link
        self.hello = hello
        self._editing, self._asking = asyncio.Lock(), asyncio.Lock()
        self.serving = asyncio.create_task(link.run())

    def can(self, capability: str) -> bool:
        start = f"urn:ietf:params:netconf:capability:{capability}:"
        return any(uri.startswith(start) for uri in self.hello.capabilities)

    async def call(self, request: str) -> Element:
        """A server that stays silent loses the session, and with it any lock and uncommitted change."""
        try:
            async with self._asking:  # a server takes them in turn anyway, and not all can queue them
                return await self.link.call(request, REPLY_SECONDS)
        except TimeoutError:
            self.link.close(f"it did not answer within {REPLY_SECONDS:g} s")
            raise Closed(self.link.closed) from None

    async def modules(self) -> dict[str, str]:
        """Namespaces by module name. A YANG 1.1 module is only in the library (RFC 7950 section 5.6.4)."""
        offered = (uri.partition("?") for uri in self.hello.capabilities)
        found = {name: uri for uri, _, query in offered for name in parse_qs(query).get("module", ())}
        library = await self.library()
        for module in () if library is None else library.iter(f"{{{LIBRARY}}}module"):
            if (name := text_of(module, "name")) and (namespace := text_of(module, "namespace")):
                found[name] = namespace
        return found

    async def library(self) -> Element | None:
        if not self.can("yang-library"):
            return None
        is_nmda = self.hello.has("urn:ietf:params:netconf:capability:yang-library:1.1")
        top = "yang-library" if is_nmda else "modules-state"
        return await self.call(f'<get><filter type="subtree"><{top} xmlns="{LIBRARY}"/></filter></get>')

    async def edit(self, default: str, config: str) -> Element:
        """Change running, and give the reply that settled it."""

        def request(target: str) -> str:
            undo = "<error-option>rollback-on-error</error-option>" if self.can("rollback-on-error") else ""
            options = f"<default-operation>{default}</default-operation>{undo}"
            return f"<edit-config><target><{target}/></target>{options}{config}</edit-config>"

        async with self._editing:
            if self.can("writable-running") or not self.can("candidate"):
                return await self.call(request("running"))
            # The lock is denied while the candidate holds another's changes, so those are never committed.
            answer = await self.call("<lock><target><candidate/></target></lock>")
            if failed(answer):
                return answer
            try:
                answer = await self.call(request("candidate"))
                if not failed(answer):
                    answer = await self.call("<commit/>")
                if failed(answer):
                    await self.call("<discard-changes/>")
                return answer
            finally:
                await self.call("<unlock><target><candidate/></target></unlock>")


async def _refuse(_: Element) -> str:
    raise RpcError("operation-not-supported", "a client takes no requests", layer="protocol")


@asynccontextmanager
async def connect(login: ServerLogin, on_event: Callable[[Element], None]) -> AsyncIterator[ProxiedServer]:
    try:
        async with ssh_channel(
            (login.host, login.port),
            login.user,
            [login.key],
            login.host_key,
            CONNECT_SECONDS,
            keepalive_interval=KEEPALIVE_SECONDS,
            keepalive_count_max=KEEPALIVE_MISSES,
        ) as stream:
            channel = Channel(stream)
            hello = await channel.greet(Hello((names.BASE_1_0, names.BASE_1_1)))
            await asyncio.sleep(_AFTER_HELLO_SECONDS)
            server = ProxiedServer(Link(channel, _refuse, on_event), hello)
            try:
                yield server
            finally:
                server.serving.cancel()
    except asyncssh.HostKeyNotVerifiable:
        raise Rejected("its host key is not the one in --proxy-host-key") from None
    except asyncssh.PermissionDenied:
        raise Rejected(f"it does not accept the key in --proxy-key for {login.user}") from None


@asynccontextmanager
async def listening(
    login: ServerLogin, on_event: Callable[[Element], None]
) -> AsyncIterator[tuple[ProxiedServer, list[asyncio.Task[str]]]]:
    """A session with the server's notifications, and the tasks whose end is the end of that."""
    async with AsyncExitStack() as stack:
        server = await stack.enter_async_context(connect(login, on_event))
        endings = [server.serving]
        if server.can("notification"):
            listener = server
            if not server.can("interleave"):
                listener = await stack.enter_async_context(connect(login, on_event))
                endings.append(listener.serving)
            async with asyncio.timeout(CONNECT_SECONDS):  # a server may lose the first request
                answer = await listener.call(f'<create-subscription xmlns="{names.NOTIFICATION}"/>')
            if failed(answer):
                log.warning("%s sends no notifications: %s", login, reason(answer))
        yield server, endings
