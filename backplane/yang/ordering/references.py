"""Where a schema has references and targets, and finding them in the values of changes."""

from __future__ import annotations

from collections.abc import Iterator

from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import Entry
from backplane.yang.path import Steps
from backplane.yang.schema.nodes import Schema, SchemaNode
from backplane.yang.schema.reference_types import InstanceIdentifier, LeafRef
from backplane.yang.validation.dependencies import references
from backplane.yang.xpath.syntax import Call, Location, Start, parts

Reference = LeafRef | InstanceIdentifier


class References:
    """Of one schema's configuration, for `order`.

    A leafref whose path has only names finds its target by value, under an ancestor at the depth of its
    scope. Any other reference has a scope of None, and must be followed in a tree. Its path may read leaves
    beside it, as in `[name = current()/../port]`: those steer it.
    """

    def __init__(self, schema: Schema) -> None:
        self.made_by: dict[SchemaNode, list[tuple[Reference, int | None]]] = {}
        self.referrers: dict[SchemaNode, dict[int, list[SchemaNode]]] = {}  # of a target, by scope
        self.steered: dict[SchemaNode, list[tuple[SchemaNode, int]]] = {}  # with the depth that they share
        for leaf in schema.root.walk_config():
            for reference in references(leaf.type):
                self._add(leaf, reference)
        leaves = (*self.made_by, *self.referrers, *self.steered)
        self.leading = {node for leaf in leaves for node in leaf.lineage}

    def _add(self, leaf: SchemaNode, reference: Reference) -> None:
        scope = _plain_scope(reference, leaf) if isinstance(reference, LeafRef) else None
        entry = leaf.parent
        if entry and leaf in entry.keys and scope is not None and scope >= len(entry.lineage):
            return  # a key that names a leaf of its own entry, as OpenConfig's do, can only come first
        self.made_by.setdefault(leaf, []).append((reference, scope))
        if isinstance(reference, LeafRef) and scope is not None:
            self.referrers.setdefault(reference.target, {}).setdefault(scope, []).append(leaf)
        elif isinstance(reference, LeafRef):
            for beside, depth in _steering(leaf, reference):
                self.steered.setdefault(beside, []).append((leaf, depth))

    def leaves(self, node: SchemaNode, steps: Steps, value: Entry) -> Iterator[tuple[SchemaNode, Steps, str]]:
        """Those in `value` that refer, are referred to, or steer."""
        if isinstance(value, str):
            yield node, steps, value
            return
        for member, inner in value.members.items():
            if (child := node.children.get(member)) is None or child not in self.leading:
                continue
            if isinstance(inner, Entries):
                for key, entry in inner.items():
                    yield from self.leaves(child, (*steps, child.entry_step(key)), entry)
            else:
                yield from self.leaves(child, (*steps, child.step), inner)


def _steering(leaf: SchemaNode, reference: LeafRef) -> Iterator[tuple[SchemaNode, int]]:
    for part in parts(reference.xpath.root):
        if isinstance(part, Call) and part.name == "deref":
            part = part.arguments[0]
        elif not (isinstance(part, Location) and part.start == Call("current", ())):
            continue
        if not isinstance(part, Location) or part.start is Start.ROOT:
            continue
        node, depth = leaf, len(leaf.lineage)
        for move in part.moves:
            found = (
                [node.parent or node]
                if move.axis == "parent"
                else node.named(move.namespace, move.name or "")
            )
            node = found[0] if found else node
            depth = min(depth, len(node.lineage))
        if node.type and node is not leaf:
            yield node, depth


def references_of(schema: Schema) -> References:
    if "references" not in schema.derived:
        schema.derived["references"] = References(schema)
    known: References = schema.derived["references"]
    return known


def _plain_scope(reference: LeafRef, leaf: SchemaNode) -> int | None:
    """The depth that a path of nothing but names climbs to. None for one with predicates or `deref`."""
    path = reference.xpath.root
    if (
        not isinstance(path, Location)
        or not isinstance(path.start, Start)
        or any(m.predicates for m in path.moves)
    ):
        return None
    return 0 if path.start is Start.ROOT else len(leaf.lineage) - sum(m.axis == "parent" for m in path.moves)
