"""One card's rules: from its configuration and its parameters' values to the rules that should be active."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from backplane.yang.data.changes import diff
from backplane.yang.data.tree import EMPTY, Node
from backplane.yang.path import Path, Steps
from backplane.yang.schema.nodes import Schema
from meta_policy.actions import Actions, actions_of, place_of
from meta_policy.condition_states import ConditionStates
from meta_policy.conditions import Unknown, variables
from meta_policy.conflicts import ConflictResolver
from meta_policy.errors import RuleError
from meta_policy.rules import PARAMETER, REMOVED, RULE, TOP, Parameter, Rule, entries


@dataclass(frozen=True)
class Verdict:
    """`state` is one of the model's rule states."""

    state: str
    reason: str = ""
    held_by: str = ""


class Engine:
    """It follows a tree of direct configuration and rules, at the cost of the changes."""

    def __init__(self, schema: Schema, attributes: Mapping[str, str], owns: Callable[[Steps], bool]) -> None:
        self.schema, self.attributes, self.owns = schema, attributes, owns
        self.states = ConditionStates()
        self.rules: dict[str, Rule] = {}
        self.sampled: dict[str, Parameter] = {}  # the caller reads these, and tells `states`
        self.actions: dict[str, Actions] = {}
        self.barred: dict[str, str] = {}  # true rules that the card cannot take, and why
        self.direct = EMPTY
        self._faults: dict[str, str] = {}
        self._overruled: dict[str, Path] = {}
        self._resolver = ConflictResolver()
        self._at: dict[Steps, set[str]] = {}  # the rules with a claim at or under each node
        self._over: dict[Steps, set[str]] = {}  # those to which any change under a node matters
        self._stale: set[str] = set()
        self._rebound = False

    def rebind(self, schema: Schema, attributes: Mapping[str, str], owns: Callable[[Steps], bool]) -> None:
        """The next `follow` works every rule out anew. Their conditions' states and hold times carry over."""
        self.schema, self.attributes, self.owns = schema, attributes, owns
        self._rebound = True

    def follow(self, direct: Node, now: float, readings: Mapping[str, str | Unknown] | None = None) -> None:
        """`readings` are the first values of parameters that are new."""
        before, self.direct = self.direct, direct
        if self._at and not self._rebound:
            self._stale |= self.concerned(before, direct)
        values = dict(readings or {})
        gone, come = entries(before, PARAMETER).unshared(entries(direct, PARAMETER))
        for (name,) in gone.keys() - come.keys():
            self.sampled.pop(name, None)
            self.states.forget(name, now)
        for parameter in (Parameter.of(entry) for key, entry in come.items() if gone.get(key) is not entry):
            if parameter.is_sampled:
                self.sampled[parameter.name] = parameter
            else:
                self.sampled.pop(parameter.name, None)
                values[parameter.name] = parameter.value
        self.states.set(values, now)
        gone, come = entries(before, RULE).unshared(entries(direct, RULE))
        for key in gone | come:
            rule = Rule.of(come[key]) if key in come else None
            if rule != self.rules.get(key[0]):
                self._install(key[0], rule, now)
        if self._rebound:
            for name, rule in list(self.rules.items()):
                self._install(name, rule, now)
            self._rebound = False

    def to_sample(self, direct: Node) -> list[Parameter]:
        """The parameters that following `direct` would add to `sampled` or change there."""
        come = entries(self.direct, PARAMETER).unshared(entries(direct, PARAMETER))[1]
        found = map(Parameter.of, come.values())
        return [one for one in found if one.is_sampled and self.sampled.get(one.name) != one]

    def concerned(self, before: Node, after: Node) -> set[str]:
        """The rules that a change of the direct configuration may overrule or set free."""
        found: set[str] = set()
        old, new = (Node({m: v for m, v in tree.members.items() if m != TOP}) for tree in (before, after))
        for change in diff(self.schema.root, old, new):
            steps = change.path.steps
            found |= self._at.get(steps, set())
            for depth in range(len(steps)):
                found |= self._over.get(steps[:depth], set())
        return found

    def _install(self, name: str, rule: Rule | None, now: float) -> None:
        old, actions = self.rules.pop(name, None), self.actions.pop(name, None)
        if actions:
            self._unwatch(name, actions)
        self._faults.pop(name, None)
        self._stale.add(name)
        if rule is None:
            self.states.remove(name)
            return
        self.rules[name] = rule
        try:
            if not actions or not old or self._rebound or (old.set, old.remove) != (rule.set, rule.remove):
                actions = actions_of(rule, self.attributes, self.schema, self.owns)
            self.states.install(name, rule.condition(self.attributes), rule.hold_on, rule.hold_off, now)
        except RuleError as error:
            self._faults[name] = error.message
            self.states.remove(name)
            return
        self.actions[name] = actions
        for index, place in self._watches(actions):
            index.setdefault(place, set()).add(name)

    def _unwatch(self, name: str, actions: Actions) -> None:
        for index, place in self._watches(actions):
            index[place].discard(name)
            if not index[place]:
                del index[place]

    def _watches(self, actions: Actions) -> Iterator[tuple[dict[Steps, set[str]], Steps]]:
        """Where a direct setting could overrule them: what they remove, and a choice, may be set within."""
        at = {place_of(subject).steps for subject in actions.claims}
        at.update(steps[:depth] for steps in actions.remove for depth in range(1, len(steps)))
        choices = (place_of(subject).steps for subject in actions.claims if type(subject) is not tuple)
        yield from ((self._at, place) for place in at)
        yield from ((self._over, place) for place in {*actions.remove, *choices})

    def bar(self, name: str, reason: str) -> None:
        self.barred[name] = reason
        self._stale.add(name)

    def lift_bars(self) -> None:
        self._stale |= self.barred.keys()
        self.barred.clear()

    @property
    def undecided(self) -> bool:
        return bool(self._stale or self.states.flipped)

    def decide(self) -> dict[str, Actions | None]:
        """For each rule whose standing may have changed, its actions if it is to be active."""
        stale, self._stale, self.states.flipped = self._stale | self.states.flipped, set(), set()
        for name in stale:
            self._resolver.leave(name)
            self._overruled.pop(name, None)
            if name not in self.actions or not self.states.rules[name].held:
                self.barred.pop(name, None)
            elif (setting := self.actions[name].overruled_by(self.direct)) is not None:
                self._overruled[name] = setting
            elif name not in self.barred:
                self._resolver.enter(name, self.rules[name].priority, self.actions[name].claims)
        winners = self._resolver.winners
        return {n: self.actions[n] if n in winners else None for n in self._resolver.decide() | stale}

    def strongest_first(self, name: str) -> tuple[int, str]:
        return -self.rules[name].priority if name in self.rules else 0, name

    def uses(self, name: str) -> tuple[str, ...]:
        return variables(self.states.rules[name].condition) if name in self.states.rules else ()

    def verdict(self, name: str) -> Verdict:
        if name not in self.rules:
            return Verdict("false", REMOVED)
        if name in self._faults:
            return Verdict("faulty", self._faults[name])
        state = self.states.rules[name]
        if isinstance(state.result, Unknown):
            return Verdict("unevaluable", state.result.reason)
        if not state.held and state.result:
            return Verdict("holding", f"its condition has not yet been true for {state.hold_on:g} s")
        if not state.held:
            return Verdict("false", "its condition is false")
        if name in self._overruled:
            setting = str(self._overruled[name])
            return Verdict("overruled", f"{setting} is set directly", setting)
        if name in self.barred:
            return Verdict("failed", self.barred[name])
        if name in self._resolver.winners:
            waiting = "" if state.result else f"its condition has not yet been false for {state.hold_off:g} s"
            return Verdict("active", waiting)
        if name in self._resolver and (winner := self._resolver.beaten_by(name)):
            return Verdict("outranked", f"the rule {winner} has a higher priority", winner)
        return Verdict("holding", "it is about to be decided")
