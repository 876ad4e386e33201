"""Validating a change to a valid tree (RFC 7950 section 8), at a cost that follows the change."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

from backplane.yang.changes import Change
from backplane.yang.cursor import Cursor, View
from backplane.yang.path import Step, Steps
from backplane.yang.schema import Schema, SchemaNode
from backplane.yang.structure import check_member, check_subtree
from backplane.yang.tree import Node


@dataclass
class Footprint:
    """What a change and its validation read and wrote. Changes that do not conflict are valid together."""

    reads: set[Hashable] = field(default_factory=set)
    writes: set[Hashable] = field(default_factory=set)

    def conflicts(self, other: Footprint) -> bool:
        # Writes alone commute, as two entries joining one list do. What must not is also read.
        return not (self.writes.isdisjoint(other.reads) and self.reads.isdisjoint(other.writes))

    def claim(self, token: Hashable) -> None:
        self.reads.add(token)
        self.writes.add(token)


def validate_tree(schema: Schema, tree: Node) -> None:
    check_subtree(View(schema, defaults=True).root(tree))


def validate_changes(schema: Schema, tree: Node, changes: Sequence[Change]) -> Footprint:
    """`tree` has the changes in it already."""
    footprint = Footprint()
    cursors: dict[Steps, Cursor] = {(): View(schema, defaults=True, reads=footprint.reads).root(tree)}
    checked: set[tuple[Steps, SchemaNode]] = set()
    for change in changes:
        steps = change.path.steps
        footprint.claim(steps)
        parent = _nearest(cursors, steps[:-1])
        if change.before is not None and change.after is not None:
            continue
        if isinstance(change.after, Node) and (created := parent.descend(steps[len(parent.steps) :])):
            check_subtree(created)
        # A member that comes or goes can take implicit containers with it, so their levels change too.
        nodes = schema.root.at(steps).lineage
        for depth in reversed(range(len(steps))):
            footprint.writes.add((*steps[:depth], Step(steps[depth].member)))
            if depth <= len(parent.steps) and (steps[:depth], nodes[depth]) not in checked:
                checked.add((steps[:depth], nodes[depth]))
                check_member(cursors[steps[:depth]], nodes[depth])
            if depth and not nodes[depth - 1].implicit:
                break
    return footprint


def _nearest(cursors: dict[Steps, Cursor], steps: Steps) -> Cursor:
    """The node at `steps`, or its nearest ancestor that exists."""
    if steps not in cursors:
        parent = _nearest(cursors, steps[:-1])
        found = parent.descend(steps[-1:]) if len(parent.steps) == len(steps) - 1 else None
        if found is None:
            return parent
        cursors[steps] = found
    return cursors[steps]
