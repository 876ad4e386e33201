"""Keeping the connections that the failover machine wants, each with its heartbeat and its counters."""

from __future__ import annotations

import asyncio
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable

from backplane.background import Background
from backplane.backoff import Backoff
from backplane.errors import RpcError
from backplane.netconf.channel import Closed
from lfb.failover import Failover
from lfb.forces.address import ce_address
from lfb.sm import Controller, FailoverSettings, Tables
from subagent.transport.dialling import Rejected

log = logging.getLogger(__name__)

FIRST_RETRY_SECONDS = 0.05
LONGEST_RETRY_SECONDS = 2.0
SHORTEST_HELLO_SECONDS = 1.0


class Attempt:
    """One connection to one controller, as the code that speaks its protocol sees it."""

    def __init__(self, controllers: Controllers, row: Controller) -> None:
        self.row = row
        self.counters = controllers.counters[row.address]
        self.changed = asyncio.Event()  # its role, or the card's tables
        self._controllers = controllers
        self._is_associated = False

    @property
    def is_primary(self) -> bool:
        return self._controllers.failover.primary == self.row.address

    @property
    def is_wanted(self) -> bool:
        return self.row.address in self._controllers.failover.wanted

    @property
    def hello_seconds(self) -> float:
        """A frozen master's kernel still accepts connections."""
        return max(self._controllers.settings.dead_interval / 1000, SHORTEST_HELLO_SECONDS)

    def connected(self) -> None:
        if not self._is_associated:  # one controller may be several masters
            self._controllers.failover.connected(self.row.address)

    def associated(self) -> None:
        self._is_associated = True
        self._controllers.failover.associated(self.row.address)
        self._controllers.react()

    def serving(self) -> None:
        self._controllers.served(self)

    async def beat(self, last_heard: Callable[[], float], send_heartbeat: Callable[[], None]) -> str:
        """Returns, with the reason, once the controller has been silent for the dead interval."""
        sent = 0.0
        while True:
            settings = self._controllers.settings
            dead = settings.dead_interval / 1000
            idle = min(dead / 3, (settings.heartbeat_interval or settings.dead_interval) / 1000)
            before = time.monotonic()
            await asyncio.sleep(min(idle, 1.0))
            now = time.monotonic()
            # If it was this process that stood still, the controller has had no chance to answer.
            if now - last_heard() >= dead and sent > last_heard() and now - before < dead:
                return f"it has been silent for {dead:g} s"
            if now - max(last_heard(), sent) >= idle:
                sent = now
                send_heartbeat()


class Controllers:
    """Dials each row of the controller table, and hands the connection to the card."""

    def __init__(
        self,
        serve: Callable[[Attempt], Awaitable[None]],
        on_change: Callable[[], None],
        is_fatal: Callable[[Attempt, Exception], bool],
    ) -> None:
        """`serve` returns when the card ends a connection, and raises when anything else does."""
        self._serve, self._on_change, self._is_fatal = serve, on_change, is_fatal
        self.failover = Failover()
        self.settings = FailoverSettings()
        self.rows: dict[str, Controller] = {}
        self.counters: dict[str, Counter[str]] = defaultdict(Counter)
        self.problems: dict[str, str] = {}
        self._backoffs: dict[str, Backoff] = defaultdict(
            lambda: Backoff(FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS)
        )
        self._attempts: dict[str, Attempt | None] = {}
        self._tasks = Background()
        self._timer: asyncio.TimerHandle | None = None

    def configure(self, tables: Tables) -> None:
        self.rows, self.settings = {row.address: row for row in tables.controller}, tables.failover
        for table in (self.counters, self.problems, self._backoffs):
            for address in table.keys() - self.rows.keys():
                del table[address]
        self.failover.configure(list(self.rows), self.settings, time.monotonic())
        self.react()

    def react(self) -> None:
        self.failover.tick(time.monotonic())
        if self._timer:
            self._timer.cancel()
        if (deadline := self.failover.deadline) is not None:
            self._timer = asyncio.get_running_loop().call_later(
                deadline - time.monotonic() + 0.001, self.react
            )
        for address in self.failover.wanted - self._attempts.keys():
            self._attempts[address] = None
            self._tasks.start(self._keep(address))
        for attempt in filter(None, self._attempts.values()):
            attempt.changed.set()
        self._on_change()

    def served(self, attempt: Attempt) -> None:
        self._backoffs.pop(attempt.row.address, None)
        self.problems.pop(attempt.row.address, None)
        if attempt.is_primary:
            self.failover.serving()
            self.react()

    async def _keep(self, address: str) -> None:
        while address in self.failover.wanted:
            if backoff := self._backoffs.get(address):
                await backoff.wait()
            if address in self.failover.wanted:
                attempt = self._attempts[address] = Attempt(self, self.rows[address])
                await self._try(attempt)
                self._attempts[address] = None
                self.react()
        del self._attempts[address]

    async def _try(self, attempt: Attempt) -> None:
        address = attempt.row.address
        who = "CE" if ce_address(address) else "master"
        try:
            await self._serve(attempt)
            self.failover.left(address)
            return
        except (OSError, Closed) as error:
            why = getattr(error, "strerror", "") or str(error) or "no answer"
            problem = f"{'lost' if attempt.is_primary else 'cannot reach'} the {who} at {address}: {why}"
        except (Rejected, RpcError) as error:
            problem = f"cannot join the {who} at {address}: {error}"
            if self._is_fatal(attempt, error):
                await asyncio.Future()  # the card is ending, and says why itself
        if address in self.rows:
            if problem != self.problems.get(address):
                log.warning("%s; will keep trying", problem)
            self.problems[address] = problem
            self._backoffs[address].failed()
        self.failover.failed(address, time.monotonic())

    def close(self) -> None:
        self._tasks.cancel()
        if self._timer:
            self._timer.cancel()
