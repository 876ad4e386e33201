"""What lies beneath a card's direct configuration. A higher layer always wins."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from backplane.yang.data.entries import Entries
from backplane.yang.data.state import has_other_case
from backplane.yang.data.tree import EMPTY, Entry, Node, Value, as_entries, as_node
from backplane.yang.schema.nodes import SchemaNode

POLICY_ORIGIN = "cardcage-chassis:policy"
RULE_ORIGIN = "cardcage-chassis:rule"


class Layer(NamedTuple):
    """What one rule, or rendered policy, has set. The master shows it with its origin."""

    origin: str  # an identity of RFC 8342's kind
    source: str
    tree: Node


class _Stacking(NamedTuple):
    upper: Value | None
    lower: Value | None
    result: Value | None


_FIRST = _Stacking(None, None, None)


class Stack:
    """Puts one tree over another. It remembers the last time, so the next costs what has changed."""

    def __init__(self) -> None:
        self._last: tuple[SchemaNode | None, _Stacking] = (None, _FIRST)

    def over(self, root: SchemaNode, upper: Node, lower: Node) -> Node:
        last_root, last = self._last
        result = as_node(_value(root, upper, lower, last if last_root is root else _FIRST))
        self._last = (root, _Stacking(upper, lower, result))
        return result


def stacked(root: SchemaNode, direct: Node, layers: Iterable[Node]) -> Node:
    """`layers` go from the highest to the lowest."""
    for layer in layers:
        direct = Stack().over(root, direct, layer)
    return direct


def _value(schema: SchemaNode, upper: Value | None, lower: Value | None, last: _Stacking) -> Value | None:
    if upper is None or lower is None or lower is EMPTY:
        return lower if upper is None else upper
    if upper is last.upper and lower is last.lower:
        return last.result
    if isinstance(upper, Node) and isinstance(lower, Node):
        return _node(schema, upper, lower, last)
    if isinstance(upper, Entries) and isinstance(lower, Entries):
        return _entries(schema, upper, lower, last)
    return upper


def _node(schema: SchemaNode, upper: Node, lower: Node, last: _Stacking) -> Node:
    members = dict(upper.members)
    for member, below in lower.members.items():
        child = schema.children[member]
        if not has_other_case(child, upper.members):
            inner = _Stacking(*(as_node(side).members.get(member) for side in last))
            value = _value(child, upper.members.get(member), below, _FIRST if inner.result is None else inner)
            members[member] = below if value is None else value
    return Node(members)


def _entries(schema: SchemaNode, upper: Entries[Entry], lower: Entries[Entry], last: _Stacking) -> Value:
    was_upper, was_lower, result = map(as_entries, last)
    if last.result is None or schema.user_ordered:
        keys, result = list(lower), upper
    else:
        keys = [key for key, _, _ in (*was_upper.differing(upper), *was_lower.differing(lower))]
    updates = {key: _value(schema, upper.get(key), lower.get(key), _FIRST) for key in keys}
    return result.updated({key: None if isinstance(e, Entries) else e for key, e in updates.items()})
