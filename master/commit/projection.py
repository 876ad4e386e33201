"""Running as it will be once the commits under way have landed, kept up at the cost of each one's changes."""

from __future__ import annotations

from collections.abc import Collection

from backplane.storage.store import Store
from backplane.yang.data.changes import patch
from backplane.yang.data.tree import EMPTY, Node
from master.commit.reservations import Reservation


class ProjectedRunning:
    """Lets the `Planner` see whether an edit would do more after the commits under way."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._forget()

    def _forget(self) -> None:
        self._running = self._tree = EMPTY  # the second is the first with the changes of `_counted`
        self._counted: set[Reservation] = set()

    def after(self, landing: Collection[Reservation]) -> Node:
        if self._running is not self._store.tree:
            self._forget()
            self._running = self._tree = self._store.tree
        for commit in landing:
            if commit not in self._counted:
                self._tree = patch(self._store.schema.root, self._tree, commit.changes)
                self._counted.add(commit)
        return self._tree

    def landed(self, commit: Reservation) -> None:
        if commit in self._counted:
            self._counted.remove(commit)
        elif self._counted:
            self._tree = patch(self._store.schema.root, self._tree, commit.changes)
        if self._counted:
            self._running = self._store.tree
        else:
            self._forget()

    def ended(self, commit: Reservation) -> None:
        """Its reservation is released, whether or not it has landed."""
        if commit in self._counted:
            self._forget()
