"""Reading each parameter at its period, or when its leaf is published, and letting the rules act."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Container
from contextlib import suppress
from contextvars import Context
from functools import partial

from backplane.background import Background
from backplane.errors import RpcError
from backplane.yang.path import Steps
from meta_policy.actions import state_leaf
from meta_policy.engine import Engine
from meta_policy.rules import Parameter
from subagent.rules.sampling import Readings, Sampler
from subagent.runtime.queue import CommitQueue
from subagent.state.paths import above


class Polling:
    """Keeps the engine's readings current, for `RuleRunner`."""

    def __init__(self, engine: Engine, sampler: Sampler, queue: CommitQueue) -> None:
        self._engine, self._sampler, self._queue = engine, sampler, queue
        self._tasks = Background()
        self._periods: set[float] = set()
        self._round = 0  # a reading that began in an earlier round is dropped
        self._loop = asyncio.get_running_loop()
        self._places: dict[str, tuple[object, Steps]] = {}  # of each parameter, with what that follows from
        self._readers: dict[Steps, list[str]] = {}  # parameters, by each path that could publish their leaf
        self._published: set[str] = set()  # and not read since
        self._overtaken: dict[float, set[str]] = {}  # published since the reading of this period began
        self._is_catching_up = False
        sampler.state.watchers.add(self._on_published)

    def drop_readings(self) -> None:
        """Those under way may show a commit that has been taken back."""
        self._round += 1

    def close(self) -> None:
        self._sampler.state.watchers.discard(self._on_published)
        self._readers = {}
        self._tasks.cancel()

    def follow(self) -> None:
        self._sampler.forget()
        for period in {one.every for one in self._engine.sampled.values()} - self._periods:
            self._periods.add(period)
            Context().run(self._tasks.start, self._sample(period))  # it outlives the commit
        self._watch()

    def _watch(self) -> None:
        engine, known, readers = self._engine, self._places, dict[Steps, list[str]]()
        self._places = {}
        for name, one in engine.sampled.items():
            basis, place = (one.state, engine.schema, engine.attributes), known.get(name)
            with suppress(RpcError):  # its reading says what is wrong
                if one.state and (place is None or place[0] != basis):
                    place = basis, state_leaf(one.state, engine.attributes, engine.schema, lambda _: True)
                if one.state and place:
                    self._places[name] = place
                    for steps in (place[1], *above(place[1])):
                        readers.setdefault(steps, []).append(name)
        self._readers = readers
        if self._sampler.state.has_published:  # perhaps since they were first read
            self._note([name for name, place in self._places.items() if known.get(name) is not place])

    def _on_published(self, steps: Steps) -> None:
        """From any thread."""
        if names := self._readers.get(steps):
            with suppress(RuntimeError):  # the card has stopped
                self._loop.call_soon_threadsafe(self._note, names)

    def _note(self, names: list[str]) -> None:
        for waiting in (self._published, *self._overtaken.values()):
            waiting.update(names)
        if names and self._readers and not self._is_catching_up:
            self._is_catching_up = True
            Context().run(self._tasks.start, self._catch_up())

    async def _catch_up(self) -> None:
        try:
            while self._published:
                names, self._published = self._published, set()
                await self._read([one for name in names if (one := self._engine.sampled.get(name))], ())
        finally:
            self._is_catching_up = False

    async def _sample(self, period: float) -> None:
        engine = self._engine
        while True:
            await asyncio.sleep(period)
            due = [one for one in engine.sampled.values() if one.every == period]
            if not due:
                self._periods.discard(period)
                self._overtaken.pop(period, None)
                return
            overtaken = self._overtaken[period] = set()
            await self._read(due, overtaken)

    async def _read(self, due: list[Parameter], overtaken: Container[str]) -> None:
        engine, begun_in = self._engine, self._round
        readings = await self._sampler.read(due, self._queue.sources, engine.attributes)
        if any(engine.states.values.get(name) != value for name, value in readings.items()):
            await self._queue.evaluate_rules(partial(self._take_up, due, readings, begun_in, overtaken))

    def _take_up(
        self, read: list[Parameter], readings: Readings, begun_in: int, overtaken: Container[str]
    ) -> None:
        if begun_in != self._round:
            return
        sampled = self._engine.sampled
        still = (one.name for one in read if sampled.get(one.name) is one and one.name not in overtaken)
        self._engine.states.set({name: readings[name] for name in still}, time.monotonic())
