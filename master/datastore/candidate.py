"""The candidate datastore (RFC 6241 section 8.3): a set of changes over running, with their before-values."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable

from backplane.errors import RpcError
from backplane.storage.store import Store
from backplane.yang.data.changes import Change, is_of_annotations, patch, whole_diff
from backplane.yang.data.tree import EMPTY, Node, annotations_at, as_entries, lookup
from backplane.yang.path import Path
from backplane.yang.schema.nodes import SchemaNode


class Candidate:
    """The one candidate that all sessions share. `Management` decides who may change it."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._edited: tuple[Node, Node] | None = None  # a running tree, and what the edits made of it
        self._conflict: Path | None = None
        self._discards = self._commits = 0
        self._turn = asyncio.Lock()

    @property
    def tree(self) -> Node:
        """The changes over running as it is now."""
        running, root = self._store.tree, self._store.schema.root
        if self._edited and self._edited[0] is not running:
            base, edited = self._edited
            kept = []
            for change in whole_diff(root, base, edited):
                if _agrees(root, running, change, change.after):
                    continue
                if not _parent_exists(root, running, change.path):
                    self._conflict = self._conflict or change.path
                    continue
                if not _agrees(root, running, change, change.before):
                    self._conflict = self._conflict or change.path
                kept.append(change)
            self._edited = (running, patch(root, running, kept))
        return self._edited[1] if self._edited else running

    @property
    def unmoved(self) -> Node:
        """The tree as it was last edited, which needs no schema to get."""
        return self._edited[1] if self._edited else EMPTY

    @property
    def modified(self) -> bool:
        return (
            bool(whole_diff(self._store.schema.root, self._store.tree, self.tree))
            or self._conflict is not None
        )

    async def edit(self, change: Callable[[Node], Awaitable[Node]]) -> None:
        """`change` may take time. It is called again if the candidate is discarded or committed meanwhile."""
        async with self._turn:
            while True:
                running, ends = self._store.tree, (self._discards, self._commits)
                edited = await change(self.tree)
                if ends == (self._discards, self._commits):
                    self._edited = (running, edited)
                    return

    def discard(self) -> None:
        self._edited = self._conflict = None
        self._discards += 1

    def to_commit(self) -> tuple[Node, Callable[[], None]]:
        """The tree that running is to become, and what to call once it has."""
        running, tree, discards = self._store.tree, self.tree, self._discards
        if self._conflict:
            message = f"{self._conflict} has changed in running too; discard the candidate and edit again"
            raise RpcError("operation-failed", message, self._conflict, app_tag="candidate-conflict")

        def committed() -> None:
            self._commits += 1
            if not self._edited or self._discards != discards:
                return
            # While it was under way the candidate may have been edited, and moved onto a newer running.
            (base, edited), root = self._edited, self._store.schema.root
            self._edited = (
                None if edited is tree else (patch(root, base, whole_diff(root, running, tree)), edited)
            )

        return tree, committed


def _agrees(root: SchemaNode, running: Node, change: Change, value: object) -> bool:
    if is_of_annotations(change):
        return annotations_at(running, change.path.steps) == value
    present = lookup(running, change.path.steps)
    if isinstance(value, tuple):
        return tuple(as_entries(present)) == value
    if isinstance(value, Node) and isinstance(present, Node):
        return not whole_diff(root.at(change.path.steps), value, present)
    return present == value


def _parent_exists(root: SchemaNode, running: Node, path: Path) -> bool:
    steps = path.steps[:-1]
    while steps and root.at(steps).implicit:
        steps = steps[:-1]
    return lookup(running, steps) is not None
