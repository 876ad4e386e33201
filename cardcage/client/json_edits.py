"""An edit in JSON (RFC 7951, with the annotations of RFC 7952) or YAML, as the XML of an `edit-config`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from backplane.errors import RpcError, quoted
from backplane.netconf.names import CHASSIS, NETCONF
from backplane.netconf.shelf import ROOT
from backplane.yang.data.spellings import as_written
from backplane.yang.encoding.anydata import EXACT_XML, anydata_from_json
from backplane.yang.encoding.json_codec import child_named
from backplane.yang.encoding.xml_reader import YANG
from backplane.yang.encoding.xml_text import declarations, escape, quote
from backplane.yang.encoding.xml_writer import DEFAULT_NAMESPACE
from backplane.yang.path import Key
from backplane.yang.schema.canonical import NOT_XML
from backplane.yang.schema.nodes import Kind, Schema, SchemaNode, per_node
from backplane.yang.schema.reference_types import module_prefixes
from backplane.yang.schema.types import Boolean, Empty, Type, canonical_or_none
from backplane.yang.xpath.syntax import Prefixes
from cardcage.client.modelled.paths import refusal
from cardcage.client.shelves import MountedSchemas
from cardcage.client.yaml_files import Plain, Scalar

_OPERATION = "ietf-netconf:operation"
_ANCHORS = ("yang:key", "yang:value")
_NAMESPACES = {  # of annotations whose modules a schema may lack
    "ietf-netconf": NETCONF,
    "yang": YANG,
    "ietf-netconf-with-defaults": DEFAULT_NAMESPACE,
    "ietf-origin": "urn:ietf:params:xml:ns:yang:ietf-origin",
    "cardcage-chassis": CHASSIS,
}
_KNOWN = (
    *(_OPERATION, "yang:insert", *_ANCHORS, "ietf-netconf-with-defaults:default"),
    *("ietf-origin:origin", "cardcage-chassis:source"),
    *("cardcage-chassis:problem", "cardcage-chassis:unavailable"),
)
_NULLS = ("", "~", "null", "Null", "NULL")
_TRUTHS = {"true": "true", "yes": "true", "on": "true", "false": "false", "no": "false", "off": "false"}

_Notes = dict[str, Any]


def as_config(document: object, schema: Schema, mounted: MountedSchemas) -> str:
    """A `<config>` element."""
    writer, members = _Writer(schema, mounted), _object(document)
    attributes = writer.attributes(_object(members.get("@", {})), {})
    return f"<config{attributes}>{writer.members(schema.root, members)}</config>"


def _is_null(value: object) -> bool:
    return value is None or (isinstance(value, Plain) and value in _NULLS)


def _object(value: object) -> dict[str, Any]:
    if isinstance(value, dict):
        return value
    if isinstance(value, Plain) and _is_null(value):
        return {}
    raise refusal(f"expected an object but found {quoted(value)}")


def _removes(notes: _Notes) -> bool:
    return notes.get(_OPERATION) in ("delete", "remove")


def _text(type_: Type, value: object, prefixes: Prefixes) -> str:
    """In YAML the type decides what a scalar is. Quotes only choose a string among the members of a union."""
    if isinstance(value, list) and len(value) == 1 and _is_null(value[0]):
        value = [None]
    if value is None:
        raise refusal(f'null is no value; to remove a leaf, annotate it with "{_OPERATION}": "remove"')
    if not isinstance(value, Scalar):
        return type_.from_json(value, prefixes)
    if NOT_XML.search(value):
        raise refusal(f"{quoted(value)} holds a character that YANG does not allow")
    if not isinstance(value, Plain):
        with suppress(RpcError):
            return type_.from_json(str(value), prefixes)
    elif not value and not isinstance(type_.actual(""), Empty):
        raise refusal('it has no value; write "" for an empty text, or give the operation "delete"')
    try:
        return type_.parse(str(value), prefixes)
    except RpcError:
        word = "" if _is_null(value) else _TRUTHS.get(value.lower())
        if word is None or not isinstance(type_.actual(word), Boolean | Empty):
            raise
        return type_.parse(word, prefixes)


def _without_nulls(value: object) -> object:
    if isinstance(value, dict):
        return {name: _without_nulls(inner) for name, inner in value.items()}
    return list(map(_without_nulls, value)) if isinstance(value, list) else None if _is_null(value) else value


@per_node
def _prefixes(node: SchemaNode, schema: Schema) -> Prefixes:
    return module_prefixes(schema, node.namespace)


class _Writer:
    def __init__(self, schema: Schema, mounted: MountedSchemas) -> None:
        self._schema, self._mounted = schema, mounted

    def members(self, parent: SchemaNode, data: dict[str, Any]) -> str:
        pieces: dict[SchemaNode, str] = dict.fromkeys(parent.keys, "")  # keys go first
        for name in dict.fromkeys(name.removeprefix("@") for name in data if name != "@"):
            node = child_named(parent, name)
            if pieces.get(node):
                raise refusal(f"{node.name} is given twice").under(node.step)
            if node.has_entries:
                pieces[node] = "".join(self._entries(node, data.get(name, []), data.get(f"@{name}")))
                continue
            try:
                notes = _object(data.get(f"@{name}", {}))
                if name not in data and not _removes(notes):
                    raise refusal(f"there is {quoted(f'@{name}')}, but no {quoted(name)} beside it")
                pieces[node] = self._element(node, data.get(name), notes, data)
            except RpcError as error:
                raise error.under(node.step) from None
        return "".join(pieces.values())

    def _entries(self, node: SchemaNode, values: object, notes: object) -> Iterator[str]:
        values = [] if isinstance(values, Plain) and _is_null(values) else values
        notes = [] if notes is None else notes
        if not isinstance(values, list):
            raise refusal(f"expected an array but found {quoted(values)}").under(node.step)
        if not isinstance(notes, list) or len(notes) > len(values):
            why = f"{quoted(f'@{node.name}')} must be an array, with at most one item for each entry"
            raise refusal(why).under(node.step)
        seen = set()
        for n, value in enumerate(values):
            key = Key()
            try:
                own = {} if n >= len(notes) or _is_null(notes[n]) else _object(notes[n])
                key = self._key(node, value) if node.config else ()
                if key and not (own or (isinstance(value, dict) and "@" in value)):
                    if key in seen:
                        raise refusal(f"the entry {quoted(' '.join(key))} is given twice")
                    seen.add(key)
                yield self._element(node, value, own, {})
            except RpcError as error:
                raise error.under(node.entry_step(key) if key else node.step) from None

    def _key(self, node: SchemaNode, value: object) -> Key:
        if node.type:
            return (self._value(node, value),)
        data, key = _object(value), []
        for leaf in node.keys:
            if (name := leaf.name if leaf.name in data else leaf.member) not in data:
                raise refusal(f"an entry lacks its key {leaf.name}")
            key.append(self._value(leaf, data[name]))
        return tuple(key)

    def _value(self, leaf: SchemaNode, value: object) -> str:
        """As it is written, since only the master knows what it holds."""
        type_ = as_written(leaf).type
        assert type_
        return _text(type_, value, _prefixes(leaf, self._schema))

    def _element(self, node: SchemaNode, value: object, notes: _Notes, siblings: dict[str, Any]) -> str:
        prefixes: dict[str, str] = {}
        if isinstance(value, dict) and "@" in value and not node.type:
            if twice := notes.keys() & (inner := _object(value["@"])).keys():
                raise refusal(f"the annotation {min(twice)} is given twice")
            notes = notes | inner
        marks = ""
        if not node.config or (_removes(notes) and not node.has_entries and node.kind is not Kind.CONTAINER):
            content = ""
        elif node.type:
            text = self._value(node, value)
            content, used = node.type.to_xml(text)
            content, prefixes = escape(content), dict(used)
            if not isinstance(value, Plain) and self._would_change(node, value, text):
                prefixes["cardcage-chassis"], marks = CHASSIS, ' cardcage-chassis:verbatim="true"'
        elif node.kind is Kind.ANYDATA:
            content = anydata_from_json(self._schema, _without_nulls(value), node.namespace)
            notes = {name: note for name, note in notes.items() if name != EXACT_XML}
        elif value is None and _removes(notes):
            content = ""
        elif node.tag == ROOT and _object(value).keys() - {"@"}:
            schema = self._mounted.of(str(siblings.get("name")))
            content = _Writer(schema, self._mounted).members(schema.root, _object(value))
        else:
            content = self.members(node, _object(value))
        parent = node.parent
        xmlns = "" if parent and parent.namespace == node.namespace else f" xmlns={quote(node.namespace)}"
        return f"<{node.name}{xmlns}{self.attributes(notes, prefixes)}{marks}>{content}</{node.name}>"

    def _would_change(self, leaf: SchemaNode, value: object, text: str) -> bool:
        """As XML, the string "007" in a union would be read as the number 7."""
        if not leaf.type or as_written(leaf) is leaf:
            return False
        prefixes = _prefixes(leaf, self._schema)
        with suppress(RpcError):
            return canonical_or_none(leaf.type, text, prefixes) != text == _text(leaf.type, value, prefixes)
        return False

    def attributes(self, notes: _Notes, prefixes: dict[str, str]) -> str:
        schema, pieces = self._schema, []
        for name, value in notes.items():
            module = name.partition(":")[0]
            if type_ := schema.annotations.get(name):
                text = _text(type_, value, module_prefixes(schema, schema.namespaces[module]))
                text, used = type_.to_xml(text)
                prefixes |= used
            elif name not in _KNOWN:
                close = "".join(f"; write {one}" for one in _KNOWN if one.endswith(f":{name.split(':')[-1]}"))
                raise refusal(f"the annotation {quoted(name)} has no use here{close}")
            elif name in _ANCHORS:
                text = str(value).lower() if isinstance(value, bool) else str(value)
                prefixes |= {one: uri for one, uri in schema.namespaces.items() if f"{one}:" in text}
            elif name.endswith(":default"):
                text = _text(Boolean(), value, {})
            else:
                text = str(value)
            prefixes[module] = _NAMESPACES.get(module) or schema.namespaces[module]
            pieces.append(f" {name}={quote(text)}")
        return declarations(prefixes) + "".join(pieces)
