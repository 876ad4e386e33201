"""The last commit that a card has applied, which its master may never have stored."""

from __future__ import annotations

from dataclasses import dataclass

from backplane.yang.data.changes import diff
from backplane.yang.data.tree import Node
from backplane.yang.schema.nodes import Schema


@dataclass
class LastCommit:
    """What the rules need in order to go back to how it found them."""

    before: Node  # the direct configuration
    after: Node
    failed: frozenset[str] = frozenset()  # the rules that had failed to apply before it
    touched: frozenset[str] | None = None  # those whose definition or parameters it changed, once known

    def is_reverted_in(self, schema: Schema, direct: Node) -> bool:
        """Whether a resync changes any of it. If a later commit did that, this one counts as never seen."""
        try:
            made = {change.path.steps for change in diff(schema.root, self.before, self.after)}
            changed = [change.path.steps for change in diff(schema.root, self.after, direct)]
        except KeyError:  # it has data of a model that the card is losing
            return True
        above = {steps[:depth] for steps in made for depth in range(1, len(steps))}
        return any(
            steps in above or any(steps[: depth + 1] in made for depth in range(len(steps)))
            for steps in changed
        )
