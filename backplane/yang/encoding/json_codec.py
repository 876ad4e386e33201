"""A data tree to and from JSON (RFC 7951), and the Python values that modules use, which have its shape."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from lxml import etree
from lxml.etree import _Element as Element

from backplane.errors import RpcError, quoted
from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import Entry, Node, Value, as_node
from backplane.yang.encoding.xml_reader import split_tag
from backplane.yang.encoding.xml_text import escape, quote
from backplane.yang.path import Key
from backplane.yang.schema.nodes import Kind, Schema, SchemaNode
from backplane.yang.schema.reference_types import module_prefixes
from backplane.yang.schema.types import NO_PREFIXES


def to_json(schema: Schema, parent: SchemaNode, node: Node) -> dict[str, Any]:
    members: dict[str, Any] = {}
    notes = node.notes or {}
    if "" in notes:
        members["@"] = dict(notes[""])
    for member, child in parent.children.items():
        if (value := node.members.get(member)) is None:
            continue
        name = child.name if child.module == parent.module else member
        if isinstance(value, Entries):
            members[name] = [_json(schema, child, entry) for entry in value.values()]
        else:
            members[name] = _json(schema, child, value)
        if member in notes:
            note = dict(notes[member])
            members[f"@{name}"] = [note] * len(value) if isinstance(value, Entries) else note
    return members


def _json(schema: Schema, node: SchemaNode, value: Entry) -> object:
    if isinstance(value, Node):
        return to_json(schema, node, value)
    if node.type:
        return node.type.to_json(value)
    content = etree.fromstring(f"<any xmlns={quote(node.namespace)}>{value}</any>")
    return schemaless_json(schema, content) or {}


def schemaless_json(schema: Schema, element: Element) -> Any:
    """XML for which there is no schema: leaves become strings, and repeated elements arrays."""
    if not len(element):
        return element.text or ""
    groups: dict[str, list[object]] = {}
    for child in element:
        namespace, name = split_tag(child)
        if namespace != split_tag(element)[0] and namespace in schema.module_of:
            name = f"{schema.module_of[namespace]}:{name}"
        groups.setdefault(name, []).append(schemaless_json(schema, child))
    return {name: values if len(values) > 1 else values[0] for name, values in groups.items()}


def to_python(node: SchemaNode, value: Value) -> Any:
    """Like JSON, but with Python's own numbers, bytes and sets, and module names only where names clash."""
    if isinstance(value, Entries):
        return [to_python(node, entry) for entry in value.values()]
    if isinstance(value, str):
        return node.type.to_python(value) if node.type else value
    children = ((node.children[member], inner) for member, inner in value.members.items())
    return {_short_name(node, child): to_python(child, inner) for child, inner in children}


def _short_name(parent: SchemaNode, child: SchemaNode) -> str:
    return (
        child.name if child.module == parent.module or len(parent.by_name[child.name]) == 1 else child.member
    )


def from_json(schema: Schema, parent: SchemaNode, data: object) -> Node:
    """Read RFC 7951 or `to_python` values. A module name may be left out where that is unambiguous."""
    if not isinstance(data, Mapping):
        raise RpcError("invalid-value", f"expected an object but found {quoted(data)}")
    members: dict[str, Value] = {}
    for name, item in data.items():
        if str(name).startswith("@"):
            continue
        child = _child(parent, str(name))
        if child.has_entries:
            if entries := _entries(schema, child, item):
                members[child.member] = entries
            continue
        try:
            value = _value(schema, child, item)
        except RpcError as error:
            raise error.under(child.step) from None
        if not child.implicit or as_node(value).members:
            members[child.member] = value
    return Node(members)


def _child(parent: SchemaNode, name: str) -> SchemaNode:
    child = parent.children.get(name) or parent.children.get(f"{parent.module}:{name}")
    found = [child] if child else parent.named(None, name)
    if len(found) == 1:
        return found[0]
    why = (
        f"write {' or '.join(n.member for n in found)}" if found else f"there is no node {quoted(name)} here"
    )
    raise RpcError("unknown-element", why, info=[("bad-element", name)])


def _entries(schema: Schema, node: SchemaNode, items: object) -> Entries[Entry]:
    entries: dict[Key, Entry] = {}
    try:
        if not isinstance(items, list | tuple):
            raise RpcError("invalid-value", f"expected an array but found {quoted(items)}")
        for number, item in enumerate(items, 1):
            entry = _value(schema, node, item)
            key = _key(node, entry) or (str(number),)
            if key in entries:
                if node.config or node.keys:
                    raise RpcError("invalid-value", f"the entry {quoted(' '.join(key))} is given twice")
                key = (f"{key[0]}\0{number}",)  # state may repeat a value
            entries[key] = entry
    except RpcError as error:
        raise error.under(node.step) from None
    return Entries(entries)


def _key(node: SchemaNode, entry: Entry) -> Key:
    if isinstance(entry, str):
        return (entry,)
    for leaf in node.keys:
        if leaf.member not in entry.members:
            raise RpcError(
                "missing-element", f"an entry lacks its key {leaf.name}", info=[("bad-element", leaf.name)]
            )
    return tuple(str(entry.members[leaf.member]) for leaf in node.keys)


def _value(schema: Schema, node: SchemaNode, item: object) -> Entry:
    if node.type:
        return node.type.from_json(
            item, module_prefixes(schema, node.namespace) if node.type.prefixed else NO_PREFIXES
        )
    if node.kind is Kind.ANYDATA:
        return _schemaless_xml(schema, item, node.namespace)
    return from_json(schema, node, item)


def _schemaless_xml(schema: Schema, item: object, namespace: str) -> str:
    if not isinstance(item, Mapping):
        return "" if item is None else str(item).lower() if isinstance(item, bool) else escape(str(item))
    pieces = []
    for label, values in item.items():
        module, _, name = str(label).rpartition(":")
        try:
            inner = schema.namespaces[module] if module else namespace
            etree.QName(inner, name)
        except (KeyError, ValueError):
            raise RpcError("invalid-value", f"{quoted(label)} is not a name in a known module") from None
        for value in values if isinstance(values, list) else [values]:
            pieces.append(f"<{name} xmlns={quote(inner)}>{_schemaless_xml(schema, value, inner)}</{name}>")
    return "".join(pieces)
