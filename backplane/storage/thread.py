"""The thread in which a store waits for its disk."""

from __future__ import annotations

import asyncio
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")
_Job = tuple[asyncio.Future[Any], Callable[..., Any], tuple[object, ...]]


class SerialThread:
    """Makes blocking calls in order. An executor's hand-over would cost a commit a third of its sync."""

    def __init__(self, name: str) -> None:
        self._jobs = SimpleQueue[_Job | None]()
        self._thread = threading.Thread(target=_serve, args=[self._jobs], name=name, daemon=True)
        self._end = weakref.finalize(self, self._jobs.put, None)

    def call(self, work: Callable[..., T], *arguments: object) -> asyncio.Future[T]:
        """Cancelling the future does not stop the call."""
        if not self._end.alive:
            raise RuntimeError(f"the thread {self._thread.name} has been shut down")
        if self._thread.ident is None:
            self._thread.start()
        future = asyncio.get_running_loop().create_future()
        self._jobs.put((future, work, arguments))
        return future

    def shutdown(self) -> None:
        """Waits for the calls that have been asked for."""
        self._end()
        if self._thread.ident is not None:
            self._thread.join()


def _serve(jobs: SimpleQueue[_Job | None]) -> None:
    while job := jobs.get():
        _call(*job)
        del job  # which may be large, and the next may be long in coming


def _call(future: asyncio.Future[Any], work: Callable[..., Any], arguments: tuple[object, ...]) -> None:
    try:
        setter, outcome = future.set_result, work(*arguments)
    except Exception as error:
        setter, outcome = future.set_exception, error
    with suppress(RuntimeError):  # the loop has been closed
        future.get_loop().call_soon_threadsafe(lambda: future.cancelled() or setter(outcome))
