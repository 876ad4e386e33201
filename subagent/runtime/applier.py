"""What each module is known to have applied, and bringing them all to one tree.

Apply, undo and resync are all the same move: each module is given the difference from where it is.
Where that is not known, as after a restart, it is given all that is wanted and the deletion of the strays.
"""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial, reduce
from itertools import chain

from msgspec import Struct

from backplane.errors import Refused, RpcError
from backplane.yang.data.changes import Change, patch
from backplane.yang.data.tree import EMPTY, Node, lookup
from backplane.yang.path import Path, Steps
from backplane.yang.validation.compatibility import check_changes_fit
from lfb import Module
from lfb.wiring import Handler, Request, current_request
from subagent.modules.handlers import HandlerRunner
from subagent.modules.module_set import ModuleSet
from subagent.runtime.batches import Call, Difference, calls_for, tree_after
from subagent.runtime.blame import Blaming, refusal_at
from subagent.runtime.effective import drift, effective_diff
from subagent.runtime.footprint import Footprint, additions, removals
from subagent.runtime.lookups import config_at
from subagent.runtime.strays import find_strays

log = logging.getLogger(__name__)

_MAX_DOUBTS = 8  # failures in a row; after more, only the footprint tells what a module may hold
HOOK_SECONDS = 10.0  # for a module to start or stop


class Plan(Struct, frozen=True):
    """How to bring every module to `target`. The modules that are `leaving` go first."""

    module_set: ModuleSet
    target: Node
    calls: list[Call]
    leaving: dict[Module, list[Change]]
    added: bytes  # lines for the footprint: before the modules apply,
    removed: bytes  # and once they all have
    spared: Node  # the strays that it leaves


def _deleted(change: Change, before: Node, after: Node) -> bool:
    """A default is in neither tree, and goes with the nearest node above it that was."""
    steps = change.path.steps
    while lookup(before, steps) is None:
        steps = steps[:-1]
    return lookup(after, steps) is None


class Applier:
    """Calls the modules' hooks for the card's queue, and remembers where each module stands."""

    def __init__(
        self, module_set: ModuleSet, runner: HandlerRunner, footprint: Footprint | None = None
    ) -> None:
        self._module_set = module_set
        self._runner = runner
        self.caller: str | None = None  # the user whose commit the queue is working on
        self.applied = EMPTY
        self._ahead: dict[Module, Callable[[], Node]] = {}  # as its last call left it, until all have applied
        self._footprint = footprint or Footprint()
        self._spared: Node | None = None  # the strays, unless they are yet to be found in the footprint
        self._saw_orphans = False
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

    def start_afresh(self) -> None:
        """The defaults have changed, so the trees that were applied no longer tell what the modules hold."""
        self._may_hold = {module: [None] for module in self._may_hold}

    def plan(
        self, target: Node, module_set: ModuleSet, decides: Callable[[Steps], bool], *, undo: bool = False
    ) -> Plan:
        """A stray is deleted only where `target` `decides`: elsewhere it may yet turn out to be wanted."""
        schema, routing = module_set.schema, module_set.routing
        starts: dict[Node | None, list[Module]] = {}
        for module in module_set.regions:
            for tree in reversed(self._may_hold.get(module, [None])):
                starts.setdefault(tree, []).append(module)
        differences = []
        for tree, modules in starts.items():
            wanted = target
            if tree is None:  # a `when` may read what another module follows
                parts = (routing.clip(target, module) for module in modules)
                wanted = reduce(partial(routing.united, target), parts, routing.followed(target, None))
            if changes := effective_diff(schema, tree, wanted):
                if undo and tree is not None:  # listed as they were, so that they get the same order
                    made = {change.path: n for n, change in enumerate(effective_diff(schema, wanted, tree))}
                    changes.sort(key=lambda change: made.get(change.path, len(made)))
                differences.append(Difference(changes, set(modules)))
        added = b"".join(additions(difference.changes) for difference in differences)
        deleted = [
            change for difference in differences for change in difference.changes if change.after is None
        ]
        stay = self._may_hold.keys() <= module_set.regions.keys()
        going = [] if stay else [module for module in self._last_first() if module not in module_set.regions]
        held = self._spared
        if held is None or self._needs_footprint(bool(going), None in starts):
            held = self._footprint.read(schema)
        leaving = {}
        if going:
            leaving = self._last_changes(going, target, {module.name for module in module_set.regions}, held)
            gone = self._given_up(leaving, module_set)
            held, deleted = patch(schema.root, held, gone), deleted + gone
        strays = find_strays(module_set, held, target, decides, deleted)
        self._saw_orphans |= strays.has_orphans
        differences += [Difference(strays.due, module_set.regions)] * bool(strays.due)
        before = next((tree for tree in starts if tree is not None and tree is not target), held)
        calls = calls_for(module_set, differences, before, target, undo=undo) if differences else []
        removed = removals(sorted(deleted + strays.due, key=lambda change: -len(change.path.steps)))
        return Plan(module_set, target, calls, leaving, added, removed, strays.spared)

    def _needs_footprint(self, some_go: bool, some_start: bool) -> bool:
        """Reading it costs all that the card holds. Mostly the applied trees and `_spared` tell as much."""
        if some_go == some_start:
            return some_go
        return self._saw_orphans or any(len(trees) > 1 or None in trees for trees in self._may_hold.values())

    def _last_first(self) -> list[Module]:
        """The started modules, each before those that it requires."""
        place = {module: number for number, module in enumerate(self._module_set.regions)}
        return sorted(self._may_hold, key=lambda module: place.get(module, len(place)), reverse=True)

    def _last_changes(
        self, going: list[Module], target: Node, staying: set[str], held: Node
    ) -> dict[Module, list[Change]]:
        """A module that goes takes its configuration off first, but for what another version takes over."""
        old, leaving = self._module_set, {}
        strays = find_strays(old, held, target, lambda _: True, ()).due  # its last chance
        for module in going:
            tree = self._may_hold[module][-1] if module in old.regions else None
            own = [] if tree is None else effective_diff(old.schema, old.routing.clip(tree, module), EMPTY)
            handed_over = set[Path]()
            if tree is not None and module.name in staying:
                handed_over = {
                    c.path for c in self._batch(module, own, tree) if not _deleted(c, tree, target)
                }
            batch = self._batch(module, own, tree or EMPTY, strays)
            leaving[module] = [change for change in batch if change.path not in handed_over]
        return leaving

    def _batch(
        self, module: Module, own: list[Change], tree: Node, strays: Sequence[Change] = ()
    ) -> list[Change]:
        differences = [Difference(own, [module]), Difference([*strays], [module])]
        return [c for call in calls_for(self._module_set, differences, tree, EMPTY) for c in call.changes]

    def _given_up(self, leaving: dict[Module, list[Change]], new: ModuleSet) -> list[Change]:
        """What is no longer the card's concern: all that is taken off, and the defaults that are left."""
        old, names = self._module_set, {module.name for module in new.regions}
        defaults = effective_diff(old.schema, None, EMPTY)
        left = [c for m in old.regions if m.name not in names for c in self._batch(m, defaults, EMPTY)]
        paths = (
            change.path for change in chain(*leaving.values(), left) if not isinstance(change.after, tuple)
        )
        holders = {
            path: {old.routing.owner(path.steps), *old.routing.followers(path.steps)} for path in paths
        }
        return [Change(path, None, None) for path, some in holders.items() if some.isdisjoint(new.regions)]

    async def _call(
        self, handler: Handler, call: Call, plan: Plan, tree: Callable[[], Node], seconds: float | None
    ) -> None:
        module, routing = call.module, plan.module_set.routing
        given = routing.clip(plan.target, module) if module.wiring.takes_trees else list(call.changes)
        self._bind(module, plan.module_set)
        with Request(self.caller, tree):
            await self._runner.call(module, handler, given, seconds=seconds)

    def _bind(self, module: Module, module_set: ModuleSet) -> None:
        def seen() -> Node:
            tree = current_request().tree or self._ahead.get(module)
            return tree() if tree else self.applied

        module.wiring.tree = seen
        module.wiring.config = lambda path: config_at(module_set, module, seen(), path)

    async def check(self, plan: Plan, seconds: float) -> None:
        """Each module checks all of its changes in one batch, however many calls will apply them."""
        for module in plan.module_set.regions:
            changes = [change for call in plan.calls if call.module is module for change in call.changes]
            if not (changes and module.wiring.check):
                continue
            with Blaming(module, changes):
                try:
                    await self._check(module, changes, plan, seconds)
                except Refused as refusal:
                    if module.follows and not refusal.path and self.caller is None:
                        raise refusal_at(
                            refusal, await self._first_refused(module, changes, plan, seconds)
                        ) from None
                    raise

    async def _check(self, module: Module, changes: list[Change], plan: Plan, seconds: float) -> None:
        if changes and module.wiring.check:
            await self._call(
                module.wiring.check, Call(module, changes, []), plan, lambda: plan.target, seconds
            )

    async def _first_refused(self, module: Module, changes: list[Change], plan: Plan, seconds: float) -> Path:
        """A follower may have missed many commits, and the operator must know which value to mend."""
        passed, refused = 0, len(changes)
        while refused - passed > 1:
            try:
                await self._check(module, changes[: (middle := (passed + refused) // 2)], plan, seconds)
                passed = middle
            except Refused:
                refused = middle
        return changes[passed].path

    async def apply(self, plan: Plan) -> None:
        """Waits as long as a handler takes: one that was given up on could still write to the hardware."""
        if self._footprint.is_overgrown:
            await asyncio.to_thread(self._footprint.compact, self._module_set.schema)
        self._footprint.append(plan.added)
        for module, batch in plan.leaving.items():
            if batch and module.wiring.apply:
                self._may_hold[module] = [*self._may_hold[module][:1], EMPTY]
                with Blaming(module, batch), Request(self.caller, lambda: EMPTY):
                    await self._runner.call(module, module.wiring.apply, batch, seconds=None)
            await self._stop(module)
        self._module_set = plan.module_set
        calls = self._with_trees_first(plan)
        own: dict[Module, list[Call]] = {}
        for call in calls:
            own.setdefault(call.module, []).append(call)
        made = dict.fromkeys(own, 0)
        for call in calls:
            module = call.module
            made[module] += 1
            is_last = made[module] == len(own[module])
            await self.start(plan.module_set, up_to=module)
            if module.wiring.apply:
                trees = self._may_hold[module]
                if trees[-1] is not plan.target:
                    self._may_hold[module] = [*(trees if len(trees) <= _MAX_DOUBTS else [None]), plan.target]
                left = partial(tree_after, plan.module_set.schema, plan.target, own[module], made[module])
                tree: Callable[[], Node] = left if is_last else cache(left)
                with Blaming(module, call.changes):
                    await self._call(module.wiring.apply, call, plan, tree, None)
                self._ahead[module] = tree
            if is_last:
                self._may_hold[module] = [plan.target]
        await self.start(plan.module_set)
        self._may_hold = {module: [plan.target] for module in self._may_hold}
        self._footprint.append(plan.removed)
        self.applied, self._spared = plan.target, plan.spared
        self._ahead = {}

    def _with_trees_first(self, plan: Plan) -> list[Call]:
        """Even an empty first tree is news: a virtual card's tells its host that no stray is wanted."""
        due = {call.module for call in plan.calls}
        first = [
            Call(module, [], [])
            for module in plan.module_set.regions
            if module.wiring.takes_trees and (module in due or self._may_hold.get(module, [None])[0] is None)
        ]
        return first + [call for call in plan.calls if not call.module.wiring.takes_trees]

    async def start(self, module_set: ModuleSet, up_to: Module | None = None) -> None:
        """Each before its first apply, and after those that it requires. Then its state can be read."""
        for module in module_set.regions:
            if module not in self._may_hold:
                self._bind(module, module_set)
                await self._start(module)
            if module is up_to:
                return

    async def _start(self, module: Module) -> None:
        self._may_hold[module] = [None]
        try:
            if module.wiring.start:
                with Blaming(module, ()):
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
