"""XML as an edit, and as data (RFC 7950 section 7, RFC 6241 section 7.2)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from operator import attrgetter

from lxml import etree
from lxml.etree import _Element as Element

from backplane.errors import RpcError, quoted
from backplane.yang.data.edit import (
    Directives,
    Edit,
    Operation,
    Table,
    annotation_error,
    attribute_error,
    element_error,
    is_marked_default,
    plain_children,
)
from backplane.yang.data.tree import Node, Value
from backplane.yang.encoding.anydata import content_of
from backplane.yang.encoding.xml_table import read_table
from backplane.yang.encoding.xml_text import split_tag as split_tag
from backplane.yang.encoding.xml_writer import DEFAULT_NAMESPACE
from backplane.yang.path import Key, Steps
from backplane.yang.schema.nodes import Schema, SchemaNode
from backplane.yang.schema.reference_types import Union
from backplane.yang.schema.types import NO_PREFIXES, SPACE

NETCONF = "urn:ietf:params:xml:ns:netconf:base:1.0"
YANG = "urn:ietf:params:xml:ns:yang:1"
OPERATION = f"{{{NETCONF}}}operation"
_INSERT, _KEY, _VALUE = (f"{{{YANG}}}{name}" for name in ("insert", "key", "value"))
_TINY_ELEMENTS = 32
_FEWEST_IN_A_TABLE = 16
_VERBATIM = "{urn:cardcage:yang:chassis}verbatim"
_DEFAULT = f"{{{DEFAULT_NAMESPACE}}}default"

Members = Iterator[tuple[SchemaNode, Element]]


def read_xml(schema: Schema, parent: SchemaNode, element: Element) -> Node:
    """The children of `element` as members of `parent`, state too. Of attributes, only annotations count."""
    return XmlEdit(element).read(schema, parent)


def read_written(schema: Schema, parent: SchemaNode, element: Element) -> Node:
    """Likewise, XML that was written from a tree: each value comes back as that tree held it."""
    return XmlEdit(element).as_written().read(schema, parent)


def operation_attribute(element: Element) -> str | None:
    """Its `operation` attribute, with or without NETCONF's namespace, which people forget."""
    return element.get(OPERATION, element.get("operation"))


def read_key(schema: SchemaNode, entry: Element) -> Key:
    key = []
    for leaf in schema.keys:
        found = list(entry.iterchildren(leaf.tag))
        if len(found) > 1:
            raise element_error("bad-element", leaf.name, f"this entry gives its key {leaf.name} twice")
        if not found:
            raise element_error("missing-element", leaf.name, f"this entry lacks its key {leaf.name}")
        key.append(_text(leaf, found[0]))
    return tuple(key)


def _text(leaf: SchemaNode, element: Element) -> str:
    type_ = leaf.type
    if type_ is None:
        return content_of(element)
    if len(element):
        name = split_tag(element[0])[1]
        raise element_error("unknown-element", name, f"{leaf.name} is a leaf and cannot hold {name}")
    given = element.text or ""
    text = type_.parse(given, element.nsmap if type_.prefixed else NO_PREFIXES)
    if type_.prefixed and isinstance(type_, Union) and type_.keeps_text:
        return type_.written_as(given, element.nsmap) or text
    if text != given and element.get(_VERBATIM) == "true":
        raise RpcError("invalid-value", f"{quoted(given)} is marked as verbatim, but its type respells it")
    return text


def _refuse_text(parent: Element, text: str) -> None:
    if text.strip(SPACE):
        name = split_tag(parent)[1]
        raise element_error("bad-element", name, f"{name} holds elements, not the text {quoted(text)}")


def _plain(parent: SchemaNode) -> Sequence[Mapping[object, SchemaNode]]:
    """Kept as `per_node` would, without its cost for each call."""
    found = parent.derived[_plain] = plain_children(parent, attrgetter("tag"))
    return found


def _plain_members(parent: SchemaNode, holder: Element, is_state: bool) -> dict[str, Value]:
    """Raises KeyError or RpcError unless all in it is plain and good."""
    if holder.keys() or ((text := holder.text) and text.strip(SPACE)):
        raise KeyError
    members: dict[str, Value] = {}
    by_tag = (parent.derived.get(_plain) or _plain(parent))[is_state]
    for element in holder:
        node = by_tag[element.tag]
        if node.member in members or ((text := element.tail) and text.strip(SPACE)):
            raise KeyError
        if (type_ := node.type) is None:
            if (inner := _plain_members(node, element, is_state)) or not node.implicit:
                members[node.member] = Node(inner)
        elif len(element) or element.keys():
            raise KeyError
        else:
            members[node.member] = type_.parse(
                element.text or "", element.nsmap if type_.prefixed else NO_PREFIXES
            )
    return members


def _unknown(schema: Schema, parent: SchemaNode, element: Element) -> RpcError:
    namespace, name = split_tag(element)
    hint = "".join(f"; {name} is in the namespace {node.namespace}" for node in parent.named(None, name)[:1])
    if namespace and namespace != NETCONF and namespace not in schema.module_of:
        info = [("bad-element", name), ("bad-namespace", namespace)]
        return RpcError(
            "unknown-namespace", f"no module has the namespace {quoted(namespace)}{hint}", info=info
        )
    return element_error("unknown-element", name, f"there is no node {quoted(name)} here{hint}")


def _annotation(schema: Schema, attribute: str) -> str | None:
    namespace, _, name = attribute.rpartition("}")
    name = f"{schema.module_of.get(namespace[1:])}:{name}"
    return name if name in schema.annotations else None


class XmlEdit(Edit[Element]):
    """The children of a `<config>`, whose attributes are the directives."""

    def release(self) -> None:
        for top in self.root:
            del top[:]

    def is_tiny(self) -> bool:
        return self._only_merges(_TINY_ELEMENTS)

    def names_only(self, leaf: Steps) -> bool:
        return self._only_merges(1 + len(leaf) + sum([len(step.key) for step in leaf]))

    def _only_merges(self, left: int) -> bool:
        for element in self.root.iter():
            left -= 1
            if left < 0 or element.keys():
                return False
        return self.default is Operation.MERGE

    def members(self, schema: Schema, parent: SchemaNode, item: Element) -> Members:
        if text := item.text:
            _refuse_text(item, text)
        for element in item:
            if text := element.tail:
                _refuse_text(item, text)
            node = parent.by_tag.get(element.tag)  # type: ignore[arg-type]  # comments are not parsed
            if node is None:
                yield from self.others(schema, parent, element)
            else:
                yield node, element

    def others(self, schema: Schema, parent: SchemaNode, element: Element) -> Members:
        """The members that `element` stands for, which is not one itself."""
        raise _unknown(schema, parent, element)

    def text(self, schema: Schema, leaf: SchemaNode, item: Element) -> str:
        return _text(leaf, item)

    def key(self, schema: Schema, node: SchemaNode, item: Element) -> Key:
        return read_key(node, item)

    def directives(self, schema: Schema, node: SchemaNode, item: Element) -> Directives | None:
        if not (names := item.keys()):
            return None
        for name in names:
            if _annotation(schema, name) or (name == _VERBATIM and node.type):
                continue
            # People forget the namespace of `operation`, and a merge would be wrong.
            if name not in (OPERATION, "operation", _DEFAULT, *(_INSERT, _KEY, _VALUE) * node.user_ordered):
                message = f"the attribute {name} has no use here"
                raise attribute_error(node, name.rpartition("}")[2], message, "unknown-attribute")
        return Directives(
            operation_attribute(item),
            is_marked_default(node, item.get(_DEFAULT)),
            item.get(_INSERT),
            item.get(_VALUE if node.type else _KEY),
            item.nsmap if _INSERT in names else NO_PREFIXES,
        )

    def annotations(self, schema: Schema, node: SchemaNode, item: Element) -> dict[str, str]:
        found = {}
        for attribute, text in item.items():
            if name := _annotation(schema, attribute):
                try:
                    found[name] = schema.annotations[name].parse(text, item.nsmap)
                except RpcError as error:
                    raise annotation_error(node, name, error) from None
        return found

    def plain_entry(self, node: SchemaNode, item: Element, is_state: bool) -> dict[str, Value]:
        return _plain_members(node, item, is_state)

    def table(self, parent: SchemaNode, item: Element, is_state: bool) -> Table | None:
        if len(item) < _FEWEST_IN_A_TABLE:
            return None
        with suppress(KeyError, RpcError):
            node = parent.by_tag[str((first := item[0]).tag)]
            if node.keys and (is_state or node.config) and not node.within:
                members = _plain_members(node, first, is_state)
                return node, read_table(node, first, members, lambda: self.text_of_table(item))
        return None

    def text_of_table(self, holder: Element) -> str:
        return etree.tostring(holder, encoding=str, with_tail=False)
