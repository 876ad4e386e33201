"""The card's one queue: a commit's check, apply and undo, and the changes that the card makes by itself."""

from __future__ import annotations

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial

from backplane.background import Background
from backplane.errors import RpcError
from backplane.logs import label
from backplane.netconf.managed import Apply, Check, Checked, Preview, Undo
from backplane.yang.data.changes import Change, diff, patch
from backplane.yang.data.tree import EMPTY, Node
from backplane.yang.encoding.packing import unpack
from backplane.yang.schema.default_table import DefaultTable, adopt_defaults, kept_defaults
from backplane.yang.validation.compatibility import check_changes_fit
from lfb import Module
from subagent.modules.handlers import HANDLER_SECONDS
from subagent.modules.module_set import ModuleSet, fitting
from subagent.runtime.applier import Applier, Plan
from subagent.runtime.deviations import check_deviations
from subagent.runtime.sources import ConfigSources
from subagent.runtime.validity import Validate, check_valid

log = logging.getLogger(__name__)

_INLINE_BYTES = 1 << 14  # larger changes are worked out in a thread, so that keep-alives are still answered
_AHEAD_SECONDS = 0.05  # how long a check's reply waits for its apply; beyond it the master must know the step

# From the sources before a commit, and those with its direct configuration, to all that follows from that.
Preparation = Callable[[ConfigSources, ConfigSources, Check], Awaitable[ConfigSources]]
_Commit = tuple[int, int]  # the number of the link, and the sequence number on it


class Step(Enum):
    """Why the direct configuration changes."""

    COMMIT = auto()  # and so all before it is stored
    RESYNC = auto()
    UNDO = auto()


class Rules:
    """What the queue asks of a card's rules, each time from within a turn. This is for a card with none."""

    def yielding(self, sources: ConfigSources) -> ConfigSources:
        return sources

    async def admissible(self, sources: ConfigSources, validate: Validate) -> tuple[ConfigSources, Plan]:
        return sources, await validate(sources)

    def begin(self, before: ConfigSources, after: ConfigSources, step: Step) -> None:
        """The card is about to move, in a way that may be taken back, or that may take back the last."""

    async def completed(self, goal: ConfigSources) -> tuple[ConfigSources, Plan] | None:
        return None

    def blame(self, sources: ConfigSources, error: RpcError) -> None:
        pass

    async def evaluate_rules(self) -> None:
        pass

    async def preview(self, after: ConfigSources) -> Preview | None:
        return None


@dataclass
class _Accepted:
    commit: _Commit
    step: Step
    before: ConfigSources
    after: ConfigSources
    plan: Plan
    stages: list[Node]  # the direct configuration after each stage but the last
    reached: ConfigSources | None  # where it has left the card, unless the card has changed by itself
    has_begun: bool = False


class CommitQueue:
    """Everything that changes a card takes its turn here, so its modules see one change at a time."""

    def __init__(self, module_set: ModuleSet, applier: Applier, on_applied: Callable[[Node], None]) -> None:
        self.sources = ConfigSources(module_set)
        self.preparations: list[Preparation] = []
        self.rules = Rules()
        self.on_rendered: Callable[[Node], None] = lambda _: None
        self.unapplied: ModuleSet | None = (
            None  # of the check just before, which a master may repeat with more
        )
        self._applier = applier
        self._on_applied = on_applied
        self._turn = asyncio.Lock()
        self._running = Background()
        self._link = 0
        self._defaults = module_set.schema.adopted_defaults
        self._newest: _Commit = (0, 0)
        self._checked: _Accepted | None = None
        self._ahead: tuple[_Commit, Exception | None] | None = None  # applied ahead, and what that raised

    @property
    def module_set(self) -> ModuleSet:
        return self.sources.module_set

    @property
    def applied(self) -> Node:
        """The last tree that all modules have applied."""
        return self._applier.applied

    @property
    def checked_module_set(self) -> ModuleSet:
        """With the modules that the commit under way would load."""
        return self._checked.after.module_set if self._checked else self.module_set

    @property
    def kept_defaults(self) -> DefaultTable:
        """Where the card, as checked, does not apply the master's."""
        return kept_defaults(self.checked_module_set.schema, self._defaults)

    def new_link(self) -> None:
        """Sequence numbers start again, and steps that the old link left in the queue are void."""
        self._link += 1
        self._newest, self._checked = (self._link, 0), None

    async def restore(self, saved: Node, rendered: Node = EMPTY, *, forwarding: bool = True) -> None:
        """Give the modules the card's own copy, so that it serves before any master does."""
        async with self._turn:
            # Even if it fails, or an undo would wipe it.
            before = self.sources
            self.sources = replace(before, direct=saved, rendered=rendered, forwarding=forwarding)
            self.rules.begin(before, self.sources, Step.COMMIT)  # the copy may hold one that was never stored
            try:
                await self._applier.start(self.module_set)
                await self._move_or_drop_policy()
            except RpcError as error:
                log.error("cannot apply the saved configuration: %s", error)
            await self.rules.evaluate_rules()

    async def _move_or_drop_policy(self) -> None:
        try:
            await self._move(self.sources)
        except RpcError as error:
            if not self.sources.rendered.members:
                raise
            log.warning("cannot apply the saved policy: %s", error)
            self.sources = replace(self.sources, rendered=EMPTY)
            await self._move(self.sources)

    async def check(self, step: Check) -> Preview | None:
        commit = (self._link, step.sequence)
        self._newest = max(self._newest, commit)
        try:
            async with asyncio.timeout(step.seconds) if self._turn.locked() else nullcontext():
                await self._turn.acquire()
        except TimeoutError:
            raise RpcError("operation-failed", "it is still applying an earlier change") from None
        try:
            self._require_newest(commit)
            self._checked, self._applier.caller = None, step.cause.user or None
            small = len(step.changes) < _INLINE_BYTES and not step.whole
            changes, after = self._patched(step) if small else await asyncio.to_thread(self._patched, step)
            if step.whole and not self.sources.synced:  # else this process has seen all that the master has
                self._applier.suspect(unpack(step.suspects))
            for prepare in self.preparations:
                after = await prepare(self.sources, after, step)
            if step.whole and after.module_set.has_other_revisions:
                after = replace(
                    after, module_set=await asyncio.to_thread(fitting, after.module_set, after.direct)
                )
            self._take_defaults(step.defaults, after.module_set)
            after = self.rules.yielding(after)
            plan = self._fit(changes, after) if small else await asyncio.to_thread(self._fit, changes, after)
            after, plan = await self._accepted(after, plan, step.seconds)
            kind, stages = Step.RESYNC if step.whole else Step.COMMIT, self._stages(changes, step.stages)
            self._checked = _Accepted(commit, kind, self.sources, after, plan, stages, self.sources)
            return await self.rules.preview(self._checked.after) if step.preview else None
        finally:
            self._applier.caller = None
            self.unapplied = self._checked.after.module_set if self._checked else None
            self._turn.release()

    def _take_defaults(self, given: DefaultTable, coming: ModuleSet) -> None:
        self._defaults = given or self._defaults
        if adopt_defaults(self.module_set.schema, given):
            self._applier.start_afresh()
        if coming is not self.module_set:
            adopt_defaults(coming.schema, self._defaults)

    def _patched(self, step: Check) -> tuple[list[Change], ConfigSources]:
        changes = unpack(step.changes)
        direct = patch(self.module_set.schema.root, EMPTY if step.whole else self.sources.direct, changes)
        if step.whole:
            return changes, replace(self.sources, direct=direct, forwarding=True, synced=True)
        return changes, replace(self.sources, direct=direct)

    def _stages(self, changes: list[Change], stages: Sequence[int]) -> list[Node]:
        if not stages:
            return []
        trees, due = [self.sources.direct], defaultdict[int, list[Change]](list)
        for change, stage in zip(changes, stages, strict=True):
            due[stage].append(change)
        for number in range(max(stages)):
            trees.append(patch(self.module_set.schema.root, trees[-1], due[number]))
        return trees[1:]

    def _fit(self, changes: list[Change], after: ConfigSources) -> Plan:
        check_changes_fit(after.module_set.schema, [change for change in changes if change.after is not None])
        check_deviations(self.sources, after)
        return self._plan(after)

    def _plan(self, sources: ConfigSources, undo: bool = False) -> Plan:
        return self._applier.plan(sources.effective(), sources.module_set, sources.decides, undo=undo)

    async def validate(
        self, sources: ConfigSources, seconds: float = HANDLER_SECONDS, plan: Plan | None = None
    ) -> Plan:
        """Raises if the card's rules would make it invalid, or a module refuses."""
        if sources.forwarding:
            check_valid(self.sources, sources)
        plan = plan or await asyncio.to_thread(self._plan, sources)
        await self._applier.check(plan, seconds)
        return plan

    async def _accepted(
        self, sources: ConfigSources, plan: Plan, seconds: float
    ) -> tuple[ConfigSources, Plan]:
        """What the card has put beneath never stands in the way of direct configuration."""
        try:
            return sources, await self.validate(sources, seconds, plan)
        except RpcError:
            if not sources.rendered.members and not sources.active.rules:
                raise
        validate = partial(self.validate, seconds=seconds)
        if sources.active.rules and sources.rendered.members:
            with suppress(RpcError):
                return await self.rules.admissible(sources, validate)
        return await self.rules.admissible(replace(sources, rendered=EMPTY), validate)

    async def apply_ahead(self, step: Check, *, allowed: bool) -> Checked:
        """Straight after its check. Gives the check's reply, with the apply if that went well and quickly.

        Otherwise the master asks for the apply as usual, and hears then how this one has ended.
        """
        start = time.monotonic()  # the loop's own clock stands still while a handler blocks
        if not (allowed and self._checked and step.apply_by is not None):
            return Checked(start)
        commit = self._checked.commit
        outcome = self._running.outcome(self._write_ahead(commit, step))

        def late() -> None:
            if not outcome.done():
                outcome.set_result(TimeoutError())

        timer = asyncio.get_running_loop().call_later(min(_AHEAD_SECONDS, step.seconds / 4), late)
        is_applied = not await outcome and self._ahead == (commit, None)
        timer.cancel()
        now = time.monotonic()
        return Checked(now, now - start if is_applied else None)

    async def _write_ahead(self, commit: _Commit, step: Check) -> None:
        async with self._turn:
            # Only now, since other work may have had a turn after the check.
            if step.apply_by is None or time.monotonic() > step.apply_by:
                return
            self._ahead = commit, None
            try:
                await self._write(commit, Apply(step.sequence, step.cause))
            except Exception as error:
                self._ahead = commit, error
                raise

    async def write(self, step: Apply | Undo) -> None:
        """Once begun, a write goes on to its end even if the link is lost."""
        await self._running.shielded(self._write_asked((self._link, step.sequence), step))

    async def _write_asked(self, commit: _Commit, step: Apply | Undo) -> None:
        label(user=step.cause.user, commit=step.cause.commit)
        undo = isinstance(step, Undo)
        async with self._turn:
            if undo or not self._ahead or self._ahead[0] != commit:
                await self._write(commit, step)
            elif error := self._ahead[1]:
                raise error

    async def _write(self, commit: _Commit, step: Apply | Undo) -> None:
        self._require_newest(commit)
        checked, self.unapplied, undo = self._checked, None, isinstance(step, Undo)
        if checked is None or checked.commit != commit:
            raise RpcError("operation-failed", "this change was not checked")
        goal, start = (checked.before, checked.after) if undo else (checked.after, checked.before)
        plan = None if checked.has_begun else checked.plan
        undisturbed = self.sources is checked.reached  # else the card has changed something itself meanwhile
        self._applier.caller = step.cause.user or None
        try:
            if undo or not undisturbed:
                goal = self.rules.yielding(self.sources.moved(start, goal))
                plan = await asyncio.to_thread(self._plan, goal, undo) if step.stage is None else None
                if plan and not undo:
                    goal, plan = await self._accepted(goal, plan, HANDLER_SECONDS)
            if not checked.has_begun and not undo:
                self.rules.begin(self.sources, goal, checked.step)
            checked.has_begun = True
            if step.stage is not None:
                # A rule that came with the last stage may need what that stage made.
                goal = replace(goal, active=checked.after.active) if undo else goal
                goal = replace(goal, direct=checked.stages[step.stage])
                await self._drive(goal, await asyncio.to_thread(self._plan, goal, undo))
                checked.reached = goal if undisturbed else None
                return
            if undo:
                self.rules.begin(self.sources, goal, Step.UNDO)
            await self._move(goal, plan)
        finally:
            self._applier.caller = None
        await self.rules.evaluate_rules()

    async def evaluate_rules(self, first: Callable[[], None] | None = None) -> None:
        """Let the rules act, once `first` has been called in its turn."""

        async def in_turn() -> None:
            async with self._turn:
                if first:
                    first()
                await self.rules.evaluate_rules()

        await self._running.shielded(in_turn())

    async def alter(
        self, change: Callable[[ConfigSources], ConfigSources], *, check_only: bool = False
    ) -> None:
        """A change of the card's own. If it is refused or fails, the card stays as it was."""

        async def in_turn() -> None:
            async with self._turn:
                after = change(self.sources)
                if after is self.sources:
                    return
                plan = await asyncio.to_thread(self._plan, after)
                if after.forwarding:  # stopping cannot be refused
                    await self._applier.check(plan, HANDLER_SECONDS)
                if not check_only:
                    await self.take(after, plan)

        await self._running.shielded(in_turn())

    async def take(self, sources: ConfigSources, plan: Plan) -> None:
        """From within the queue. If it fails, the card is put back as it was."""
        before = self.sources
        try:
            await self._drive(sources, plan)
        except RpcError:
            with suppress(RpcError):
                await self._drive(before, await asyncio.to_thread(self._plan, before, undo=True))
            raise

    async def render(self, rendered: Node) -> None:
        def rendering(sources: ConfigSources) -> ConfigSources:
            differs = diff(sources.module_set.schema.root, sources.rendered, rendered)
            return replace(sources, rendered=rendered) if differs else sources

        await self.alter(rendering)

    async def correct(self, module: Module, read_back: Callable[[], Awaitable[Node]]) -> None:
        async with self._turn:
            await self._applier.correct(module, await read_back())

    async def _move(self, sources: ConfigSources, plan: Plan | None = None) -> None:
        # A module that is being loaded cannot be asked for a parameter yet.
        ruled = await self.rules.completed(sources) if sources.module_set is self.module_set else None
        if ruled is None:
            await self._drive(sources, plan)
        else:
            try:
                await self._drive(*ruled)
            except RpcError as error:
                await self._drive(sources)  # a rule may be to blame, which fails no commit
                self.rules.blame(sources, error)
        self._on_applied(sources.direct)

    async def _drive(self, sources: ConfigSources, plan: Plan | None = None) -> None:
        """Saves no copy: a change of the card's own must not make a card that has none look configured."""
        await self._applier.apply(plan or await asyncio.to_thread(self._plan, sources))
        self.sources = sources
        self.on_rendered(sources.rendered)

    def _require_newest(self, commit: _Commit) -> None:
        if commit != self._newest:
            raise RpcError("operation-failed", "a newer change has overtaken this one")
