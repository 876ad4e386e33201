"""A list as a table. Rows are printed as the reply arrives, so a long list starts at once."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from itertools import islice

from lxml import etree
from lxml.etree import _Element as Element

from backplane.errors import SetupError
from backplane.netconf.messages import error_in
from backplane.yang.schema.mounts import Position
from backplane.yang.schema.nodes import Kind, Schema, SchemaNode
from cardcage.client.documents import UNAVAILABLE, problems, unavailable
from cardcage.client.modelled.branches import text_in
from cardcage.client.modelled.paths import refusal, require_readable, short_name, takes_value, up
from cardcage.client.output import as_cell, padded, warn_missing, width

ROWS_AT_ONCE = 500  # the columns and their widths are taken from so many
MAX_INNER_ENTRIES = 3  # that a cell names, of a list within an entry

_Column = tuple[SchemaNode, ...]  # the way to it from the entry. That of an outer key has its list first.
_Row = dict[_Column, str]


def list_at(at: Position, state: bool) -> Position:
    """The list that a path means: the one that it names, the only one below that, or the last on its way."""

    def below(at: Position) -> Iterator[Position]:
        for node in at.holder.children.values():
            if (state or node.config) and node.kind in (Kind.LIST, Kind.CONTAINER):
                inner = at.child(node, node.step)
                yield from [inner] if node.kind is Kind.LIST else below(inner)

    if at.nodes and at.nodes[-1].kind is Kind.LIST:
        return at
    if len(lists := list(islice(below(at), 9))) == 1:
        return lists[0]
    depth = max((n for n, node in enumerate(at.nodes, 1) if node.kind is Kind.LIST), default=0)
    if depth > at.mount_depth:
        return up(at, len(at.steps) - depth)
    names = ", ".join("/".join(one.path.names[len(at.steps) :]) for one in lists[:8])
    names += ", ..." if lists[8:] else ""
    raise refusal(f"a table is of one list; {f'choose among {names}' if lists else 'there is none here'}", at)


def list_selected(root: Position, xpath: str, state: bool) -> Position:
    lists = [list_at(at, state) for at in require_readable(root, xpath, state)]
    if len({at.path.names for at in lists}) != 1:
        raise refusal("a table is of one list; give the path to it, such as /interfaces/interface")
    if len({at.steps[:-1] for at in lists}) > 1:  # the rows must say which outer entries they are in
        return lists[0]._replace(steps=tuple(node.step for node in lists[0].nodes))
    return lists[0]


def print_list(at: Position, reply: Iterable[bytes]) -> None:
    """`reply` is an `<rpc-reply>` in pieces. A column that appears only later brings a new heading."""
    missing, why = set[str](), set[str]()
    rows, widths = _rows(at, reply, missing, why), dict[_Column, int]()
    while some := list(islice(rows, ROWS_AT_ONCE)):
        new = [c for c in dict.fromkeys(c for row in some for c in row) if c not in widths]
        lines = [""] * bool(new and widths)
        if new:
            widths |= dict.fromkeys(sorted(new, key=lambda column: _rank(at, column)), 0)
            some.insert(0, _headings(list(widths)))
        for column, least in widths.items():
            widths[column] = max(least, *(width(row.get(column, "")) for row in some))
        lines += (
            "  ".join([padded(row.get(c, ""), n) for c, n in widths.items()]).rstrip(" ") for row in some
        )
        print("\n".join(lines), flush=True)
    warn_missing(sorted(missing), sorted(why))
    if not widths:
        print("There are no entries.", file=sys.stderr)


def _rank(at: Position, column: _Column) -> tuple[int, list[int]]:
    if column[0] in at.nodes[:-1]:
        return 0, [at.nodes.index(column[0]), column[0].keys.index(column[1])]
    if column[0] in at.nodes[-1].keys:
        return 1, [at.nodes[-1].keys.index(column[0])]
    return 2, [node.position for node in column]


def _headings(columns: list[_Column]) -> _Row:
    """Each is the shortest end of its path that tells it from the others."""
    paths = {column: tuple(map(short_name, column)) for column in columns}

    def shortest(own: tuple[str, ...]) -> tuple[str, ...]:
        ends = (own[-n:] for n in range(1, len(own)))
        return next((e for e in ends if sum(path[-len(e) :] == e for path in paths.values()) == 1), own)

    return {column: "/".join(shortest(path)).upper() for column, path in paths.items()}


def _rows(at: Position, reply: Iterable[bytes], missing: set[str], why: set[str]) -> Iterator[_Row]:
    """Adds to `missing` the cards that the reply marks, and to `why` the problems that it gives."""
    node = at.nodes[-1]
    parser = etree.XMLPullParser(("end",), tag=node.tag, huge_tree=True, resolve_entities=False)
    holder: Element | None = None
    outer: _Row | None = None
    try:
        for piece in reply:
            parser.feed(piece)
            for _, entry in parser.read_events():
                assert isinstance(entry, Element)
                if entry.getparent() is not holder:
                    holder, outer = entry.getparent(), _outer_keys(at, entry)
                if outer is None:
                    continue
                if marked := entry.get(UNAVAILABLE, "").split():
                    missing.update(marked)
                    why.update(problems(entry))
                yield _cells(node, entry, (), dict(outer))
                if holder is not None and (done := entry.getprevious()) is not None and done.tag == node.tag:
                    holder.remove(done)
        rest = parser.close()
    except etree.XMLSyntaxError as error:
        raise SetupError(f"the master's reply is not XML: {error}") from None
    if error_reply := error_in(rest, Schema({}, {})):
        raise error_reply
    missing.update(unavailable(rest))
    why.update(problems(rest))


def _outer_keys(at: Position, entry: Element) -> _Row | None:
    """Those that the path leaves open. None if the element only has the list's name."""
    above = list(entry.iterancestors())[::-1][2:]
    if [element.tag for element in above] != [node.tag for node in at.nodes[:-1]]:
        return None
    return {
        (node, leaf): as_cell(text_in(leaf, element.find(leaf.tag)))
        for node, step, element in zip(at.nodes, at.steps, above, strict=False)
        for leaf in node.keys
        if leaf.name not in step.key_names
    }


def _cells(parent: SchemaNode, holder: Element, way: _Column, row: _Row) -> _Row:
    entries: dict[SchemaNode, list[Element]] = {}
    for element in holder:
        if (node := parent.by_tag.get(str(element.tag))) is None:
            continue
        if node.has_entries:
            entries.setdefault(node, []).append(element)
        elif node.kind is Kind.CONTAINER and (len(element) or node.implicit):
            _cells(node, element, (*way, node), row)
        else:
            row[*way, node] = as_cell(text_in(node, element)) or ('""' if takes_value(node) else "yes")
    for node, found in entries.items():
        names = [
            text_in(node, one) if node.type else " ".join(text_in(k, one.find(k.tag)) for k in node.keys)
            for one in (found if node.type else found[:MAX_INNER_ENTRIES])
        ]
        more = f" and {len(found) - len(names)} more" * (len(found) > len(names))
        row[*way, node] = as_cell(", ".join(names) + more) if node.key_names else f"{len(found)} entries"
    return row
