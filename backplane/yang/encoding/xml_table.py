"""Reading a list whose entries differ only in the text of their leaves, as those of a sample mostly do.

lxml makes an object for each element that is looked at. Here only the first entry is read that way. Its tags
become a pattern for the serialized text of all, since equal tags under one parent have equal namespaces.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from operator import itemgetter
from typing import Any

from lxml import etree
from lxml.etree import _Element as Element

from backplane.yang.data.entries import PAGE, Entries
from backplane.yang.data.tree import Entry, Node, Value
from backplane.yang.path import Key
from backplane.yang.schema.nodes import SchemaNode
from backplane.yang.schema.types import NO_PREFIXES, SPACE

_LONGEST_ENTRY = 8192  # characters, of the first
_TAG = re.compile("<[^>]*>")
_BLANK = f"[{SPACE}]*+"
_TEXT = "([^<&]*+)"  # a text that needs an entity is left to lxml
_START = re.compile(_TAG.pattern + _BLANK)


def read_table(node: SchemaNode, holder: Element, first: Mapping[str, Value]) -> Entries[Entry]:
    """The entries of `node` in `holder`, of which the `first` has been read, and has leaves and containers.

    Raises KeyError or RpcError unless they are alike and good, and `holder` has nothing else.
    """
    text = etree.tostring(holder, encoding=str, with_tail=False)
    start = _START.match(text)
    assert start
    at, leaves = start.end(), list[Element]()
    tags = (tag[0] for tag in _TAG.finditer(text, at, at + _LONGEST_ENTRY))
    matches = re.compile(_pattern(node, holder[0], tags, leaves)).finditer(text, at)
    entries: dict[Key, Entry] = {}
    while page := list(islice(matches, PAGE)):
        *starts, end = at, *map(re.Match.end, page)
        if starts != list(map(re.Match.start, page)):
            raise KeyError
        columns = zip(leaves, zip(*map(re.Match.groups, page), strict=True), strict=True)
        rows, at = _rows(node, first, columns, len(page)), end
        keys = zip(*[map(itemgetter(leaf.member), rows) for leaf in node.keys], strict=True)
        entries.update(zip(keys, map(Node, rows), strict=True))
    if len(entries) < len(holder) or not _TAG.fullmatch(text, at):
        raise KeyError
    return Entries(entries)


def _pattern(node: SchemaNode, element: Element, tags: Iterator[str], leaves: list[Element]) -> str:
    """It has a group for each leaf, whose element is added to `leaves`."""
    start = _next(tags)
    if node.type:
        leaves.append(element)
    if start.endswith("/>"):
        return re.escape(start) + "()" * bool(node.type) + _BLANK
    inner = "".join([_pattern(node.by_tag[str(child.tag)], child, tags, leaves) for child in element])
    return re.escape(start) + (_TEXT if node.type else _BLANK + inner) + re.escape(_next(tags)) + _BLANK


def _next(tags: Iterator[str]) -> str:
    if (tag := next(tags, None)) is None:
        raise KeyError
    return tag


def _rows(
    parent: SchemaNode,
    first: Mapping[str, Value],
    columns: Iterator[tuple[Element, Sequence[str]]],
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
            element, texts = next(columns)
            values = node.type.parse_all(texts, element.nsmap if node.type.prefixed else NO_PREFIXES)
        for row, one in zip(rows, values, strict=True):
            row[member] = one
    return rows
