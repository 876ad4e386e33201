"""What the card tells of its rules: notifications, and state."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from backplane.netconf.managed import RuleLimits
from backplane.netconf.messages import timestamp
from backplane.yang.schema.types import NOT_XML
from meta_policy.active import Active
from meta_policy.conditions import Unknown
from meta_policy.engine import Engine, Verdict

log = logging.getLogger(__name__)


class Record:
    """Follows what the `RuleRunner` does, and counts it."""

    def __init__(self, limits: RuleLimits, notify: Callable[[str, Mapping[str, Any]], None]) -> None:
        self._limits, self._notify = limits, notify
        self._activations: Counter[str] = Counter()
        self._last_change: dict[str, str] = {}
        self._barred: dict[str, str] = {}
        self._stuck: dict[str, str] = {}

    def _tell(self, event: str, name: str, reason: str = "") -> None:
        log.info("rule %s %s%s", name, event, f": {reason}" if reason else "")
        self._notify(f"rule-{event}", {"rule": name} | _texts(reason=reason))

    def note(self, engine: Engine, before: Active, after: Active) -> None:
        old, new = before.rules.unshared(after.rules)
        changed = [
            key[0] for key in old | new if key not in old or key not in new or not old[key].same_as(new[key])
        ]
        for name in (name for name in changed if (name,) in old):
            self._stuck.pop(name, None)
            self._tell("deactivated", name, engine.verdict(name).reason or "its actions were changed")
        for name in changed:
            self._last_change[name] = timestamp()
            if (name,) in new:
                self._activations[name] += 1
                self._tell("activated", name)
        for name, reason in engine.barred.items():
            if self._barred.get(name) != reason:
                self._tell("failed", name, reason)
        self._barred = dict(engine.barred)
        self._stuck = {n: why for n, why in self._stuck.items() if engine.verdict(n).state != "active"}
        if len(self._last_change) > 2 * len(engine.rules):
            for name in self._last_change.keys() - engine.rules.keys():
                del self._last_change[name], self._activations[name]

    def stuck(self, active: Active, wanted: Active, reason: str) -> None:
        """These rules should be off, and a module will not let them go."""
        for (name,) in active.rules:
            if wanted.rules.get((name,)) is None and self._stuck.get(name) != reason:
                self._stuck[name] = reason
                self._tell("failed", name, f"it cannot be deactivated: {reason}")

    def state(self, engine: Engine, active: Active) -> dict[str, Any]:
        def rule(name: str) -> dict[str, Any]:
            verdict, applied = engine.verdict(name), active.rules.get((name,)) is not None
            if applied and verdict.state != "active":
                verdict = Verdict(
                    "active", f"it is yet to be deactivated: {self._stuck.get(name, verdict.reason)}"
                )
            elif verdict.state == "active" and not applied:
                verdict = Verdict("holding", "it is being applied")
            entry = {"name": name, "uses": engine.uses(name), "activations": self._activations[name] % 2**32}
            since = self._last_change.get(name, "")
            return entry | _texts(
                state=verdict.state, reason=verdict.reason, held_by=verdict.held_by, last_change=since
            )

        parameters = [
            {"name": name}
            | (_texts(problem=value.reason) if isinstance(value, Unknown) else {"value": value})
            for name, value in engine.states.values.items()
        ]
        limits = self._limits
        return {
            "limits": {
                "rules": limits.rules,
                "parameters": limits.parameters,
                "shortest-period": limits.shortest_period,
            },
            "parameter": parameters,
            "rule": list(map(rule, engine.rules)),
        }


def _texts(**members: str) -> dict[str, Any]:
    return {name.replace("_", "-"): NOT_XML.sub("", text) for name, text in members.items() if text}
