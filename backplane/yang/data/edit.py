"""The rules of an edit, whatever its encoding: operations, keys, insertion and choices.

RFC 6241 section 7.2; RFC 6243 section 4.5.2; RFC 7950 sections 7.6.7, 7.7.9, 7.8.6, 7.9 and 8.3.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from enum import Enum
from typing import Any, Generic, NamedTuple, Self, TypeVar, cast

from backplane.errors import RpcError, quoted
from backplane.yang.data.entries import Entries
from backplane.yang.data.spellings import AsWritten, InTree, as_written, is_decided_by_text, needs_tree
from backplane.yang.data.tree import EMPTY, NO_ENTRIES, Entry, Node, Value, as_entries, as_node, label, noted
from backplane.yang.path import Key, Steps
from backplane.yang.schema.nodes import Choice, Kind, Schema, SchemaNode
from backplane.yang.schema.types import NO_PREFIXES
from backplane.yang.xpath.syntax import Location, Prefixes, key_tests, parse_xpath

Item = TypeVar("Item")


class Operation(Enum):
    """What an edit does to a node, and to those below that name no operation of their own."""

    MERGE = "merge"
    REPLACE = "replace"
    CREATE = "create"
    DELETE = "delete"
    REMOVE = "remove"
    NONE = "none"


_MERGE, _REPLACE, _CREATE, _DELETE, _REMOVE, _NONE = Operation
Table = tuple[SchemaNode, dict[Key, Entry]]  # a list, and entries of it
_ByName = dict[object, SchemaNode]
_RELATIVE = ("before", "after")
_WRITING = ("merge", "replace", "create")


class Directives(NamedTuple):
    """What an edit says of one node beside its value. `anchor` names the entry to insert before or after."""

    operation: str | None = None
    is_default: bool | None = None  # None unless it says so
    insert: str | None = None
    anchor: str | Key | None = None
    prefixes: Prefixes = NO_PREFIXES  # of the anchor


class Edit(ABC, Generic[Item]):
    """A change that a client asks for. Each encoding says how to read its `Item`, which spells one node."""

    merges_repeats = True  # whether an entry that is given twice is merged, or refused

    def __init__(self, root: Item, default: Operation = _MERGE) -> None:
        self.root, self.default = root, default

    def applied(self, schema: Schema, tree: Node) -> Node:
        def edited(edit: Any) -> Node:
            return _Editor(schema, edit, editing=True).members(schema.root, tree, self.root, self.default)

        if not needs_tree(schema.root):
            return edited(self)
        after = edited(first := InTree(self, tree, tree))
        # The edit itself may make or remove what its references name.
        return edited(InTree(self, tree, after)) if first.has_searched else after

    def read(self, schema: Schema, parent: SchemaNode) -> Node:
        """As data: an edit of nothing, which may hold state, and whose directives are passed over."""
        editor = _Editor(schema, self, editing=False, is_input=parent.output is not None)
        return editor.members(parent, EMPTY, self.root, _MERGE)

    def as_written(self) -> Self:
        """To read what was written from a tree: each value comes back as that tree held it."""
        return cast(Self, AsWritten(self))

    def beside(self, schema: Schema, config: Callable[[], Node], at: Steps = ()) -> Self:
        """To read state, whose keys may be those of `config`. Its root is the node `at`."""
        return cast(Self, InTree(self, tree := config(), tree, at)) if needs_tree(schema.root) else self

    def written(self, schema: Schema, after: Node) -> Iterator[Steps]:
        """Of an edit that has given `after`: each node that it writes, whether or not that is a change."""
        edit: Any = InTree(self, after, after)
        return _Editor(schema, edit, editing=True).written(schema.root, self.root, (), self.default)

    def release(self) -> None:
        """Free what it holds. It is not used again."""
        return

    def is_tiny(self) -> bool:
        """Whether it is known to set a few nodes and do nothing else."""
        return False

    def names_only(self, leaf: Steps) -> bool:
        """Of an edit that has set `leaf`: whether it is known to hold nothing but the way there."""
        return False

    @abstractmethod
    def members(self, schema: Schema, parent: SchemaNode, item: Item) -> Iterable[tuple[SchemaNode, Item]]:
        """What `item` holds, in its order, with one item for each entry of a list."""

    @abstractmethod
    def text(self, schema: Schema, leaf: SchemaNode, item: Item) -> str:
        """The canonical value of a leaf, a leaf-list's entry or anydata."""

    @abstractmethod
    def key(self, schema: Schema, node: SchemaNode, item: Item) -> Key: ...

    @abstractmethod
    def directives(self, schema: Schema, node: SchemaNode, item: Item) -> Directives | None: ...

    def has_members(self, item: Item) -> bool:
        """Of a container or an entry that is deleted, which may be spelled with no value at all."""
        return True

    def annotations(self, schema: Schema, node: SchemaNode, item: Item) -> dict[str, str]:
        """Those of `schema.annotations` that `item` has, with canonical values."""
        return {}

    def plain_entry(self, node: SchemaNode, item: Item, is_state: bool) -> dict[str, Value]:
        """A short cut for the usual entry of a long list: good `plain_children`, and no directives.

        For any other it raises KeyError or RpcError, and the entry is read the long way.
        """
        raise KeyError

    def table(self, parent: SchemaNode, item: Item, is_state: bool) -> Table | None:
        """A short cut for an item that holds just one long list, of plain entries that are alike."""
        return None


def plain_children(parent: SchemaNode, name_of: Callable[[SchemaNode], str]) -> tuple[_ByName, _ByName]:
    """The leaves and containers that their own text decides: those of configuration, and all of them."""
    every: _ByName = {
        name_of(node): node
        for node in parent.children.values()
        if not node.within
        and (node.kind is Kind.CONTAINER or (node.kind is Kind.LEAF and is_decided_by_text(node)))
    }
    return {name: node for name, node in every.items() if node.config}, every


def element_error(tag: str, name: str, message: str) -> RpcError:
    return RpcError(tag, message, info=[("bad-element", name)])


def attribute_error(
    node: SchemaNode, name: str, message: str, tag: str = "bad-attribute", app_tag: str | None = None
) -> RpcError:
    info = [("bad-attribute", name), ("bad-element", node.name)]
    return RpcError(tag, message, layer="protocol", app_tag=app_tag, info=info)


def annotation_error(node: SchemaNode, name: str, error: RpcError) -> RpcError:
    return attribute_error(node, name.partition(":")[2], f"the annotation {name}: {error.message}")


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


class _Editor(Generic[Item]):
    def __init__(self, schema: Schema, edit: Edit[Item], editing: bool, is_input: bool = False) -> None:
        self.schema, self.edit, self.editing, self.is_input = schema, edit, editing, is_input
        self.plain: _Editor[Item] | None = None  # for the subtrees that `InTree` would only slow down
        if isinstance(through := cast(object, edit), InTree):
            self.plain = _Editor(schema, through.edit, editing, is_input)

    def written(self, parent: SchemaNode, holder: Item, at: Steps, inherited: Operation) -> Iterator[Steps]:
        schema, edit = self.schema, self.edit
        for node, item in edit.members(schema, parent, holder):
            own = edit.directives(schema, node, item) or Directives()
            operation = Operation(own.operation or inherited)
            if operation in (_DELETE, _REMOVE) or own.is_default:
                continue
            steps = (*at, node.entry_step(edit.key(schema, node, item)) if node.keys else node.step)
            if operation is not _NONE and not node.implicit:
                yield steps
            if node.children:
                yield from self.written(node, item, steps, operation)

    def members(self, parent: SchemaNode, old: Node, holder: Item, inherited: Operation) -> Node:
        if self.plain and not needs_tree(parent):
            return self.plain.members(parent, old, holder, inherited)
        if inherited is not _NONE and (table := self.edit.table(parent, holder, not self.editing)):
            return _with_table(EMPTY if inherited is _REPLACE else old, *table)
        members = {} if inherited is _REPLACE else dict(old.members)
        lists: dict[SchemaNode, tuple[Entries[Entry], _List]] = {}
        cases: dict[Choice, str] = {}
        notes = dict(old.notes) if old.notes and inherited is not _REPLACE else {}
        annotating, seen = bool(self.schema.annotations), set()
        for node, item in self.edit.members(self.schema, parent, holder):
            if self.editing and not node.config:
                message = "this is state, not configuration"
                raise element_error("unknown-element", node.name, message).under(node.step)
            if node in seen and self.refuses_repeat(node, item, inherited):
                raise element_error("bad-element", node.name, f"{node.name} is given twice").under(node.step)
            if node.has_entries:
                if node not in lists:
                    earlier = as_entries(old.members.get(node.member))
                    lists[node] = earlier, _List(as_entries(members.get(node.member)))
                editor = self.plain if self.plain and not needs_tree(node) else self
                earlier, entries = lists[node]
                kept = editor.entry(node, earlier, entries, item, inherited)
            elif node.type and not self.editing:  # most of a card's state
                try:
                    members[node.member], kept = self.edit.text(self.schema, node, item), True
                except RpcError as error:
                    raise error.under(node.step) from None
            else:
                kept = self.single(node, old, members, item, inherited)
            if kept and not node.has_entries:
                seen.add(node)
            if annotating and kept and (node.type or node.kind is Kind.ANYDATA):
                self.annotate_leaf(node, item, inherited, notes)
            if kept and node.within:
                _choose(node, cases)
        for node, (_, entries) in lists.items():
            if finished := entries.finished():
                members[node.member] = finished
            else:
                members.pop(node.member, None)
        for choice, chosen in cases.items():
            for other in (node for case, nodes in choice.cases.items() if case != chosen for node in nodes):
                members.pop(other.member, None)
        return noted(members, notes) if notes else Node(members)

    def refuses_repeat(self, node: SchemaNode, item: Item, inherited: Operation) -> bool:
        """An input is one tree. An edit may come back to a node, but not to overwrite it unasked."""
        if not self.editing:
            return self.is_input
        given = self.edit.directives(self.schema, node, item)
        if given and given.operation:
            return False
        return inherited is _REPLACE or node.kind in (Kind.LEAF, Kind.ANYDATA)

    def annotate_leaf(
        self, node: SchemaNode, item: Item, inherited: Operation, notes: dict[str, Mapping[str, str]]
    ) -> None:
        """A merge adds to a node's annotations, and a replace leaves only those that it gives."""
        given = self.edit.directives(self.schema, node, item) if self.editing else None
        operation = Operation(given.operation or inherited) if given else inherited
        try:
            own = self.edit.annotations(self.schema, node, item)
        except RpcError as error:
            raise error.under(node.step) from None
        if (own or notes) and operation is not _NONE:
            name = label(node.member, (self.edit.text(self.schema, node, item),) if node.has_entries else ())
            notes[name] = {**notes.get(name, {}), **own} if operation is _MERGE else own

    def single(
        self, node: SchemaNode, old: Node, members: dict[str, Value], item: Item, inherited: Operation
    ) -> bool:
        """Edit a member that is no list. True if the request has put data there."""
        member = node.member
        try:
            given = self.edit.directives(self.schema, node, item) if self.editing else None
            operation = self.operation(node, item, given, inherited) if given else inherited
            if node.type and (operation is _MERGE or (node.parent and node in node.parent.keys)):
                if operation in (_DELETE, _REMOVE):
                    raise attribute_error(node, "operation", "a key goes only with its entry")
                members[member] = self.edit.text(self.schema, node, item)
                return True
            was = members.get(member, old.members.get(member) if inherited is _REPLACE else None)
            value = self.value(node, was, item, operation, given)
        except RpcError as error:
            raise error.under(node.step) from None
        if value is None:
            members.pop(member, None)
        else:
            members[member] = value
        return value is not None and (operation is not _NONE or was is None)

    def entry(
        self, node: SchemaNode, old: Entries[Entry], entries: _List, item: Item, inherited: Operation
    ) -> bool:
        if node.keys and inherited is not _NONE and entries.order is None:
            try:
                members: dict[str, Any] = self.edit.plain_entry(node, item, not self.editing)
                keys = node.keys
                key: Key = (
                    (members[keys[0].member],) if len(keys) == 1 else tuple([members[k.member] for k in keys])
                )
            except (KeyError, RpcError):
                pass
            else:
                was = old.get(key) if inherited is _MERGE and old is not NO_ENTRIES else None
                if key not in entries.updates:
                    new = Node(members)
                    entries.updates[key] = _merged(was, new) if isinstance(was, Node) else new
                    return True
        key = ()
        try:
            if node.kind is Kind.LEAF_LIST:
                key = (self.edit.text(self.schema, node, item),)
            else:  # a list without keys goes by position
                key = (
                    self.edit.key(self.schema, node, item) if node.keys else (str(len(entries.updates) + 1),)
                )
            if key in entries.updates:
                if node.type and not node.config:  # state may repeat a value
                    key = (f"{key[0]}\0{len(entries.updates)}",)
                elif not self.edit.merges_repeats or (
                    entries.get(key) is not None and self.refuses_repeat(node, item, inherited)
                ):
                    raise RpcError("invalid-value", f"the entry {quoted(' '.join(key))} is given twice")
            given = self.edit.directives(self.schema, node, item) if self.editing else None
            operation = self.operation(node, item, given, inherited) if given else inherited
            was = entries.get(key) if key in entries.updates else old.get(key)
            value = self.value(node, was, item, operation, given)
            if given and given.insert is not None and value is not None:
                anchor = _anchor(node, entries, given)
                entries.put(key, value)
                entries.place(key, given.insert, anchor)
            else:
                entries.put(key, value)
        except RpcError as error:
            raise error.under(node.entry_step(key) if key else node.step) from None
        return value is not None and operation is not _NONE

    def value(
        self, node: SchemaNode, was: Value | None, item: Item, operation: Operation, given: Directives | None
    ) -> Entry | None:
        if was is None and (operation is _DELETE or (operation is _NONE and not node.implicit)):
            raise RpcError("data-missing", f"this {node.name} does not exist")
        if operation is _DELETE or operation is _REMOVE:
            self.check_removed(node, item)
            return None
        if operation is _CREATE and was is not None:
            raise RpcError("data-exists", f"this {node.name} exists already")
        if operation is _CREATE and given and given.is_default:
            return None
        if node.type or node.kind is Kind.ANYDATA:
            text = self.edit.text(self.schema, node, item)
            return str(was) if operation is _NONE else text
        # All below a new node is new, so `create` need not be handed down.
        inner = self.members(node, as_node(was), item, _MERGE if operation is _CREATE else operation)
        own = self.edit.annotations(self.schema, node, item) if self.schema.annotations else None
        if own and operation is not _NONE:
            notes = inner.notes or {}
            inner = Node(inner.members, {**notes, "": {**notes.get("", {}), **own}})
        return inner if inner.members or not node.implicit else None

    def check_removed(self, parent: SchemaNode, holder: Item) -> None:
        """All of it goes, whatever it holds. So a misspelt name there must not pass for a narrower wish."""
        if not (parent.children and self.edit.has_members(holder)):
            return
        for node, item in self.edit.members(self.schema, parent, holder):
            try:
                if given := self.edit.directives(self.schema, node, item):
                    self.operation(node, item, given, _REMOVE)
                self.check_removed(node, item)
            except RpcError as error:
                raise error.under(node.step) from None

    def operation(self, node: SchemaNode, item: Item, given: Directives, inherited: Operation) -> Operation:
        if given.operation not in (None, *_WRITING, "delete", "remove"):
            raise attribute_error(node, "operation", f"{quoted(given.operation)} is no operation")
        if given.insert is not None and not node.user_ordered:
            raise attribute_error(node, "insert", "the attribute insert has no use here", "unknown-attribute")
        operation = Operation(given.operation or inherited)
        if given.insert is not None and operation is _NONE:
            raise attribute_error(node, "insert", "insert needs the operation merge, replace or create")
        if given.is_default is not None and operation.value not in _WRITING:
            message = f"the attribute default needs merge, replace or create, and not {operation.value}"
            raise RpcError("invalid-value", message)
        if not given.is_default:
            return operation
        if not node.type or self.edit.text(self.schema, node, item) not in node.defaults:
            raise RpcError("invalid-value", "this is marked as the default value, which it is not")
        return _CREATE if operation is _CREATE else _REMOVE


def is_marked_default(node: SchemaNode, text: str | None) -> bool | None:
    """What the attribute `default` says (RFC 6243 section 6)."""
    if text is not None and text.strip() not in ("true", "1", "false", "0"):
        raise attribute_error(node, "default", f"{quoted(text)} is neither true nor false")
    return None if text is None else text.strip() in ("true", "1")


def _with_table(old: Node, node: SchemaNode, given: dict[Key, Entry]) -> Node:
    if entries := as_entries(old.members.get(node.member)):
        entries = entries.joined(Entries(given), lambda was, new: _merged(as_node(was), as_node(new)))
    return Node(old.members | {node.member: entries or Entries(given)}, old.notes)


def _merged(old: Node, new: Node) -> Node:
    """`new` has only leaves and containers."""
    members = old.members | new.members
    for member, value in new.members.items():
        if isinstance(value, Node) and isinstance(was := old.members.get(member), Node):
            members[member] = _merged(was, value)
    return Node(members, old.notes)


def _anchor(node: SchemaNode, entries: _List, given: Directives) -> Key:
    name = "value" if node.type else "key"
    if given.insert in ("first", "last"):
        return ()
    if given.insert not in _RELATIVE:
        raise attribute_error(node, "insert", f"cannot insert {quoted(given.insert)}")
    if given.anchor is None:
        raise attribute_error(node, name, f"insert {given.insert} what?", "missing-attribute")
    if isinstance(given.anchor, tuple):
        key = given.anchor
    elif entries.get(key := _key_named(as_written(node), given.anchor, given.prefixes)) is None:
        key = _key_named(node, given.anchor, given.prefixes)
    if entries.get(key) is None:
        named = given.anchor if isinstance(given.anchor, str) else " ".join(key)
        raise attribute_error(node, name, f"{quoted(named)} is absent", app_tag="missing-instance")
    return key


def _choose(node: SchemaNode, cases: dict[Choice, str]) -> None:
    for choice, case in node.within:
        if cases.setdefault(choice, case) != case:
            message = f"the cases {cases[choice]} and {case} of the choice {choice.name} are both given"
            raise element_error("bad-element", node.name, message).under(node.step)


def _key_named(node: SchemaNode, text: str, prefixes: Prefixes) -> Key:
    """The entry that a leaf-list's value names, or a list's key predicates."""
    try:
        values = {".": text}
        if not node.type:
            location = parse_xpath(f"entry{text}", prefixes).root
            tests = key_tests(location.moves[0].predicates) if isinstance(location, Location) else None
            values = {key: value for key, value, is_prefix in tests or [] if not is_prefix}
        leaves = zip(node.key_names, node.keys or (node,), strict=True)
        return tuple(leaf.type.parse(values[name], prefixes) for name, leaf in leaves if leaf.type)
    except (RpcError, KeyError):
        raise attribute_error(
            node, "value" if node.type else "key", f"{quoted(text)} names no entry"
        ) from None
