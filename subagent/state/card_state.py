"""Gathering a card's state from what its modules have published, and from their `state` handlers."""

from __future__ import annotations

import asyncio
import inspect
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import NamedTuple
from weakref import WeakKeyDictionary

from backplane.errors import RpcError
from backplane.yang.data.state import Origin, merged, within, without
from backplane.yang.data.tree import EMPTY, Node, lookup, overlay
from backplane.yang.encoding.json_codec import from_json
from backplane.yang.path import Path, Steps
from backplane.yang.schema.nodes import Schema, SchemaNode
from backplane.yang.schema.region import Region
from lfb.module import Handler, Module
from subagent.modules.handlers import HANDLER_SECONDS, HandlerRunner
from subagent.modules.module_set import ModuleSet
from subagent.state.paths import common, paths_of
from subagent.state.published import Published, Rights


class Given(NamedTuple):
    """State of one module or of several. `is_partial` if a module that only reports has failed to give it."""

    owned: Node = EMPTY
    reported: Node = EMPTY
    origins: Sequence[Origin] = ()
    is_partial: bool = False


def joined(root: SchemaNode, parts: Sequence[Given]) -> Given:
    """Of those that report one leaf, the first wins."""
    return Given(
        reduce(overlay, (part.owned for part in parts), EMPTY),
        reduce(partial(merged, root), (part.reported for part in parts), EMPTY),
        [origin for part in parts for origin in part.origins],
        any(part.is_partial for part in parts),
    )


def touched(module_set: ModuleSet, reach: Sequence[Region]) -> dict[Module, list[Region]]:
    """The modules that give state within `reach`, by name, each with its part of that."""
    parts = {
        module: common([*module_set.regions[module], *module_set.reports[module]], reach)
        for module in sorted(module_set.regions, key=lambda module: module.name)
    }
    return {module: regions for module, regions in parts.items() if regions}


class CardState:
    """`watchers` are told each path that is published or withdrawn, in the publisher's thread."""

    def __init__(self, runner: HandlerRunner) -> None:
        self._runner = runner
        self._published = WeakKeyDictionary[Module, Published]()
        self.watchers: set[Callable[[Steps], None]] = set()
        self.has_published = False

    def adopt(self, module: Module, module_sets: Callable[[], Iterable[ModuleSet]]) -> None:
        """The module may publish under the first of `module_sets` that it is in."""
        published = self._published[module] = Published()
        rights: Rights | None = None

        def publish(path: object, value: object, origin: str | None) -> None:
            nonlocal rights  # a module that an undo starts again is in no set yet
            if found := next((one for one in module_sets() if module in one.regions), None):
                rights = Rights(found.schema, found.regions[module], found.reports[module])
            if rights is None:
                raise RuntimeError(f"the module {module.name} is not running on a card yet")
            try:
                steps = published.put(rights, path, value, origin)
            except RpcError as error:
                raise ValueError(f"module {module.name} cannot publish {str(path)[:500]}: {error}") from None
            self.tell(steps)

        module.wiring.publish, module.wiring.withdraw, module.wiring.tell = (
            publish,
            published.clear,
            self.tell,
        )

    def tell(self, steps: Steps) -> None:
        self.has_published = True
        for watcher in tuple(self.watchers):
            watcher(steps)

    async def read(self, module_set: ModuleSet, reach: Sequence[Region], patience: float) -> Given:
        """A module that owns nothing within `reach` is left out if it fails, or outlasts `patience`."""

        async def part(module: Module, regions: list[Region]) -> Given:
            if common(module_set.regions[module], reach):
                return await self.of(module, module_set, regions)
            try:
                return await self.of(module, module_set, regions, patience)
            except RpcError as error:
                module.log.warning("its reported state is left out: %s", error)
                return Given(is_partial=True)

        parts = await asyncio.gather(*(part(*one) for one in touched(module_set, reach).items()))
        return joined(module_set.schema.root, parts)

    async def of(
        self, module: Module, module_set: ModuleSet, regions: list[Region], seconds: float = HANDLER_SECONDS
    ) -> Given:
        """`regions` lie within what the module owns and reports. A published leaf wins over the handler's."""
        schema, root = module_set.schema, module_set.schema.root
        held = self._published.get(module)
        parts = [
            Origin(origin, depth, part)
            for (origin, depth), tree in (held.trees(schema) if held else {}).items()
            if (part := within(root, tree, regions)).members
        ]
        tree = reduce(overlay, (part.tree for part in parts), EMPTY)
        wanted = paths_of(schema, regions) if module.wiring.state else []
        if module.wiring.state and not all(isinstance(lookup(tree, path.steps), str) for path in wanted):
            asked = await self._ask(module, module.wiring.state, schema, wanted, seconds)
            if isinstance(asked, Given):  # a virtual card's, which its host has gathered
                return asked
            tree = overlay(tree, asked)
        owns, reports = module_set.regions[module], module_set.reports[module]
        return Given(
            within(root, tree, owns),
            without(root, within(root, tree, reports), owns) if reports else EMPTY,
            [part for part in parts if part.identity],
        )

    async def _ask(
        self, module: Module, handler: Handler, schema: Schema, wanted: list[Path], seconds: float
    ) -> Node | Given:
        arguments = [wanted] if _takes_paths(handler) else []
        state = await self._runner.call(module, handler, *arguments, seconds=seconds)
        return state if isinstance(state, Node | Given) else read(module, "state", schema, schema.root, state)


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


def read(module: Module, what: str, schema: Schema, node: SchemaNode, data: object) -> Node:
    """What a handler has returned."""
    try:
        return EMPTY if data is None else from_json(schema, node, data)
    except RpcError as error:
        raise RpcError("operation-failed", f"module {module.name} gave bad {what}: {error}") from None
