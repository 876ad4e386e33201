"""Things that end at a time unless they are renewed. No I/O: the time is an argument."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from itertools import count
from typing import Generic, TypeVar

from sortedcontainers import SortedDict

K = TypeVar("K", bound=Hashable)


class Leases(Generic[K]):
    """Deadlines by key, for resolved policy and declared endpoints."""

    def __init__(self) -> None:
        self._ends: dict[K, tuple[float, int]] = {}
        self._by_end: SortedDict[tuple[float, int], K] = SortedDict()
        self._ties = count()

    def renew(self, key: K, end: float) -> None:
        self.cancel(key)
        slot = self._ends[key] = (end, next(self._ties))
        self._by_end[slot] = key

    def cancel(self, key: K) -> None:
        if slot := self._ends.pop(key, None):
            del self._by_end[slot]

    def expired(self, now: float) -> Iterator[K]:
        """Takes them out."""
        while self._ends and self._by_end.peekitem(0)[0][0] <= now:
            key = self._by_end.popitem(0)[1]
            del self._ends[key]
            yield key
