"""Validating a whole tree by visiting all of it (RFC 7950 section 8.1). It uses no analysis and no index."""

from __future__ import annotations

from collections.abc import Callable

from backplane.yang.data.cursor import WHEN_SECONDS, Cursor, View
from backplane.yang.data.tree import Node
from backplane.yang.path import Path, Steps
from backplane.yang.schema.nodes import Schema, SchemaNode
from backplane.yang.schema.reference_types import InstanceIdentifier, LeafRef
from backplane.yang.validation.checks import check_must, check_reference, has_target, not_allowed, not_unique
from backplane.yang.validation.dependencies import plain_scope, references
from backplane.yang.validation.structure import check_count, check_subtree
from backplane.yang.xpath.evaluate import select
from backplane.yang.xpath.place import Budget


def validate_tree(schema: Schema, tree: Node) -> None:
    check_everything(View(schema, defaults=True).root(tree))


def validate_present(schema: Schema, tree: Node) -> None:
    """Only the top-level nodes that have data, since a new module's mandatory nodes cannot be there yet."""
    root, walk = View(schema, defaults=True).root(tree), _Walk(lambda node: True)
    for child in map(schema.root.children.__getitem__, tree.members):
        walk.member(root, child)
        check_count(root, child)
        for instance in root.instances(child):
            check_subtree(instance)


def check_everything(cursor: Cursor, decidable: Callable[[SchemaNode], bool] = lambda node: True) -> None:
    """The expressions on a node that is not `decidable` are passed over."""
    _Walk(decidable).node(cursor)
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


class _Walk:
    def __init__(self, decidable: Callable[[SchemaNode], bool]) -> None:
        self._decidable = decidable
        self._targets: dict[tuple[LeafRef, Steps], set[str | None]] = {}

    def node(self, cursor: Cursor) -> None:
        schema = cursor.schema
        if (schema.musts or references(schema.type)) and self._decidable(schema):
            for must in schema.musts:
                check_must(cursor, must)
            check_reference(cursor, self._resolves)
        for child in schema.children.values():
            if child.config == schema.config:
                self.member(cursor, child)

    def member(self, parent: Cursor, child: SchemaNode) -> None:
        conditional = child.whens and parent.stored(child) is not None and self._decidable(child)
        if conditional and (when := parent.unmet(child)):
            raise not_allowed(parent, child, when)
        for instance in parent.instances(child):
            self.node(instance)
        if child.uniques:
            check_uniques(parent, child)

    def _resolves(self, cursor: Cursor, reference: LeafRef | InstanceIdentifier) -> bool:
        """A plain path gives the same values for all the leaves under the node that it climbs to."""
        if not isinstance(reference, LeafRef) or (scope := plain_scope(reference, cursor.schema)) is None:
            return has_target(cursor, reference)
        question = (reference, cursor.steps[:scope])
        if question not in self._targets:
            self._targets[question] = {
                found.text for found in select(reference.xpath, cursor, Budget(WHEN_SECONDS))
            }
        return cursor.value in self._targets[question]
