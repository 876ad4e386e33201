"""The candidate datastore (RFC 6241 section 8.3): a set of changes over running, with their before-values."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable

from backplane.errors import RpcError
from backplane.storage.store import Store
from backplane.yang.data.changes import Change, is_of_annotations, patch, whole_diff
from backplane.yang.data.tree import EMPTY, Node, annotations_at, as_entries, lookup
from backplane.yang.path import Path
from backplane.yang.schema.nodes import Schema, SchemaNode
from backplane.yang.validation.compatibility import check_tree_fits


class Candidate:
    """The one candidate that all sessions share. `Management` decides who may change it.

    The changes follow running. While it is locked, what its holder sees and edits stays as it is, and each
    edit is made twice: on that, and on the changes, which are what a commit takes.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._edited: tuple[Node, Node] | None = None  # a running tree, and what the edits made of it
        self._held: Node | None = None  # what it shows while it is locked
        self._conflict: Path | None = None
        self._discards = self._catch_ups = 0
        self._turn = asyncio.Lock()

    @property
    def tree(self) -> Node:
        return self._rebased() if self._held is None else self._held

    def _rebased(self) -> Node:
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
    def modified(self) -> bool:
        return (
            bool(whole_diff(self._store.schema.root, self._store.tree, self._rebased()))
            or self._conflict is not None
        )

    async def edit(self, change: Callable[[Node], Awaitable[Node]], *, whole: bool = False) -> None:
        """`change` may take time. It is called again if the candidate is discarded or committed meanwhile.

        With `whole` it replaces all that was there, and so leaves no conflict.
        """
        async with self._turn:
            while True:
                running, rebased, held = self._store.tree, self._rebased(), self._held
                catch_ups, conflict = self._catch_ups, None
                shown = edited = await change(rebased if held is None else held)
                if held is not None and held is not rebased and not whole:
                    try:
                        edited = await change(rebased)
                    except RpcError as error:
                        edited, conflict = rebased, error.path or Path()
                if catch_ups == self._catch_ups:
                    self._edited, self._held = (running, edited), None if held is None else shown
                    self._conflict = None if whole else self._conflict or conflict
                    return

    def hold(self) -> None:
        """When it is locked: from now on it shows the holder no commit of others."""
        self._held = self._rebased()
        self._catch_ups += 1

    def release(self) -> None:
        """Its changes end with its lock (RFC 6241 section 8.3.5.2)."""
        self._held = None
        self.discard()

    def catch_up(self) -> None:
        """A locked candidate takes in what running has gained."""
        if self._held is not None:
            self.hold()

    def discard(self) -> None:
        self._edited = self._conflict = None
        self._discards += 1
        self._catch_ups += 1
        self.catch_up()

    def forget_conflict(self) -> None:
        self._conflict = None

    def refit(self, schema: Schema) -> None:
        """Changes that new models have no place for are dropped. The lock's holder learns it at `commit`."""
        try:
            check_tree_fits(schema, self._edited[1] if self._edited else EMPTY)
        except RpcError as error:
            self.discard()
            self._conflict = None if self._held is None else error.path or Path()
        try:
            check_tree_fits(schema, self._held or EMPTY)
        except RpcError:
            self.catch_up()

    def to_commit(self) -> tuple[Node, Callable[[], None]]:
        """The tree that running is to become, and what to call once it has."""
        running, tree, discards = self._store.tree, self._rebased(), self._discards
        if self._conflict is not None:
            message = f"{self._conflict} has changed in running too; discard the candidate and edit again"
            raise RpcError("operation-failed", message, self._conflict, app_tag="candidate-conflict")

        held = self._held

        def committed() -> None:
            self._catch_ups += 1
            if self._edited and self._discards == discards:
                # While it was under way the candidate may have been edited, and moved onto a newer running.
                (base, edited), root = self._edited, self._store.schema.root
                self._edited = (
                    None if edited is tree else (patch(root, base, whole_diff(root, running, tree)), edited)
                )
            if self._held is held:  # a lock that was taken meanwhile is another session's
                self.catch_up()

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
