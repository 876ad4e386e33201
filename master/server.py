"""Running a master: its store and its listeners.

What is off by default is imported only where it is on, which saves memory and time at the start.
"""

from __future__ import annotations

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, closing
from typing import TYPE_CHECKING

from msgspec import Struct

from backplane.background import Background
from backplane.backoff import Backoff
from backplane.directory import Directory
from backplane.errors import RpcError, SetupError
from backplane.files import NO_ROOM, RETRY_SECONDS, withdraw, write_atomically, write_when_there_is_room
from backplane.memory import settle
from backplane.storage.backup import advice_on_damage
from backplane.storage.journal import InUse
from backplane.storage.store import Store
from master.chassis import Chassis
from master.entrance import Entrance
from master.management import Management
from master.opflex.service import serving_opflex
from master.role import Role
from master.settings import Settings
from master.transport.logins import Logins
from master.transport.ssh import SshListener
from master.web.service import serving_http
from master.web.token import keep_page_token

if TYPE_CHECKING:
    from master.redundancy.cluster import Cluster
    from master.transport.tls import TlsAccess

log = logging.getLogger(__name__)


class Serving(Struct, frozen=True):
    """A master that has started, as the command line, the lab and the test fixture get it."""

    port: int
    opflex_port: int
    cops_port: int  # 0 if COPS is off
    http_port: int
    role: Role
    failure: asyncio.Future[SetupError]  # set if the master cannot go on
    management: Management
    tls_ports: dict[str, int]  # of the protocols over TLS that are on, by their tables' names


@asynccontextmanager
async def serving(directory: Directory, settings: Settings) -> AsyncIterator[Serving]:
    if settings.gnmi:
        from master.gnmi.extra import require_installed

        require_installed()
    directory.create()
    async with AsyncExitStack() as stack:
        stack.enter_context(advice_on_damage(in_etcd=settings.etcd is not None))
        store, cluster = _open_store(stack, directory, settings)
        if cluster:
            directory = cluster.directory
        else:
            withdraw(directory.endpoints)  # a master that was killed left it
            directory.socket.unlink(missing_ok=True)  # redundant masters leave a link there
        failure: asyncio.Future[SetupError] = asyncio.get_running_loop().create_future()

        def broken(error: SetupError) -> None:
            if not failure.done():
                failure.set_result(error)

        store.on_broken = broken
        later = Background()
        stack.callback(later.cancel)
        chassis = Chassis(store, directory, settings)
        stack.callback(chassis.notifications.log.close)
        try:
            if cluster:  # it takes over if it is elected
                chassis.schema_served()
            else:
                chassis.recover_events()
                await chassis.take_over()
        except RpcError as error:
            raise SetupError(error.message) from None
        chassis.commits.index.build(store.schema, store.tree)
        settle()
        entrance = Entrance(chassis)
        logins = Logins(chassis.accounts)
        ssh = SshListener(settings, chassis.accounts, chassis.sessions, logins, entrance.enter)
        port = await ssh.listen()
        stack.callback(ssh.close)
        commits, role, own_state = chassis.commits, chassis.role, chassis.own_state
        opflex = serving_opflex(settings, directory, store, commits, role, chassis.notifications, own_state)
        chassis.opflex_port = entrance.agents.opflex_port = await stack.enter_async_context(opflex)
        if settings.cops:
            from master.cops.service import serving_cops

            cops = serving_cops(settings, settings.cops, store, chassis.registry, commits, role, own_state)
            chassis.cops_port = await stack.enter_async_context(cops)
        http = serving_http(chassis.overview, commits.metrics, settings, directory)
        http_port = await stack.enter_async_context(http)
        tls, tls_ports = None, {}
        if settings.uses_tls:
            from master.transport.tls import TlsAccess

            tls = TlsAccess(settings, directory, chassis.accounts, chassis.sessions, logins)
            stack.enter_context(closing(tls))
            tls_ports = await _listen_with_tls(stack, chassis, entrance, tls)
        write_when_there_is_room(lambda: keep_page_token(directory), later)
        await _listen_for_cards(stack, directory, entrance, later)
        if cluster:
            await stack.enter_async_context(cluster.taking_part(chassis, port, failure))
        if chassis.calls:
            from master.transport.call_home import CallHome

            stack.enter_context(closing(CallHome(chassis.calls, settings, role, ssh, tls)))
        stack.push_async_callback(_wind_down, chassis)
        if not store.is_new and not directory.store_mark.exists():
            write_when_there_is_room(lambda: write_atomically(directory.store_mark, b""), later)
        yield Serving(
            port,
            chassis.opflex_port,
            chassis.cops_port,
            http_port,
            chassis.role,
            failure,
            chassis.management,
            tls_ports,
        )


async def _listen_with_tls(
    stack: AsyncExitStack, chassis: Chassis, entrance: Entrance, tls: TlsAccess
) -> dict[str, int]:
    """Gives the ports, by the names of the settings' tables."""
    ports: dict[str, int] = {}
    if options := chassis.settings.restconf:
        from master.restconf.service import serving_restconf

        restconf = serving_restconf(options, tls, chassis.management, entrance.admission, chassis.own_state)
        ports["restconf"] = await stack.enter_async_context(restconf)
    if options := chassis.settings.netconf_tls:
        from master.transport.netconf_tls import serving_netconf_tls

        ports["netconf-tls"] = await stack.enter_async_context(
            serving_netconf_tls(tls, options, entrance.enter)
        )
    if options := chassis.settings.gnmi:
        from master.gnmi.service import serving_gnmi

        ports["gnmi"] = await stack.enter_async_context(serving_gnmi(chassis.management, tls, options))
    return ports


def _open_store(
    stack: AsyncExitStack, directory: Directory, settings: Settings
) -> tuple[Store, Cluster | None]:
    try:
        cluster = None
        if settings.etcd:
            from master.redundancy.cluster import Cluster

            cluster = stack.enter_context(Cluster(directory, settings, settings.etcd))
        elif not directory.store.exists():
            _refuse_empty(directory, f"{directory.store} is missing")
        elif not directory.store.stat().st_size:  # opening it would make a new store of it
            _refuse_empty(directory, f"{directory.store} is empty")
        store = Store(cluster.journal if cluster else directory.store)
    except InUse:
        raise SetupError(f"a master is already running in {directory.root}") from None
    stack.push_async_callback(store.close)
    if store.is_new:
        _refuse_empty(directory, f"{cluster.journal.name if cluster else directory.store} is empty")
    return store, cluster


async def _listen_for_cards(
    stack: AsyncExitStack, directory: Directory, entrance: Entrance, later: Background
) -> None:
    async def listen() -> bool:
        """False if the disk has no room even for a name."""
        try:
            cards = await asyncio.start_unix_server(entrance.from_socket, str(directory.socket), backlog=256)
            directory.socket.chmod(0o600)
        except OSError as error:
            if error.errno in NO_ROOM:
                return False
            raise SetupError(f"cannot listen on {directory.socket}: {error.strerror}") from None
        listening.callback(directory.socket.unlink, missing_ok=True)
        listening.callback(cards.close)
        return True

    async def keep_trying() -> None:
        backoff = Backoff(*RETRY_SECONDS)
        while not await listen():
            await backoff.wait_after_failure()

    listening = stack.enter_context(ExitStack())
    if not await listen():
        log.warning("cards cannot join until there is room for %s; free some space", directory.socket)
        later.start(keep_trying())


def _refuse_empty(directory: Directory, problem: str) -> None:
    """A store that has been lost must not pass for a new one."""
    if directory.store_mark.exists():
        raise SetupError(
            f"{problem}, but this chassis has had a store; restore a backup with `cardcage restore FILE`, "
            f"give the [etcd] settings if it has moved, or remove {directory.store_mark} to start empty"
        )


async def _wind_down(chassis: Chassis) -> None:
    """Operators go first, so that the commits under way can finish on the cards."""
    sessions = chassis.sessions
    sessions.stopping = True
    sessions.end_all(lambda peer: bool(peer.user), "the master is stopping")
    await chassis.confirmation.drain(chassis.settings.card_timeout)
    await chassis.commits.under_way.wait(chassis.settings.card_timeout)
    sessions.end_all(lambda peer: True, "the master is stopping")
    await chassis.commits.under_way.wait(chassis.settings.card_timeout)
