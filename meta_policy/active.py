"""A set of active rules, with the one tree that they make. It is immutable, and a change costs its size."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from backplane.yang.data.changes import Change, patch
from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import EMPTY, Node, as_entries, lookup, overlay
from backplane.yang.path import Key, Path, Steps
from backplane.yang.schema.nodes import SchemaNode
from meta_policy.actions import Actions


def _held(actions: Actions) -> set[Steps]:
    return {steps[:depth] for steps in actions.set for depth in range(1, len(steps) + 1)}


def _key(steps: Steps) -> Key:
    return tuple(part for step in steps for part in (step.member, *step.key))


def _ordered(root: SchemaNode, actions: Actions) -> Iterator[tuple[Steps, SchemaNode]]:
    for steps in actions.set:
        for depth, node in enumerate(root.at(steps).lineage):
            if node.user_ordered:
                yield steps[:depth], node


def _in_order(root: SchemaNode, tree: Node, parent: Steps, node: SchemaNode, rules: Entries[Actions]) -> Node:
    """Where order has meaning it goes by the rules' names, and not by which became active first."""
    place = (*parent, node.step)
    by_name = (actions for _, actions in sorted(rules.items(), key=lambda item: item[0]))
    order = tuple({key: None for one in by_name for key in as_entries(lookup(one.tree, place))})
    return patch(root, tree, [Change(Path(place), None, order)]) if order else tree


@dataclass(frozen=True, eq=False)
class Active:
    """The layer that rules put beneath a card's direct configuration."""

    rules: Entries[Actions] = field(default_factory=Entries)
    tree: Node = EMPTY
    _holders: Entries[int] = field(default_factory=Entries)  # how many rules need each node

    def changed(self, root: SchemaNode, changes: Mapping[str, Actions | None]) -> Active:
        changes = {name: new for name, new in changes.items() if self.rules.get((name,)) is not new}
        if not changes:
            return self
        coming = [new for new in changes.values() if new]
        leaving = [old for name in changes if (old := self.rules.get((name,)))]
        counts = Counter(steps for old in leaving for steps in _held(old))
        gone = {steps for steps, count in counts.items() if self._holders.get(_key(steps)) == count}
        tree = patch(root, self.tree, [Change(Path(s), None, None) for s in gone if s[:-1] not in gone])
        for new in coming:
            counts.subtract(_held(new))
            tree = overlay(tree, new.tree)
        holders = {_key(s): (self._holders.get(_key(s)) or 0) - fewer or None for s, fewer in counts.items()}
        rules = self.rules.updated({(name,): new for name, new in changes.items()})
        for parent, node in {place for one in (*leaving, *coming) for place in _ordered(root, one)}:
            tree = _in_order(root, tree, parent, node, rules)
        return Active(rules, tree, self._holders.updated(holders))

    def masked(self, root: SchemaNode, lower: Node) -> Node:
        """What lies beneath the rules, without what they remove."""
        if not lower.members:
            return lower
        for _, actions in self.rules.items():
            for steps in actions.remove:
                if lookup(lower, steps) is not None:
                    lower = patch(root, lower, [Change(Path(steps), None, None)])
        return lower
