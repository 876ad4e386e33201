"""Reading the parameters that come from the card's own state and clock."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping

from backplane.errors import RpcError
from backplane.yang.data.cursor import Cursor, View
from backplane.yang.data.tree import Node, lookup
from backplane.yang.path import Path, Steps
from lfb import Module
from meta_policy.actions import state_leaf
from meta_policy.conditions import Unknown
from meta_policy.rules import Parameter
from subagent.modules.module_set import ModuleSet
from subagent.runtime.sources import ConfigSources

READ_SECONDS = 2.0

Readings = dict[str, str | Unknown]


class Sampler:
    def __init__(self, state_of: Callable[[Module, ModuleSet], Awaitable[Node]]) -> None:
        self._state_of = state_of
        self._known: tuple[ModuleSet, Mapping[str, str]] | None = None
        self._places: dict[str, Steps] = {}

    def _place(self, path: str, module_set: ModuleSet, attributes: Mapping[str, str]) -> Steps:
        if self._known is None or self._known[0] is not module_set or self._known[1] != attributes:
            self._known, self._places = (module_set, attributes), {}
        if path not in self._places:
            self._places[path] = state_leaf(path, attributes, module_set.schema, module_set.owns)
        return self._places[path]

    def forget(self) -> None:
        self._places.clear()

    async def read(
        self, parameters: Iterable[Parameter], sources: ConfigSources, attributes: Mapping[str, str]
    ) -> Readings:
        """Each module is asked once. A leaf that is configuration is read as it is set directly."""
        readings: Readings = {}
        module_set, now = sources.module_set, time.time()
        wanted: dict[Module, dict[str, Steps]] = {}
        for one in parameters:
            try:
                if one.clock:
                    readings[one.name] = one.by_clock(now)
                    continue
                steps = self._place(one.state, module_set, attributes)
            except RpcError as error:
                readings[one.name] = Unknown(error.message)
                continue
            if module_set.schema.root.at(steps).config:
                found: Cursor | None = View(module_set.schema, defaults=True).root(sources.direct)
                for node, step in zip(module_set.schema.root.at(steps).lineage, steps, strict=True):
                    found = found and found.child(node, step.key)
                readings[one.name] = _reading(found and found.value, steps)
            elif module := module_set.slices.owner(steps):
                wanted.setdefault(module, {})[one.name] = steps
        for part in await asyncio.gather(*(self._ask(m, module_set, places) for m, places in wanted.items())):
            readings |= part
        return readings

    async def _ask(self, module: Module, module_set: ModuleSet, places: Mapping[str, Steps]) -> Readings:
        try:
            async with asyncio.timeout(READ_SECONDS):
                state = await self._state_of(module, module_set)
        except (RpcError, TimeoutError) as error:
            why = str(error) or f"module {module.name} gave no state within {READ_SECONDS:g} s"
            return dict.fromkeys(places, Unknown(why))
        return {name: _reading(lookup(state, steps), steps) for name, steps in places.items()}


def _reading(value: object, steps: Steps) -> str | Unknown:
    return value if isinstance(value, str) else Unknown(f"the card has no {Path(steps)}")
