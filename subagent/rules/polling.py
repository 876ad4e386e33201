"""Reading each parameter at its period, and letting the rules act when one has changed."""

from __future__ import annotations

import asyncio
import time
from contextvars import Context
from functools import partial

from backplane.background import Background
from meta_policy.engine import Engine
from meta_policy.rules import Parameter
from subagent.rules.sampling import Readings, Sampler
from subagent.runtime.queue import CommitQueue


class Polling:
    def __init__(self, engine: Engine, sampler: Sampler, queue: CommitQueue) -> None:
        self._engine, self._sampler, self._queue = engine, sampler, queue
        self._tasks = Background()
        self._periods: set[float] = set()
        self._round = 0

    def drop_readings(self) -> None:
        """Those under way may show a commit that has been taken back."""
        self._round += 1

    def close(self) -> None:
        self._tasks.cancel()

    def follow(self) -> None:
        self._sampler.forget()
        for period in {one.every for one in self._engine.sampled.values()} - self._periods:
            self._periods.add(period)
            Context().run(self._tasks.start, self._sample(period))  # it outlives the commit

    async def _sample(self, period: float) -> None:
        engine = self._engine
        while True:
            await asyncio.sleep(period)
            due = [one for one in engine.sampled.values() if one.every == period]
            if not due:
                self._periods.discard(period)
                return
            begun_in = self._round
            readings = await self._sampler.read(due, self._queue.sources, engine.attributes)
            if any(engine.states.values.get(name) != value for name, value in readings.items()):
                await self._queue.evaluate_rules(partial(self._take_up, due, readings, begun_in))

    def _take_up(self, read: list[Parameter], readings: Readings, begun_in: int) -> None:
        if begun_in != self._round:
            return
        sampled = self._engine.sampled
        still = {one.name: readings[one.name] for one in read if sampled.get(one.name) is one}
        self._engine.states.set(still, time.monotonic())
