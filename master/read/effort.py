"""Where the work of a read is done, so that it delays only reads of its own size."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from backplane.memory import give_back
from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import Node, Value
from backplane.yang.xpath.place import Budget, OutOfTime

T = TypeVar("T")

FILTER_SECONDS = 5.0
MAX_LONG_FILTERS = 4
LARGE_NODES = 20_000  # a reply that must be built of more is a large one
LONG_LIST = 2000
_INLINE_SECONDS = 0.01
_LONG_FILTERS = ThreadPoolExecutor(MAX_LONG_FILTERS, "filter")
_ANSWERS = ThreadPoolExecutor(1, "answer")
_LARGE_REPLIES = ThreadPoolExecutor(1, "large-reply")


class _Large(Exception):
    pass


class _SmallReply(Budget):
    """Stops work whose result turns out to be large."""

    _nodes = 0

    def allow(self, work: int) -> None:
        self._nodes += work
        if self._nodes > (LONG_LIST if self._strict else LARGE_NODES):
            raise _Large
        super().allow(work)


async def bounded(
    work: Callable[[Budget], T], shrink: Callable[[T], T] | None = lambda whole: whole, is_large: bool = False
) -> T:
    """Most reads are done at once. A slow filter starts again in a thread, and a large reply in `alone`.

    `shrink` is applied to a large one. None stands for a sample, whose memory the next one needs again.
    """
    if not is_large:
        with suppress(OutOfTime, _Large):
            return work(_SmallReply(_INLINE_SECONDS, strict=True))
        with suppress(_Large):
            return await as_long_filter(lambda: work(_SmallReply(FILTER_SECONDS)))
    if shrink is None:
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(_LARGE_REPLIES, lambda: work(Budget(FILTER_SECONDS)))
    return await alone(lambda: shrink(work(Budget(FILTER_SECONDS))))


async def in_turn(work: Callable[[], T]) -> T:
    """For short work that comes from every card at once. More threads would only take turns."""
    return await asyncio.get_running_loop().run_in_executor(_ANSWERS, work)


async def as_long_filter(work: Callable[[], T]) -> T:
    return await asyncio.get_running_loop().run_in_executor(_LONG_FILTERS, work)


async def alone(work: Callable[[], T]) -> T:
    """Large replies are built one at a time: together they would be no quicker, and each takes memory."""

    def tidily() -> T:
        try:
            return work()
        finally:
            give_back()

    return await asyncio.get_running_loop().run_in_executor(_LARGE_REPLIES, tidily)


def entries_in(value: Value | None) -> int:
    """Of the outermost lists."""
    if isinstance(value, Node):
        return sum(map(entries_in, value.members.values()))
    return len(value) if isinstance(value, Entries) else 0
