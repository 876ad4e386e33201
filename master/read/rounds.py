"""Asking once for many readers, without giving any of them an answer that is older than their request."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from contextlib import AsyncExitStack, suppress
from typing import Generic, TypeVar
from weakref import WeakValueDictionary

from backplane.background import Background

T = TypeVar("T")


class Rounds(Generic[T]):
    """The questions of one lane are put one at a time. Equal ones that wait together become one.

    A question that has been put is never joined, since a commit or an RPC may have come after it.
    """

    def __init__(self) -> None:
        self._lanes = WeakValueDictionary[Hashable, asyncio.Lock]()
        self._waiting: dict[Hashable, asyncio.Task[T]] = {}
        self._tasks = Background()

    async def ask(
        self, lane: Hashable, question: Hashable, put: Callable[[], Awaitable[T]], patience: float
    ) -> T:
        """After `patience` seconds the question is put out of turn. A reader who leaves does not stop it."""

        async def in_turn() -> T:
            async with AsyncExitStack() as turn:
                with suppress(TimeoutError):
                    async with asyncio.timeout(patience):
                        await turn.enter_async_context(self._lanes.setdefault(lane, asyncio.Lock()))
                del self._waiting[question]
                return await put()

        if question not in self._waiting:
            self._waiting[question] = self._tasks.start(in_turn())
        return await asyncio.shield(self._waiting[question])
