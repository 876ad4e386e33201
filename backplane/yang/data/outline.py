"""Selecting nodes by their names alone, which needs no evaluation for each entry of a list."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import EMPTY, Node, Value
from backplane.yang.schema.nodes import Kind, SchemaNode

Outline: TypeAlias = "dict[SchemaNode, Outline | None]"  # None selects all of a node
Names = Sequence[tuple[str | None, str]]  # a path, with the namespace of each step if it has one


def outline_of(parent: SchemaNode, paths: Iterable[Names]) -> Outline | None:
    """None if a path leads into anydata, where the schema ends."""
    onward: dict[SchemaNode, list[Names]] = {}
    for path in paths:
        for node in parent.named(*path[0]):
            onward.setdefault(node, []).append(path[1:])
    outline: Outline = {}
    for node, rests in onward.items():
        if not all(rests):
            outline[node] = None
        elif node.kind is Kind.ANYDATA or (inner := outline_of(node, rests)) is None:
            return None
        elif inner:
            outline[node] = inner
    return outline


def targets(outline: Outline) -> Iterator[SchemaNode]:
    for node, inner in outline.items():
        yield from [node] if inner is None else targets(inner)


def outlined(root: SchemaNode, tree: Node, outline: Outline, allow: Callable[[int], object] = int) -> Node:
    """The selected nodes, with the way to them. `allow` is told of each list that is gone through."""
    return _cutter(root, outline, allow)(tree) or EMPTY


def _cutter(schema: SchemaNode, wanted: Outline, allow: Callable[[int], object]) -> Callable[[Any], Any]:
    """Cuts an instance of `schema` down to what is `wanted`, or to None."""
    keys = [leaf.member for leaf in schema.keys]
    cutters = {
        child.member: None if inner is None else _cutter(child, inner, allow)
        for child, inner in wanted.items()
    }
    whole = {member for member, cutter in cutters.items() if cutter is None}

    def node(given: Node) -> Node | None:
        held, is_empty = given.members, True
        if whole.issuperset(held):
            return given if held else None
        members: dict[str, Value] = {}
        for member in keys:
            members[member] = held[member]
        for member, cut in cutters.items():
            if (value := held.get(member)) is not None and (cut is None or (value := cut(value)) is not None):
                members[member], is_empty = value, False
        if is_empty:
            return None
        return given if members == held else Node(members, given.notes)  # nodes compare by identity

    def entries(given: Entries[Node]) -> Entries[Node] | None:
        allow(len(given))
        return given.mapped(node) or None

    return entries if schema.has_entries else node
