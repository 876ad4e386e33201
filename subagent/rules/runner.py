"""Keeping the active rules what the engine says they should be."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import replace

from backplane.background import set_within
from backplane.errors import RpcError
from backplane.netconf.managed import Preview
from backplane.yang.data.tree import EMPTY, Entry
from meta_policy.actions import Actions
from meta_policy.active import Active
from meta_policy.engine import Engine
from meta_policy.rules import PARAMETER, RULE, TOP, Parameter, Rule, entries
from subagent.rules.admission import Admission
from subagent.rules.last_commit import LastCommit
from subagent.rules.polling import Polling
from subagent.rules.preview import preview
from subagent.rules.record import Record
from subagent.rules.sampling import Sampler
from subagent.runtime.applier import Plan
from subagent.runtime.queue import CommitQueue, Rules, Step
from subagent.runtime.sources import ConfigSources
from subagent.runtime.validity import Validate

log = logging.getLogger(__name__)

RETRY_SECONDS = 30.0  # for rules that the card could not take


class RuleRunner(Rules):
    """Joins the rule engine to the card's `CommitQueue`."""

    def __init__(
        self,
        queue: CommitQueue,
        sampler: Sampler,
        attributes: Callable[[ConfigSources], Mapping[str, str]],
        record: Record,
    ) -> None:
        self._queue, self._sampler, self._attributes, self._record = queue, sampler, attributes, record
        self._module_set = queue.module_set
        self.engine = Engine(self._module_set.schema, attributes(queue.sources), self._module_set.owns)
        self._admission = Admission(self.engine)
        self._announced = Active()
        self._failed: dict[str, tuple[Actions, str]] = {}  # in a module's apply, and not to be tried at once
        self._retry_at: float | None = None
        self._followed = False  # `completed` gave the engine a change that `evaluate_rules` is yet to see
        self._woken = asyncio.Event()
        self._polling = Polling(self.engine, sampler, queue)
        self._last = LastCommit(EMPTY, EMPTY)
        self._rewinding = False  # until the engine has gone back to how the last commit found it
        self._reverting: LastCommit | None = None  # takes the place of the last, once the card has taken it

    @property
    def _wanted(self) -> Active:
        return self._admission.wanted

    def yielding(self, sources: ConfigSources) -> ConfigSources:
        """Without the active rules that a commit overrules, removes or gives other actions."""
        active, engine, module_set = sources.active, self.engine, sources.module_set
        if not active.rules:
            return sources
        root = self._module_set.schema.root
        if module_set is not self._module_set:
            doubtful = {name for (name,) in active.rules}
        else:
            doubtful = engine.concerned(engine.direct, sources.direct)
        gone, come = entries(engine.direct, RULE).unshared(entries(sources.direct, RULE))
        leaving = {
            key[0]
            for key, old in gone.items()
            if key not in come or _actions_text(old) != _actions_text(come[key])
        }
        for name in doubtful:
            if (actions := active.rules.get((name,))) and (
                actions.overruled_by(sources.direct) or not all(map(module_set.owns, actions.set))
            ):
                leaving.add(name)
        return replace(sources, active=active.changed(root, dict.fromkeys(leaving)))

    async def admissible(self, sources: ConfigSources, validate: Validate) -> tuple[ConfigSources, Plan]:
        """Without the active rules that cannot stand beside a commit's direct configuration."""
        return await self._admission.survivors(sources, validate)

    def begin(self, before: ConfigSources, after: ConfigSources, step: Step) -> None:
        self._rewinding = step is Step.UNDO or (
            step is Step.RESYNC
            and bool(self.engine.states.at_mark)
            and self._last.is_reverted_in(after.module_set.schema, after.direct)
        )
        self._reverting = LastCommit(before.direct, after.direct) if self._rewinding else None
        if not self._rewinding:
            self._mark(LastCommit(before.direct, after.direct))

    def _mark(self, last: LastCommit) -> None:
        self._last, last.failed = last, frozenset(self._failed)
        self.engine.states.mark()

    async def completed(self, goal: ConfigSources) -> tuple[ConfigSources, Plan] | None:
        """`goal` with the rules that are due there, if those are others. So no port flaps."""
        if TOP not in goal.direct.members:
            return None
        self._followed = await self._follow(goal)
        if not self.engine.undecided and goal.active is self._wanted:
            return None
        self._renew_bars()
        try:
            ruled, plan = await self._admission.winners(goal, self._queue.validate)
        except RpcError:
            return None
        return None if ruled.active is goal.active else (ruled, plan)

    def blame(self, sources: ConfigSources, error: RpcError) -> None:
        """The card failed to take `sources` completed, and took them as they are."""
        if len(arriving := self._arriving(sources)) == 1:
            self._fail(arriving[0], error)
        elif not arriving:
            self._record.stuck(sources.active, self._wanted, str(error))
            self._followed, self._retry_at = False, time.monotonic() + RETRY_SECONDS

    def _arriving(self, sources: ConfigSources) -> list[str]:
        old, new = sources.active.rules.unshared(self._wanted.rules)
        names = (key[0] for key, actions in new.items() if old.get(key) is not actions)
        return sorted(names, key=self.engine.strongest_first)

    def _fail(self, name: str, error: RpcError) -> None:
        self._failed[name] = self.engine.actions[name], str(error)
        self.engine.bar(name, str(error))

    async def evaluate_rules(self) -> None:
        engine, sources = self.engine, self._queue.sources
        if not engine.rules and TOP not in sources.direct.members and not sources.active.rules:
            self._retry_at = None  # or `run` would find it overdue for ever
            return
        moved = await self._follow(sources) or self._followed
        self._followed = False
        if self._reverting and self._reverting.after is sources.direct:
            self._mark(self._reverting)
            self._reverting = None
            self._polling.drop_readings()
        now = time.monotonic()
        engine.states.advance(now)
        if retrying := self._retry_at is not None and now >= self._retry_at:
            self._retry_at = None
            self._failed.clear()
        if engine.undecided or retrying or (moved and (engine.barred or sources.active is not self._wanted)):
            await self._activate(sources)
        self._record.note(engine, self._announced, self._queue.sources.active)
        self._announced = self._queue.sources.active
        self._woken.set()

    async def _follow(self, sources: ConfigSources) -> bool:
        """Bring the engine to `sources`, and tell whether that was a change."""
        moved = await self._follow_direct(sources)
        if self._rewinding:
            self._rewinding = False
            await self._rewind(sources)
            return True
        if self._last.touched is None:
            self._last.touched = frozenset(self.engine.states.at_mark)
        return moved

    async def _rewind(self, sources: ConfigSources) -> None:
        """The last commit was never stored, so the rules go back to how it found them."""
        engine, last = self.engine, self._last

        def sampled_by(name: str) -> list[Parameter]:
            return [engine.sampled[used] for used in engine.uses(name) if used in engine.sampled]

        def settling(name: str) -> float | None:
            """Two periods, so that one whole reading comes after the hardware has been put back."""
            periods = (one.every for one in sampled_by(name))
            return 2 * max(periods, default=0) if name in (last.touched or ()) else None

        stale = {one.name: one for name in engine.states.at_mark for one in sampled_by(name)}
        readings = await self._sampler.read(stale.values(), sources, engine.attributes)
        engine.states.set(readings, time.monotonic())
        engine.states.rewind(time.monotonic(), settling)
        self._failed = {name: failure for name, failure in self._failed.items() if name in last.failed}

    async def _follow_direct(self, sources: ConfigSources) -> bool:
        engine, attributes = self.engine, self._attributes(sources)
        rebound = sources.module_set is not self._module_set or attributes != engine.attributes
        if rebound:
            self._admission.forget()
            self._module_set = sources.module_set
            engine.rebind(sources.module_set.schema, attributes, sources.module_set.owns)
        elif sources.direct is engine.direct:
            return False
        fresh, count = engine.to_sample(sources.direct), len(engine.sampled)
        if rebound:  # a path may now lead to another leaf
            every = (Parameter.of(entry) for _, entry in entries(sources.direct, PARAMETER).items())
            fresh = [one for one in every if one.is_sampled]
        readings = await self._sampler.read(fresh, sources, attributes) if fresh else {}
        engine.follow(sources.direct, time.monotonic(), readings)
        if fresh or count != len(engine.sampled):
            self._polling.follow()
        return True

    def _renew_bars(self) -> None:
        """Every barred rule gets another chance, but for those whose apply has failed."""
        engine = self.engine
        self._failed = {
            name: failure
            for name, failure in self._failed.items()
            if name in engine.barred and engine.actions.get(name) is failure[0]
        }
        engine.lift_bars()
        for name, (_, reason) in self._failed.items():
            engine.bar(name, reason)

    async def _activate(self, sources: ConfigSources) -> None:
        self._renew_bars()
        try:
            while True:
                ruled, plan = await self._admission.winners(sources, self._queue.validate)
                try:
                    await self._queue.take(ruled, plan)
                    break
                except RpcError as error:
                    if not (arriving := self._arriving(sources)):
                        raise
                    sources = await self._one_by_one(sources, arriving, error)
        except RpcError as error:
            log.error("cannot deactivate rules: %s", error)
            self._record.stuck(sources.active, self._wanted, str(error))
        if self.engine.barred or self._queue.sources.active is not self._wanted:
            self._retry_at = self._retry_at or time.monotonic() + RETRY_SECONDS

    async def _one_by_one(self, sources: ConfigSources, ranked: list[str], error: RpcError) -> ConfigSources:
        """A module has failed to apply some rules together. Bar the strongest of them that fails alone."""
        root, name = sources.module_set.schema.root, ranked[-1]
        for number in range(1, len(ranked)):
            some = replace(sources, active=self._wanted.changed(root, dict.fromkeys(ranked[number:])))
            try:
                await self._queue.take(some, await self._queue.validate(some))
            except RpcError as alone:
                name, error = ranked[number - 1], alone
                break
        self._fail(name, error)
        return self._queue.sources

    async def preview(self, after: ConfigSources) -> Preview:
        return await preview(after, self._attributes(after), self.engine, self._sampler, self._queue)

    async def run(self) -> None:
        """Wakes for hold times and retries."""
        try:
            while True:
                self._woken.clear()
                due = min(filter(None, (self.engine.states.next_due, self._retry_at)), default=None)
                seconds = None if due is None else max(due - time.monotonic(), 0.001)
                if not await set_within(self._woken, seconds):
                    await self._queue.evaluate_rules()
        finally:
            self._polling.close()


def _actions_text(entry: Entry) -> object:
    rule = Rule.of(entry)
    return rule.set, rule.remove
