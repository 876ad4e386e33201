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
from backplane.yang.changes import diff
from backplane.yang.listing import MAX_LINES, listing
from backplane.yang.tree import Entry
from meta_policy.actions import Actions
from meta_policy.active import Active
from meta_policy.engine import Engine
from meta_policy.rules import PARAMETER, RULE, TOP, Parameter, Rule, entries
from subagent.hardware import Plan
from subagent.inputs import Inputs
from subagent.rules.admission import Vet, to_blame
from subagent.rules.polling import Polling
from subagent.rules.record import Record
from subagent.rules.sampling import Sampler
from subagent.steps import Steps

log = logging.getLogger(__name__)

RETRY_SECONDS = 30.0  # for rules that the card could not take


class RuleRunner:
    """`yielding` and `settle` are called from within the card's queue."""

    def __init__(
        self,
        steps: Steps,
        sampler: Sampler,
        attributes: Callable[[Inputs], Mapping[str, str]],
        record: Record,
    ) -> None:
        self._steps, self._sampler, self._attributes, self._record = steps, sampler, attributes, record
        self._loadout = steps.loadout
        self.engine = Engine(self._loadout.schema, attributes(steps.inputs), self._loadout.owns)
        self._wanted = self._announced = Active()
        self._failed: dict[str, tuple[Actions, str]] = {}  # in a module's apply, and not to be tried at once
        self._retry_at: float | None = None
        self._followed = False  # ahead of a move
        self._woken = asyncio.Event()
        self._polling = Polling(self.engine, sampler, steps)

    def yielding(self, inputs: Inputs) -> Inputs:
        """Without the active rules that a commit overrules, removes or gives other actions."""
        active, engine, loadout = inputs.active, self.engine, inputs.loadout
        if not active.rules:
            return inputs
        root = self._loadout.schema.root
        if loadout is not self._loadout:
            doubtful = {name for (name,) in active.rules}
        else:
            doubtful = engine.concerned(engine.direct, inputs.direct)
        gone, come = entries(engine.direct, RULE).unshared(entries(inputs.direct, RULE))
        leaving = {key[0] for key, old in gone.items() if key not in come or _acts(old) != _acts(come[key])}
        for name in doubtful:
            if (actions := active.rules.get((name,))) and (
                actions.overruled_by(inputs.direct) or not all(map(loadout.owns, actions.set))
            ):
                leaving.add(name)
        return replace(inputs, active=active.changed(root, dict.fromkeys(leaving)))

    async def admissible(self, inputs: Inputs, vet: Vet) -> tuple[Inputs, Plan]:
        """Without the active rules that cannot stand beside a commit's direct configuration."""
        while True:
            try:
                return inputs, await vet(inputs)
            except RpcError as error:
                ranked = sorted((name for (name,) in inputs.active.rules), key=self.engine.strongest_first)
                name, _ = await to_blame(inputs, ranked, vet, error)
                inputs = replace(
                    inputs, active=inputs.active.changed(inputs.loadout.schema.root, {name: None})
                )

    async def completed(self, goal: Inputs) -> tuple[Inputs, Plan] | None:
        """`goal` with the rules that are due there, if those are others. So no port flaps."""
        if TOP not in goal.direct.members:
            return None
        self._followed = await self._follow(goal)
        if not self.engine.undecided and goal.active is self._wanted:
            return None
        self._renew_bars()
        try:
            plan = await self._decide(goal)
        except RpcError:
            return None
        return None if self._wanted is goal.active else (replace(goal, active=self._wanted), plan)

    def blame(self, inputs: Inputs, error: RpcError) -> None:
        """The card failed to take `inputs` completed, and took them as they are."""
        if len(arriving := self._arriving(inputs)) == 1:
            self._fail(arriving[0], error)
        elif not arriving:
            self._record.stuck(inputs.active, self._wanted, str(error))
            self._followed, self._retry_at = False, time.monotonic() + RETRY_SECONDS

    def _arriving(self, inputs: Inputs) -> list[str]:
        old, new = inputs.active.rules.unshared(self._wanted.rules)
        names = (key[0] for key, actions in new.items() if old.get(key) is not actions)
        return sorted(names, key=self.engine.strongest_first)

    def _fail(self, name: str, error: RpcError) -> None:
        self._failed[name] = self.engine.actions[name], str(error)
        self.engine.bar(name, str(error))

    async def settle(self) -> None:
        engine, inputs = self.engine, self._steps.inputs
        if not engine.rules and TOP not in inputs.direct.members and not inputs.active.rules:
            self._retry_at = None  # or `run` would find it overdue for ever
            return
        moved, self._followed = await self._follow(inputs) or self._followed, False
        now = time.monotonic()
        engine.truths.advance(now)
        if retrying := self._retry_at is not None and now >= self._retry_at:
            self._retry_at = None
            self._failed.clear()
        if engine.undecided or retrying or (moved and (engine.barred or inputs.active is not self._wanted)):
            await self._activate(inputs)
        self._record.note(engine, self._announced, self._steps.inputs.active)
        self._announced = self._steps.inputs.active
        self._woken.set()

    async def _follow(self, inputs: Inputs) -> bool:
        engine, attributes = self.engine, self._attributes(inputs)
        rebound = inputs.loadout is not self._loadout or attributes != engine.attributes
        if rebound:
            self._wanted = self._wanted.changed(engine.schema.root, {n: None for (n,) in self._wanted.rules})
            self._loadout = inputs.loadout
            engine.rebind(inputs.loadout.schema, attributes, inputs.loadout.owns)
        elif inputs.direct is engine.direct:
            return False
        fresh, count = engine.to_sample(inputs.direct), len(engine.sampled)
        if rebound:  # a path may now lead to another leaf
            every = (Parameter.of(entry) for _, entry in entries(inputs.direct, PARAMETER).items())
            fresh = [one for one in every if one.state or one.clock]
        readings = await self._sampler.read(fresh, inputs, attributes) if fresh else {}
        engine.follow(inputs.direct, time.monotonic(), readings)
        if fresh or count != len(engine.sampled):
            self._polling.follow()
        return True

    def _renew_bars(self) -> None:
        engine = self.engine
        self._failed = {
            name: failure
            for name, failure in self._failed.items()
            if name in engine.barred and engine.actions.get(name) is failure[0]
        }
        engine.lift_bars()
        for name, (_, reason) in self._failed.items():
            engine.bar(name, reason)

    async def _activate(self, inputs: Inputs) -> None:
        self._renew_bars()
        try:
            while True:
                plan = await self._decide(inputs)
                try:
                    await self._steps.take(replace(inputs, active=self._wanted), plan)
                    break
                except RpcError as error:
                    if not (arriving := self._arriving(inputs)):
                        raise
                    inputs = await self._one_by_one(inputs, arriving, error)
        except RpcError as error:
            log.error("cannot deactivate rules: %s", error)
            self._record.stuck(inputs.active, self._wanted, str(error))
        if self.engine.barred or self._steps.inputs.active is not self._wanted:
            self._retry_at = self._retry_at or time.monotonic() + RETRY_SECONDS

    async def _decide(self, inputs: Inputs) -> Plan:
        def keep(wanted: Active) -> None:
            self._wanted = wanted

        return await _admitted(self.engine, replace(inputs, active=self._wanted), self._steps.vet, keep)

    async def _one_by_one(self, inputs: Inputs, ranked: list[str], error: RpcError) -> Inputs:
        """A module has failed to apply some rules together. Bar the strongest of them that fails alone."""
        root, name = inputs.loadout.schema.root, ranked[-1]
        for number in range(1, len(ranked)):
            some = replace(inputs, active=self._wanted.changed(root, dict.fromkeys(ranked[number:])))
            try:
                await self._steps.take(some, await self._steps.vet(some))
            except RpcError as alone:
                name, error = ranked[number - 1], alone
                break
        self._fail(name, error)
        return self._steps.inputs

    async def preview(self, after: Inputs) -> Preview:
        """What the rules would do to the card once `after` is committed and the hold times have passed."""
        before, root, attributes = self._steps.inputs, after.loadout.schema.root, self._attributes(after)
        engine = Engine(after.loadout.schema, attributes, after.loadout.owns)
        readings = await self._sampler.read(engine.to_sample(after.direct), after, attributes)
        engine.follow(after.direct, 0, readings)
        engine.truths.advance(float("inf"))
        outcomes = [Active()]
        await _admitted(engine, replace(after, active=Active()), self._steps.vet, outcomes.append)
        verdicts = [
            (name, verdict.state, verdict.reason)
            for name, rule in engine.rules.items()
            if (verdict := engine.verdict(name)) != self.engine.verdict(name)
            or rule != self.engine.rules.get(name)
        ]
        if before.loadout is not after.loadout:
            return Preview([], verdicts[:MAX_LINES])
        ruled = replace(after, active=outcomes[-1]).ruled
        direct = set(listing(root, diff(root, before.given, after.given)).lines)
        lines = listing(root, diff(root, before.ruled, ruled), 2 * MAX_LINES).lines
        return Preview([line for line in lines if line not in direct][:MAX_LINES], verdicts[:MAX_LINES])

    async def run(self) -> None:
        """Wakes for hold times and retries."""
        try:
            while True:
                self._woken.clear()
                due = min(filter(None, (self.engine.truths.next_due, self._retry_at)), default=None)
                if not await set_within(self._woken, due and max(due - time.monotonic(), 0.001)):
                    await self._steps.settle()
        finally:
            self._polling.close()


async def _admitted(engine: Engine, inputs: Inputs, vet: Vet, keep: Callable[[Active], None]) -> Plan:
    """Bar rules until the card can take the winners. `inputs` has the engine's last winners as active."""
    while True:
        inputs = replace(inputs, active=inputs.active.changed(inputs.loadout.schema.root, engine.decide()))
        keep(inputs.active)
        try:
            return await vet(inputs)
        except RpcError as error:
            ranked = sorted((name for (name,) in inputs.active.rules), key=engine.strongest_first)
            engine.bar(*await to_blame(inputs, ranked, vet, error))


def _acts(entry: Entry) -> object:
    rule = Rule.of(entry)
    return rule.set, rule.remove
