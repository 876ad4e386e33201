"""Keeping the cost of a large request from outlasting it, or from growing faster than its size."""

import ctypes
import gc
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import count
from types import ModuleType
from typing import Any, cast

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_LARGE_BLOCK = 4 << 20  # is kept out of the heap, where it would leave a hole each time that it grew
_SWITCH_SECONDS = 0.001  # beside a busy thread, the loop waits this long after each of its system calls
_COLLECT_AFTER = (20_000, 5, 5)  # trees have no cycles, and by default they are walked as they grow
_PUT_OFF_UNTIL = 200_000  # new objects
_FREEZES_PER_COLLECTION = 8
_THREAD_STATE = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_GetDict", ctypes.pythonapi))


def thread_state() -> dict[str, Any]:
    """Where extension modules keep what belongs to the calling thread."""
    return _state_at(_THREAD_STATE())


@lru_cache(1)  # it keeps the dict alive, so no other can have that address
def _state_at(address: int) -> dict[str, Any]:
    state: dict[str, Any] = ctypes.cast(address, ctypes.py_object).value
    return state


def _glibc(function: str, *arguments: int) -> None:
    if sys.platform == "linux" and (found := getattr(ctypes.CDLL(None), function, None)):
        found(*arguments)


_freezes = count(1)


def tune() -> None:
    """For a process of ours. Its threads take turns anyway, and a heap for each would hold memory twice."""
    gc.set_threshold(*_COLLECT_AFTER)
    sys.setswitchinterval(_SWITCH_SECONDS)
    _glibc("mallopt", _M_ARENA_MAX, 1)
    _glibc("mallopt", _M_MMAP_THRESHOLD, _LARGE_BLOCK)
    _glibc("mallopt", _M_TRIM_THRESHOLD, 2 * _LARGE_BLOCK)  # as glibc would have set it


def trim() -> None:
    """glibc keeps freed memory unless it is asked."""
    _glibc("malloc_trim", 0)


def give_back() -> None:
    gc.collect(1)
    trim()


def settle() -> None:
    """What survives is frozen, so that the collector need not walk a large tree again and again."""
    gc.collect()
    gc.freeze()
    give_back()


def collect_all() -> None:
    gc.unfreeze()
    settle()


@contextmanager
def collector_paused() -> Iterator[None]:
    """While a tree is built, each collection would walk all that has been built so far.

    Afterwards all is frozen, or it would be walked on its way through each generation. Cycles among what is
    frozen wait for `collect_all`.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.freeze() if next(_freezes) % _FREEZES_PER_COLLECTION else collect_all()
            gc.enable()


@contextmanager
def collector_put_off() -> Iterator[None]:
    """For trees that are dropped as soon as they are used. Of uses that overlap, the first one ends it."""
    usual = gc.get_threshold()[0]
    gc.set_threshold(_PUT_OFF_UNTIL)
    try:
        yield
    finally:
        if usual != _PUT_OFF_UNTIL:
            gc.set_threshold(usual)


def leave_out(*modules: str, optional: Iterable[str] = ()) -> None:
    """For parts of a library that it always imports and that this process never uses. Any use raises.

    The library can do without those that are `optional`, and is told that they are not there.
    """
    for module in optional:
        sys.modules.setdefault(module, cast(ModuleType, None))
    for module in modules:
        sys.modules.setdefault(module, _LeftOut(module))


class _LeftOut(ModuleType):
    def __getattr__(self, name: str) -> type:
        if name.startswith("__"):
            raise AttributeError(name)

        def refuse(*_: object, **__: object) -> None:
            raise NotImplementedError(f"{self.__name__} has been left out of this process")

        return type(name, (), {"__new__": refuse})
