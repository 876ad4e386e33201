"""Instances by value, so that `unique`, and finding what refers to a node, cost no scan."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field

from backplane.yang.data.cursor import Allowance, Cursor, View
from backplane.yang.data.searches import Column, Search
from backplane.yang.data.tree import Node
from backplane.yang.path import Steps
from backplane.yang.schema.nodes import Schema, SchemaNode
from backplane.yang.validation.constraints import constraints_of
from backplane.yang.validation.watchers import Indexer, IndexKey, Row

_Table = dict[IndexKey, Steps | set[Steps]]  # most keys have one instance, and a set for each would be large


@dataclass
class IndexUpdate:
    """What one change does to the indexes that `schema` has."""

    schema: Schema
    removed: dict[tuple[str, IndexKey], set[Steps]] = field(default_factory=dict)
    added: dict[tuple[str, IndexKey], set[Steps]] = field(default_factory=dict)


class Scans:
    """The `Finder` of a tree with no `Index`. It goes through a list once, however often it is asked."""

    def __init__(self) -> None:
        self._tables: dict[tuple[Steps, SchemaNode, tuple[Column, ...]], dict[Row, list[Steps]]] = {}

    def __call__(self, start: Cursor, search: Search, row: Row) -> Collection[Steps]:
        question = (start.steps, search.node, search.columns)
        if question not in self._tables:
            table: dict[Row, list[Steps]] = {}
            for cursor in start.below(search.node):
                for found in cursor.rows(search.columns):
                    table.setdefault(found, []).append(cursor.steps)
            self._tables[question] = table
        return self._tables[question].get(row, ())


class Index:
    """The indexes of one tree, which follow it through `update`. Each is built when it is first needed."""

    def __init__(self) -> None:
        self._tables: dict[str, _Table] = {}

    def clear(self) -> None:
        self._tables.clear()

    def fork(self) -> Index:
        """For another thread, whose tree may be out of date by the time that it has built a table."""
        fork = Index()
        fork._tables = dict(self._tables)
        return fork

    def adopt(self, fork: Index) -> None:
        self._tables = fork._tables | self._tables

    def build(self, schema: Schema, tree: Node) -> None:
        for indexer in constraints_of(schema).indexers.values():
            self._table(schema, tree, indexer)

    def _table(
        self, schema: Schema, tree: Node, indexer: Indexer, allowance: Allowance | None = None
    ) -> _Table:
        if indexer.name not in self._tables:
            table: _Table = {}
            root = View(schema, defaults=True, finder=Scans(), allowance=allowance).root(tree)
            for cursor in root.below(indexer.context):
                for key in indexer.keys(cursor):
                    _add(table, key, cursor.steps)
            self._tables[indexer.name] = table
        return self._tables[indexer.name]

    def find(
        self, schema: Schema, tree: Node, indexer: Indexer, key: IndexKey, allowance: Allowance | None
    ) -> Collection[Steps]:
        found = self._table(schema, tree, indexer, allowance).get(key, set())
        return found if isinstance(found, set) else (found,)

    def update(self, update: IndexUpdate) -> None:
        kept_up = constraints_of(update.schema).indexers
        if not kept_up.keys() >= self._tables.keys():  # some were built for a schema newer than the update's
            self._tables = {name: table for name, table in self._tables.items() if name in kept_up}
        for (name, key), instances in update.removed.items():
            table = self._tables.get(name, {})
            held = table.get(key)
            if isinstance(held, set):
                held -= instances
            if held is not None and (not held or (isinstance(held, tuple) and held in instances)):
                del table[key]
        for (name, key), instances in update.added.items():
            for steps in instances if name in self._tables else ():
                _add(self._tables[name], key, steps)


def _add(table: _Table, key: IndexKey, steps: Steps) -> None:
    held = table.setdefault(key, steps)
    if isinstance(held, set):
        held.add(steps)
    elif held != steps:
        table[key] = {held, steps}
