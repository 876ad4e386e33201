"""One run: two masters, four cards and some clients under faults, then a calm in which all must recover."""

import asyncio
import itertools
import logging
import threading
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import pytest

from backplane.background import Worker
from backplane.errors import RpcError
from backplane.storage import store
from backplane.storage.thread import SerialThread
from backplane.yang.data.changes import patch
from master.access.caller import SYSTEM
from master.cards import agents
from master.cards.agents import CardRecord, State, Unanswered
from master.commit.participants import CardPart
from master.commit.protocol import Step
from master.commit.transaction import Mode, Transaction
from master.datastore import history
from master.redundancy import candidacy, journal
from subagent.cardlink.master_session import described
from subagent.runtime import queue
from tests.simulation import rack
from tests.simulation.checker import Checker
from tests.simulation.etcd import PREFIX, MemoryEtcd, TimerLease
from tests.simulation.loop import SeededLoop
from tests.simulation.processes import Card, Master

CLIENTS = 3
COMMITS_EACH = 3
RECOVERY_SECONDS = 60


@dataclass(frozen=True)
class Result:
    violations: dict
    acknowledged: int
    trace: list


@cache
def _first_record():
    joins = {f"card/{name}": described(rack.module_set(name)) for name in rack.CARDS}
    cards = {n: CardRecord(j.regions, follows=j.follows, implements=j.implements) for n, j in joins.items()}
    return store._encode([], cards)


def _is_in_sync(card):
    return card.state is State.IN_SYNC and not card.link.channel.is_cut


class World:
    def __init__(self, loop):
        self.loop, self.random, self.etcd = loop, loop.random, MemoryEtcd(loop)
        first = journal.EtcdJournal(self.etcd, PREFIX)
        first.write_right = journal.WriteRight("nobody", 0, lambda: True, print)
        first.append([_first_record()], replacing_all=True)
        self.checker = Checker(self.etcd)
        self.etcd.on_entry = self.checker.entry_landed
        self.has_keep_alives = self.random.random() < 0.25  # they would be most of the work
        self.saved, self.seen, self._processes, self._numbers = {}, {}, {}, itertools.count(1)
        self.hardware = {name: {} for name in rack.CARDS}
        self.footprints = {name: [] for name in rack.CARDS}
        self._over = False
        # Commits that share no card overlap, and only the budget's reservation keeps them apart.
        self._widths, self._port_share = self.random.choice((((1,), 1.0), ((1, 2, 3), 0.6), ((1, 1, 2), 0.3)))
        self._table_share = self.random.choice((0, 0.5, 1))
        self.lost = {}  # by the master's card: its count of doubts when a step was last not accounted for

    def look_at_references(self):
        """After each single change of any hardware."""
        for master in (master for master in self.masters if master.leads):
            cards = master.chassis.registry.cards.values()
            sure = (c for c in cards if _is_in_sync(c) and self.lost.get(c) != c.doubts)
            self.checker.compare_references({card.name: self.hardware[card.name] for card in sure})

    def start(self, kind, name):
        if not self._over:
            self._processes[name] = kind(self, name)

    @property
    def masters(self):
        return [process for process in self._processes.values() if isinstance(process, Master)]

    def _at_rest(self):
        """The true active master, if no commit is under way, and the cards that it calls in sync."""
        for master in self.masters:
            if master.leads and not master.commits.reservations.held:
                cards = master.chassis.registry.cards.values()
                synced = [c for c in cards if _is_in_sync(c)]
                return master, [self._processes[card.name] for card in synced]
        return None, []

    async def _recovered(self):
        deadline = self.loop.now + RECOVERY_SECONDS
        while self.loop.now < deadline:
            master, cards = self._at_rest()
            if len(cards) == len(rack.CARDS):
                return master
            await asyncio.sleep(0.1)
        return None

    async def _client(self):
        for _ in range(COMMITS_EACH):
            await asyncio.sleep(self.random.random() * self.random.choice((0.01, 0.01, 0.3)))
            for _ in range(10):
                if masters := [master for master in self.masters if master.thinks_it_leads]:
                    master = self.random.choice(masters)
                    commit = master.tasks.start(self._commit(master))
                    if self.loop.fault("client left", master.name, 2):
                        self.loop.call_later(self.random.random() * 0.05, commit.cancel)
                    await asyncio.wait([commit])
                    break
                await asyncio.sleep(0.3)
            for card in self._at_rest()[1]:
                self.checker.compare_card(card)

    def _edit(self, number, kind):
        if kind:
            trunks = self.random.sample(rack.CARDS[1:], self.random.randint(1, 3))
            self.checker.marks[number] = {mark := f"{rack.OWNER}/c{number}"}
            return lambda tree: [
                rack.setting("mark", mark, number),
                *rack.table_edit(tree, kind, number, trunks),
            ]
        cards = self.random.sample(rack.CARDS, self.random.choice(self._widths))
        marks = self.checker.marks[number] = {f"{card}/c{number}" for card in cards}
        changes = [rack.setting("mark", mark, number) for mark in sorted(marks)]
        for card in cards:
            if self.random.random() < self._port_share:
                changes.append(rack.setting("port", f"{card}/1", self.random.choice((None, 20, 55, 60))))
        return lambda tree: changes

    async def _commit(self, master):
        number, is_of_table = next(self._numbers), self.random.random() < self._table_share
        kind = self.random.choice(("table", "make", "move", "move", "remove")) if is_of_table else None
        edit = self._edit(number, kind)
        request = Transaction(SYSTEM, lambda tree: patch(rack.schema().root, tree, edit(tree)), Mode.EDIT)
        try:
            await master.commits.commit(request)
        except RpcError as error:
            self.loop.note(f"refused: commit {number} by {master.name}: {error}")
            if kind == "table":
                self.checker.table_edit_failed(error)
            await asyncio.sleep(0.3)  # or one absent card would use up all of a client's commits
        else:
            self.loop.note(f"acknowledged: commit {number} by {master.name}")
            self.checker.acknowledge(number)

    async def _upset(self):
        """Faults that are tied to no message."""
        while True:
            await asyncio.sleep(self.random.random() * 0.3)
            process = self.random.choice(list(self._processes.values()))
            if self.loop.fault(f"{process.kind} crashed", process.name, 3):
                process.crash()
            elif isinstance(process, Master) and self.loop.fault("cut off from etcd", process.name, 5):
                process.connection.cut_until = self.loop.now + self.random.uniform(0.1, 2)

    async def run(self):
        for name in ("m1", "m2"):
            self.start(Master, name)
        for name in rack.CARDS:
            self.start(Card, name)
        await self._recovered()
        self.loop.fault_rate = self.random.choice((0.003, 0.01, 0.02, 0.05))
        upset = asyncio.create_task(self._upset())
        await asyncio.gather(*(self._client() for _ in range(CLIENTS)))
        upset.cancel()
        self.loop.fault_rate = 0
        self.checker.finish(await self._recovered(), [self._processes[name] for name in rack.CARDS])
        self._over = True


class _Errors(logging.Handler):
    """The product logs a traceback for what it did not expect."""

    def __init__(self, checker):
        super().__init__()
        self._checker = checker

    def emit(self, record):
        if record.exc_info:
            self._checker.fail("no internal error", self.format(record))


def _stand_in(patches, loop):
    # A thread's retries take none of the loop's time, so its clock moves on each time that it is read.
    clock = SimpleNamespace(monotonic=itertools.count(0, 2).__next__, sleep=lambda seconds: None)
    no_thread = SimpleNamespace(start=lambda: None)
    patches.setattr(journal, "time", clock)
    patches.setattr(agents, "time", SimpleNamespace(monotonic=loop.time))
    patches.setattr(queue, "time", SimpleNamespace(monotonic=lambda: 1000 + loop.time()))  # another host's
    patches.setattr(
        candidacy, "threading", SimpleNamespace(Thread=lambda **_: no_thread, Event=threading.Event)
    )
    patches.setattr(Worker, "QUICK_SECONDS", None)  # or the real clock would decide what happens
    patches.setattr(SerialThread, "call", lambda *call: loop.run_in_executor(*call))
    patches.setattr(candidacy, "Lease", TimerLease)
    patches.setattr(history, "timestamp", lambda: "2000-01-01T00:00:00Z")
    # Small enough for these short runs to split entries and compact the log.
    patches.setattr(journal, "CHUNK_BYTES", loop.random.choice((200, 1 << 19, 1 << 19)))
    patches.setattr(store, "MIN_BYTES_TO_COMPACT", loop.random.choice((0, 1 << 20)))


def _watch_steps(patches, world):
    """The master marks a card that is in doubt only when the commit ends."""
    take = CardPart.take

    async def watched(part, step, label, ahead, wave=0):
        if wave:
            world.loop.note(f"{step.value} in a later wave: {part.agent.name}")
        try:
            return await take(part, step, label, ahead, wave)
        except RpcError as error:
            if step is Step.UNDO or isinstance(error, Unanswered):
                world.lost[part.agent] = part.agent.doubts
            if part.is_follower and isinstance(error, Unanswered):
                world.loop.note(f"follower dropped: {part.agent.name}")
            raise

    patches.setattr(CardPart, "take", watched)


def simulate(seed):
    loop = SeededLoop(seed)
    with pytest.MonkeyPatch.context() as patches:
        _stand_in(patches, loop)
        world = World(loop)
        checker = world.checker
        _watch_steps(patches, world)
        patches.setattr(logging.root, "handlers", [_Errors(checker)])
        try:
            loop.run_until_complete(world.run())
            return Result(dict(checker.violations), len(checker.acknowledged), list(loop.trace))
        finally:
            loop.wind_up()
