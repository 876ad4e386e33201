"""A data tree as XML (RFC 7950 section 7), with annotations as attributes (RFC 7952 section 5.1)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import chain, groupby, islice, repeat
from typing import Any, NamedTuple, cast

from backplane.yang.data.entries import PAGE, Entries
from backplane.yang.data.tree import Entry, Node, Notes, Value, label
from backplane.yang.encoding.xml_text import declarations, escape, quote
from backplane.yang.schema.nodes import Kind, Schema, SchemaNode, per_node

# An attribute that no YANG module defines (RFC 6243 section 6).
DEFAULT_NOTE = "wd:default"
DEFAULT_NAMESPACE = "urn:ietf:params:xml:ns:netconf:default:1.0"

ORIGIN = "ietf-origin:origin"  # whose values are identities

_MAX_LAYOUTS = 64  # of one node of the schema
_MAX_WRITTEN = 256
_FEWEST_IN_COLUMNS = 4

_Pieces = list[str | tuple[SchemaNode, Entries[Entry]]]  # a long list is left to be written when it is due
_Columns = list[str | Iterable[str]]  # a text for all entries, or one for each


def stream_xml(schema: Schema, parent: SchemaNode, node: Node) -> Iterator[str]:
    """The members of `node`, piece by piece. Top-level members keep the order that they have."""
    writer, pieces = _Writer(schema), _Pieces()
    writer.members(parent, node, pieces, "")
    return writer.expand(pieces)


def write_xml(schema: Schema, parent: SchemaNode, node: Node) -> str:
    return "".join(stream_xml(schema, parent, node))


def write_alone(schema: Schema, node: SchemaNode, value: Entry) -> str:
    """One node or entry, with its namespace declared."""
    writer, pieces = _Writer(schema), _Pieces()
    writer.element(node, value, pieces, "", None)
    return "".join(writer.expand(pieces))


@lru_cache(maxsize=4096)
def _xmlns(namespace: str) -> str:
    return f" xmlns={quote(namespace)}"


class _Slot(NamedTuple):
    """How one member is written inside its parent. Only a leaf has tags here, and only if they never vary."""

    member: str
    child: SchemaNode
    is_leaf: bool
    start: str
    end: str


class _Layouts(dict[tuple[str, ...], list[_Slot]]):
    """For each set of members that a node is found with, their slots in the order of the model."""

    def __init__(self, schema: SchemaNode) -> None:
        self._schema = schema

    def __missing__(self, members: tuple[str, ...]) -> list[_Slot]:
        if len(self) >= _MAX_LAYOUTS:
            self.clear()
        schema, slots = self._schema, []
        for member in members if schema.parent is None else filter({*members}.__contains__, schema.children):
            child = schema.children[member]
            is_leaf = child.type is not None and not child.has_entries
            is_fixed = (
                is_leaf and child.type and not child.type.prefixed and child.namespace == schema.namespace
            )
            tags = (f"<{child.name}>", f"</{child.name}>") if is_fixed else ("", "")
            slots.append(_Slot(member, child, is_leaf, *tags))
        self[members] = slots
        return slots


_layouts = per_node(_Layouts)


class _Writer:
    def __init__(self, schema: Schema) -> None:
        self.schema = schema
        self._written: dict[tuple[SchemaNode, str, str], str] = {}  # other leaves, such as identities
        self._has_deferred = False

    def expand(self, pieces: _Pieces) -> Iterator[str]:
        for piece in pieces:
            if isinstance(piece, str):
                yield piece
                continue
            schema, entries = piece[0], piece[1].values()
            while page := list(islice(entries, PAGE)):
                inner, self._has_deferred = _Pieces(), False
                self.entries(schema, page, inner, "")
                yield from self.expand(inner) if self._has_deferred else ["".join(cast(list[str], inner))]

    def members(self, schema: SchemaNode, node: Node, out: _Pieces, namespace: str) -> None:
        members: dict[str, Any] = node.members
        is_plain = not node.notes and namespace == schema.namespace
        for member, child, is_leaf, start, end in _layouts(schema)[tuple(members)]:
            value = members[member]
            if start and is_plain:
                out.append(f"{start}{escape(value)}{end}")
            elif is_leaf and is_plain:
                out.append(self.leaf(child, namespace, value))
            else:
                self.member(child, value, out, namespace, node.notes)

    def leaf(self, schema: SchemaNode, namespace: str, value: str) -> str:
        if text := self._written.get((schema, namespace, value)):
            return text
        if len(self._written) >= _MAX_WRITTEN:
            self._written.clear()
        self.element(schema, value, out := _Pieces(), namespace, None)
        text = self._written[schema, namespace, value] = str(out[0])
        return text

    def member(
        self, schema: SchemaNode, value: Value, out: _Pieces, namespace: str, notes: Notes | None
    ) -> None:
        note = notes.get(schema.member) if notes else None
        if not isinstance(value, Entries):
            self.element(schema, value, out, namespace, note)
        elif notes and schema.type:
            for key, entry in value.items():
                own = {**(note or {}), **notes.get(label(schema.member, key), {})}
                self.element(schema, entry, out, _around(schema, namespace), own)
        elif len(value) > PAGE and note is None:
            self._has_deferred = True
            out.append((schema, value))
        else:
            self.entries(schema, value.values(), out, namespace)

    def entries(self, schema: SchemaNode, entries: Iterable[Entry], out: _Pieces, namespace: str) -> None:
        namespace = _around(schema, namespace)
        for members, alike in groupby(entries, _plain_members):
            run: list[Any] = list(alike)
            if (
                members
                and run[_FEWEST_IN_COLUMNS - 1 :]
                and (columns := self.columns(schema, run, namespace))
            ):
                out.append(_by_rows(columns))
            else:
                for entry in run:
                    self.element(schema, entry, out, namespace, None)

    def columns(self, schema: SchemaNode, run: Sequence[Node], namespace: str) -> _Columns | None:
        """Of nodes with the same members, each of which is written for all at once.

        None unless they hold only leaves, and containers of which the same is true.
        """
        own, slots = schema.namespace, _layouts(schema)[tuple(run[0].members)]
        if not all(slot.is_leaf or slot.child.kind is Kind.CONTAINER for slot in slots):
            return None
        values: Any = zip(*[node.members.values() for node in run], strict=True)
        given = dict(zip(run[0].members, values, strict=True))
        columns: _Columns = [f"<{schema.name}{'' if own == namespace else _xmlns(own)}>"]
        for slot in slots:
            column = given[slot.member]
            if not slot.is_leaf:
                shapes = set(map(_plain_members, column))
                if len(shapes) > 1 or () in shapes or not (inner := self.columns(slot.child, column, own)):
                    return None
                columns += inner
            elif slot.start:
                joined = "".join(column)
                columns += slot.start, column if escape(joined) == joined else map(escape, column), slot.end
            else:
                written = {text: self.leaf(slot.child, own, text) for text in {*column}}
                columns.append(map(written.__getitem__, column))
        return [*columns, f"</{schema.name}>"]

    def element(
        self, schema: SchemaNode, value: Entry, out: _Pieces, namespace: str, note: Mapping[str, str] | None
    ) -> None:
        name = schema.name
        start = name if schema.namespace == namespace else name + _xmlns(schema.namespace)
        if isinstance(value, Node):
            note = value.notes.get("") if value.notes else None
            out.append(f"<{start}{self.attributes(note, {}) if note else ''}>")
            self.members(schema, value, out, schema.namespace)
            out.append(f"</{name}>")
            return
        prefixes: Mapping[str, str] = {}
        if schema.type:
            if schema.type.prefixed:
                value, prefixes = schema.type.to_xml(value)
            value = escape(value)
        if note or prefixes:
            start += self.attributes(note or {}, prefixes)
        out.append(f"<{start}>{value}</{name}>")

    def attributes(self, note: Mapping[str, str], prefixes: Mapping[str, str]) -> str:
        prefixes, note = dict(prefixes), dict(note)
        for name in note.keys() & self.schema.annotations.keys():
            if (type_ := self.schema.annotations[name]).prefixed:
                note[name], used = type_.to_xml(note[name])
                prefixes |= used
        for name in (*note, *(text for name, text in note.items() if name == ORIGIN)):
            module = name.partition(":")[0]
            prefixes[module] = DEFAULT_NAMESPACE if name == DEFAULT_NOTE else self.schema.namespaces[module]
        return declarations(prefixes) + "".join([f" {name}={quote(text)}" for name, text in note.items()])


def _by_rows(columns: _Columns) -> str:
    merged = list[Iterable[str]]()
    for is_fixed, group in groupby(columns, lambda column: isinstance(column, str)):
        some: list[Any] = list(group)
        merged += [repeat("".join(some))] if is_fixed else some
    return "".join(chain.from_iterable(zip(*merged, strict=False)))


def _plain_members(entry: Entry) -> tuple[str, ...]:
    return () if isinstance(entry, str) or entry.notes else tuple(entry.members)


def _around(entry: SchemaNode, namespace: str) -> str:
    """The namespace that an entry inherits. That of an RPC's output is written with no parent around it."""
    return entry.parent.namespace if entry.parent and entry.parent.config else namespace
