"""Taking turns with large requests, whose parsed form takes many times their bytes."""

from __future__ import annotations

import asyncio
from weakref import WeakKeyDictionary

from lxml.etree import _Element as Element

from backplane.errors import RpcError
from backplane.memory import collect_all, give_back

HEAVY_BYTES = 1 << 20  # a request that weighs less never waits
MAX_PARSED_BYTES = 256 << 20  # besides the largest request, which may have any size
WAIT_SECONDS = 60.0
_MAX_LEFT_OVER_BYTES = 24 << 20


class Admission:
    """The large requests that are being answered, each by its weight: an estimate of its parsed bytes."""

    def __init__(self, limit: int = MAX_PARSED_BYTES, seconds: float = WAIT_SECONDS) -> None:
        self._limit, self._seconds = limit, seconds
        self._weights: list[int] = []
        self._left = asyncio.Event()
        self._left_over = WeakKeyDictionary[object, int]()

    async def enter(self, weight: int) -> None:
        try:
            async with asyncio.timeout(self._seconds):
                while not self._has_room(weight):
                    self._left.clear()
                    await self._left.wait()
        except TimeoutError:
            message = f"other large requests left no room for {self._seconds:g} s; send it again later"
            raise RpcError("resource-denied", message, layer="rpc") from None
        self._weights.append(weight)

    def _has_room(self, weight: int) -> bool:
        weights = [weight, *self._weights]
        return weight <= HEAVY_BYTES or sum(weights) - max(weights) <= self._limit

    def leave(self, weight: int, request: Element | None) -> None:
        """The caller lets go of `request` before it next waits."""
        self._weights.remove(weight)
        self._left.set()
        if request is not None:
            self._left_over[request.getroottree().parser] = weight  # a document keeps its parser alive
        asyncio.get_running_loop().call_soon(self._tidy, weight)

    def _tidy(self, weight: int) -> None:
        """An exception's frames can keep XML in a cycle, and the collector cannot see how large that is."""
        if weight > HEAVY_BYTES or sum(self._left_over.values()) > _MAX_LEFT_OVER_BYTES:
            give_back()
        if sum(self._left_over.values()) > _MAX_LEFT_OVER_BYTES:
            collect_all()
            self._left_over.clear()  # the rest is in use
