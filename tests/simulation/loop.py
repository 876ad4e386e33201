"""An event loop whose clock jumps to the next timer, and whose every choice comes from one seed."""

import asyncio
import itertools
import random
from types import SimpleNamespace

MAX_TURNS = 100_000


class _Task(asyncio.Task):
    """Sets of tasks are ordered by hash, which would otherwise be an address."""

    def __new__(cls, work, *, loop, **options):
        task = super().__new__(cls, work, loop=loop, **options)
        task.number = next(loop.numbers)
        return task

    def __hash__(self):
        return self.number


class SeededLoop(asyncio.BaseEventLoop):
    def __init__(self, seed):
        super().__init__()
        self.random, self.numbers = random.Random(seed), itertools.count()
        self.now = 0.0
        self.fault_rate = 0.0
        self.trace = []
        self._busy_until, self._turns = {}, 0
        self._selector = SimpleNamespace(select=self._jump)
        self.set_task_factory(lambda loop, work, **options: _Task(work, loop=loop, **options))

    def time(self):
        return self.now

    def _jump(self, seconds):
        assert seconds is not None, "every task is waiting, and no timer is set"
        self.now += seconds
        self._turns += 1
        assert self._turns % MAX_TURNS, f"the run is still busy after {MAX_TURNS} turns, at {self.now:.3f} s"

    def _process_events(self, events):
        pass

    def _write_to_self(self):
        pass

    def note(self, what):
        self.trace.append((self.now, what))

    def fault(self, kind, where, weight=1.0):
        """Whether this fault strikes here."""
        struck = self.random.random() < self.fault_rate * weight
        if struck:
            self.note(f"{kind}: {where}")
        return struck

    def delay(self, where):
        """Usually short, and now and then longer than a deadline or a lease."""
        return self.random.random() * (1.5 if self.fault("delay", where, 0.5) else 0.01)

    def run_in_executor(self, executor, work, *arguments):
        """Inline, at a seeded time. A named executor keeps its order, as one thread would."""
        future = self.create_future()
        start = self.now + self.delay("a thread")
        if executor:
            start = self._busy_until[executor] = max(start, self._busy_until.get(executor, 0) + 1e-6)

        def finish(setter, outcome):
            if not future.done():
                setter(outcome)

        def run():
            try:
                ending = future.set_result, work(*arguments)
            except Exception as error:
                ending = future.set_exception, error
            self.call_later(self.random.random() * 0.003, finish, *ending)

        self.call_at(start, run)
        return future

    def wind_up(self):
        self.fault_rate = 0
        while tasks := asyncio.all_tasks(self):
            for task in sorted(tasks, key=hash):
                task.cancel()
            self.run_until_complete(asyncio.wait(tasks, timeout=1))
        self.close()
