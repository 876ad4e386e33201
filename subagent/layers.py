"""What lies beneath a card's direct configuration. A higher layer always wins."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from backplane.yang.entries import Entries
from backplane.yang.schema import SchemaNode
from backplane.yang.tree import Entry, Node, Value

POLICY_ORIGIN = "cardcage-chassis:policy"


class Layer(NamedTuple):
    origin: str  # an identity of RFC 8342's kind
    source: str
    tree: Node


def stacked(root: SchemaNode, direct: Node, layers: Iterable[Layer]) -> Node:
    """`layers` go from the highest to the lowest."""
    for layer in layers:
        direct = _over(root, direct, layer.tree)
    return direct


def _over(schema: SchemaNode, upper: Node, lower: Node) -> Node:
    if not lower.members:
        return upper
    members = dict(upper.members)
    for member, below in lower.members.items():
        child, above = schema.children[member], upper.members.get(member)
        rivals = (
            node
            for choice, case in child.within
            for other, nodes in choice.cases.items()
            if other != case
            for node in nodes
        )
        if not any(rival.member in upper.members for rival in rivals):
            members[member] = _value(child, above, below)
    return Node(members)


def _value(schema: SchemaNode, above: Value | None, below: Value) -> Value:
    if isinstance(above, Node) and isinstance(below, Node):
        return _over(schema, above, below)
    if isinstance(above, Entries) and isinstance(below, Entries):
        return above.updated({key: _entry(schema, above.get(key), entry) for key, entry in below.items()})
    return below if above is None else above


def _entry(schema: SchemaNode, above: Entry | None, below: Entry) -> Entry:
    return _over(schema, above, below) if isinstance(above, Node) and isinstance(below, Node) else below
