"""One master among several: it follows the log, stands for election, and steps down."""

from __future__ import annotations

import asyncio
import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from backplane.background import set_within
from backplane.errors import RpcError
from backplane.netconf.managed import Member
from master.chassis import Chassis
from master.redundancy.election import Election, View
from master.redundancy.etcd import Etcd, Unreachable
from master.redundancy.following import follow
from master.redundancy.journal import EtcdJournal, WriteRight
from master.redundancy.lease import Lease
from master.settings import EtcdSettings

log = logging.getLogger(__name__)
T = TypeVar("T")

LOOK_SECONDS = 0.25  # a watch only makes it look sooner
_WATCH_SECONDS = 5.0
_STEPS = 3  # of one commit on a card: check, apply, and confirm or undo


class Candidacy:
    """Makes this master's `Chassis` active or a standby, as the election goes."""

    def __init__(
        self, chassis: Chassis, etcd: Etcd, journal: EtcdJournal, settings: EtcdSettings, me: Member
    ) -> None:
        self._chassis, self._role, self._etcd, self._journal = chassis, chassis.role, etcd, journal
        self._seconds, self._me = settings.lease_seconds, me
        self._election = Election(etcd, settings.prefix)
        self._lease: Lease | None = None
        self._threads = ThreadPoolExecutor(2, "election")  # its own, so that it never waits behind other work
        self._woken, self._turn = asyncio.Event(), asyncio.Lock()
        self._stopped = threading.Event()
        self.has_place = asyncio.Event()  # it is active, or has caught up with one that is
        self._role.switch_over = self.switch_over
        follow(chassis)

    async def _call(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._threads, work)

    async def run(self) -> None:
        threading.Thread(target=self._watch_keys, args=[asyncio.get_running_loop()], daemon=True).start()
        watching = asyncio.create_task(self._watch_lease())
        try:
            while True:
                self._woken.clear()
                try:
                    async with self._turn:
                        await self._look()
                except (Unreachable, RpcError) as error:
                    if isinstance(error, RpcError):
                        self._end_term(str(error))
                    if not self._role.is_active:
                        self._role.troubled(str(error))
                await set_within(self._woken, LOOK_SECONDS)
        finally:
            watching.cancel()

    def _watch_keys(self, loop: asyncio.AbstractEventLoop) -> None:
        while not self._stopped.wait(0.05):
            for keys in self._etcd.changes(*self._election.watched, _WATCH_SECONDS):
                if self._stopped.is_set():
                    return
                if self._journal.write_right is None or not all("/log/" in key for key in keys):
                    with suppress(RuntimeError):  # the loop has closed
                        loop.call_soon_threadsafe(self._woken.set)

    async def _watch_lease(self) -> None:
        """A task apart from `run`, which may be waiting for an etcd that does not answer."""
        while True:
            await asyncio.sleep(LOOK_SECONDS / 2)
            if self._lease:
                self._lease.loop_is_alive()
                if not self._lease.is_held:
                    self._end_term(self._lease.problem)

    def _end_term(self, why: str) -> None:
        if self._lease:
            self._lease.drop(why)
        if self._journal.write_right:
            self._journal.write_right = None
            self._chassis.step_down(why)

    async def _look(self) -> None:
        lease = await self._held_lease()
        if lease is None:
            return
        view = await self._call(self._election.view)
        if write_right := self._journal.write_right:
            if view.term != write_right.term:
                self._end_term("another master has become the active one")
        else:
            # What was begun in a term of its own must not reach into a later one.
            await self._chassis.commits.under_way.wait()
            self._chassis.confirmation.suspend()
            await self._chassis.store.catch_up()
            if view.leader == self._me.name:  # it won, but never heard so
                lease.drop("an election went unanswered")
            elif view.leader is None and view.successor in (None, self._me.name):
                await self._stand(lease, view)
                return
        if lease.is_held:
            self._role.update(view.leader, view.term, view.members)
            if view.leader:
                self.has_place.set()

    async def _held_lease(self) -> Lease | None:
        if self._lease and not self._lease.is_held:
            self._end_term(self._lease.problem)
            old, self._lease = self._lease, None
            await self._call(old.revoke)
        if self._lease is None:
            lease = self._lease = await self._call(lambda: Lease(self._etcd, self._seconds))
            entered = False
            try:
                entered = await self._call(lambda: self._election.enter(self._me, lease))
            finally:
                if not entered:
                    lease.drop("it could not enter")
            if not entered:
                self._role.troubled(f"another master is named {self._me.name}, or was until just now")
                return None
        return self._lease

    async def _stand(self, lease: Lease, view: View) -> None:
        term = await self._call(lambda: self._election.stand(self._me.name, lease))
        self._woken.set()
        if term is None:
            return
        await self._chassis.store.catch_up()  # from here on, no earlier term can write
        self._journal.write_right = WriteRight(
            self._election.leader_key, term, lambda: lease.is_held, lease.drop
        )
        self._role.holds = lambda: lease.is_held and self._journal.write_right is not None
        await self._chassis.take_over()
        if lease.is_held:
            log.info("active, in term %d", term)
            self._role.update(self._me.name, term, view.members)
            self.has_place.set()

    async def switch_over(self, wanted: str | None) -> str:
        """New commits are refused first and cards are told last, so that those under way can finish."""
        role = self._role
        async with self._turn:
            role.require_active()
            standbys = [name for name in role.members if name != self._me.name]
            if not (wanted or standbys):
                raise RpcError("invalid-value", "there is no standby")
            name = wanted or standbys[0]
            if name not in standbys:
                known = f"the standbys are {', '.join(standbys)}" if standbys else "there is none"
                raise RpcError("invalid-value", f"{name} is not a standby; {known}")
            role.successor = name
            try:
                await self._chassis.commits.under_way.wait(_STEPS * self._chassis.settings.card_timeout)
                await self._call(lambda: self._election.name_successor(name, self._seconds))
                self._end_term(f"it handed over to {name}")
            except Unreachable as error:
                raise RpcError("operation-failed", str(error)) from None
            finally:
                role.successor = None
                self._woken.set()
        deadline = time.monotonic() + 3 * self._seconds
        while role.active is None or role.is_active:
            if time.monotonic() > deadline:
                raise RpcError("operation-failed", f"{name} did not take over")
            await asyncio.sleep(0.01)
        return role.active.name

    async def close(self) -> None:
        """Another master takes over at once."""
        self._stopped.set()
        self._journal.write_right = None
        if self._lease:
            await self._call(self._lease.revoke)
        self._threads.shutdown(wait=False, cancel_futures=True)
