"""Gathering a card's state from what its modules have published, and from their `state` handlers."""

from __future__ import annotations

import asyncio
import inspect
import logging
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial, reduce
from typing import NamedTuple, Protocol
from weakref import WeakKeyDictionary

from backplane.errors import RpcError
from backplane.netconf.managed import Fault
from backplane.yang.data.state import Origin, merged, within, without
from backplane.yang.data.tree import EMPTY, Node, lookup, overlay
from backplane.yang.encoding.salvage import Misfit, MisfitLog, salvage_json
from backplane.yang.path import Path, Steps
from backplane.yang.schema.nodes import Schema, SchemaNode
from backplane.yang.schema.region import Region, common
from backplane.yang.schema.types import NOT_XML
from lfb.module import Module
from lfb.wiring import Handler
from subagent.modules.handlers import HANDLER_SECONDS, HandlerRunner
from subagent.modules.module_set import ModuleSet
from subagent.state.paths import lies_in, paths_of
from subagent.state.published import Published, Rights, Trees

log = logging.getLogger(__name__)

MAX_TOLD = 100  # of one module's bad nodes in one read; the others are only marked
_MAX_MESSAGE = 1000


class Given(NamedTuple):
    """State of one module or of several. `is_partial` if a module has failed to give what it reports."""

    owned: Node = EMPTY
    reported: Node = EMPTY
    origins: Sequence[Origin] = ()
    is_partial: bool = False
    faults: Sequence[Fault] = ()


def joined(root: SchemaNode, parts: Sequence[Given]) -> Given:
    """Of those that report one leaf, the first wins."""
    return Given(
        reduce(overlay, (part.owned for part in parts), EMPTY),
        reduce(partial(merged, root), (part.reported for part in parts), EMPTY),
        [origin for part in parts for origin in part.origins],
        any(part.is_partial for part in parts),
        [fault for part in parts for fault in part.faults],
    )


def touched(module_set: ModuleSet, reach: Sequence[Region]) -> dict[Module, list[Region]]:
    """The modules that give state within `reach`, by name, each with its part of that."""
    parts = {
        module: common([*module_set.regions[module], *module_set.reports[module]], reach)
        for module in sorted(module_set.regions, key=lambda module: module.name)
    }
    return {module: regions for module, regions in parts.items() if regions}


class Observer(Protocol):
    """One who is shown all state as it arises."""

    def published(self, module: Module, steps: Steps, before: Trees, after: Trees) -> None: ...
    def answered(
        self, module: Module, modules: ModuleSet, asked: Sequence[Region], answer: Node | None
    ) -> None: ...


class CardState:
    """`watchers` are told each path that is published or withdrawn, in the publisher's thread."""

    def __init__(self, runner: HandlerRunner) -> None:
        self._runner = runner
        self._published = WeakKeyDictionary[Module, Published]()
        self._misfits = MisfitLog(log)
        self.watchers: set[Callable[[Steps], None]] = set()
        self.observers: set[Observer] = set()
        self.has_published = False

    def adopt(self, module: Module, module_sets: Callable[[], Iterable[ModuleSet]]) -> None:
        """The module may publish under the first of `module_sets` that it is in."""
        published = self._published[module] = Published(partial(self._show, module))
        rights: Rights | None = None

        def publish(path: object, value: object, origin: str | None, is_partial: bool) -> None:
            nonlocal rights  # a module that an undo starts again is in no set yet
            if found := next((one for one in module_sets() if module in one.regions), None):
                rights = Rights(
                    found.schema, found.regions[module], found.reports[module], module.wiring.tree
                )
            if rights is None:
                raise RuntimeError(f"the module {module.name} is not running on a card yet")
            try:
                steps = published.put(rights, path, value, origin, is_partial)
            except RpcError as error:
                raise ValueError(f"module {module.name} cannot publish {str(path)[:500]}: {error}") from None
            self.tell(steps)

        def tell(steps: Steps) -> None:
            """Of what a virtual card's host has published."""
            self._show(module, steps, {}, {})
            self.tell(steps)

        module.wiring.publish, module.wiring.withdraw, module.wiring.tell = publish, published.clear, tell

    def _show(self, module: Module, steps: Steps, before: Trees, after: Trees) -> None:
        for observer in tuple(self.observers):
            observer.published(module, steps, before, after)

    def published_by(self, module: Module, schema: Schema) -> Trees:
        return held.trees(schema) if (held := self._published.get(module)) else {}

    def tell(self, steps: Steps) -> None:
        self.has_published = True
        for watcher in tuple(self.watchers):
            watcher(steps)

    async def read(
        self,
        module_set: ModuleSet,
        reach: Sequence[Region],
        patience: float,
        *,
        waits_for_owners: bool = False,
    ) -> Given:
        """A module that outlasts `patience` has failed, but for an owner that keeps no other waiting."""
        asked = touched(module_set, reach)

        def seconds(module: Module) -> float:
            waits = (waits_for_owners or len(asked) == 1) and common(module_set.regions[module], reach)
            return HANDLER_SECONDS if waits else patience

        parts = await asyncio.gather(*(self.of(m, module_set, some, seconds(m)) for m, some in asked.items()))
        return joined(module_set.schema.root, parts)

    async def of(
        self, module: Module, module_set: ModuleSet, regions: list[Region], seconds: float = HANDLER_SECONDS
    ) -> Given:
        """`regions` lie within what the module owns and reports. A published leaf wins over the handler's.

        What the handler fails to give is in `faults`, and nothing is raised.
        """
        schema, root = module_set.schema, module_set.schema.root
        parts = [
            Origin(origin, depth, part)
            for (origin, depth), tree in self.published_by(module, schema).items()
            if (part := within(root, tree, regions)).members
        ]
        tree = reduce(overlay, (part.tree for part in parts), EMPTY)
        wanted = paths_of(schema, regions) if module.wiring.state else []
        owns, reports = module_set.regions[module], module_set.reports[module]
        faults, is_partial = list[Fault](), False
        if module.wiring.state and not all(has_leaf(tree, path.steps) for path in wanted):
            try:
                asked = await self._observed(module, module_set, regions, wanted, seconds)
            except RpcError as error:
                module.log.warning("its state is left out: %s", error)
                faults, is_partial = [_failure(module, error, owns, regions)], bool(common(reports, regions))
            else:
                if isinstance(asked, Given):  # a virtual card's, which its host has gathered
                    return asked
                misfits = [m for m in asked[1] if lies_in(schema, m.at, regions) and not has_leaf(tree, m.at)]
                tree, faults = overlay(tree, asked[0]), self._faults(module, schema, misfits)
        return Given(
            within(root, tree, owns),
            without(root, within(root, tree, reports), owns) if reports else EMPTY,
            [part for part in parts if part.identity],
            is_partial,
            faults,
        )

    async def sample(self, module: Module, module_set: ModuleSet, regions: list[Region]) -> None:
        """Ask its handler, for the observers alone."""
        with suppress(RpcError):
            await self._observed(
                module, module_set, regions, paths_of(module_set.schema, regions), HANDLER_SECONDS
            )

    async def _observed(
        self, module: Module, module_set: ModuleSet, regions: list[Region], wanted: list[Path], seconds: float
    ) -> tuple[Node, list[Misfit]] | Given:
        assert module.wiring.state
        try:
            asked = await self._ask(module, module.wiring.state, module_set.schema, wanted, seconds)
        except RpcError:
            for observer in self.observers:
                observer.answered(module, module_set, regions, None)
            raise
        for observer in self.observers:
            tree = overlay(asked.owned, asked.reported) if isinstance(asked, Given) else asked[0]
            observer.answered(module, module_set, regions, tree)
        return asked

    async def _ask(
        self, module: Module, handler: Handler, schema: Schema, wanted: list[Path], seconds: float
    ) -> tuple[Node, list[Misfit]] | Given:
        arguments = [wanted] if _takes_paths(handler) else []
        state = await self._runner.call(module, handler, *arguments, seconds=seconds)
        if isinstance(state, Given):
            return state
        if state is None or isinstance(state, Node):
            return state or EMPTY, []
        try:
            return salvage_json(schema, state, module.wiring.tree)
        except Exception as error:  # such as that of a dict which another thread is changing
            raise RpcError("operation-failed", f"module {module.name} gave bad state: {error}") from None

    def _faults(self, module: Module, schema: Schema, misfits: Sequence[Misfit]) -> list[Fault]:
        if misfits:
            self._misfits.tell(f"module {module.name}", schema, misfits)
        return [
            Fault(
                _fit(f"module {module.name} gave bad state: {one.told(schema)}") if n < MAX_TOLD else "",
                one.at,
            )
            for n, one in enumerate(misfits)
        ]


def has_leaf(tree: Node, steps: Steps) -> bool:
    return isinstance(lookup(tree, steps), str)


def _fit(message: str) -> str:
    return NOT_XML.sub("", message[:_MAX_MESSAGE])


def _failure(module: Module, error: RpcError, owns: Sequence[Region], asked: Sequence[Region]) -> Fault:
    name = f"module {module.name}"
    message = str(error) if error.message.startswith(name) else f"{name} refused: {error}"
    regions = tuple(region for region in owns if any(map(region.overlaps, asked)))
    return Fault(_fit(message), (), regions, error.tag, error.app_tag)


def _takes_paths(handler: Handler) -> bool:
    """A parameter with a default is the handler's own affair, unless it is named `wanted`."""
    try:
        parameters = inspect.signature(handler).parameters.values()
    except ValueError:  # a built-in, such as a dict's `copy`
        return False
    return any(
        one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)
        and (one.default is one.empty or one.name == "wanted")
        for one in list(parameters)[:1]
    )
