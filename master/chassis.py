"""The parts of a running master, put together."""

from __future__ import annotations

import asyncio
import logging
from contextlib import suppress
from datetime import datetime

from lxml.etree import _Element as Element

from backplane.directory import Directory
from backplane.errors import RpcError
from backplane.netconf.messages import timestamp
from backplane.netconf.shelf import SHELVES
from backplane.storage.store import Store
from master.access.accounts import ADMIN, Accounts
from master.access.caller import SYSTEM
from master.access.nacm import Access, AccessControl
from master.access.passwords import in_clear
from master.access.sessions import Sessions
from master.cards.agents import Card
from master.cards.positions import identity_facts
from master.cards.registry import Registry
from master.cards.rule_rights import RuleRights
from master.commit.commits import Commits
from master.commit.confirmed import Confirmation
from master.datastore.candidate import Candidate
from master.datastore.locks import Locks
from master.datastore.models import Models
from master.datastore.yang_library import capabilities, content_id
from master.events.builtin import Events
from master.events.notifications import Notifications
from master.events.replay_log import ReplayLog
from master.management import Management, Overview
from master.management.chassis_rpcs import ChassisRpcs
from master.management.gauges import add_gauges
from master.management.guard import Guard
from master.management.history_rpcs import HistoryRpcs
from master.management.own_state import OwnState
from master.management.rpcs import Rpcs
from master.management.shelves import Shelves
from master.read.reads import Reads
from master.role import Role
from master.settings import Settings
from master.subscriptions.card_watches import CardWatches
from master.subscriptions.dynamic import DynamicSubscriptions
from master.subscriptions.engine import Subscriptions
from master.subscriptions.sources import Sources
from master.transport.calls import calls_in

log = logging.getLogger(__name__)

_LEAVING_SECONDS = 0.5  # a card that has heard that the term is over closes its link itself


class Chassis:
    """Makes each part and gives it those that it uses. The server and redundancy start and stop it."""

    def __init__(self, store: Store, directory: Directory, settings: Settings) -> None:
        self.store, self.settings, timeout = store, settings, settings.card_timeout
        role = self.role = Role(settings.name, settings.etcd is not None)
        self.models = Models(store, settings)
        self.accounts, access = Accounts(store, directory), AccessControl(store, ADMIN)
        registry = self.registry = Registry(store, self.models.own_modules)
        sessions, locks = self.sessions, self.locks = Sessions(), Locks()
        rights = RuleRights(store, access, registry)
        guard = Guard(role, locks, rights, self.models.has_configured_subscriptions)
        self.candidate = Candidate(store)
        notifications = self.notifications = Notifications(ReplayLog(directory.events))
        self.events = Events(store, notifications)
        commits = self.commits = Commits(
            store, self.models, registry, locks, guard, rights, timeout, self.schema_served
        )
        commits.on_commit.append(self.events.config_change)
        confirmation = self.confirmation = Confirmation(store, commits, locks, sessions, self.events)
        self.calls = calls_in(settings)
        self.own_state = OwnState(
            store,
            settings.domain,
            role,
            registry,
            commits.rules,
            sessions,
            locks,
            notifications,
            access.denials.counts,
            self.calls,
        ).providers()
        reads = Reads(store, registry, self.own_state, timeout, rights.censored)
        own_rpcs = (
            ChassisRpcs(store, guard, self.accounts, registry, commits, role).handlers
            | HistoryRpcs(store, guard, commits.history, confirmation, self.accounts).handlers
        )
        rpcs = Rpcs(store, registry, reads, own_rpcs, timeout)
        shelves = Shelves(store, registry, guard, timeout)

        def may_receive(rules: Access, event: Element) -> bool:
            if event.tag == SHELVES:
                return shelves.may_receive(rules, event)
            return rules.may_receive(event) and rights.may_hear(rules, event)

        self.watches = CardWatches(registry, timeout)
        sources = Sources(store, registry, reads, self.watches, access, rights.censored, timeout)
        subscriptions = self.subscriptions = Subscriptions(sources, notifications, role, may_receive)
        dynamic = DynamicSubscriptions(store, subscriptions)
        commits.on_commit += (dynamic.committed, subscriptions.committed)
        self.own_state[("ietf-subscribed-notifications:subscriptions",)] = dynamic.state
        self.management = Management(
            store,
            guard,
            access,
            sessions,
            locks,
            registry,
            self.candidate,
            commits,
            confirmation,
            reads,
            rpcs,
            subscriptions,
            dynamic,
            shelves,
        )
        commits.on_commit.append(self.management.running_changed)
        self.overview = Overview(
            store, role, sessions, registry, commits.history, self.own_state, subscriptions, timeout
        )
        sessions.on_end += (self.events.session_end, lambda session: self.management.end_session(session.id))
        sessions.on_visit_end.append(self.management.end_session)
        add_gauges(store, commits, registry.cards, sessions, subscriptions)
        self.opflex_port = self.cops_port = 0
        self._announced: tuple[str, ...] = ()

    async def take_over(self) -> None:
        """Before this master begins to take writes."""
        self.registry.reload()
        self.commits.history.reload()
        self.commits.rules.rights.reload()
        created = {"created": timestamp()} if self.store.is_new else {}
        if facts := self.models.unstored() | created | identity_facts(self.store):
            try:
                await self.store.write(facts=facts)
            except RpcError:
                if self.role.is_redundant or self.store.is_new:
                    raise
                self.store.write_soon(facts)  # a full disk must not keep reads from being served
        self.schema_served()
        for leaf in in_clear(self.store.schema.root, self.store.tree):
            log.warning("%s holds a password in clear; set it again to have it hashed", leaf)
        await self.confirmation.resume(after_failover=self.role.is_redundant)

    def recover_events(self) -> None:
        """The history has the commits whose events a crash has kept out of the replay log."""
        history, since = self.commits.history, self.events.last_change()
        for number, entry in sorted(history.entries.items()):
            if datetime.fromisoformat(entry.time) > since:
                with suppress(RpcError):  # it was too large for the history, or its model has changed
                    past, who = (
                        history.past(number),
                        (entry.user, entry.session or -bool(entry.user), entry.host),
                    )
                    self.events.changed(who, past.changes(*past.around()), entry.time)

    def step_down(self, why: str) -> None:
        """Operators stay, and may read. Sub-agents must find the new active master."""
        self.role.troubled(why)
        self.confirmation.suspend()
        self.candidate.release()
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
            self.candidate.refit(schema)
        self.subscriptions.committed(SYSTEM, [])
        self._announced = capabilities(schema)
        if before and before != self._announced:
            self.events.capability_change(before, self._announced, content_id(schema))
