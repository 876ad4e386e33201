"""The indexes as one validation sees them: those of the tree before, with the change's update laid over."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass

from backplane.yang.data.cursor import Allowance, Cursor
from backplane.yang.data.searches import Search
from backplane.yang.data.tree import Node
from backplane.yang.path import Steps
from backplane.yang.validation.constraints import constraints_of
from backplane.yang.validation.index import Index, IndexUpdate, Scans
from backplane.yang.validation.watchers import Indexer, IndexKey, Row


@dataclass
class _Updated(Collection[Steps]):
    """The instances under a key after a change. They may be many, so they are not copied."""

    before: Collection[Steps]
    removed: set[Steps]
    added: set[Steps]

    def __contains__(self, steps: object) -> bool:
        return steps in self.added or (steps in self.before and steps not in self.removed)

    def __iter__(self) -> Iterator[Steps]:
        yield from self.added
        yield from (steps for steps in self.before if steps not in self.removed and steps not in self.added)

    def __len__(self) -> int:
        return sum(1 for _ in self)


@dataclass
class UpdatedIndex:
    """It notes each key that it is asked for in `reads`. It holds no cursor, since their views hold it."""

    index: Index
    before: Node
    update: IndexUpdate
    reads: set[Hashable]
    allowance: Allowance | None
    scans: Scans

    def find(self, indexer: Indexer, key: IndexKey) -> Collection[Steps]:
        """The instances under `key`: those of before, until the update has been worked out."""
        token, update = (indexer.name, key), self.update
        self.reads.add(token)
        found = self.index.find(update.schema, self.before, indexer, key, self.allowance)
        if token in update.removed or token in update.added:
            return _Updated(found, update.removed.get(token, set()), update.added.get(token, set()))
        return found

    def search(self, start: Cursor, search: Search, row: Row) -> Iterator[Steps]:
        """The `Finder` of the tree after the change."""
        searches = constraints_of(self.update.schema).searches
        indexer = searches.get((len(start.steps), search.node, search.columns))
        for found in self.find(indexer, (start.steps, row)) if indexer else self.scans(start, search, row):
            if self.allowance:
                self.allowance.spend(1)
            yield found
