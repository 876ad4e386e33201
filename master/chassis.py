"""The parts of a running master, put together."""

from __future__ import annotations

import asyncio

from backplane.directory import Directory
from backplane.errors import RpcError
from backplane.netconf.messages import timestamp
from backplane.storage.store import Store
from backplane.yang.validation.compatibility import check_tree_fits
from master.access.accounts import ADMIN, Accounts
from master.access.nacm import AccessControl
from master.access.sessions import Session, Sessions
from master.cards.agents import Card
from master.cards.registry import Registry
from master.commit.commits import Commits
from master.commit.confirmed import Confirmation
from master.datastore.candidate import Candidate
from master.datastore.locks import Datastore, Locks
from master.datastore.models import Models
from master.datastore.yang_library import capabilities, content_id
from master.events.builtin import Events
from master.events.notifications import Notifications
from master.management import own_state
from master.management.gauges import watch_levels
from master.read.reads import Reads
from master.role import Role
from master.settings import Settings

_LEAVING_SECONDS = 0.5  # a card that has heard that the term is over closes its link itself


class Chassis:
    def __init__(self, store: Store, directory: Directory, settings: Settings) -> None:
        self.store = store
        self.settings = settings
        self.stopping = False
        self.role = Role(settings.name, settings.etcd is not None)
        self.models = Models(store, settings)
        self.accounts = Accounts(store, directory)
        self.registry = Registry(store, self.models.own_modules)
        self.locks = Locks()
        self.candidate = Candidate(store)
        self.access = AccessControl(store, ADMIN)
        self.notifications = Notifications()
        self.events = Events(store, self.notifications)
        self.commits = Commits(
            store,
            self.models,
            self.registry,
            self.locks,
            self.role,
            settings.card_timeout,
            self.schema_served,
        )
        self.commits.on_commit.append(self.events.config_change)
        self.own_state = own_state.providers(self)
        self.opflex_port = self.cops_port = 0
        self.reads = Reads(store, self.registry, self.own_state, settings.card_timeout)
        self.sessions = Sessions()
        self.sessions.on_end += (self._release, self.events.session_end)
        self.confirmation = Confirmation(store, self.commits, self.locks, self.sessions, self.events)
        watch_levels(self)
        self._announced: tuple[str, ...] = ()

    async def take_over(self) -> None:
        """Before this master begins to take writes."""
        self.registry.reload()
        self.commits.history.reload()
        if facts := self.models.unstored() | ({"created": timestamp()} if self.store.is_new else {}):
            await self.store.write(facts=facts)
        self.schema_served()
        await self.confirmation.resume(after_failover=self.role.is_redundant)

    def step_down(self, why: str) -> None:
        """Operators stay, and may read. Sub-agents must find the new active master."""
        self.role.troubled(why)
        self.confirmation.suspend()
        self.candidate.discard()
        self.locks.holders.clear()
        loop = asyncio.get_running_loop()
        for agent in self.registry.agents:
            grace = 0.0
            if isinstance(agent, Card):
                agent.joined = False  # it is sent away, which is not to be reported as an absence
                grace = _LEAVING_SECONDS
            if agent.link:
                loop.call_later(grace, agent.link.close, "this master is no longer the active one")

    def schema_served(self, replaced: bool = False) -> None:
        """After the models or the cards' records have changed. With `replaced`, not only by additions."""
        schema, before = self.store.schema, self._announced
        self.models.mark_retired()
        self.registry.reroute()
        if replaced:
            self.commits.index.clear()
            try:
                check_tree_fits(schema, self.candidate.unmoved)
            except RpcError:
                self.candidate.discard()
        self._announced = capabilities(schema)
        if before and before != self._announced:
            self.events.capability_change(before, self._announced, content_id(schema))

    def unlock(self, datastore: Datastore, session_id: int) -> None:
        self.locks.release(datastore, session_id)
        if datastore is Datastore.CANDIDATE:  # RFC 6241 section 8.3.5.2
            self.candidate.discard()

    def _release(self, session: Session) -> None:
        self.notifications.subscriptions.pop(session.id, None)
        for datastore, holder in list(self.locks.holders.items()):
            if holder == session.id:
                self.unlock(datastore, holder)
