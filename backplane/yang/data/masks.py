"""Leaving some of a schema's nodes out of trees and changes, at a cost that follows what has such nodes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TypeAlias

from backplane.yang.data.changes import Change
from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import Entry, Node, Value, as_node
from backplane.yang.path import Steps
from backplane.yang.schema.nodes import SchemaNode

Mask: TypeAlias = "Mapping[str, Mask | None]"  # by member: None hides it, and a mask hides some of it


def mask_of(node: SchemaNode, hides: Callable[[SchemaNode], bool]) -> Mask:
    """A list with a hidden key is hidden whole."""
    children = (child for child in node.children.values() if child.config)
    inner = {c.member: None if any(map(hides, (c, *c.keys))) else mask_of(c, hides) for c in children}
    return {member: mask for member, mask in inner.items() if mask is None or mask}


def mask_at(mask: Mask, steps: Steps) -> Mask | None:
    """None if the node is hidden, and empty if nothing in it is."""
    for step in steps:
        if not (inner := mask.get(step.member, {})):
            return inner
        mask = inner
    return mask


def masked(node: SchemaNode, value: Entry, mask: Mask) -> Entry:
    if isinstance(value, str) or mask.keys().isdisjoint(value.members):
        return value
    members: dict[str, Value] = {}
    for member, inner in value.members.items():
        if (below := mask.get(member, {})) is None:
            continue
        child = node.children.get(member, node)
        if below and isinstance(inner, Entries):
            kept = ((key, masked(child, entry, below), entry) for key, entry in inner.items())
            inner = inner.updated({key: new for key, new, old in kept if new is not old})
        elif below and isinstance(inner, Node):
            inner = masked(child, inner, below)
        if not (below and child.implicit) or as_node(inner).members:
            members[member] = inner
    return Node(members)


def masked_changes(root: SchemaNode, changes: list[Change], mask: Mask) -> list[Change]:
    """Each keeps its `path` object."""
    kept = []
    for change in changes:
        below = mask_at(mask, change.path.steps)
        if below and not isinstance(change.after, tuple):
            node = root.at(change.path.steps)
            before, after = (side and masked(node, side, below) for side in (change.before, change.after))
            change = Change(change.path, before, after)
        if below is not None:
            kept.append(change)
    return kept


def hidden(node: SchemaNode, steps: Steps, value: Entry, mask: Mask | None) -> Iterator[Steps]:
    """The innermost nodes of `value`, but for keys, that `mask` hides."""
    inner = {m: v for m, v in as_node(value).members.items() if node.children[m] not in node.keys}
    if mask is None and not inner:
        yield steps
    for member, found in inner.items():
        if (below := None if mask is None else mask.get(member, {})) is None or below:
            child = node.children[member]
            for key, entry in found.items() if isinstance(found, Entries) else [((), found)]:
                yield from hidden(child, (*steps, child.entry_step(key) if key else child.step), entry, below)
