"""Which moves of a path find their nodes by key, and which need an index by value."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from backplane.yang.schema.nodes import SchemaNode
from backplane.yang.schema.reference_types import LeafRef, Union
from backplane.yang.schema.types import Decimal64, Enumeration, Integer, Type, canonical_or_none
from backplane.yang.xpath.equations import compared_key, equations, gives_number, is_plain
from backplane.yang.xpath.syntax import Expr, Location, Move, Prefixes
from backplane.yang.xpath.values import number_of_text

MAX_COMBINATIONS = 1024  # of the values that one lookup tries; with more, it scans


class TypeSpelling(NamedTuple):
    """The `Spelling` of a leaf of this type."""

    type: Type

    def __call__(self, text: str, prefixes: Prefixes) -> str | None:
        return canonical_or_none(self.type, text, prefixes)

    def of_number(self, number: float) -> list[str] | None:
        type_ = self.type
        if isinstance(type_, LeafRef):
            return TypeSpelling(type_.base).of_number(number)
        if isinstance(type_, Union):
            each = [TypeSpelling(member).of_number(number) for member in type_.members]
            return None if None in each else [text for texts in each for text in texts or ()]
        if isinstance(type_, Enumeration):
            return [name for name in type_.values if number_of_text(name) == number]
        if not isinstance(type_, Integer | Decimal64):
            return None  # 1 equals the strings "1", "01", "1.0" and so on
        digits = type_.digits if isinstance(type_, Decimal64) else 0
        if abs(number) >= (10 ** (15 - digits) if digits else 2**53):
            return None  # several values round to it
        text = self(f"{number:.{digits}f}", {})
        return [text] if text is not None and float(text) == number else []


class Column(NamedTuple):
    """The values of `leaf` in one instance of `holder`."""

    holder: SchemaNode
    leaf: SchemaNode

    @property
    def spelling(self) -> TypeSpelling:
        assert self.leaf.type
        return TypeSpelling(self.leaf.type)

    def can_look_up(self, value: Expr | None) -> bool:
        return not gives_number(value) or self.spelling.of_number(0.0) is not None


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
        if leaf and leaf.type and leaf.config and Column(node, leaf).can_look_up(equation.value):
            yield Column(node, leaf), equation.value


def is_keyed(node: SchemaNode, path: Location, index: int, is_compared: bool) -> bool:
    """Whether the move that leads to `node` has a value for each of its keys."""
    keys = dict(zip(node.key_names, node.keys or (node,), strict=False))
    names = {
        equation.key_name
        for equation in equations(path.moves[index].predicates)
        if equation.key_name in keys and Column(node, keys[equation.key_name]).can_look_up(equation.value)
    }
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
