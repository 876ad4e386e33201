"""All that a card's one effective tree is made from."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

from backplane.yang.data.tree import EMPTY, Node
from lfb import sm
from meta_policy import rules
from meta_policy.active import Active
from subagent.modules.module_set import ModuleSet
from subagent.runtime.layers import POLICY_ORIGIN, RULE_ORIGIN, Layer, Stack, stacked


@dataclass(frozen=True)
class ConfigSources:
    module_set: ModuleSet
    direct: Node = EMPTY  # with the card's share of the rules
    active: Active = field(default_factory=Active)
    rendered: Node = EMPTY
    lent: Mapping[str, Node] = field(default_factory=dict)  # what each virtual card wants of its ports
    forwarding: bool = True
    _stacks: tuple[Stack, Stack] = field(default_factory=lambda: (Stack(), Stack()))

    @property
    def layers(self) -> Iterator[Layer]:
        """What the card itself has put beneath the direct configuration."""
        yield from (Layer(RULE_ORIGIN, name, actions.tree) for (name,), actions in self.active.rules.items())
        if self.rendered.members:
            yield Layer(POLICY_ORIGIN, "", self._policy)

    @cached_property
    def given(self) -> Node:
        """What operators have set."""
        direct = Node({member: value for member, value in self.direct.members.items() if member != rules.TOP})
        return stacked(self.module_set.schema.root, direct, self.lent.values())

    @cached_property
    def ruled(self) -> Node:
        return self._stacks[0].over(self.module_set.schema.root, self.given, self.active.tree)

    @property
    def _policy(self) -> Node:
        return self.active.masked(self.module_set.schema.root, self.rendered)

    def effective(self) -> Node:
        if not self.forwarding:
            return Node({member: value for member, value in self.direct.members.items() if member == sm.TOP})
        return self._stacks[1].over(self.module_set.schema.root, self.ruled, self._policy)

    def moved(self, start: ConfigSources, goal: ConfigSources) -> ConfigSources:
        """With whatever differs between `start` and `goal` as `goal` has it. Rules are decided afresh."""
        names = (one.name for one in fields(self) if one.name != "active")
        return replace(
            self, **{n: getattr(goal, n) for n in names if getattr(goal, n) is not getattr(start, n)}
        )
