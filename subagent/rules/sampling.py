"""Reading the parameters that come from the card's own state and clock."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Iterable, Mapping

from backplane.errors import RpcError
from backplane.yang.data.state import merged
from backplane.yang.data.tree import lookup
from backplane.yang.path import Path, Steps
from backplane.yang.schema.region import region_at
from meta_policy.actions import configured_value, state_leaf
from meta_policy.conditions import Unknown
from meta_policy.rules import Parameter
from subagent.modules.module_set import ModuleSet
from subagent.runtime.sources import ConfigSources
from subagent.state.card_state import CardState, joined, touched

READ_SECONDS = 2.0

Readings = dict[str, str | Unknown]


class Sampler:
    """Reads parameters for a card's rules. It sees the state of that card's modules, and no other's."""

    def __init__(self, state: CardState) -> None:
        self.state = state
        self._known: tuple[ModuleSet, Mapping[str, str]] | None = None
        self._places: dict[str, Steps] = {}

    def _place(self, path: str, module_set: ModuleSet, attributes: Mapping[str, str]) -> Steps:
        if self._known is None or self._known[0] is not module_set or self._known[1] != attributes:
            self._known, self._places = (module_set, attributes), {}
        if path not in self._places:
            self._places[path] = state_leaf(path, attributes, module_set.schema, module_set.can_read)
        return self._places[path]

    def forget(self) -> None:
        self._places.clear()

    async def read(
        self, parameters: Iterable[Parameter], sources: ConfigSources, attributes: Mapping[str, str]
    ) -> Readings:
        """Each module is asked once. A leaf that is configuration is read as it is set directly."""
        readings: Readings = {}
        module_set, now = sources.module_set, time.time()
        places: dict[str, Steps] = {}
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
                value = configured_value(module_set.schema, sources.direct, steps)
                readings[one.name] = _reading(value, steps)
            else:
                places[one.name] = steps
        return readings | await self._read_state(places, module_set) if places else readings

    async def _read_state(self, places: Mapping[str, Steps], module_set: ModuleSet) -> Readings:
        """A leaf is unknown if any module that gives it fails: a part of a sum would mislead."""
        schema = module_set.schema
        regions = {steps: region_at(schema, steps) for steps in places.values()}
        modules = touched(module_set, list(regions.values()))
        answers = await asyncio.gather(
            *(self.state.of(module, module_set, part, READ_SECONDS) for module, part in modules.items())
        )
        given = joined(schema.root, answers)
        state = merged(schema.root, given.owned, given.reported)
        readings = {name: _reading(lookup(state, steps), steps) for name, steps in places.items()}
        for module, answer in zip(modules, answers, strict=True):
            own = (*module_set.regions[module], *module_set.reports[module])
            whys = {fault.at: fault.message for fault in answer.faults}  # a failure is at the root
            for name, at in places.items() if whys else ():
                above = next((at[:depth] for depth in range(len(at) + 1) if at[:depth] in whys), None)
                if above is not None and any(map(regions[at].overlaps, own)):
                    readings[name] = Unknown(whys[above] or f"module {module.name} gave bad state")
        return readings


def _reading(value: object, steps: Steps) -> str | Unknown:
    return value if isinstance(value, str) else Unknown(f"the card has no {Path(steps)}")
