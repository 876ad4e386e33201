"""Which moves of a path find their nodes by key, and which need an index by value."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from backplane.yang.schema.nodes import SchemaNode
from backplane.yang.schema.types import canonical_or_none
from backplane.yang.xpath.equations import compared_key, equations, is_plain
from backplane.yang.xpath.place import Spelling
from backplane.yang.xpath.syntax import Expr, Location, Move

MAX_COMBINATIONS = 1024  # of the values that one lookup tries; with more, it scans


class Column(NamedTuple):
    """The values of `leaf` in one instance of `holder`."""

    holder: SchemaNode
    leaf: SchemaNode

    @property
    def spelling(self) -> Spelling:
        assert self.leaf.type
        return partial(canonical_or_none, self.leaf.type)


class Search(NamedTuple):
    """The instances of `node` whose `columns` have the `values`. None is what the path is compared with."""

    node: SchemaNode
    columns: tuple[Column, ...]
    values: tuple[Expr | None, ...]


def _child(node: SchemaNode, move: Move) -> SchemaNode | None:
    found = node.named(move.namespace, move.name or "")
    return found[0] if len(found) == 1 and found[0].config else None


def equated(node: SchemaNode, move: Move) -> Iterator[tuple[Column, Expr]]:
    """The equations of a move that leads to `node`."""
    for equation in equations(move.predicates):
        leaf: SchemaNode | None = node
        for down in equation.leaf:
            leaf = leaf and _child(leaf, down)
        if leaf and leaf.type and leaf.config:
            yield Column(node, leaf), equation.value


def is_keyed(node: SchemaNode, path: Location, index: int, is_compared: bool) -> bool:
    """Whether the move that leads to `node` has a value for each of its keys."""
    names = {equation.key_name for equation in equations(path.moves[index].predicates)}
    return bool(node.key_names) and {*names, is_compared and compared_key(path, index)} >= {*node.key_names}


def plan_search(start: SchemaNode, path: Location, index: int, is_compared: bool) -> Search | None:
    """The search that begins with move `index`, if that goes from `start` to a list with no whole key."""
    question = (id(path), index, is_compared)
    if question not in start.derived:  # the path is kept, so that no other gets its id
        start.derived[question] = path, _plan(start, path, index, is_compared)
    known: Search | None = start.derived[question][1]
    return known


def _plan(node: SchemaNode, path: Location, first: int, is_compared: bool) -> Search | None:
    search, found = None, list[tuple[Column, Expr | None]]()
    for index, move in enumerate(path.moves[first:], first):
        child = _child(node, move) if is_plain(move) else None
        if not child or (
            index == first and (not child.has_entries or is_keyed(child, path, index, is_compared))
        ):
            break
        node, before = child, len(found)
        found += equated(node, move)
        if is_compared and index == len(path.moves) - 1 and node.type:
            found.append((Column(node, node), None))
        if len(found) > before:
            search = Search(node, tuple(column for column, _ in found), tuple(value for _, value in found))
    return search
