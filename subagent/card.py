"""A managed card: its modules, its SM LFB and its controllers, put together."""

from __future__ import annotations

import asyncio
import logging
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from backplane.background import Background
from backplane.errors import RpcError, SetupError
from backplane.netconf import managed
from backplane.yang.data.tree import Node
from backplane.yang.schema.types import NOT_XML
from lfb import CardInfo, Module, sm
from lfb.forces.address import ce_address
from meta_policy import rules
from subagent.cardlink.master_links import MAX_HELD_NOTIFICATIONS, PASSING, MasterLinks
from subagent.cardlink.master_session import described
from subagent.cardlink.seen_stores import SeenStores
from subagent.element.rendering import Rendering
from subagent.forces.element import ForwardingElement
from subagent.modules.handlers import HandlerRunner
from subagent.modules.module_set import ModuleSet, fitting
from subagent.rules.record import Record
from subagent.rules.runner import RuleRunner
from subagent.rules.sampling import Sampler
from subagent.runtime.applier import Applier
from subagent.runtime.footprint import Footprint
from subagent.runtime.queue import CommitQueue
from subagent.runtime.saved_copy import SavedCopy
from subagent.runtime.services import Services, notification_of
from subagent.runtime.sources import ConfigSources
from subagent.settings import CardSettings
from subagent.sm.subsidiary import Subsidiary
from subagent.sm.virtual import VirtualCards
from subagent.transport.card_key import CardKey
from subagent.transport.controllers import Attempt, Controllers
from subagent.transport.dialling import Login

log = logging.getLogger(__name__)

_ANSWER_SECONDS = 0.02


class Card:
    """Assembles the parts of one card and runs them: for `cardcage card`, a virtual card and the fixture."""

    def __init__(self, info: CardInfo, modules: Sequence[Module], settings: CardSettings) -> None:
        self.name, self._info, self._settings = info.name, info, settings
        self._loop = asyncio.get_running_loop()
        self._background = Background()
        self._saved, self._key = SavedCopy(info.directory), CardKey(info.directory)
        self._runner = HandlerRunner()
        self.seen = SeenStores(self._saved.store)
        self._controllers = Controllers(self._serve, self._controllers_changed, self._refused)
        self._sm = Subsidiary(
            info, modules, settings, self._saved.store, self._controllers, self._key, self._runner
        )
        self._announced_primary: str | None = None
        self._failure: asyncio.Future[SetupError] = self._loop.create_future()
        self.joined = asyncio.Event()  # at least once

    def _assemble(self, module_set: ModuleSet) -> None:
        """The parts that need the modules, which take time to load."""
        info, settings, runner = self._info, self._settings, self._runner
        self._saved.store.mount(module_set.schema)
        module_set = fitting(module_set, self._saved.store.tree)
        self._saved.mount(module_set.schema)
        self._modules_at_master = module_set
        self._early_notifications: deque[tuple[Module, str]] = deque(maxlen=MAX_HELD_NOTIFICATIONS)
        self._applier = Applier(module_set, runner, Footprint(info.directory / "footprint"))
        self.queue = CommitQueue(
            module_set, self._applier, lambda direct: self._saved.update(self.queue.module_set.schema, direct)
        )
        self.queue.on_rendered = self._saved.update_rendered
        self.services = Services(lambda: self.queue.module_set, runner)
        self._rendering = Rendering(info.name, settings.element, self.queue, runner, self._alarm)
        self._virtual = VirtualCards(
            info.name, info.directory / "virtual", self.queue, self.services.card_state, self._run_virtual
        )
        record = Record(settings.rule_limits, partial(self._event, module=rules.MODULE))
        self._rules = RuleRunner(self.queue, Sampler(self.services.card_state), self._sm.attributes, record)
        self.queue.rules = self._rules
        self._sm.attach(
            self.queue, self._adopt, lambda: record.state(self._rules.engine, self.queue.sources.active)
        )
        self.queue.preparations += (self._sm.prepare, self._virtual.prepare)
        self._masters = MasterLinks(
            self, self._saved.store, lambda: self._sm.tables, self._login, self._joined
        )
        self._forces = ForwardingElement(
            self, self._sm, self._controllers, self._saved.store, settings.forces, self.joined.set
        )

    async def run(self, *, restore: bool = True) -> None:
        """Serve until cancelled. A refusal ends it only if the card has never joined, and so has no work."""
        try:
            self._assemble(await self._sm.first_module_set())
            await self._work(restore=restore)
        finally:
            self._sm.close()
            await self.seen.save()
            await self._saved.close()

    async def _work(self, *, restore: bool) -> None:
        self._background.start(self._saved.keep_saving())
        self._background.start(self.seen.keep_saving())
        restoring = None
        if self._saved.tree and restore:
            forwarding = self._sm.tables.failover.policy != "stop"
            saved = self._sm.with_tables(self._saved.tree)
            rendered = self._rendering.own(self._saved.rendered)
            restoring = self._background.start(self.queue.restore(saved, rendered, forwarding=forwarding))
        self._background.start(self._rendering.run(restoring))
        self._background.start(self._rules.run())
        self._controllers.configure(self._sm.tables)
        self._virtual.follow(self._sm.tables)
        try:
            raise await self._failure
        finally:
            self._controllers.close()
            self._background.cancel()
            await self._virtual.close()
            await self._applier.close()

    def _adopt(self, module: Module) -> None:
        def notify(name: str, content: Mapping[str, Any], at: object) -> None:
            current = self.queue.module_set  # a module that is starting is not in it yet
            schema = (current if module in current.regions else self.queue.checked_module_set).schema
            self._loop.call_soon_threadsafe(self._notify, module, notification_of(schema, name, content, at))

        module.wiring.notify = notify
        self.services.card_state.adopt(module, lambda: (self.queue.module_set, self.queue.checked_module_set))
        self._rendering.adopt(module)

    def _notify(self, module: Module, notification: str) -> None:
        """A module's notification waits until the master has stored its load, and so has its model."""
        if module in self._modules_at_master.regions:
            self._masters.notify(notification)
        else:
            self._early_notifications.append((module, notification))

    def _release_notifications(self) -> None:
        """The master now knows the present modules. What any other module has sent is dropped."""
        self._modules_at_master = self.queue.module_set
        while self._early_notifications:
            module, notification = self._early_notifications.popleft()
            if module in self._modules_at_master.regions:
                self._masters.notify(notification)

    def introduction(self, module_set: ModuleSet) -> managed.Join:
        tables = None if self._settings.service else self._sm.tables.plain()
        return msgspec.structs.replace(
            described(module_set),
            attributes=self._sm.start_attributes,
            tables=tables,
            managed=self._sm.managed,
            limits=self._settings.rule_limits,
            seen=self.seen.positions,
        )

    def offer(self) -> Node:
        return self._saved.tree or self.queue.module_set.initial

    async def confirm(self) -> None:
        """The master has stored what the card applied, so changes to the SM tables now take effect."""
        before, after = self._sm.tables, await self._sm.confirm()
        for event, row in sm.events(before, after):
            self._event(event, {"row": row.plain()})
        self._release_notifications()
        self._virtual.follow(after)
        await self._forces.confirmed(before, after)
        self._background.start(self._follow_controllers(after))

    async def _follow_controllers(self, tables: sm.Tables) -> None:
        await asyncio.sleep(_ANSWER_SECONDS)  # it may end the link on which the confirmation is answered
        self._controllers.configure(tables)

    def _login(self, address: str) -> Login:
        return self._settings.logins.get(address) or Login(
            self.name, lambda: [*self._settings.private_keys, self._key.private]
        )

    async def _serve(self, attempt: Attempt) -> None:
        if ce := ce_address(attempt.row.address):
            await self._forces.serve(attempt, *ce)
        else:
            await self._masters.serve(attempt)

    def _joined(self, host: str, joined: managed.Joined) -> None:
        self._rendering.element.learn((host, joined.opflex_port), joined.domain)
        self._release_notifications()
        self.joined.set()

    def _refused(self, attempt: Attempt, error: Exception) -> bool:
        passing = isinstance(error, RpcError) and error.tag in PASSING
        has_joined = self.joined.is_set() or (self._sm.has_joined and not self._settings.gives_up)
        last_hope = len(self._sm.tables.controller) == 1 and not has_joined
        if last_hope and not passing and not self._failure.done():
            self._failure.set_result(
                SetupError(f"{self.name} cannot join the master at {attempt.row.address}: {error}")
            )
        return self._failure.done()

    def _controllers_changed(self) -> None:
        failover = self._controllers.failover
        if failover.primary and failover.primary != self._announced_primary:
            if self._announced_primary is not None:
                self._event("primary-ce-down", {"address": self._announced_primary})
                self._event("primary-ce-changed", {"address": failover.primary})
                self._forces.primary_changed(self._announced_primary, failover.primary)
            self._announced_primary = failover.primary
        if not failover.forwarding and self.queue.sources.forwarding:
            self._background.start(self._stop_forwarding())

    async def _stop_forwarding(self) -> None:
        def stopped(sources: ConfigSources) -> ConfigSources:
            if sources.forwarding and not self._controllers.failover.forwarding:
                return replace(sources, forwarding=False)
            return sources

        try:
            await self.queue.alter(stopped)
        except RpcError as error:
            log.error("cannot stop forwarding: %s", error)

    async def _run_virtual(self, name: str, ports: Module, directory: Path, *, restore: bool) -> None:
        rows = self._sm.tables.controller
        rows = tuple(row for row in rows if not ce_address(row.address)) or rows
        settings = CardSettings(
            rows,
            module_directory=self._sm.module_directory,
            element=self._settings.element,
            logins={row.address: self._login(row.address) for row in rows},
            forces=replace(self._settings.forces, fe_id=0),
        )
        info = CardInfo(name, dict(self._info.attributes), directory)
        await Card(info, [ports], settings).run(restore=restore)

    def _event(self, name: str, content: Mapping[str, Any], module: str = sm.MODULE) -> None:
        if not self._settings.service:
            event = notification_of(
                self.queue.module_set.schema, f"{module}:{name}", {"card": self.name, **content}
            )
            self._loop.call_soon(self._masters.notify, event)

    def _alarm(self, problem: str | None) -> None:
        content: dict[str, object] = {"card": self.name, "raised": bool(problem)}
        if problem:
            log.warning("keeping the last policy: %s", problem)
            content["reason"] = NOT_XML.sub("", problem)
        else:
            log.warning("the policy repository is back")
        self._masters.notify(
            notification_of(self.queue.module_set.schema, "cardcage-element:policy-alarm", content)
        )
