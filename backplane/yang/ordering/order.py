"""Putting changes in an order in which, after each one, no reference dangles and no choice has two cases.

A target is made before its referrer and removed after it. Within that, removals come first, which frees an
address for its next holder. A subtree stays in one piece unless the order needs it apart. Changes that wait
for each other in a circle go in schema order.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from backplane.errors import RpcError
from backplane.yang.data.changes import Change
from backplane.yang.data.cursor import WHEN_SECONDS, Cursor, View
from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import Entry, Node, bare
from backplane.yang.ordering.graph import circles, needed_for, sorted_by
from backplane.yang.ordering.references import Reference, references_of
from backplane.yang.path import Path, Steps
from backplane.yang.schema.nodes import Choice, Schema, SchemaNode, per_node
from backplane.yang.xpath.place import Budget

_REMOVAL, _BEFORE_A_REMOVAL, _OTHER = range(3)


class Unit(NamedTuple):
    """The change number `source`, or a part of it. A head stands for its own node and keys alone."""

    change: Change
    source: int
    is_head: bool = False


class Order(NamedTuple):
    """`sequence` has the numbers of `units`, and higher ones for the moments when a case is gone.

    `waits` says what each number must follow, and `targets` which of those make something that it refers to.
    """

    units: list[Unit]
    sequence: list[int]
    waits: dict[int, set[int]]
    targets: dict[int, set[int]]
    circles: Sequence[list[int]] = ()  # whose members wait for each other only to keep schema order

    def in_phases(self) -> list[list[int]]:
        """The removals that wait for nothing else, all up to the last removal, and the rest."""
        units, sequence = self.units, self.sequence
        removes = [number >= len(units) or units[number].change.after is None for number in sequence]
        first = removes.index(False) if False in removes else len(removes)
        last = max(first, len(removes) - removes[::-1].index(True) if True in removes else 0)
        return [sequence[:first], sequence[first:last], sequence[last:]]


def order(schema: Schema, changes: Sequence[Change], before: Node, after: Node) -> Order:
    """`changes` lead from `before` to `after`. A list's new order is left out, since it always comes last."""
    units = [Unit(change, n) for n, change in enumerate(changes) if not isinstance(change.after, tuple)]
    if len(units) == 1 and not isinstance(units[0].change.before or units[0].change.after, Node):
        return Order(units, [0], {}, {})
    while True:
        graph = _Graph(schema, units, before, after)
        if len(sequence := graph.sorted()) == graph.size:
            return Order(units, sequence, graph.waits, graph.targets)
        stuck = list(circles(graph.waits, set(range(graph.size)).difference(sequence)))
        circling = {number for circle in stuck for number in circle}
        parts = [_split(schema, unit) if n in circling else [unit] for n, unit in enumerate(units)]
        if all(len(some) == 1 and some[0] is unit for some, unit in zip(parts, units, strict=True)):
            for circle in stuck:
                graph.in_schema_order(circle)
            return Order(units, graph.sorted(), graph.waits, graph.targets, stuck)
        units = [unit for some in parts for unit in some]


def _split(schema: Schema, unit: Unit) -> list[Unit]:
    change, steps = unit.change, unit.change.path.steps
    value = change.before if change.after is None else change.after
    if unit.is_head or not isinstance(value, Node):
        return [unit]
    inner = [
        Unit(Change(Path(at), *((None, v) if change.before is None else (v, None))), unit.source)
        for at, v in _members(schema.root.at(steps), steps, value)
    ]
    parts = [unit._replace(is_head=True), *inner]
    return parts if change.before is None else parts[::-1]


def _members(node: SchemaNode, steps: Steps, value: Node) -> Iterator[tuple[Steps, Entry]]:
    for member, inner in value.members.items():
        child = node.children[member]
        if isinstance(inner, Entries):
            yield from (((*steps, child.entry_step(key)), entry) for key, entry in inner.items())
        elif child.implicit and isinstance(inner, Node):
            yield from _members(child, (*steps, child.step), inner)
        elif child not in node.keys:
            yield (*steps, child.step), inner


@per_node
def _cases(node: SchemaNode) -> list[tuple[int, Choice, str]]:
    """Each case that the node lies in, with the depth of its choice."""
    return [(depth, choice, case) for depth, up in enumerate(node.lineage) for choice, case in up.within]


class _Side:
    """What the units take out of the tree before, or put into the tree after."""

    def __init__(self, schema: Schema, tree: Node) -> None:
        self.root = View(schema, defaults=True).root(tree)
        self.unit_at: dict[Steps, int] = {}
        self.leaves: list[tuple[int, SchemaNode, Steps, str]] = []
        self.providers: dict[tuple[SchemaNode, Steps, str], int] = {}  # of a target's value, under a scope

    def holding(self, steps: Steps) -> int | None:
        found = (self.unit_at.get(steps[:depth]) for depth in range(len(steps), 0, -1))
        return next((number for number in found if number is not None), None)


class _Graph:
    def __init__(self, schema: Schema, units: Sequence[Unit], before: Node, after: Node) -> None:
        self._schema, self._units, self._references = schema, units, references_of(schema)
        self.size = len(units)
        self.waits: dict[int, set[int]] = defaultdict(set)
        self.targets: dict[int, set[int]] = defaultdict(set)
        self._old, self._new = _Side(schema, before), _Side(schema, after)
        self._nodes = [schema.root.at(unit.change.path.steps) for unit in units]
        for number, (unit, node) in enumerate(zip(units, self._nodes, strict=True)):
            for side, value in ((self._old, unit.change.before), (self._new, unit.change.after)):
                if value is not None:
                    self._note(side, number, node, unit, value)
        self._follow_parents()
        self._follow_choices()
        self._follow_references()
        self._follow_moved_targets()

    def _note(self, side: _Side, number: int, node: SchemaNode, unit: Unit, value: Entry) -> None:
        steps = unit.change.path.steps
        side.unit_at.setdefault(steps, number)
        if node not in self._references.leading:
            return
        for leaf, at, text in self._references.leaves(
            node, steps, bare(steps[-1]) if unit.is_head else value
        ):
            side.leaves.append((number, leaf, at, text))
            for scope in self._references.referrers.get(leaf, ()):
                if side is self._old or (leaf, at[:scope], text) not in side.providers:
                    side.providers[leaf, at[:scope], text] = number  # the first to come, and the last to go

    def _follow_parents(self) -> None:
        if len({len(unit.change.path.steps) for unit in self._units}) == 1:
            return
        for number, unit in enumerate(self._units):
            is_removal = unit.change.after is None
            parent = (self._old if is_removal else self._new).holding(unit.change.path.steps[:-1])
            if parent is not None:
                self.waits[parent if is_removal else number].add(number if is_removal else parent)

    def _follow_choices(self) -> None:
        gone: dict[tuple[Steps, Choice], dict[str, int]] = {}
        for is_removal in (True, False):
            for number, (unit, node) in enumerate(zip(self._units, self._nodes, strict=True)):
                for depth, choice, case in _cases(node) if (unit.change.after is None) == is_removal else ():
                    cases = gone.setdefault((unit.change.path.steps[:depth], choice), {})
                    if not is_removal:
                        self.waits[number].update(moment for other, moment in cases.items() if other != case)
                        continue
                    if case not in cases:
                        cases[case], self.size = self.size, self.size + 1
                    self.waits[cases[case]].add(number)

    def _follow_references(self) -> None:
        for side in (self._old, self._new):
            for number, leaf, steps, text in side.leaves:
                for reference, scope in self._references.made_by.get(leaf, ()):
                    if scope is None:
                        self._follow(side, number, side.root.descend(steps), reference)
                    else:
                        target = reference.target  # type: ignore[union-attr]  # only a leafref has a scope
                        self._refers(side, number, side.providers.get((target, steps[:scope], text)))
                for steered, depth in self._references.steered.get(leaf, ()):
                    anchor = side.root.descend(steps[:depth])
                    for cursor in anchor.below(steered) if anchor else ():
                        self._steers(side, number, cursor)

    def _steers(self, side: _Side, number: int, steered: Cursor) -> None:
        """The reference means something only while this leaf is there, and something else once it changes."""
        own = side.holding(steered.steps)
        if (
            own is not None
            and own != number
            and None in (self._units[own].change.before, self._units[own].change.after)
        ):
            self._refers(side, own, number)
        elif own != number:
            for reference, _ in self._references.made_by[steered.schema]:
                self._follow(side, number, steered, reference)

    def _follow(self, side: _Side, number: int, leaf: Cursor | None, reference: Reference) -> None:
        try:
            found = leaf.targets(reference, Budget(WHEN_SECONDS)) if leaf else []
        except RpcError:  # another member of a union, which is no path
            return
        for target in found[:1] if side is self._new else found[-1:]:
            assert isinstance(target, Cursor)
            self._refers(side, number, side.holding(target.steps))

    def _refers(self, side: _Side, referrer: int, target: int | None) -> None:
        """A subtree that refers to itself waits for itself, and is therefore split."""
        if target is None or (target == referrer and self._units[target].is_head):
            return
        if side is self._old:
            self.waits[target].add(referrer)
        else:
            self.waits[referrer].add(target)
            self.targets[referrer].add(target)

    def _follow_moved_targets(self) -> None:
        """A value that passes from one instance to another must never be absent if a referrer stays."""

        @cache
        def staying(target: SchemaNode, scope: Steps) -> set[object]:
            referrers = self._references.referrers[target][len(scope)]
            anchors = filter(None, (side.root.descend(scope) for side in (self._old, self._new)))
            sides = [{(c.steps, c.value) for leaf in referrers for c in at.below(leaf)} for at in anchors]
            return {value for _, value in sides[0] & sides[1]} if len(sides) == 2 else set()

        for key in self._old.providers.keys() & self._new.providers.keys():
            if key[2] in staying(*key[:2]):
                self.waits[self._old.providers[key]].add(self._new.providers[key])

    def sorted(self) -> list[int]:
        removes = [unit.change.after is None for unit in self._units]
        removes += [True] * (self.size - len(self._units))  # the moments when a case is gone
        urgent = needed_for(self.waits, (number for number in self.waits if removes[number]))
        priorities = [
            _REMOVAL if r else _BEFORE_A_REMOVAL if n in urgent else _OTHER for n, r in enumerate(removes)
        ]
        return sorted_by(self.waits, priorities)

    def in_schema_order(self, circle: list[int]) -> None:
        def place(number: int) -> tuple[list[float], int]:
            if number >= len(self._units):
                return [math.inf], number
            is_removal = self._units[number].change.after is None  # then its children come first
            return [node.position for node in self._nodes[number].lineage] + [math.inf] * is_removal, number

        members = set(circle)
        for number in circle:
            self.waits[number] -= members
            self.targets[number] -= members
        for earlier, later in pairwise(sorted(circle, key=place)):
            self.waits[later].add(earlier)
