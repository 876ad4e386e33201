"""Values whose spelling only the tree can decide (RFC 7950 sections 9.12 and 9.12.4).

In a union, a reference is the value's type only if its target exists. And the tree may hold a text that
its type would spell otherwise, or refuse: see `Type.as_written`. An edit that gives that very text in that
very place means it, so such a value can be kept, and such an entry changed and deleted.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from backplane.errors import RpcError
from backplane.yang.data.cursor import WHEN_SECONDS, Cursor, View
from backplane.yang.data.tree import Node, bare, lookup
from backplane.yang.path import Key, Steps
from backplane.yang.schema.nodes import Kind, Schema, SchemaNode, per_node
from backplane.yang.schema.reference_types import InstanceIdentifier, LeafRef, Union, module_prefixes
from backplane.yang.schema.types import Type
from backplane.yang.xpath.place import Budget

_Read = Callable[[SchemaNode], str]  # reads one given value as the type of a node


@per_node
def as_written(node: SchemaNode) -> SchemaNode:
    """A twin that reads its value or its keys by `Type.as_written`. Most nodes are their own."""
    type_, keys = node.type and node.type.as_written(), tuple(map(as_written, node.keys))
    return node if type_ is node.type and keys == node.keys else replace(node, type=type_, keys=keys)


class _Option(NamedTuple):
    """One way to read a leaf. If it has a `reference`, it counts only where that has a target."""

    leaf: SchemaNode
    reference: Type | None
    is_strict: bool = True


@per_node
def _options(leaf: SchemaNode) -> list[_Option]:
    """In the order in which they are tried. Empty if the text alone decides."""
    if not (type_ := leaf.type) or not leaf.config:
        return []
    options = []
    for member in type_.members if isinstance(type_, Union) else [type_]:
        refers = isinstance(member, LeafRef | InstanceIdentifier) and member.require_instance
        if refers and (written := member.as_written()) is not member:
            options.append(_Option(replace(leaf, type=written), member, is_strict=False))
        options.append(_Option(replace(leaf, type=member), member if refers else None))
    is_open = as_written(leaf) is not leaf or any(option.reference for option in options[:-1])
    return options if is_open else []


@per_node
def needs_tree(node: SchemaNode) -> bool:
    """Whether any configuration in it has such values."""
    return node.config and (bool(_options(node)) or any(map(needs_tree, node.children.values())))


def is_decided_by_text(leaf: SchemaNode) -> bool:
    """No release has stored state, so its times are always as the type spells them."""
    return not needs_tree(leaf) and not (
        as_written(leaf) is not leaf and isinstance(leaf.type, Union | LeafRef)
    )


def canonical_key(schema: Schema, node: SchemaNode, written: Key) -> Key:
    if as_written(node) is node:
        return written
    pairs, prefixes = zip(node.keys or (node,), written, strict=True), module_prefixes(schema)
    return tuple(leaf.type.parse(text, prefixes) for leaf, text in pairs if leaf.type)


def stored_steps(schema: Schema, steps: Steps, is_stored: Callable[[Steps], bool]) -> Steps:
    """From keys as they were written, to the entries that they name. Raises RpcError for a bad new key."""
    node, found = schema.root, Steps()
    for step in steps:
        node = node.children.get(step.member) or SchemaNode(Kind.CONTAINER)
        if step.key and as_written(node) is not node and not is_stored((*found, step)):
            try:
                step = node.entry_step(canonical_key(schema, node, step.key))
            except RpcError as error:
                raise error.under(*found, node.step) from None
        found += (step,)
    return found


def steps_in(schema: Schema, tree: Node, steps: Steps) -> Steps:
    return stored_steps(schema, steps, lambda at: lookup(tree, at) is not None)


class _Through:
    """Stands in for an `Edit`, and reads some of its values another way."""

    def __init__(self, edit: Any) -> None:
        self.edit, self.plain_entry = edit, edit.plain_entry  # these are asked for often
        self.table, self.directives = edit.table, edit.directives

    def __getattr__(self, name: str) -> Any:
        return getattr(self.edit, name)

    def read(self, schema: Schema, parent: SchemaNode) -> object:
        return type(self.edit).read(self, schema, parent)


class AsWritten(_Through):
    """Takes values as a tree held them."""

    def text(self, schema: Schema, leaf: SchemaNode, item: object) -> object:
        return self.edit.text(schema, as_written(leaf), item)

    def key(self, schema: Schema, node: SchemaNode, item: object) -> object:
        return self.edit.key(schema, as_written(node), item)


class InTree(_Through):
    """Takes values as they are meant at their place in `stored`. References look for `targets`."""

    def __init__(self, edit: Any, stored: Node, targets: Node, at: Steps = ()) -> None:
        super().__init__(edit)
        self._stored, self._targets = stored, targets
        self._way = list(at)  # to the node that is being read
        self.has_searched = False

    def members(
        self, schema: Schema, parent: SchemaNode, item: object
    ) -> Iterator[tuple[SchemaNode, object]]:
        depth = len(parent.lineage)
        for node, inner in self.edit.members(schema, parent, item):
            self._way[depth:] = [node.step]
            yield node, inner

    def _above(self, node: SchemaNode) -> Steps:
        return tuple(self._way[: len(node.lineage) - 1])

    def text(self, schema: Schema, leaf: SchemaNode, item: object) -> str:
        read: _Read = partial(self.edit.text, schema, item=item)
        if not _options(leaf):
            return read(leaf)
        above = self._above(leaf)
        if leaf.parent and leaf in leaf.parent.keys:
            return above[-1].key[leaf.parent.keys.index(leaf)]
        with suppress(RpcError):
            written = read(as_written(leaf))
            step = leaf.entry_step((written,)) if leaf.has_entries else leaf.step
            if lookup(self._stored, (*above, step)) == written:
                return written
        return self._chosen(schema, leaf, read, above)

    def key(self, schema: Schema, node: SchemaNode, item: object) -> Key:
        def read(leaf: SchemaNode) -> str:
            found: Key = self.edit.key(schema, _keyed_by(leaf), item)  # a path gives all of its keys
            return found[[one.name for one in node.keys].index(leaf.name) if found[1:] else 0]

        above = self._above(node)
        key: Key = self.edit.key(schema, as_written(node) if node.config else node, item)
        if (
            any(map(_options, node.keys))
            and lookup(self._stored, at := (*above, node.entry_step(key))) is None
        ):
            key = tuple(self._chosen(schema, leaf, read, at) for leaf in node.keys)
        self._way[len(above) :] = [node.entry_step(key)]
        return key

    def _chosen(self, schema: Schema, leaf: SchemaNode, read: _Read, above: Steps) -> str:
        readings: list[tuple[_Option, str]] = []
        for option in _options(leaf):
            with suppress(RpcError):
                readings.append((option, read(option.leaf)))
                if not option.reference:
                    break
        if len({text for _, text in readings}) > 1 or not any(option.is_strict for option, _ in readings):
            for option, text in readings:
                if not option.reference or self._has_target(schema, leaf, option.reference, text, above):
                    return text
        # If a target is missing, validation says so, and should quote the value as it was given.
        strict = [text for option, text in readings if option.is_strict] or [read(leaf)]
        return written if strict[1:] and (written := read(as_written(leaf))) in strict else strict[0]

    def _has_target(self, schema: Schema, leaf: SchemaNode, reference: Type, text: str, above: Steps) -> bool:
        self.has_searched = True
        view = View(schema, defaults=True)
        at = view.root(self._targets)
        for node, step in zip(leaf.lineage, above, strict=False):
            at = at.child(node, step.key) or Cursor(view, node, bare(step), at, (*at.steps, step))
        return Cursor(view, leaf, text, at, (*above, leaf.step)).has_target(reference, Budget(WHEN_SECONDS))


@per_node
def _keyed_by(leaf: SchemaNode) -> SchemaNode:
    """A twin of its list that has no other key."""
    assert leaf.parent
    return replace(leaf.parent, keys=(leaf,))
