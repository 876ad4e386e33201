"""What each module is known to have applied, and bringing them all to one tree.

Apply, undo and resync are all the same move: each module is given the difference from where it is.
Where that is not known, as after a restart, it is given all that is wanted and the deletion of the strays.
"""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress

from msgspec import Struct

from backplane.errors import RpcError
from backplane.yang.data.changes import Change, patch
from backplane.yang.data.tree import EMPTY, Node, lookup
from backplane.yang.path import Steps
from backplane.yang.validation.compatibility import check_changes_fit
from lfb import Module
from subagent.modules.handlers import HandlerRunner
from subagent.modules.module_set import ModuleSet
from subagent.runtime.effective import drift, effective_diff, module_changes
from subagent.runtime.footprint import Footprint, additions, removals
from subagent.runtime.strays import find_strays

log = logging.getLogger(__name__)

_MAX_DOUBTS = 8  # failures in a row; after more, only the footprint tells what a module may hold
HOOK_SECONDS = 10.0  # for a module to start or stop


class Plan(Struct, frozen=True):
    module_set: ModuleSet
    target: Node
    batches: dict[Module, list[Change]]
    leaving: dict[Module, list[Change]]
    added: bytes  # lines for the footprint: before the modules apply,
    removed: bytes  # and once they all have
    spared: Node  # the strays that it leaves


def _parents_around_children(change: Change) -> tuple[int, int]:
    """For a batch merged from several differences: deletions upwards, the rest downwards, then orders."""
    depth = len(change.path.steps)
    if change.after is None:
        return 0, -depth
    return 2 if isinstance(change.after, tuple) else 1, depth


def _deleted(change: Change, before: Node, after: Node) -> bool:
    """A default is in neither tree, and goes with the nearest node above it that was."""
    steps = change.path.steps
    while lookup(before, steps) is None:
        steps = steps[:-1]
    return lookup(after, steps) is None


def _add_strays(batches: dict[Module, list[Change]], strays: dict[Module, list[Change]]) -> None:
    for module in strays.keys() & batches.keys():
        covered = {change.path for change in batches[module]}
        batch = batches[module] + [stray for stray in strays[module] if stray.path not in covered]
        batches[module] = sorted(batch, key=_parents_around_children)


class Applier:
    """Calls the modules' hooks for the card's queue, and remembers where each module stands."""

    def __init__(
        self, module_set: ModuleSet, runner: HandlerRunner, footprint: Footprint | None = None
    ) -> None:
        self._module_set = module_set
        self._runner = runner
        self._footprint = footprint or Footprint()
        self._spared: Node | None = None  # the strays, unless they are yet to be found in the footprint
        # For each started module, the last tree that it applied, then any that it failed part of the way to.
        self._may_hold: dict[Module, list[Node | None]] = {}

    def suspect(self, changes: list[Change]) -> None:
        """What these changes make may be on the hardware, even if the footprint has been lost."""
        schema, fitting = self._module_set.schema, []
        for change in changes:
            with suppress(RpcError):
                check_changes_fit(schema, [change])
                fitting.append(change)
        if fitting:
            self._footprint.append(
                additions(effective_diff(schema, EMPTY, patch(schema.root, EMPTY, fitting)))
            )
            self._spared = None

    def plan(self, target: Node, module_set: ModuleSet, decides: Callable[[Steps], bool]) -> Plan:
        """A stray is deleted only where `target` `decides`: elsewhere it may yet turn out to be wanted."""
        schema = module_set.schema
        starts = {module: self._may_hold.get(module, [None]) for module in module_set.regions}
        known = {tree for trees in starts.values() for tree in trees if tree is not None}
        differences = [effective_diff(schema, tree, target) for tree in known]
        changes_from = {
            tree: module_changes(module_set, d) for tree, d in zip(known, differences, strict=True)
        }

        def changes(module: Module, tree: Node | None) -> list[Change]:
            if tree is not None:
                return changes_from[tree].get(module, [])
            differences.append(effective_diff(schema, None, module_set.slices.clip(target, module)))
            return module_changes(module_set, differences[-1]).get(module, [])

        batches = {}
        for module, trees in starts.items():
            batch = list(changes(module, trees[-1]))
            for tree in reversed(trees[:-1]):
                covered = {change.path for change in batch}
                batch += [change for change in changes(module, tree) if change.path not in covered]
            batches[module] = sorted(batch, key=_parents_around_children) if len(trees) > 1 else batch
        names = {module.name for module in module_set.regions}
        leaving = {
            m: self._last_changes(m, target if m.name in names else None)
            for m in self._last_first()
            if m not in starts
        }
        held = self._spared
        if held is None or leaving or any(trees[0] is None for trees in starts.values()):
            held = self._footprint.read(schema)
        deleted = [change for difference in differences for change in difference if change.after is None]
        if leaving:  # it is their last chance
            last = find_strays(self._module_set, held, target, lambda _: True, ())
            _add_strays(leaving, module_changes(self._module_set, last.due))
            gone = [change for batch in leaving.values() for change in batch] + self._defaults_left(names)
            held, deleted = patch(schema.root, held, gone), deleted + gone
        strays = find_strays(module_set, held, target, decides, deleted)
        _add_strays(batches, module_changes(module_set, strays.due))
        removed = removals(sorted(deleted + strays.due, key=_parents_around_children))
        added = b"".join(map(additions, differences))
        return Plan(module_set, target, batches, leaving, added, removed, strays.spared)

    def _last_first(self) -> list[Module]:
        """The started modules, each before those that it requires."""
        place = {module: number for number, module in enumerate(self._module_set.regions)}
        return sorted(self._may_hold, key=lambda module: place.get(module, len(place)), reverse=True)

    def _last_changes(self, module: Module, handed_over: Node | None) -> list[Change]:
        """A module that goes takes its configuration off first, but for what another version takes over."""
        held, old = self._may_hold[module][-1], self._module_set
        if held is None or module not in old.regions:
            return []
        difference = effective_diff(old.schema, old.slices.clip(held, module), EMPTY)
        changes = module_changes(old, difference).get(module, [])
        return [change for change in changes if handed_over is None or _deleted(change, held, handed_over)]

    def _defaults_left(self, staying: set[str]) -> list[Change]:
        """A module that goes leaves its defaults as they are, and they are no longer the card's concern."""
        old = self._module_set
        defaults = module_changes(old, effective_diff(old.schema, None, EMPTY))
        left = (
            change for module, batch in defaults.items() if module.name not in staying for change in batch
        )
        return [Change(change.path, None, None) for change in left]

    def _argument(self, module: Module, plan: Plan) -> object:
        return (
            plan.module_set.slices.clip(plan.target, module)
            if module.wiring.takes_trees
            else list(plan.batches[module])
        )

    async def check(self, plan: Plan, seconds: float) -> None:
        for module, batch in plan.batches.items():
            if batch and module.wiring.check:
                await self._runner.call(
                    module, module.wiring.check, self._argument(module, plan), seconds=seconds
                )

    async def apply(self, plan: Plan) -> None:
        """Waits as long as a handler takes: one that was given up on could still write to the hardware."""
        if self._footprint.is_overgrown:
            await asyncio.to_thread(self._footprint.compact, self._module_set.schema)
        self._footprint.append(plan.added)
        for module, batch in plan.leaving.items():
            if batch and module.wiring.apply:
                self._may_hold[module] = [*self._may_hold[module][:1], EMPTY]
                await self._runner.call(module, module.wiring.apply, batch, seconds=None)
            await self._stop(module)
        self._module_set = plan.module_set
        for module, batch in plan.batches.items():
            if module not in self._may_hold:
                await self._start(module)
            trees = self._may_hold[module]
            # Even an empty first tree is news: a virtual card's tells its host that no stray is wanted.
            if module.wiring.apply and (batch or (module.wiring.takes_trees and trees[0] is None)):
                self._may_hold[module] = [*(trees if len(trees) <= _MAX_DOUBTS else [None]), plan.target]
                await self._runner.call(
                    module, module.wiring.apply, self._argument(module, plan), seconds=None
                )
            self._may_hold[module] = [plan.target]
        self._footprint.append(plan.removed)
        self._spared = plan.spared

    async def start(self, module_set: ModuleSet) -> None:
        """Ahead of the first apply, so that their state can be read."""
        for module in (module for module in module_set.regions if module not in self._may_hold):
            await self._start(module)

    async def _start(self, module: Module) -> None:
        self._may_hold[module] = [None]
        try:
            if module.wiring.start:
                await self._runner.call(module, module.wiring.start, seconds=HOOK_SECONDS)
        except RpcError:
            await self._stop(module)
            raise

    async def _stop(self, module: Module) -> None:
        del self._may_hold[module]
        with suppress(RpcError):  # it has been logged, and the module goes all the same
            if module.wiring.stop:
                await self._runner.call(module, module.wiring.stop, seconds=HOOK_SECONDS)
        module.wiring.withdraw()

    async def close(self) -> None:
        for module in self._last_first():
            await self._stop(module)
        self._footprint.close()

    async def correct(self, module: Module, actual: Node) -> None:
        """Apply again each leaf that the device has otherwise than it was told."""
        target, *doubts = self._may_hold.get(module, [None])
        if target is None or doubts or module.wiring.apply is None:
            return
        if batch := drift(self._module_set.schema, actual, target):
            log.warning("putting drift right at %s", ", ".join(str(change.path) for change in batch[:5]))
            await self._runner.call(module, module.wiring.apply, batch, seconds=None)
