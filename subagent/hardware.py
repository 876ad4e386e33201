"""What each module is known to have applied, and bringing them all to one tree.

Apply, undo and resync are all the same move: each module is given the difference from where it is.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass

from backplane.yang.changes import Change
from backplane.yang.tree import Node
from lfb import Module
from subagent.effective import drift, module_changes
from subagent.handlers import Caller
from subagent.loading import Loadout

log = logging.getLogger(__name__)

_MAX_DOUBTS = 8


@dataclass(frozen=True)
class Plan:
    target: Node
    batches: dict[Module, list[Change]]


def _parents_around_children(change: Change) -> tuple[int, int]:
    """For a batch merged from several differences: deletions upwards, the rest downwards, then orders."""
    depth = len(change.path.steps)
    if change.after is None:
        return 0, -depth
    return 2 if isinstance(change.after, tuple) else 1, depth


class Hardware:
    def __init__(self, loadout: Loadout, caller: Caller) -> None:
        self._loadout = loadout
        self._caller = caller
        # The last tree that a module applied, then any that it failed part of the way to.
        self._may_hold: dict[Module, list[Node | None]] = {module: [None] for module in loadout.regions}

    def plan(self, target: Node) -> Plan:
        starts = {tree for trees in self._may_hold.values() for tree in trees}
        changes_from = {tree: module_changes(self._loadout, tree, target) for tree in starts}
        batches = {}
        for module, trees in self._may_hold.items():
            batch = list(changes_from[trees[-1]].get(module, []))
            for tree in reversed(trees[:-1]):
                covered = {change.path for change in batch}
                batch += [
                    change for change in changes_from[tree].get(module, []) if change.path not in covered
                ]
            batches[module] = sorted(batch, key=_parents_around_children) if len(trees) > 1 else batch
        return Plan(target, batches)

    async def check(self, plan: Plan, seconds: float) -> None:
        for module, batch in plan.batches.items():
            if batch and module.wiring.check:
                await self._caller.call(module, module.wiring.check, list(batch), seconds=seconds)

    async def apply(self, plan: Plan) -> None:
        """Waits as long as a handler takes: one that was given up on could still write to the hardware."""
        for module, batch in plan.batches.items():
            if batch and module.wiring.apply:
                last, *doubts = self._may_hold[module]
                self._may_hold[module] = [last, *doubts[-_MAX_DOUBTS:], plan.target]
                await self._caller.call(module, module.wiring.apply, batch, seconds=None)
            self._may_hold[module] = [plan.target]

    async def correct(self, module: Module, actual: Node) -> None:
        """Apply again each leaf that the device has otherwise than it was told."""
        target, *doubts = self._may_hold[module]
        if target is None or doubts or module.wiring.apply is None:
            return
        if batch := drift(self._loadout.schema, actual, target):
            log.warning("putting drift right at %s", ", ".join(str(change.path) for change in batch[:5]))
            await self._caller.call(module, module.wiring.apply, batch, seconds=None)
