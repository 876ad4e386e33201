"""Masters and cards, made of the product's parts. One that crashes is cut off from everything for good."""

import asyncio
from contextlib import suppress
from types import SimpleNamespace

from backplane.background import Background
from backplane.errors import RpcError
from backplane.netconf import managed
from backplane.netconf.channel import Closed
from backplane.netconf.link import Link
from backplane.netconf.messages import OK
from backplane.storage.store import Store
from backplane.yang.data.tree import EMPTY
from master.cardlink import supervision
from master.cardlink.joining import Joining
from master.cards.registry import Registry
from master.cards.rule_rights import RuleRights
from master.chassis import Chassis
from master.commit.commits import Commits
from master.datastore.locks import Locks
from master.management.guard import Guard
from master.redundancy.candidacy import Candidacy
from master.redundancy.journal import EtcdJournal
from master.role import Role
from subagent.cardlink.master_session import MasterSession
from subagent.cardlink.seen_stores import SeenStores
from subagent.modules.handlers import HandlerRunner
from subagent.runtime.applier import Applier
from subagent.runtime.footprint import Footprint
from subagent.runtime.queue import CommitQueue
from tests.simulation import rack
from tests.simulation.etcd import PREFIX, Connection
from tests.simulation.wire import connect

CARD_TIMEOUT = 1.0
LEASE_SECONDS = 1


async def _nothing(**options):
    pass


class _Process:
    def __init__(self, world, name):
        self.world, self.loop, self.name = world, world.loop, name
        self.alive, self.ends, self.tasks = True, [], Background()

    def crash(self):
        if self.alive:
            self.alive = False
            for end in self.ends:
                end.close()
            self.tasks.cancel()
            self.loop.call_later(self.loop.random.uniform(0.01, 0.8), self.world.start, type(self), self.name)


class _Core(Chassis):
    """The parts of a chassis that a commit and a failover use, on a schema that never changes."""

    def __init__(self, store, name):
        store.mount(rack.schema())
        self.store, self.role, self.locks = store, Role(name, True), Locks()
        self.models = SimpleNamespace(unstored=dict)
        self.candidate = SimpleNamespace(discard=lambda: None, release=lambda: None)
        self.confirmation = SimpleNamespace(resume=_nothing, suspend=lambda: None)
        self.registry = Registry(store, ())
        rights = RuleRights(store, None, self.registry)
        self.commits = Commits(
            store,
            self.models,
            self.registry,
            self.locks,
            Guard(self.role, self.locks, rights),
            rights,
            CARD_TIMEOUT,
            self.schema_served,
        )

    def schema_served(self, replaced=False):
        self.registry.reroute()


class Master(_Process):
    kind = "master"

    def __init__(self, world, name):
        super().__init__(world, name)
        self.connection, self.lease = Connection(world.etcd, self), None
        self.journal = EtcdJournal(world.etcd, PREFIX)
        self.chassis = _Core(Store(self.journal), name)
        self.journal._etcd = self.connection  # a start that cannot read the log is only tried again
        self.role, self.commits = self.chassis.role, self.chassis.commits
        self.chassis.store.on_broken = lambda error: world.checker.fail("no internal error", str(error))
        settings = SimpleNamespace(lease_seconds=LEASE_SECONDS, prefix=PREFIX)
        me = managed.Member(name, "127.0.0.1", 0, "", "", 0, 0)
        self.tasks.start(Candidacy(self.chassis, self.connection, self.journal, settings, me).run())

    @property
    def thinks_it_leads(self):
        return self.alive and self.role.is_active

    @property
    def leads(self):
        return self.thinks_it_leads and self.role.term == self.world.etcd.term

    async def serve(self, name, end):
        card, upkeeping = None, Background()

        async def answer(operation):
            nonlocal card
            self.role.require_active()
            if not operation.tag.endswith("}join"):
                return OK
            card = self.chassis.registry.cards[name]
            if card.link:
                card.link.close("a new connection took its place")
            card.link, card.joined, card.silent = link, False, False
            card.seen = managed.read(operation, managed.Join).seen
            await Joining(self.chassis.store, self.chassis.registry, self.commits).remember(card, card.record)
            card.joined = True
            if self.world.has_keep_alives:
                upkeeping.start(supervision.keepalive(card, link, CARD_TIMEOUT))
            upkeeping.start(supervision.keep_in_sync(card, self.commits, self.chassis.store))
            upkeeping.start(supervision.keep_told(card, link, self.chassis.store))
            return managed.write(managed.Joined("", "", 0))

        link = Link(end, answer, lambda _: None, rack.schema)
        try:
            await link.run()
        finally:
            upkeeping.cancel()
            if card and card.link is link:
                card.link, card.joined, card.silent = None, False, False


class _Device(HandlerRunner):
    """Hardware that knows only the changes that its module is given, and may fail part of the way.

    It outlives the card's process, which may die between any two changes.
    """

    def __init__(self, card):
        super().__init__()
        self._card, self._loop, self.holds = card, card.loop, card.world.hardware[card.name]

    async def call(self, module, handler, *arguments, seconds):
        return await super().call(module, handler, self, *arguments, seconds=seconds)

    async def check(self):
        if self._loop.fault("check refused", self._card.name):
            raise RpcError("invalid-value", "refused")

    async def apply(self, changes):
        loop, name = self._loop, self._card.name
        await asyncio.sleep(loop.delay(f"{name}'s hardware"))
        for change in changes:
            if not self._card.alive:
                raise RpcError("operation-failed", "the process is dead")
            if len(change.path.steps) == 3 and change.path.name != "name":
                self.holds[change.path.keys["name"]] = change.after
                if change.after is None:
                    del self.holds[change.path.keys["name"]]
                self._card.world.look_at_references()
            if loop.fault("card crashed while applying", name, 0.3):
                self._card.crash()
            if loop.fault("apply failed", name, 0.5):
                raise RpcError("operation-failed", "the bus is stuck")


class _Footprint(Footprint):
    """The file is the world's, and a dead process adds nothing to it."""

    def __init__(self, card):
        self._card, self._lines = card, card.world.footprints[card.name]
        super().__init__()

    def _stored(self):
        return b"".join(self._lines)

    def append(self, lines):
        if self._card.alive:
            self._lines.append(lines)


class Card(_Process):
    kind = "card"

    def __init__(self, world, name):
        super().__init__(world, name)
        self.device, module_set = _Device(self), rack.module_set(name)
        applier = Applier(module_set, self.device, _Footprint(self))
        self.queue = CommitQueue(module_set, applier, self._save)
        self._term = 0
        # It is never behind, which is when a false alarm of an older store is likeliest.
        self.seen = world.seen.setdefault(name, SeenStores(SimpleNamespace(fact=lambda *_: None)))
        self.tasks.start(self._run())

    def _save(self, direct):
        if self.alive and self.loop.random.random() < 0.7:  # the saved copy may be behind
            self.world.saved[self.name] = direct

    def introduction(self, module_set):
        return managed.Join((), (), (), seen=self.seen.positions)

    async def confirm(self):
        pass

    def _newest(self):
        masters = [m for m in self.world.masters if m.thinks_it_leads and m.role.term >= self._term]
        return max(masters, key=lambda master: master.role.term, default=None)

    async def _run(self):
        if self.loop.fault("saved copy lost", self.name, 5):
            self.world.saved.pop(self.name, None)
        if (saved := self.world.saved.get(self.name, EMPTY)).members:
            await self.queue.restore(saved)
        while True:
            if master := self._newest():
                await self._obey(master)
            await asyncio.sleep(self.loop.random.uniform(0.05, 0.3))

    async def _obey(self, master):
        self._term = master.role.term
        near, far = connect(self.loop, self, master)
        master.tasks.start(master.serve(self.name, far))
        session = MasterSession(self, master.name, near, lambda: not session.link.closed)
        serving = self.tasks.start(session.link.run())
        with suppress(RpcError, Closed):
            await session.join()
            while not serving.done() and self._newest() in (master, None):
                await asyncio.wait([serving], timeout=0.5)
        session.link.close("its term is over")
