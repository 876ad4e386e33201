"""Things that end at a time unless they are renewed. No I/O: the time is an argument."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from functools import cached_property
from itertools import count
from math import inf
from typing import TYPE_CHECKING, Generic, TypeVar

if TYPE_CHECKING:
    from sortedcontainers import SortedDict

K = TypeVar("K", bound=Hashable)


class Leases(Generic[K]):
    """Deadlines by key, for resolved policy and declared endpoints."""

    def __init__(self) -> None:
        self._ends: dict[K, float] = {}
        # When to look at each, which is no later than its end. So a renewal seldom has to sort.
        self._looks: dict[K, tuple[float, int]] = {}
        self._ties = count()
        self.quiet_until = inf  # no lease ends before this time

    @cached_property
    def _by_look(self) -> SortedDict[tuple[float, int], K]:
        from sortedcontainers import SortedDict  # many a master never gives a lease

        return SortedDict()

    def renew(self, key: K, end: float) -> None:
        if end < self._ends.get(key, inf):
            self.cancel(key)
            self._look_at(key, end)
        self._ends[key] = end

    def _look_at(self, key: K, when: float) -> None:
        slot = self._looks[key] = (when, next(self._ties))
        self._by_look[slot] = key
        self.quiet_until = min(self.quiet_until, when)

    def cancel(self, key: K) -> None:
        if slot := self._looks.pop(key, None):
            del self._by_look[slot], self._ends[key]

    def expired(self, now: float) -> Iterator[K]:
        """Gives the keys whose leases have ended, and forgets them."""
        while self._looks and self._by_look.peekitem(0)[0][0] <= now:
            key = self._by_look.popitem(0)[1]
            if self._ends[key] > now:
                self._look_at(key, self._ends[key])
            else:
                del self._looks[key], self._ends[key]
                yield key
        self.quiet_until = self._by_look.peekitem(0)[0][0] if self._looks else inf
