"""Tasks that outlive the call that started them."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from typing import Any, TypeVar

from backplane.errors import RpcError

log = logging.getLogger(__name__)
T = TypeVar("T")


class Background:
    """Keeps its tasks alive, logs the ones that fail, and can end them all."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()

    def __len__(self) -> int:
        return len(self._tasks)

    def start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._ended)
        return task

    def _ended(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("a task failed", exc_info=error)

    def outcome(self, work: Coroutine[Any, Any, None]) -> asyncio.Future[Exception | None]:
        """Start the work. The future gives what it raised, or None; ending that does not stop the work."""
        outcome: asyncio.Future[Exception | None] = asyncio.get_running_loop().create_future()

        async def run() -> None:
            failure = None
            try:
                await work
            except Exception as error:
                failure = error
                if not isinstance(error, RpcError):
                    log.exception("a task failed")
            if not outcome.done():
                outcome.set_result(failure)

        self.start(run()).add_done_callback(lambda _: outcome.cancel())
        return outcome

    async def shielded(self, work: Coroutine[Any, Any, T]) -> T:
        """Wait for work that runs to its end even if the caller is cancelled."""
        results: list[T] = []

        async def run() -> None:
            results.append(await work)

        if error := await self.outcome(run()):
            raise error
        return results[0]

    def cancel(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def wait(self, seconds: float | None = None) -> None:
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=seconds)


async def set_within(event: asyncio.Event, seconds: float | None) -> bool:
    """Not `wait_for`, which in Python 3.11 loses a cancellation that comes just as the event does."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()


class Worker:
    """One thread for work that is usually quick, but may not be.

    Quick work is waited for in place, so nothing else happens meanwhile. Slow work lets the loop go on.
    """

    QUICK_SECONDS: float | None = 0.02

    def __init__(self, name: str) -> None:
        self._thread = ThreadPoolExecutor(1, name)

    async def run(self, work: Callable[[], T]) -> T:
        future = self._thread.submit(copy_context().run, work)
        with suppress(TimeoutError):
            future.exception(self.QUICK_SECONDS)
        try:
            return future.result() if future.done() else await asyncio.wrap_future(future)
        finally:
            del future  # an exception would be in a cycle with it
