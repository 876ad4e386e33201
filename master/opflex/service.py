"""Running the OpFlex side of a master: its listener, its timers, and its ties to NETCONF."""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial
from itertools import count
from typing import TYPE_CHECKING

from backplane.background import Background
from backplane.directory import Directory
from backplane.errors import SetupError
from backplane.opflex.messages import DEFAULT_PORT
from backplane.opflex.modelled import MODULE, NAMESPACE
from backplane.storage.store import Store
from backplane.tls import is_permitted
from backplane.yang.encoding.json_codec import from_json
from backplane.yang.operations import Message
from master.commit.commits import Commits
from master.events.notifications import Notifications
from master.management.own_state import Providers
from master.metrics import Metrics
from master.opflex.engine import Engine
from master.opflex.masters import Masters
from master.opflex.observer import Observation, Observer, described
from master.role import Role
from master.settings import Settings
from master.transport.listening import Listener, listen

if TYPE_CHECKING:
    from master.opflex.connection import Connection

_TICK_SECONDS = 0.1
_TICKS_BETWEEN_CHECKS = 10


@asynccontextmanager
async def serving_opflex(
    settings: Settings,
    directory: Directory,
    store: Store,
    commits: Commits,
    role: Role,
    notifications: Notifications,
    own_state: Providers,
) -> AsyncIterator[int]:
    """Gives the port."""
    observations = Store(directory.observations, expendable=True)
    observations.mount(store.schema)
    observer = Observer(observations, settings.opflex.intervals, partial(_notify_fault, store, notifications))
    engine = Engine(store, observer)
    commits.on_commit.append(lambda _, changes: engine.committed(changes))
    _show_state(own_state, commits.metrics, engine)
    connections, work = set["Connection"](), Background()

    def follow_role() -> None:
        before, now = engine.masters, Masters.of(role)
        engine.masters = now
        for connection in list(connections):
            if now.is_active != before.is_active or (
                connection.is_agent and now.must_tell_of_newcomer(before)
            ):
                connection.abort()
        if not now.is_active:  # it would not hear of their withdrawal
            engine.change_endpoints(engine.endpoints.clear())

    def accept() -> Connection:
        from master.opflex.connection import Connection  # with the dialects; many masters have no elements

        return Connection(engine, settings, connections, work)

    follow_role()
    role.on_change.append(follow_role)
    try:
        server = await _listen(settings, accept)
        try:
            work.start(_keep_time(engine, connections))
            yield server.sockets[0].getsockname()[1]
        finally:
            server.close()
    finally:
        work.cancel()
        for connection in list(connections):
            connection.abort()
        await observations.close()


def _notify_fault(store: Store, notifications: Notifications, observation: Observation) -> None:
    schema = store.schema
    node = schema.root.operations[f"{{{NAMESPACE}}}fault"]
    content = from_json(schema, node, described(observation))
    notifications.publish(Message(schema, node, (), content).xml())


def _show_state(own_state: Providers, metrics: Metrics, engine: Engine) -> None:
    """To `<get>`, and in the metrics."""
    own_state[f"{MODULE}:opflex", "element"] = engine.element_state
    own_state[f"{MODULE}:opflex", "endpoint"] = engine.endpoint_state
    own_state[f"{MODULE}:opflex", "observable"] = lambda: list(engine.observer.state())
    kinds = {"policy": engine.policy, "endpoint": engine.registry}
    metrics.level("opflex_elements", "Policy elements that are connected", lambda: len(engine.elements))
    metrics.levels(
        "opflex_leases",
        "Leases that elements hold",
        ["kind"],
        lambda: (([kind], sum(map(len, one.held.values()))) for kind, one in kinds.items()),
    )


async def _listen(settings: Settings, accept: Callable[[], Connection]) -> Listener:
    options = settings.opflex
    if not is_permitted(options.host, options.tls, options.allow_plain):
        raise SetupError(f"OpFlex on {options.host} needs opflex.tls, or opflex.allow-plain = true")
    context = options.tls.context(server=True) if options.tls else None
    return await listen(
        settings,
        accept,
        table="opflex",
        host=options.host,
        port=options.port,
        usual_port=DEFAULT_PORT,
        tls=context,
    )


async def _keep_time(engine: Engine, connections: set[Connection]) -> None:
    for tick in count():
        await asyncio.sleep(_TICK_SECONDS)
        engine.expire()
        if tick % _TICKS_BETWEEN_CHECKS == 0:
            for connection in list(connections):
                connection.check_alive(time.monotonic())
