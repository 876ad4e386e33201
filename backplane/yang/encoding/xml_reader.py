"""XML into a data tree. Reading is an edit of nothing, so this is also `<edit-config>`.

RFC 6241 section 7.2; RFC 7950 sections 7.6.7, 7.7.9, 7.8.6, 7.9 and 8.3.
"""

from __future__ import annotations

from enum import Enum
from typing import Any

from lxml import etree
from lxml.etree import _Element as Element

from backplane.errors import RpcError, quoted
from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import EMPTY, Entry, Node, Value, as_entries, as_node
from backplane.yang.encoding.xml_text import escape
from backplane.yang.encoding.xml_writer import DEFAULT_NAMESPACE
from backplane.yang.path import Key, Steps
from backplane.yang.schema.nodes import Choice, Kind, Schema, SchemaNode, per_node
from backplane.yang.schema.types import NO_PREFIXES, SPACE, Type
from backplane.yang.xpath.syntax import Location, key_tests, parse_xpath

NETCONF = "urn:ietf:params:xml:ns:netconf:base:1.0"
YANG = "urn:ietf:params:xml:ns:yang:1"
OPERATION = f"{{{NETCONF}}}operation"
_INSERT, _KEY, _VALUE = (f"{{{YANG}}}{name}" for name in ("insert", "key", "value"))
_DEFAULT = f"{{{DEFAULT_NAMESPACE}}}default"
_TRUE = ("true", "1")


class Operation(Enum):
    MERGE = "merge"
    REPLACE = "replace"
    CREATE = "create"
    DELETE = "delete"
    REMOVE = "remove"
    NONE = "none"


_MERGE, _REPLACE, _CREATE, _DELETE, _REMOVE, _NONE = Operation


def edit_tree(schema: Schema, tree: Node, config: Element, default: Operation = _MERGE) -> Node:
    """`tree` with the children of `config` applied."""
    return _Reader(schema, editing=True).members(schema.root, tree, config, default)


def names_only(config: Element, leaf: Steps) -> bool:
    """Of a merge that has set `leaf`: whether it holds nothing but the way there, and no operation."""
    left = 1 + len(leaf) + sum([len(step.key) for step in leaf])
    for element in config.iter():
        left -= 1
        if left < 0 or element.keys():
            return False
    return True


def read_xml(schema: Schema, parent: SchemaNode, element: Element) -> Node:
    """The children of `element` as members of `parent`, state too. Attributes are passed over."""
    return _Reader(schema, editing=False).members(parent, EMPTY, element, _MERGE)


def read_key(schema: SchemaNode, entry: Element) -> Key:
    key = []
    for leaf in schema.keys:
        found = list(entry.iterchildren(leaf.tag))
        try:
            if len(found) > 1:
                raise _element_error("bad-element", leaf.name, f"this entry gives its key {leaf.name} twice")
            if not found:
                raise _element_error("missing-element", leaf.name, f"this entry lacks its key {leaf.name}")
            key.append(_text(leaf, found[0]))
        except RpcError as error:
            raise error.under(schema.step) from None
    return tuple(key)


def split_tag(element: Element) -> tuple[str, str]:
    namespace, _, name = str(element.tag).rpartition("}")
    return namespace[1:], name


def _element_error(tag: str, name: str, message: str) -> RpcError:
    return RpcError(tag, message, info=[("bad-element", name)])


def _attribute_error(
    tag: str, element: Element, name: str, message: str, app_tag: str | None = None
) -> RpcError:
    info = [("bad-attribute", name.rpartition("}")[2]), ("bad-element", split_tag(element)[1])]
    return RpcError(tag, message, layer="protocol", app_tag=app_tag, info=info)


def _text(leaf: SchemaNode, element: Element) -> str:
    type_ = leaf.type
    if type_ is None:
        inner = (etree.tostring(child, encoding="unicode") for child in element)
        return escape(element.text or "") + "".join(inner)
    if len(element):
        name = split_tag(element[0])[1]
        raise _element_error("unknown-element", name, f"{leaf.name} is a leaf and cannot hold {name}")
    return type_.parse(element.text or "", element.nsmap if type_.prefixed else NO_PREFIXES)


def _refuse_text(parent: Element, text: str) -> None:
    if text.strip(SPACE):
        name = split_tag(parent)[1]
        raise _element_error("bad-element", name, f"{name} holds elements, not the text {quoted(text)}")


@per_node
def _plain_leaves(schema: SchemaNode) -> dict[object, tuple[str, Type]]:
    leaves = (child for child in schema.children.values() if child.kind is Kind.LEAF) if schema.keys else ()
    return {
        leaf.tag: (leaf.member, leaf.type) for leaf in leaves if leaf.type and leaf.config and not leaf.within
    }


def _plain_entry(schema: SchemaNode, element: Element) -> tuple[Key, dict[str, Value]] | None:
    """The usual entry of a large edit: good leaves, and no attributes. Any other takes the general way."""
    leaves = _plain_leaves(schema)
    if not leaves or element.keys() or ((text := element.text) and text.strip(SPACE)):
        return None
    members: dict[str, Any] = {}
    try:
        for item in element:
            member, type_ = leaves[item.tag]
            if member in members or len(item) or item.keys() or ((text := item.tail) and text.strip(SPACE)):
                return None
            members[member] = type_.parse(item.text or "", item.nsmap if type_.prefixed else NO_PREFIXES)
        return tuple([members[leaf.member] for leaf in schema.keys]), members
    except (KeyError, RpcError):
        return None


class _List:
    """One list under edit."""

    def __init__(self, base: Entries[Entry]) -> None:
        self.base = base
        self.updates: dict[Key, Entry | None] = {}
        self.order: list[Key] | None = None  # kept once an entry has been placed

    def get(self, key: Key) -> Entry | None:
        return self.updates[key] if key in self.updates else self.base.get(key)

    def put(self, key: Key, entry: Entry | None) -> None:
        if self.order is None and entry is not None and self.updates.get(key, entry) is None:
            self.order = list(self.base.updated(self.updates))  # deleted and made again, it goes last
        if self.order is not None and (entry is None) != (self.get(key) is None):
            if entry is None:
                self.order.remove(key)
            else:
                self.order.append(key)
        self.updates[key] = entry

    def place(self, key: Key, where: str, anchor: Key) -> None:
        if self.order is None:
            self.order = list(self.base.updated(self.updates))
        if key != anchor:
            self.order.remove(key)
            index = self.order.index(anchor) if anchor else 0 if where == "first" else len(self.order)
            self.order.insert(index + (where == "after"), key)

    def finished(self) -> Entries[Entry]:
        entries = self.base.updated(self.updates)
        return entries if self.order is None else entries.reordered(self.order)


class _Reader:
    def __init__(self, schema: Schema, editing: bool) -> None:
        self.schema = schema
        self.editing = editing

    def members(self, schema: SchemaNode, old: Node, element: Element, inherited: Operation) -> Node:
        if text := element.text:
            _refuse_text(element, text)
        members = {} if inherited is _REPLACE else dict(old.members)
        lists: dict[SchemaNode, _List] = {}
        earlier: dict[SchemaNode, Entries[Entry]] = {}
        cases: dict[Choice, str] = {}
        for item in element:
            if text := item.tail:
                _refuse_text(element, text)
            child = schema.by_tag.get(item.tag)  # type: ignore[arg-type]  # comments are not parsed
            if child is None or (self.editing and not child.config):
                raise self.unknown(schema, item)
            if child.has_entries:
                if child not in lists:
                    lists[child] = _List(as_entries(members.get(child.member)))
                    earlier[child] = as_entries(old.members.get(child.member))
                kept = self.entry(child, earlier[child], lists[child], item, inherited)
            else:
                kept = self.single(child, old, members, item, inherited)
            if kept and child.within:
                self.choose(child, cases)
        for child, entries in lists.items():
            if finished := entries.finished():
                members[child.member] = finished
            else:
                members.pop(child.member, None)
        for choice, chosen in cases.items():
            for other in (node for case, nodes in choice.cases.items() if case != chosen for node in nodes):
                members.pop(other.member, None)
        return Node(members)

    def single(
        self, schema: SchemaNode, old: Node, members: dict[str, Value], element: Element, inherited: Operation
    ) -> bool:
        """Edit a member that is no list. True if the request has put data there."""
        member = schema.member
        try:
            operation = self.operation(schema, element, inherited) if element.keys() else inherited
            was = members.get(member, old.members.get(member) if inherited is _REPLACE else None)
            if operation is _MERGE and schema.type:  # by far the most common
                members[member] = _text(schema, element)
                return True
            if schema.parent and schema in schema.parent.keys:
                if operation in (_DELETE, _REMOVE):
                    raise _attribute_error(
                        "bad-attribute", element, OPERATION, "a key goes only with its entry"
                    )
                members[member] = _text(schema, element)
                return True
            value = self.value(schema, was, element, operation)
        except RpcError as error:
            raise error.under(schema.step) from None
        if value is None:
            members.pop(member, None)
        else:
            members[member] = value
        return value is not None and (operation is not _NONE or was is None)

    def entry(
        self, schema: SchemaNode, old: Entries[Entry], entries: _List, element: Element, inherited: Operation
    ) -> bool:
        if inherited is not _NONE and entries.order is None and (plain := _plain_entry(schema, element)):
            key, members = plain
            if key not in entries.updates:
                was = old.get(key) if inherited is _MERGE else None
                entries.updates[key] = Node(members if was is None else as_node(was).members | members)
                return True
        key = read_key(schema, element) if schema.keys else ()
        try:
            if schema.kind is Kind.LEAF_LIST:
                key = (_text(schema, element),)
            if not key:  # a list without keys goes by position
                key = (str(len(entries.updates) + 1),)
            elif schema.type and not schema.config and entries.get(key) is not None:
                key = (f"{key[0]}\0{len(entries.updates)}",)  # state may repeat a value
            has_attributes = self.editing and element.keys()
            operation = self.operation(schema, element, inherited) if has_attributes else inherited
            was = entries.get(key) if key in entries.updates else old.get(key)
            value = self.value(schema, was, element, operation)
            where = element.get(_INSERT) if has_attributes and value is not None else None
            anchor = () if where is None else self.anchor(schema, entries, element, where)
            entries.put(key, value)
            if where:
                entries.place(key, where, anchor)
        except RpcError as error:
            raise error.under(schema.entry_step(key) if key else schema.step) from None
        return value is not None and operation is not _NONE

    def value(
        self, schema: SchemaNode, was: Value | None, element: Element, operation: Operation
    ) -> Entry | None:
        if was is None and (operation is _DELETE or (operation is _NONE and not schema.implicit)):
            raise RpcError("data-missing", f"this {schema.name} does not exist")
        if operation is _DELETE or operation is _REMOVE:
            return None
        if operation is _CREATE and was is not None:
            raise RpcError("data-exists", f"this {schema.name} exists already")
        if operation is _CREATE and element.get(_DEFAULT) in _TRUE:
            return None
        if schema.type or schema.kind is Kind.ANYDATA:
            return str(was) if operation is _NONE else _text(schema, element)
        # All below a new node is new, so `create` need not be handed down.
        node = self.members(schema, as_node(was), element, _MERGE if operation is _CREATE else operation)
        return node if node.members or not schema.implicit else None

    def operation(self, schema: SchemaNode, element: Element, inherited: Operation) -> Operation:
        if not self.editing:
            return inherited
        operation = inherited
        for name, value in element.items():
            if name in (OPERATION, "operation"):  # people forget the namespace, and a merge would be wrong
                if value not in ("merge", "replace", "create", "delete", "remove"):
                    raise _attribute_error("bad-attribute", element, name, f"{quoted(value)} is no operation")
                operation = Operation(value)
            elif name != _DEFAULT and not (name in (_INSERT, _KEY, _VALUE) and schema.user_ordered):
                raise _attribute_error(
                    "unknown-attribute", element, name, f"the attribute {name} has no use here"
                )
        if element.get(_DEFAULT) in _TRUE:  # RFC 6243 section 4.5.2
            if (
                operation in (_DELETE, _REMOVE)
                or not schema.type
                or _text(schema, element) not in schema.defaults
            ):
                raise RpcError("invalid-value", "this is marked as the default value, which it is not")
            if operation is _CREATE:
                return _CREATE
            return _REMOVE
        return operation

    def anchor(self, schema: SchemaNode, entries: _List, element: Element, where: str) -> Key:
        if where in ("first", "last"):
            return ()
        if where not in ("before", "after"):
            raise _attribute_error("bad-attribute", element, _INSERT, f"cannot insert {quoted(where)}")
        name = _VALUE if schema.type else _KEY
        text = element.get(name)
        if text is None:
            raise _attribute_error("missing-attribute", element, name, f"insert {where} what?")
        try:
            values = {".": text}
            if not schema.type:
                location = parse_xpath(f"entry{text}", element.nsmap).root
                tests = key_tests(location.moves[0].predicates) if isinstance(location, Location) else None
                values = {key: value for key, value, is_prefix in tests or [] if not is_prefix}
            leaves = zip(schema.key_names, schema.keys or (schema,), strict=True)
            key = tuple(leaf.type.parse(values[n], element.nsmap) for n, leaf in leaves if leaf.type)
        except (RpcError, KeyError):
            raise _attribute_error("bad-attribute", element, name, f"{quoted(text)} names no entry") from None
        if entries.get(key) is None:
            raise _attribute_error(
                "bad-attribute", element, name, f"{quoted(text)} is absent", "missing-instance"
            )
        return key

    def choose(self, node: SchemaNode, cases: dict[Choice, str]) -> None:
        for choice, case in node.within:
            if cases.setdefault(choice, case) != case:
                message = f"the cases {cases[choice]} and {case} of the choice {choice.name} are both given"
                raise _element_error("bad-element", node.name, message).under(node.step)

    def unknown(self, parent: SchemaNode, element: Element) -> RpcError:
        namespace, name = split_tag(element)
        if state := parent.by_tag.get(str(element.tag)):
            return _element_error("unknown-element", name, "this is state, not configuration").under(
                state.step
            )
        hint = "".join(
            f"; {name} is in the namespace {node.namespace}" for node in parent.named(None, name)[:1]
        )
        if namespace and namespace != NETCONF and namespace not in self.schema.module_of:
            info = [("bad-element", name), ("bad-namespace", namespace)]
            return RpcError(
                "unknown-namespace", f"no module has the namespace {quoted(namespace)}{hint}", info=info
            )
        return _element_error("unknown-element", name, f"there is no node {quoted(name)} here{hint}")
