"""Calling a module's handlers, so that one that raises or hangs fails a request and not the card."""

from __future__ import annotations

import asyncio
import inspect
import logging
import threading
from collections.abc import Awaitable, Callable
from contextlib import suppress
from contextvars import copy_context
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from backplane.errors import Refused, RpcError, SetupError
from lfb.module import Module
from lfb.wiring import Handler

log = logging.getLogger(__name__)

T = TypeVar("T")

THREADS_PER_HANDLER = 8
THREADS_FOR_LOADING = 32
HANDLER_SECONDS = 60.0  # a master stops waiting at its own deadline, which is usually sooner


class HandlerRunner:
    """Every call of a module's code goes through it. A plain function runs in a thread."""

    def __init__(self) -> None:
        self._slots: WeakKeyDictionary[Module, dict[int, asyncio.Semaphore]] = WeakKeyDictionary()
        self._loading = asyncio.Semaphore(THREADS_FOR_LOADING)

    async def load(self, work: Callable[..., T], *arguments: object, seconds: float) -> T:
        """Loading runs a module's file, which may hang like any handler."""
        try:
            async with asyncio.timeout(seconds):
                result, error = await self._in_thread(self._loading, work, arguments)
        except TimeoutError:
            raise RpcError(
                "operation-failed", f"a module did not finish loading in {seconds:.3g} s"
            ) from None
        if isinstance(error, RpcError):
            raise error
        if isinstance(error, SetupError):
            raise Refused(str(error))
        if error:
            raise RpcError("operation-failed", f"loading raised {error!r}")
        loaded: T = result
        return loaded

    async def call(self, module: Module, handler: Handler, *arguments: object, seconds: float | None) -> Any:
        """After `seconds`, an async handler is cancelled and a plain one is left to finish unheard."""
        deadline = None if seconds is None else asyncio.timeout(seconds)
        try:
            if deadline is None:
                return await self._begin(module, handler, arguments)
            async with deadline:
                return await self._begin(module, handler, arguments)
        except RpcError:
            raise
        except (Exception, SystemExit, asyncio.CancelledError) as error:
            # A handler that awaits something cancelled has failed; only our own cancellation goes on up.
            task = asyncio.current_task()
            if isinstance(error, asyncio.CancelledError) and task and task.cancelling():
                raise
            if deadline and deadline.expired():
                raise RpcError(
                    "operation-failed", f"module {module.name} did not finish in {seconds:g} s"
                ) from None
            log.error("a handler of module %s failed", module.name, exc_info=error)
            raise RpcError(
                "operation-failed", f"module {module.name} raised {type(error).__name__}: {error}"
            ) from None

    def _begin(self, module: Module, handler: Handler, arguments: tuple[object, ...]) -> Awaitable[Any]:
        code = getattr(handler, "__code__", None)  # `inspect` takes as long as a short handler does
        if code.co_flags & inspect.CO_COROUTINE if code else inspect.iscoroutinefunction(handler):
            running: Awaitable[Any] = handler(*arguments)
            return running
        return self._plain(module, handler, arguments)

    async def _plain(self, module: Module, handler: Handler, arguments: tuple[object, ...]) -> Any:
        slots = self._slots.setdefault(module, {}).setdefault(
            id(handler), asyncio.Semaphore(THREADS_PER_HANDLER)
        )
        result, error = await self._in_thread(slots, handler, arguments)
        if error:
            raise error
        return await result if inspect.isawaitable(result) else result

    async def _in_thread(
        self, slots: asyncio.Semaphore, handler: Handler, arguments: tuple[object, ...]
    ) -> tuple[Any, BaseException | None]:
        loop = asyncio.get_running_loop()
        outcome: asyncio.Future[tuple[Any, BaseException | None]] = loop.create_future()

        def finish(result: object, error: BaseException | None) -> None:
            slots.release()
            if not outcome.done():
                outcome.set_result((result, error))

        def run() -> None:
            result, failure = None, None
            try:
                result = handler(*arguments)
            except BaseException as error:  # or its caller would wait for ever
                failure = error
            with suppress(RuntimeError):  # the card has stopped
                loop.call_soon_threadsafe(finish, result, failure)

        await slots.acquire()
        # A pool's threads would keep a hung card from exiting.
        threading.Thread(target=copy_context().run, args=[run], daemon=True).start()
        return await outcome
