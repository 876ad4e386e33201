"""The card's own copy of its configuration, saved soon after each change and off the commit's path."""

from __future__ import annotations

import asyncio
import logging
from pathlib import Path

from backplane.errors import RpcError
from backplane.store import Store
from backplane.yang import path as paths
from backplane.yang.changes import Change, diff
from backplane.yang.fit import check_tree_fits
from backplane.yang.schema import Schema
from backplane.yang.tree import EMPTY, Node

log = logging.getLogger(__name__)

DELAY_SECONDS = 0.5


class SavedCopy:
    def __init__(self, directory: Path) -> None:
        self._store = Store(directory / "card.db")
        self._changed = asyncio.Event()
        self._stale = False
        self.tree: Node | None = None  # until the card has been configured

    def mount(self, schema: Schema) -> None:
        self._store.mount(schema)
        try:
            check_tree_fits(schema, self._store.tree)
            self.tree = None if self._store.is_new else self._store.tree
        except RpcError as error:
            log.warning(
                "the saved configuration does not fit the modules, and waits for a master's: %s", error
            )
            self._stale = True

    def update(self, tree: Node) -> None:
        self.tree = tree
        self._changed.set()

    async def keep_saving(self) -> None:
        while True:
            await self._changed.wait()
            await asyncio.sleep(DELAY_SECONDS)
            await self._save()

    async def _save(self) -> None:
        self._changed.clear()
        store = self._store
        try:
            if self._stale:
                await store.write(
                    [Change(paths.Path((paths.Step(m),)), None, None) for m in store.tree.members]
                )
                self._stale = False
            if (changes := diff(store.schema.root, store.tree, self.tree or EMPTY)) or store.is_new:
                await store.write(changes)
        except RpcError as error:
            log.warning("cannot save the configuration: %s", error)

    async def close(self) -> None:
        if self._changed.is_set():
            await self._save()
        await self._store.close()
