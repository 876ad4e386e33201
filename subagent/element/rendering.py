"""Turning resolved policy into a layer of configuration, and keeping the device true to it."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial, reduce

from backplane.background import set_within
from backplane.errors import RpcError
from backplane.opflex.object_tree import ObjectTree
from backplane.opflex.objects import ManagedObject
from backplane.yang.data.tree import EMPTY, Node, overlay
from backplane.yang.encoding.json_codec import from_json
from backplane.yang.validation.compatibility import check_tree_fits
from lfb import Module
from lfb.wiring import Handler
from subagent.element.element import Element
from subagent.modules.handlers import HANDLER_SECONDS, HandlerRunner
from subagent.runtime.queue import CommitQueue
from subagent.settings import ElementSettings

log = logging.getLogger(__name__)

CHECK_SECONDS = 1.0


class Policy(Mapping[str, ManagedObject]):
    """What a `render` handler is given: a read-only mapping from URIs to resolved `ManagedObject`s.

    The card makes it from its caches of `policy` and of watched `endpoints`. The latter are in
    `policy.endpoints`, also by URI.
    """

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
        """The object at `uri`, its descendants and all that those refer to, nearest first."""
        seen, pending = {uri}, [uri]
        for at in pending:
            if one := self.get(at):
                following = dict.fromkeys([*one.children, *(target for _, target in one.references())])
                pending += [other for other in following if other not in seen]
                seen.update(following)
        return [self[at] for at in pending if at in self]


async def _problem_of(work: Awaitable[None]) -> str:
    try:
        await work
    except RpcError as error:
        return str(error) or error.tag
    return ""


class Rendering:
    """Calls the modules' `render` and `actual`, and hands the results to the card's queue."""

    def __init__(
        self,
        name: str,
        settings: ElementSettings,
        queue: CommitQueue,
        runner: HandlerRunner,
        alarm: Callable[[str | None], None],
    ) -> None:
        self._name, self._queue, self._runner = name, queue, runner
        self._stale = asyncio.Event()
        self._reported_problem = ""
        self._render_problem = ""
        self._rendered_for = EMPTY  # a commit can change what a handler makes
        self._layer = EMPTY  # a commit can set it aside, even one that is then undone
        self._loop = asyncio.get_running_loop()
        self.element = Element(
            name, settings, lambda: [m.policy for m in queue.module_set.regions], self._stale.set, alarm
        )

    def adopt(self, module: Module) -> None:
        def changed() -> None:
            self._stale.set()
            self.element.wake()

        def from_any_thread(callback: Callable[[], None]) -> None:
            with suppress(RuntimeError):  # the card has stopped
                self._loop.call_soon_threadsafe(callback)

        module.policy.on_change = partial(from_any_thread, changed)
        module.policy.on_message = partial(from_any_thread, self.element.wake)
        changed()

    def own(self, rendered: Node) -> Node:
        """What the card's present modules could have rendered of it."""
        module_set = self._queue.module_set
        parts = (module_set.slices.clip(rendered, m) for m in module_set.regions if m.wiring.render)
        return reduce(overlay, parts, EMPTY)

    async def run(self, restoring: asyncio.Task[None] | None = None) -> None:
        """Render at each change, and between changes look for drift and try again what failed.

        A layer that `restoring` brings back stays until the policy has been resolved again.
        """
        try:
            if restoring:  # the modules make their wishes as they start
                await asyncio.wait([restoring])
            is_kept = bool(self._queue.sources.rendered.members)
            while True:
                await set_within(self._stale, CHECK_SECONDS)
                if self._outdated():
                    self._stale.clear()  # an element that is not settled sets it again when it is
                    is_kept = is_kept and not self.element.has_resolved
                    if self.element.settled and not is_kept:
                        self._render_problem = await _problem_of(self._render())
                drift_problem = await self._put_drift_right()
                self._report(self._render_problem or drift_problem)
        finally:
            self.element.close()

    def _outdated(self) -> bool:
        sources = self._queue.sources
        moved = self._rendered_for is not sources.direct or self._layer is not sources.rendered
        return self._stale.is_set() or bool(self._render_problem) or moved

    async def _read(self, module: Module, handler: Handler, *arguments: object) -> Node:
        module_set = self._queue.module_set
        given = await self._runner.call(module, handler, *arguments, seconds=HANDLER_SECONDS)
        try:
            tree = from_json(module_set.schema, module_set.schema.root, given or {})
            check_tree_fits(module_set.schema, tree := module_set.slices.clip(tree, module))
        except RpcError as error:
            raise RpcError(error.tag, f"module {module.name} gave bad configuration: {error}") from None
        return tree

    async def _render(self) -> None:
        self._rendered_for = self._queue.sources.direct
        policy = Policy(self.element.policy.tree, self.element.endpoints.tree)
        trees = [
            await self._read(m, m.wiring.render, policy)
            for m in self._queue.module_set.regions
            if m.wiring.render
        ]
        await self._queue.render(reduce(overlay, trees, EMPTY))
        self._layer = self._queue.sources.rendered

    async def _put_drift_right(self) -> str:
        problems = [
            await _problem_of(self._queue.correct(module, partial(self._read, module, handler)))
            for module in list(self._queue.module_set.regions)
            if (handler := module.wiring.actual)
        ]
        return next(filter(None, problems), "")

    def _report(self, problem: str) -> None:
        """The card stays as it was, and the observer hears of it."""
        if problem != self._reported_problem:
            self._reported_problem = problem
            if problem:
                log.warning("cannot render the policy: %s", problem)
            if module := next(iter(self._queue.module_set.regions), None):
                fault = {"severity": "major" if problem else "cleared", "description": problem}
                module.policy.report(
                    "FaultInstance", f"/FaultUniverse/FaultInstance/{self._name}-render/", fault
                )
