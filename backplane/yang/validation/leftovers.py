"""Nodes of earlier configuration, in the history or a backup, that have since left the models."""

from __future__ import annotations

from collections.abc import Iterator

from backplane.yang.data.changes import Change, patch, whole_diff
from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import EMPTY, Node, Value, as_entries, as_node, lookup
from backplane.yang.path import Path, Step, Steps
from backplane.yang.schema.nodes import Kind, SchemaNode


def without_leftovers(root: SchemaNode, tree: Node) -> tuple[Node, list[Steps]]:
    """The tree without them, and where the topmost of them were."""
    found = list(_leftovers(root, EMPTY, tree, ()))
    return _without(root, tree, found), found


def diff_with_leftovers(root: SchemaNode, before: Node, after: Node) -> list[Change]:
    """To be listed, not applied. A leftover's last step has no module, so that no model explains it."""
    found = list(_leftovers(root, before, after, ()))
    return whole_diff(root, _without(root, before, found), _without(root, after, found)) + [
        Change(Path((*at[:-1], Step(f":{at[-1].name}"))), lookup(before, at), lookup(after, at))
        for at in found
    ]


def _without(root: SchemaNode, tree: Node, places: list[Steps]) -> Node:
    return patch(root, tree, (Change(Path(steps), None, None) for steps in places))


def _leftovers(schema: SchemaNode, before: Node, after: Node, steps: Steps) -> Iterator[Steps]:
    """It looks only where the two trees differ."""
    for member in before.members | after.members:
        was, now = before.members.get(member), after.members.get(member)
        if was == now:
            continue
        child = schema.children.get(member)
        if child is None or not (child.config and _has_shape(child, was) and _has_shape(child, now)):
            yield (*steps, Step(member))
        elif child.kind is Kind.LIST:
            for key, one, other in as_entries(was).differing(as_entries(now)):
                yield from _leftovers(child, as_node(one), as_node(other), (*steps, child.entry_step(key)))
        elif child.kind is Kind.CONTAINER:
            yield from _leftovers(child, as_node(was), as_node(now), (*steps, child.step))


def _has_shape(node: SchemaNode, value: Value | None) -> bool:
    if not isinstance(value, Entries):
        is_container = node.kind is Kind.CONTAINER
        return value is None or (not node.has_entries and isinstance(value, Node) == is_container)
    key, entry = next(value.items())
    if isinstance(entry, Node):
        return node.kind is Kind.LIST and key == tuple(entry.members.get(leaf.member) for leaf in node.keys)
    return node.kind is Kind.LEAF_LIST
