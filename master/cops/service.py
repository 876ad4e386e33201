"""Running the COPS side of a master: its listener, and its ties to commits and to the master's role."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import partial
from itertools import count
from pathlib import Path

from backplane.addresses import join_address
from backplane.background import Background
from backplane.errors import SetupError
from backplane.storage.store import Store
from backplane.tls import is_permitted
from backplane.yang.data.changes import Change, is_of_annotations
from master.access.caller import Caller
from master.cards.registry import Registry
from master.commit.commits import Commits
from master.cops.connection import Connection
from master.cops.entitlement import TOP, entitlement
from master.cops.handle import Handle
from master.management.own_state import Providers
from master.role import Role
from master.settings import CopsSettings, Settings
from master.transport.listening import listen
from meta_policy.cops.integrity import Key
from meta_policy.cops.stream import Stream
from meta_policy.cops.wire import DEFAULT_PORT, Code, CopsError

_GOODBYE_SECONDS = 1.0


@asynccontextmanager
async def serving_cops(
    settings: Settings,
    options: CopsSettings,
    store: Store,
    registry: Registry,
    commits: Commits,
    role: Role,
    own_state: Providers,
) -> AsyncIterator[int]:
    """Gives the port."""
    if not is_permitted(options.host, options.tls, options.allow_plain):
        raise SetupError(f"COPS on {options.host} needs cops.tls, or cops.allow-plain = true")
    keys = [Key.read(one.id, Path(one.file), one.pep) for one in options.keys]
    connections, numbers, work = dict[int, Connection](), count(1), Background()
    new_handle = partial(Handle, partial(entitlement, store, registry, commits.rules.rights))

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = writer.get_extra_info("peername")
        if not peer:
            return writer.transport.abort()
        if len(connections) >= options.max_peps:
            stream = Stream(reader, writer, ())
            stream.refuse(CopsError(Code.UNABLE_TO_PROCESS, "there are too many connections"), 0)
            return stream.close()
        number, stream, address = next(numbers), Stream(reader, writer, keys), join_address(*peer[:2])
        connections[number] = Connection(role, new_handle, options, settings.hello_timeout, stream, address)
        work.start(connections[number].serve()).add_done_callback(lambda _: connections.pop(number))

    def committed(_: Caller, changes: Sequence[Change]) -> None:
        changes = [change for change in changes if not is_of_annotations(change)]
        for connection in connections.values():
            for handle in connection.handles.values():
                handle.committed(store.schema, changes)

    def follow_role() -> None:
        if role.is_active:
            return
        for connection in connections.values():
            if connection.pep:  # the others are redirected once they have shown who they are
                connection.end(CopsError(Code.REDIRECT, "this master is no longer the active one"))

    commits.on_commit.append(committed)
    role.on_change.append(follow_role)
    own_state[TOP, "connection"] = lambda: [
        {"number": number, **one.described()} for number, one in connections.items() if one.pep
    ]
    server = await listen(
        settings,
        lambda: asyncio.StreamReaderProtocol(asyncio.StreamReader(), accept),
        table="cops",
        host=options.host,
        port=options.port,
        usual_port=DEFAULT_PORT,
        tls=options.tls.context(server=True) if options.tls else None,
    )
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        server.close()
        for connection in connections.values():
            connection.end(CopsError(Code.SHUTTING_DOWN, "the master is stopping"))
        await work.wait(_GOODBYE_SECONDS)
        work.cancel()
