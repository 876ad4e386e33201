"""Turning resolved policy into a layer of configuration, and keeping the device true to it."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial, reduce

from backplane.errors import RpcError
from backplane.opflex.object_tree import ObjectTree
from backplane.opflex.objects import ManagedObject
from backplane.yang.fit import check_tree_fits
from backplane.yang.json_codec import from_json
from backplane.yang.tree import EMPTY, Node, overlay
from lfb import Module
from lfb.module import Handler
from subagent.element.element import Element
from subagent.element.settings import ElementSettings
from subagent.handlers import HANDLER_SECONDS, Caller
from subagent.steps import Steps

log = logging.getLogger(__name__)

CHECK_SECONDS = 1.0


class Policy(Mapping[str, ManagedObject]):
    """What a `render` handler is given: the resolved objects by URI, and the watched `endpoints`."""

    def __init__(self, policy: ObjectTree, endpoints: ObjectTree) -> None:
        self._objects = {uri: policy.whole(uri) for uri in policy.objects}
        self.endpoints = {uri: endpoints.whole(uri) for uri in endpoints.objects}

    def __getitem__(self, uri: str) -> ManagedObject:
        return self._objects[uri]

    def __iter__(self) -> Iterator[str]:
        return iter(self._objects)

    def __len__(self) -> int:
        return len(self._objects)

    def reachable(self, uri: str) -> list[ManagedObject]:
        """An object, its descendants and all that those refer to, nearest first."""
        seen, pending = {uri}, [uri]
        for at in pending:
            if one := self.get(at):
                following = dict.fromkeys([*one.children, *(target for _, target in one.references())])
                pending += [other for other in following if other not in seen]
                seen.update(following)
        return [self[at] for at in pending if at in self]


class Rendering:
    def __init__(
        self,
        name: str,
        settings: ElementSettings,
        steps: Steps,
        caller: Caller,
        alarm: Callable[[str | None], None],
    ) -> None:
        self._name, self._steps, self._caller = name, steps, caller
        self._stale = asyncio.Event()
        self._problem = ""
        self._rendered_for = EMPTY  # a commit can set the layer aside, or change what a handler makes
        self._loop = asyncio.get_running_loop()
        self.element = Element(
            name,
            settings,
            lambda: [module.policy for module in steps.loadout.regions],
            self._stale.set,
            alarm,
        )

    def adopt(self, module: Module) -> None:
        def changed() -> None:
            self._stale.set()
            self.element.wake()

        def from_any_thread() -> None:
            self._loop.call_soon_threadsafe(changed)

        module.policy.on_change = from_any_thread
        changed()

    async def run(self) -> None:
        """Render at each change, and between changes look for drift and try again what failed."""
        try:
            while True:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._stale.wait(), CHECK_SECONDS)
                try:
                    outdated = (
                        self._stale.is_set()
                        or self._problem
                        or self._rendered_for is not self._steps.inputs.direct
                    )
                    if outdated and self._ready():
                        await self._render()
                    await self._put_drift_right()
                except RpcError as error:
                    self._tell(str(error))
        finally:
            self.element.close()

    def _ready(self) -> bool:
        self._stale.clear()
        return self.element.settled

    async def _read(self, module: Module, handler: Handler, *arguments: object) -> Node:
        loadout = self._steps.loadout
        given = await self._caller.call(module, handler, *arguments, seconds=HANDLER_SECONDS)
        tree = loadout.slices.clip(from_json(loadout.schema, loadout.schema.root, given or {}), module)
        check_tree_fits(loadout.schema, tree)
        return tree

    async def _render(self) -> None:
        self._rendered_for = self._steps.inputs.direct
        policy = Policy(self.element.policy.tree, self.element.endpoints.tree)
        trees = [
            await self._read(m, m.wiring.render, policy)
            for m in self._steps.loadout.regions
            if m.wiring.render
        ]
        await self._steps.render(reduce(overlay, trees, EMPTY))
        self._tell("")

    async def _put_drift_right(self) -> None:
        for module in list(self._steps.loadout.regions):
            if handler := module.wiring.actual:
                await self._steps.correct(module, partial(self._read, module, handler))

    def _tell(self, problem: str) -> None:
        """The card stays as it was, and the observer hears of it."""
        if problem != self._problem:
            self._problem = problem
            if problem:
                log.warning("cannot render the policy: %s", problem)
            if module := next(iter(self._steps.loadout.regions), None):
                fault = {"severity": "major" if problem else "cleared", "description": problem}
                module.policy.report(
                    "FaultInstance", f"/FaultUniverse/FaultInstance/{self._name}-render/", fault
                )
