"""Validating a whole tree by visiting all of it (RFC 7950 section 8.1). It keeps no index."""

from __future__ import annotations

from collections.abc import Callable

from backplane.yang.data.cursor import Cursor, View
from backplane.yang.data.tree import Node
from backplane.yang.path import Path
from backplane.yang.schema.nodes import Schema, SchemaNode
from backplane.yang.validation.checks import check_must, check_reference, not_allowed, not_unique
from backplane.yang.validation.dependencies import references
from backplane.yang.validation.index import Scans
from backplane.yang.validation.structure import check_count, check_subtree


def validate_tree(schema: Schema, tree: Node) -> None:
    check_everything(View(schema, defaults=True, finder=Scans()).root(tree))


def validate_present(schema: Schema, tree: Node) -> None:
    """Only the top-level nodes that have data, since a new module's mandatory nodes cannot be there yet."""
    root = View(schema, defaults=True, finder=Scans()).root(tree)
    for child in map(schema.root.children.__getitem__, tree.members):
        _check_member(root, child, lambda node: True)
        check_count(root, child)
        for instance in root.instances(child):
            check_subtree(instance)


def check_everything(cursor: Cursor, decidable: Callable[[SchemaNode], bool] = lambda node: True) -> None:
    """The expressions on a node that is not `decidable` are passed over."""
    _check_node(cursor, decidable)
    check_subtree(cursor)


def check_uniques(parent: Cursor, child: SchemaNode) -> None:
    seen: dict[tuple[object, ...], Path] = {}
    for instance in parent.instances(child):
        for leaves in child.uniques:
            values = [found.value for leaf in leaves for found in instance.below(leaf)]
            if len(values) == len(leaves):
                other = seen.setdefault((leaves, *values), instance.path)
                if other != instance.path:
                    raise not_unique(instance, other, leaves)


def _check_node(cursor: Cursor, decidable: Callable[[SchemaNode], bool]) -> None:
    schema = cursor.schema
    if (schema.musts or references(schema.type)) and decidable(schema):
        for must in schema.musts:
            check_must(cursor, must)
        check_reference(cursor)
    for child in schema.children.values():
        if child.config == schema.config:
            _check_member(cursor, child, decidable)


def _check_member(parent: Cursor, child: SchemaNode, decidable: Callable[[SchemaNode], bool]) -> None:
    conditional = child.whens and parent.stored(child) is not None and decidable(child)
    if conditional and (when := parent.unmet(child)):
        raise not_allowed(parent, child, when)
    for instance in parent.instances(child):
        _check_node(instance, decidable)
    if child.uniques:
        check_uniques(parent, child)
