"""Reading a list whose entries differ only in the text of their leaves, as in most samples and bulk edits.

lxml makes an object for each element that is looked at. Here only the first entry is read that way. Its tags
become a pattern for the serialized text of all, since equal tags under one parent have equal namespaces.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from operator import itemgetter
from typing import Any

from lxml.etree import _Element as Element

from backplane.yang.data.entries import PAGE
from backplane.yang.data.tree import Entry, Node, Value
from backplane.yang.path import Key
from backplane.yang.schema.nodes import SchemaNode
from backplane.yang.schema.types import NO_PREFIXES, SPACE
from backplane.yang.xpath.syntax import Prefixes

_LONGEST_ENTRY = 8192  # characters, of the first
_TAG = re.compile("<[^>]*>")
_BLANK = f"[{SPACE}]*+"
_TEXT = "([^<&]*+)"  # a text that needs an entity is left to lxml
_START = re.compile(_TAG.pattern + _BLANK)


def read_table(
    node: SchemaNode, element: Element, first: Mapping[str, Value], serialize: Callable[[], str]
) -> dict[Key, Entry]:
    """The entries of `node` in the parent of `element`, which is the `first` and has leaves and containers.

    `serialize` gives that parent's text, and may take it apart. Raises KeyError or RpcError unless the
    entries are alike and good, and the parent has nothing else.
    """
    prefixes, text = list(_prefixes(node, element)), serialize()
    start = _START.match(text)
    assert start
    entries, at, count = dict[Key, Entry](), start.end(), 0
    tags = (tag[0] for tag in _TAG.finditer(text, at, at + _LONGEST_ENTRY))
    matches = re.compile(_pattern(node, element, tags)).finditer(text, at)
    while page := list(islice(matches, PAGE)):
        *starts, end = at, *map(re.Match.end, page)
        if starts != list(map(re.Match.start, page)):
            raise KeyError
        columns = zip(prefixes, zip(*map(re.Match.groups, page), strict=True), strict=True)
        rows, at, count = _rows(node, first, columns, len(page)), end, count + len(page)
        keys = zip(*[map(itemgetter(leaf.member), rows) for leaf in node.keys], strict=True)
        entries.update(zip(keys, map(Node, rows), strict=True))
    if len(entries) < count or not _TAG.fullmatch(text, at):
        raise KeyError
    return entries


def _prefixes(node: SchemaNode, element: Element) -> Iterator[Prefixes]:
    """Of each leaf."""
    if node.type:
        yield element.nsmap if node.type.prefixed else NO_PREFIXES
    for child in element:
        yield from _prefixes(node.by_tag[str(child.tag)], child)


def _pattern(node: SchemaNode, element: Element, tags: Iterator[str]) -> str:
    """It has a group for each leaf."""
    start = _next(tags)
    if start.endswith("/>"):
        return re.escape(start) + "()" * bool(node.type) + _BLANK
    inner = "".join([_pattern(node.by_tag[str(child.tag)], child, tags) for child in element])
    return re.escape(start) + (_TEXT if node.type else _BLANK + inner) + re.escape(_next(tags)) + _BLANK


def _next(tags: Iterator[str]) -> str:
    if (tag := next(tags, None)) is None:
        raise KeyError
    return tag


def _rows(
    parent: SchemaNode,
    first: Mapping[str, Value],
    columns: Iterator[tuple[Prefixes, Sequence[str]]],
    count: int,
) -> list[dict[str, Any]]:
    """The members of `count` nodes that are like the `first`. Each of `columns` has the texts of one leaf."""
    rows: list[dict[str, Any]] = [{} for _ in range(count)]
    values: Iterable[Value]
    for member, value in first.items():
        node = parent.children[member]
        if isinstance(value, Node):
            values = map(Node, _rows(node, value.members, columns, count))
        else:
            assert node.type
            prefixes, texts = next(columns)
            values = node.type.parse_all(texts, prefixes)
        for row, one in zip(rows, values, strict=True):
            row[member] = one
    return rows
