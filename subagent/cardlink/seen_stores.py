"""How far each master's store had come when the card last heard, which gives an older copy away."""

from __future__ import annotations

import asyncio
from contextlib import suppress

from backplane.errors import RpcError
from backplane.netconf.managed import Position
from backplane.storage.store import Store

MAX_STORES = 16
SAVE_INTERVAL = 0.5


class SeenStores:
    """The card's `positions`, the latest last. They are saved at once, but at most twice a second."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self.positions = self._saved = store.fact("seen", tuple[Position, ...]) or ()
        self._changed = asyncio.Event()

    def note(self, position: Position) -> None:
        newest = max([position, *(one for one in self.positions if one.store == position.store)])
        others = (one for one in self.positions if one.store != position.store)
        self.positions = (*others, newest)[-MAX_STORES:]
        self._changed.set()

    async def keep_saving(self) -> None:
        while True:
            await self._changed.wait()
            self._changed.clear()
            await self.save()
            await asyncio.sleep(SAVE_INTERVAL)

    async def save(self) -> None:
        if (positions := self.positions) != self._saved:
            with suppress(RpcError):  # the saved copy reports a disk that is full
                await self._store.write(facts={"seen": positions})
                self._saved = positions
            self._changed.set()
