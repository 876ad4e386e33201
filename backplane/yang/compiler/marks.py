"""Which of NACM's marks a statement carries (RFC 8341 section 3.5.2).

The RFC ignores a mark on a grouping, typedef, type, input or output. Here it counts, since whoever wrote it
meant to protect something.
"""

from __future__ import annotations

from collections.abc import Iterator

from backplane.yang.schema.nodes import MARKS
from backplane.yang.schema.sources import Statement


def marks_of(statement: Statement) -> frozenset[str]:
    """Its own, and those of the statements that put it where it is or give it its type."""
    return MARKS.intersection(
        ":".join(inner.keyword)
        for origin in _origins(statement)
        for inner in origin.substmts
        if isinstance(inner.keyword, tuple)
    )


def _origins(statement: Statement) -> Iterator[Statement]:
    yield statement
    if augment := getattr(statement, "i_augment", None):
        yield augment
    for uses in getattr(statement, "i_uses", ()):
        yield from (uses, uses.i_grouping)
    if statement.keyword in ("rpc", "action"):
        yield from statement.i_children
    yield from type_statements(statement)


def type_statements(statement: Statement) -> Iterator[Statement]:
    """Every `type` and `typedef` that a leaf's type is made from, through unions too."""
    for type_ in statement.search("type"):
        yield type_
        yield from type_statements(type_)
        if typedef := getattr(type_, "i_typedef", None):
            yield typedef
            yield from type_statements(typedef)


def keep_marks(deviation: Statement) -> None:
    """A deviation may add a mark, but takes none away. This comes before pyang resolves prefixes."""
    for deviate in deviation.search("deviate"):
        if deviate.arg != "add":
            deviate.substmts = [inner for inner in deviate.substmts if not is_named_as_mark(inner)]


def is_named_as_mark(statement: Statement) -> bool:
    return isinstance(statement.keyword, tuple) and f"ietf-netconf-acm:{statement.keyword[1]}" in MARKS
