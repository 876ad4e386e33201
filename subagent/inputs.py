"""All that a card's one effective tree is made from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace

from backplane.yang.tree import EMPTY, Node
from lfb import sm
from subagent.layers import POLICY_ORIGIN, Layer, stacked
from subagent.loading import Loadout


@dataclass(frozen=True)
class Inputs:
    loadout: Loadout
    direct: Node = EMPTY
    rendered: Node = EMPTY
    lent: Mapping[str, Node] = field(default_factory=dict)  # what each virtual card wants of its ports
    forwarding: bool = True

    @property
    def layers(self) -> list[Layer]:
        """What the card itself has put beneath the direct configuration."""
        return [Layer(POLICY_ORIGIN, "", self.rendered)] if self.rendered.members else []

    def effective(self) -> Node:
        if not self.forwarding:
            return Node({member: value for member, value in self.direct.members.items() if member == sm.TOP})
        lent = (Layer("", name, tree) for name, tree in self.lent.items())
        return stacked(self.loadout.schema.root, self.direct, [*lent, *self.layers])

    def moved(self, start: Inputs, goal: Inputs) -> Inputs:
        """With whatever differs between `start` and `goal` as `goal` has it."""
        names = (one.name for one in fields(self))
        return replace(
            self, **{n: getattr(goal, n) for n in names if getattr(goal, n) is not getattr(start, n)}
        )
