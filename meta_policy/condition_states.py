"""Which rules are true: parameters' values, conditions and hold times. The caller tells the time."""

from __future__ import annotations

from bisect import bisect_left, insort
from collections.abc import Callable
from dataclasses import dataclass, replace

from meta_policy.conditions import Condition, Unknown, evaluate, variables


@dataclass
class ConditionState:
    """Whether one rule's condition is true, and whether it has been so for long enough."""

    condition: Condition
    hold_on: float = 0
    hold_off: float = 0
    result: bool | Unknown = False  # of the condition now
    held: bool = False  # the same, once its hold time has passed
    due: float | None = None
    skips_hold: bool = False  # at its next change


class ConditionStates:
    """`flipped` collects the rules whose `held` has changed, for the caller to take."""

    def __init__(self) -> None:
        self.values: dict[str, str | Unknown] = {}
        self.rules: dict[str, ConditionState] = {}
        self.users: dict[str, set[str]] = {}  # of each parameter, the rules that test it
        self.flipped: set[str] = set()
        self._due: list[tuple[float, str]] = []  # sorted
        self.at_mark: dict[str, ConditionState | None] = {}  # how those that have changed since `mark` were
        self._is_marked = False

    def mark(self) -> None:
        """Start noting what `rewind` would have to put back."""
        self.at_mark, self._is_marked = {}, True

    def _changing(self, name: str) -> None:
        if self._is_marked and name not in self.at_mark:
            self.at_mark[name] = replace(self.rules[name]) if name in self.rules else None

    def rewind(self, now: float, settling: Callable[[str], float | None]) -> None:
        """What was done since `mark` has been taken back, so no hold time may keep its effect.

        A condition may still differ from what it was, because of a sampled value, which may be the effect of
        the rule itself. If `settling` gives seconds, the rule is put back and waits for at least so long.
        """
        for name, old in list(self.at_mark.items()):
            rule = self.rules.get(name)
            if rule is None or isinstance(rule.result, Unknown):
                continue
            if old is None or old.condition != rule.condition:
                if not rule.result:
                    self._put(name, False, None)
            elif rule.result == old.held:
                self._put(name, old.held, None)
            elif old.due is not None:
                self._put(name, old.held, old.due)
            elif (seconds := settling(name)) is not None:
                self._put(name, old.held, now + max(seconds, rule.hold_off if old.held else rule.hold_on))
            else:
                rule.skips_hold = rule.held != old.held
        self.advance(now)

    def _put(self, name: str, held: bool, due: float | None) -> None:
        if self.rules[name].held != held:
            self._flip(name)
        self._schedule(name, due)

    def install(self, name: str, condition: Condition, hold_on: float, hold_off: float, now: float) -> None:
        """A new condition starts from false: the hold time of the old one must not keep it active."""
        old = self.rules.get(name)
        if old and (old.condition, old.hold_on, old.hold_off) == (condition, hold_on, hold_off):
            return
        held = old is not None and old.held and old.condition == condition
        self._changing(name)
        self.remove(name)
        self.rules[name] = ConditionState(condition, hold_on, hold_off, held, held)
        for parameter in variables(condition):
            self.users.setdefault(parameter, set()).add(name)
        self._evaluate(name, now)

    def remove(self, name: str) -> None:
        if name not in self.rules:
            return
        self._changing(name)
        self._schedule(name, None)
        for parameter in variables(self.rules.pop(name).condition):
            self.users[parameter].discard(name)
            if not self.users[parameter]:
                del self.users[parameter]
        self.flipped.add(name)

    def set(self, values: dict[str, str | Unknown], now: float) -> None:
        """All at once, so that no rule sees only some of them."""
        changed = {name: value for name, value in values.items() if self.values.get(name) != value}
        self.advance(now)
        self.values |= changed
        for name in {rule for parameter in changed for rule in self.users.get(parameter, ())}:
            self._evaluate(name, now)

    def forget(self, parameter: str, now: float) -> None:
        self.values.pop(parameter, None)
        for name in self.users.get(parameter, ()):
            self._evaluate(name, now)

    @property
    def next_due(self) -> float | None:
        return self._due[0][0] if self._due else None

    def advance(self, now: float) -> None:
        while self._due and self._due[0][0] <= now:
            self._flip(self._due[0][1])

    def _evaluate(self, name: str, now: float) -> None:
        self._changing(name)
        rule = self.rules[name]
        rule.result = evaluate(rule.condition, self.values)
        hold = rule.hold_off if rule.held else rule.hold_on
        if (rule.result is True) == rule.held:
            self._schedule(name, None)
        elif not hold or rule.skips_hold or isinstance(rule.result, Unknown):
            self._flip(name)
        elif rule.due is None:
            self._schedule(name, now + hold)

    def _flip(self, name: str) -> None:
        self._changing(name)
        self._schedule(name, None)
        self.rules[name].held ^= True
        self.rules[name].skips_hold = False
        self.flipped.add(name)

    def _schedule(self, name: str, due: float | None) -> None:
        rule = self.rules[name]
        if rule.due is not None:
            del self._due[bisect_left(self._due, (rule.due, name))]
        rule.due = due
        if due is not None:
            insort(self._due, (due, name))
