"""Telling the master how the state that its subscribers follow has changed.

What is published is told at once. Handlers are sampled, and each answer that one gives, to whomever, is
compared with its last. So the master never holds a value of which the card does not know.
"""

from __future__ import annotations

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce

from backplane.background import Background
from backplane.errors import RpcError
from backplane.netconf.channel import Closed
from backplane.netconf.managed import Differences
from backplane.yang.data.changes import Change, diff, patch
from backplane.yang.data.state import within
from backplane.yang.data.tree import EMPTY, Node, lookup, overlay
from backplane.yang.path import Path, Steps
from backplane.yang.schema.nodes import SchemaNode
from backplane.yang.schema.region import Region, common, region_at
from lfb.module import Module
from subagent.modules.module_set import ModuleSet
from subagent.state.card_state import CardState, has_leaf, touched
from subagent.state.published import Trees

SAMPLE_SECONDS = 0.5
REST = 5  # a slow sample is followed by so many times as long a pause
MAX_UNSENT = 50_000  # beyond so many differences, the master is told to read everything
_MAX_KNOWN = 1024

_Difference = tuple[Steps, str | None]
_EVERYTHING: _Difference = ((), None)


@dataclass
class _Sampled:
    """One module's handler. Its first answer about a region is no news: the master has read none before."""

    regions: Sequence[Region]
    task: asyncio.Task[None]
    known: Sequence[Region] = ()  # what it has answered about
    answer: Node = EMPTY
    is_failing: bool = False


class Watch:
    """For one connection to a master. `beneath` gives what rules and policy have set."""

    def __init__(
        self,
        state: CardState,
        module_set: Callable[[], ModuleSet],
        beneath: Callable[[], list[Node]],
        send: Callable[[Differences], Awaitable[object]],
    ) -> None:
        self._state, self._module_set, self._beneath, self._send = state, module_set, beneath, send
        self._loop = asyncio.get_running_loop()
        self._regions: Sequence[Region] = ()
        self._modules: ModuleSet | None = None
        self._layers: list[Node] = []
        self._sampled: dict[Module, _Sampled] = {}
        self._published: deque[tuple[Module, Steps, Trees, Trees]] = deque()
        self._is_woken = False
        self._unsent: list[_Difference] = []
        self._has_unsent = asyncio.Event()
        self._tasks = Background()

    def follow(self, regions: Sequence[Region]) -> None:
        """Every change after the master's next read will be told."""
        if not regions:
            self.close()
            return
        if not self._regions:
            self._state.observers.add(self)
            self._modules, self._layers = self._module_set(), self._beneath()
            self._tasks.start(self._keep_sending())
            self._tasks.start(self._keep_looking())
        self._regions = regions
        self.look()
        self._sample_anew()

    def close(self) -> None:
        self._state.observers.discard(self)
        self._tasks.cancel()
        self._regions, self._sampled, self._unsent = (), {}, []

    def _sample_anew(self) -> None:
        """A module whose part is the same goes on undisturbed."""
        modules, earlier, self._sampled = self._module_set(), self._sampled, {}
        for module, regions in touched(modules, self._regions).items():
            if (was := earlier.get(module)) and set(was.regions) == set(regions):
                self._sampled[module] = earlier.pop(module)
            elif module.wiring.state:
                task = self._tasks.start(self._keep_sampling(module, modules, regions))
                now = self._sampled[module] = _Sampled(regions, task)
                if was:
                    now.known, now.is_failing = common(was.known, regions), was.is_failing
                    now.answer = within(modules.schema.root, was.answer, regions)
        for was in earlier.values():
            was.task.cancel()

    async def _keep_sampling(self, module: Module, modules: ModuleSet, regions: list[Region]) -> None:
        while True:
            started = time.monotonic()
            await self._state.sample(module, modules, regions)
            await asyncio.sleep(max(SAMPLE_SECONDS, REST * (time.monotonic() - started)))

    def answered(
        self, module: Module, modules: ModuleSet, asked: Sequence[Region], answer: Node | None
    ) -> None:
        sampled = self._sampled.get(module) if modules is self._modules else None
        if sampled is None or not (regions := common(asked, self._regions)):
            return
        if (answer is None) != sampled.is_failing:
            sampled.is_failing = answer is None
            self._tell([_EVERYTHING])
        if answer is None:
            return
        root, known = modules.schema.root, sampled.known
        changes = diff(root, within(root, sampled.answer, regions), within(root, answer, regions))
        sampled.answer = patch(root, sampled.answer, changes)
        published = self._state.published_by(module, modules.schema).values()
        self._tell(
            self._told(module, change)
            for change in changes
            if not any(has_leaf(tree, change.path.steps) for tree in published)
            if known is sampled.regions or self._lies_in(change.path.steps, known)
        )
        if known is not sampled.regions:
            known = list(dict.fromkeys([*known, *regions]))
            is_whole = len(known) > _MAX_KNOWN or all(
                any(k.contains(r) for k in known) for r in sampled.regions
            )
            sampled.known = sampled.regions if is_whole else known

    def published(self, module: Module, steps: Steps, before: Trees, after: Trees) -> None:
        """In the publisher's thread, and in the order of the module's changes."""
        if len(self._published) <= MAX_UNSENT:
            self._published.append((module, steps, before, after))
        if not self._is_woken:
            self._is_woken = True
            with suppress(RuntimeError):  # the card has stopped
                self._loop.call_soon_threadsafe(self._take_published)

    def _take_published(self) -> None:
        self._is_woken = False
        modules = self._modules
        if modules is not self._module_set() or len(self._published) > MAX_UNSENT:
            self._published.clear()
            self._tell([_EVERYTHING] * bool(self._regions))
        for _ in range(len(self._published)):
            assert modules
            module, steps, before, after = self._published.popleft()
            if not self._lies_in(steps, self._regions):
                continue
            root = modules.schema.root
            was, now = (_part(root, trees, steps) for trees in (before, after))
            is_change = was.members and now.members  # otherwise the module's handler may have it
            changes = diff(root, was, now) if is_change else [Change(Path(steps), None, lookup(now, steps))]
            self._tell(self._told(module, change) for change in changes)

    def _lies_in(self, steps: Steps, regions: Sequence[Region]) -> bool:
        assert self._modules
        return any(map(region_at(self._modules.schema, steps).overlaps, regions))

    def _told(self, module: Module, change: Change) -> _Difference:
        """An entry of a list without keys cannot be named, so its list is."""
        assert self._modules
        steps = change.path.steps
        for depth, step in enumerate(steps):
            if step.key and not step.key_names:
                return (*steps[:depth], step._replace(key=())), None
        is_own = isinstance(change.after, str) and self._modules.slices.owner(steps) is module
        return steps, change.after if is_own else None

    async def _keep_looking(self) -> None:
        while True:
            await asyncio.sleep(SAMPLE_SECONDS / 2)
            self.look()

    def look(self) -> None:
        """For modules that have come or gone, and for what rules and policy have changed.

        It is called before each read too, or the master could keep a value that came and went between looks.
        """
        if not self._regions:
            return
        before, self._layers, modules = self._layers, self._beneath(), self._module_set()
        if self._modules is not modules:
            for sampled in self._sampled.values():
                sampled.task.cancel()
            self._modules, self._sampled = modules, {}
            self._sample_anew()
            self._tell([_EVERYTHING])
        elif before != self._layers:
            kept = set(before) & set(self._layers)
            was, now = (
                reduce(overlay, (one for one in side if one not in kept), EMPTY)
                for side in (before, self._layers)
            )
            self._tell((change.path.steps, None) for change in diff(modules.schema.root, was, now))

    def _tell(self, differences: Iterable[_Difference]) -> None:
        self._unsent += differences
        if len(self._unsent) > MAX_UNSENT:
            self._unsent = [_EVERYTHING]
        if self._unsent:
            self._has_unsent.set()

    async def _keep_sending(self) -> None:
        """One message is under way at a time, so a busy master gets fewer and longer ones."""
        with suppress(Closed):
            while await self._has_unsent.wait():
                self._has_unsent.clear()
                unsent, self._unsent = self._unsent, []
                try:
                    await self._send(Differences(unsent))
                except RpcError:  # too big for one message
                    self._tell([_EVERYTHING])


def _part(root: SchemaNode, trees: Trees, steps: Steps) -> Node:
    """What is published at `steps`, with the way there."""
    found = (value for tree in trees.values() if (value := lookup(tree, steps)) is not None)
    return reduce(overlay, (patch(root, EMPTY, [Change(Path(steps), None, value)]) for value in found), EMPTY)
