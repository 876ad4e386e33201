"""What is done again when the data that it reads changes: a constraint's check, or filing in an index."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import product
from math import prod

from backplane.errors import RpcError
from backplane.yang.data.cursor import WHEN_SECONDS, Cursor
from backplane.yang.data.searches import MAX_COMBINATIONS, Column
from backplane.yang.path import Steps
from backplane.yang.schema.nodes import Must, SchemaNode
from backplane.yang.validation.reads import Join, Read
from backplane.yang.xpath.equations import gives_nodes, texts
from backplane.yang.xpath.evaluate import evaluate
from backplane.yang.xpath.place import Budget
from backplane.yang.xpath.syntax import Literal, Prefixes, XPath, parts

Row = tuple[str, ...]
IndexKey = tuple[Steps, Row]
ANY: Row = ()  # where those are filed whose values cannot be listed


@dataclass(eq=False)
class Watcher:
    """Something to do for instances of `context` when what it reads changes.

    No index spares it from going through the lists in `scans`.
    """

    context: SchemaNode
    reads: set[Read] = field(default_factory=set, init=False)
    scans: set[SchemaNode] = field(default_factory=set, init=False)


@dataclass(eq=False)
class Condition(Watcher):
    """The `when` of the child `subject`."""

    subject: SchemaNode


@dataclass(eq=False)
class Assertion(Watcher):
    """A `must` of the context node."""

    must: Must


class Reference(Watcher):
    """A leafref or instance-identifier that requires its target."""


@dataclass(eq=False)
class Indexer(Watcher, ABC):
    """Files each instance under its first `scope` steps and each of its `rows`."""

    scope: int
    name: str = field(init=False)  # the same in a schema that only adds

    @abstractmethod
    def rows(self, cursor: Cursor) -> Iterable[Row]: ...

    def keys(self, cursor: Cursor) -> set[IndexKey]:
        return {(cursor.steps[: self.scope], row) for row in self.rows(cursor)}


@dataclass(eq=False)
class ByValue(Indexer):
    """Files by the values of leaves, to evaluate a join or to check `unique`."""

    columns: tuple[Column, ...]

    def __post_init__(self) -> None:
        self.name = f"{self.context} {self.scope} {self.columns}"

    def rows(self, cursor: Cursor) -> Iterable[Row]:
        return cursor.rows(self.columns)


class Unique(ByValue):
    """A `unique` of the context list."""

    def __post_init__(self) -> None:
        self.name = f"unique {self.context} {self.columns}"


@dataclass(eq=False)
class ByLookup(Indexer):
    """Files the origins of a join by the values that they look for, so that a change finds them."""

    join: Join

    def __post_init__(self) -> None:
        prefixes = dict(self.join.origin.prefixes)
        self._wanted = [(XPath("", m.value, prefixes), m.column.spelling) for m in self.join.matches]
        # Nodes give the same texts whatever they are compared with, so such joins share an index.
        values = [(m.value, gives_nodes(m.value) or m.column.leaf) for m in self.join.matches]
        self.name = (
            f"{self.context} {self.join.origin.blank} {self.scope} {values} {self._meanings(prefixes)}"
        )

    def _meanings(self, prefixes: Prefixes) -> list[tuple[str, str]]:
        """A string may name an identity, and then means what the prefixes of its own module say."""
        plain = all(
            gives_nodes(match.value) and not any(isinstance(part, Literal) for part in parts(match.value))
            for match in self.join.matches
        )
        return [] if plain else sorted((prefix or "", namespace) for prefix, namespace in prefixes.items())

    def rows(self, cursor: Cursor) -> Iterable[Row]:
        blank, budget, options = self.join.origin.blank, Budget(WHEN_SECONDS), []
        origin = cursor.blank(blank) if blank else cursor
        for xpath, spelling in self._wanted:
            try:
                found = texts(evaluate(xpath, origin, budget), spelling, xpath.prefixes, budget)
            except RpcError:  # the constraint will fail so too, if it ever gets that far
                found = None
            if found is None:
                return [ANY]
            options.append(set(found))
        return product(*options) if prod(map(len, options)) <= MAX_COMBINATIONS else [ANY]
