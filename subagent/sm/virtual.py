"""Virtual cards (RFC 7729 section 3.2): cards of their own to a master, which borrow ports of this one.

What a virtual card applies becomes a layer of its host's effective tree, whose modules drive the ports.
"""

from __future__ import annotations

import asyncio
import logging
import shutil
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import Protocol
from weakref import WeakValueDictionary

from backplane.background import Background
from backplane.errors import Refused, SetupError
from backplane.netconf.managed import Check
from backplane.yang.data.slices import Slices
from backplane.yang.data.tree import EMPTY, Node, overlay
from backplane.yang.path import Path as DataPath
from backplane.yang.path import Steps
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.region import common, region_at
from lfb import Module, sm
from subagent.runtime.queue import CommitQueue
from subagent.runtime.sources import ConfigSources
from subagent.state.card_state import CardState, Given

log = logging.getLogger(__name__)

_RETURNED = ""  # the layer of ports that were given back, until the master sends the host their configuration
_RETRY_SECONDS = 1.0
_REPORT_SECONDS = 1.0  # a virtual card's reply does not hold reported state, so it waits little for it


def _ports(schema: Schema, row: sm.VirtualCard, tree: Node) -> Node:
    return Slices(schema, ((row.name, region) for region in row.regions)).clip(tree, row.name)


def _pass_on(ports: Module, steps: Steps) -> None:
    ports.wiring.tell(steps)


class RunCard(Protocol):
    """Runs a `Card` whose one module is `ports`. `Card` gives it, since it lies above this."""

    def __call__(self, name: str, ports: Module, directory: Path, *, restore: bool) -> Awaitable[None]: ...


class VirtualCards:
    """Starts and stops a card's virtual cards as its table changes."""

    def __init__(
        self, host: str, directory: Path, queue: CommitQueue, state: CardState, run: RunCard
    ) -> None:
        self._host, self._directory = host, directory
        self._queue, self._state, self._run = queue, state, run
        self._running: dict[str, tuple[sm.VirtualCard, asyncio.Task[None]]] = {}
        # Those of one name share a directory, so each waits until the one before has stopped or been deleted.
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._tasks = Background()

    def _rows(self, sources: ConfigSources) -> tuple[sm.VirtualCard, ...]:
        tables = sm.Tables.of(self._host, sources.module_set.schema, sources.direct)
        return tables.virtual_card if tables else ()

    async def prepare(self, before: ConfigSources, after: ConfigSources, step: Check) -> ConfigSources:
        """A port keeps its configuration while it changes hands."""
        if before.direct.members.get(sm.TOP) is after.direct.members.get(sm.TOP):
            return after
        rows, schema = self._rows(after), after.module_set.schema
        if rows == self._rows(before) and not (step.whole and (rows or after.lent)):
            return after
        _check(rows, after)
        held = reduce(overlay, before.lent.values(), EMPTY)
        lent = {row.name: _ports(schema, row, overlay(before.direct, held)) for row in rows}
        return replace(after, lent=lent if step.whole else lent | {_RETURNED: held})

    def follow(self, tables: sm.Tables) -> None:
        wanted = {row.name: row for row in tables.virtual_card}
        for name in self._running.keys() | wanted.keys():
            row, task = self._running.get(name, (None, None))
            if row == (new := wanted.get(name)):
                continue
            if task:
                task.cancel()
                del self._running[name]
            turn = self._turns.setdefault(name, asyncio.Lock())
            if new:
                # Its saved copy lacks any port just gained, and this card holds them all as they are.
                self._running[name] = new, self._tasks.start(self._serve(turn, new, restore=task is None))
            else:
                self._tasks.start(self._delete(turn, name))

    async def _delete(self, turn: asyncio.Lock, name: str) -> None:
        async with turn:
            shutil.rmtree(self._directory / name, ignore_errors=True)

    async def _serve(self, turn: asyncio.Lock, row: sm.VirtualCard, *, restore: bool) -> None:
        directory = self._directory / row.name
        async with turn:
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            while True:
                ports = self._module(row)
                self._state.watchers.add(watcher := partial(_pass_on, ports))
                try:
                    await self._run(row.name, ports, directory, restore=restore)
                except SetupError as error:
                    log.warning("%s; will keep trying", error)
                    await asyncio.sleep(_RETRY_SECONDS)
                finally:
                    self._state.watchers.discard(watcher)

    def _module(self, row: sm.VirtualCard) -> Module:
        schema = self._queue.module_set.schema
        module = Module(
            "ports", owns=[str(region).replace("/", "/ietf-interfaces:", 1) for region in row.regions]
        )
        module.wiring.models, module.wiring.takes_trees = schema.models, True

        def lending(tree: Node) -> Callable[[ConfigSources], ConfigSources]:
            def change(sources: ConfigSources) -> ConfigSources:
                if row not in self._rows(sources):
                    raise Refused(f"{self._host} has taken ports back")
                lent = {row.name: tree} | {n: t for n, t in sources.lent.items() if n != row.name}
                return replace(sources, lent=lent, heard=sources.heard | {row.name})

            return change

        @module.check
        async def check(tree: Node) -> None:
            await self._queue.alter(lending(tree), check_only=True)

        @module.apply
        async def apply(tree: Node) -> None:
            await self._queue.alter(lending(tree))

        @module.state
        async def state(wanted: list[DataPath]) -> Given:
            """What the host's modules report is for this card's rules. The master has it from the host."""
            reach = common(row.regions, (region_at(schema, path.steps) for path in wanted))
            given = await self._state.read(
                self._queue.module_set, reach, _REPORT_SECONDS, waits_for_owners=True
            )
            return given._replace(owned=_ports(schema, row, given.owned))

        return module

    async def close(self) -> None:
        self._tasks.cancel()
        await self._tasks.wait()


def _check(rows: tuple[sm.VirtualCard, ...], sources: ConfigSources) -> None:
    owned = [r for regions in sources.module_set.regions.values() for r in regions if len(r.selectors) == 2]
    taken: dict[str, str] = {}
    for row in rows:
        for port, region in zip(row.port, row.regions, strict=True):
            if not any(own.contains(region) for own in owned):
                ports = (
                    ", ".join(str(own) for own in owned if own.selectors[0].name == "interfaces") or "none"
                )
                raise Refused(f"{port} is not one of this card's ports, which are {ports[:500]}")
            if taken.setdefault(port, row.name) != row.name:
                raise Refused(f"{port} is assigned to both {taken[port]} and {row.name}")
