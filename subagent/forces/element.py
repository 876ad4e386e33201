"""What a card's associations share: committing a CE's edits, row indices, subscriptions and events."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable
from contextlib import closing, suppress
from itertools import count
from typing import Any

import msgspec

from backplane.addresses import resolving
from backplane.errors import RpcError, SetupError
from backplane.logs import about
from backplane.netconf.managed import Apply, Cause, Check, Undo
from backplane.storage.store import Store
from backplane.yang.data.changes import Change
from backplane.yang.encoding.packing import pack as pack_changes
from backplane.yang.path import Path, Step
from lfb import sm
from lfb.forces import classes, requests
from lfb.forces.address import ce_address
from lfb.forces.data import pack
from lfb.forces.library import EVENTS
from lfb.forces.link import Link
from lfb.forces.messages import ForcesError, Kind, Op, Operation, PathData, Result, Select
from lfb.forces.views import Indices, View, controller_id, numbered, row_value
from subagent.cardlink.master_session import Host
from subagent.forces.session import Session
from subagent.settings import ForcesSettings
from subagent.sm.subsidiary import Subsidiary
from subagent.transport.controllers import Attempt, Controllers
from subagent.transport.dialling import CONNECT_SECONDS, Rejected

log = logging.getLogger(__name__)

CHECK_SECONDS = 15.0
_INDICES = "forces-indices"


class ForwardingElement:
    """The card as an FE, which serves each controller that is a CE."""

    def __init__(
        self,
        card: Host,
        subsidiary: Subsidiary,
        controllers: Controllers,
        store: Store,
        settings: ForcesSettings,
        on_joined: Callable[[], None],
    ) -> None:
        self._card, self._sm, self._controllers, self._store = card, subsidiary, controllers, store
        self._settings, self._on_joined = settings, on_joined
        self._indices: Indices = numbered(subsidiary.tables, store.fact(_INDICES, Indices) or {})
        self._proposed: Indices | None = None  # by the CE whose commit is being confirmed
        self._subscribed: frozenset[str] = frozenset()
        self._sessions: set[Session] = set()
        self._ce_ids: dict[str, int] = {}  # as each CE last gave it
        self._sequence = count(1)
        self._writing = asyncio.Lock()  # a new primary waits for what the old one has begun
        self._is_in_sync = False

    async def serve(self, attempt: Attempt, host: str, port: int) -> None:
        if objection := self._settings.objection(host):
            raise Rejected(objection)
        try:
            context = self._settings.tls.context(server=False) if self._settings.tls else None
            async with asyncio.timeout(CONNECT_SECONDS):
                with resolving(host):
                    reader, writer = await asyncio.open_connection(host, port, ssl=context)
        except SetupError as error:
            raise Rejected(str(error)) from None
        with closing(Link(reader, writer, attempt.counters)) as link:
            attempt.connected()
            session = Session(self, attempt, link, self._settings.fe_id, port)
            await session.associate()
            self._ce_ids[attempt.row.address] = session.ce_id
            self._sessions.add(session)
            try:
                await session.run()
            finally:
                self._sessions.remove(session)

    def view(self, session: Session) -> View:
        tables, controllers = self._sm.tables, self._controllers
        return View(
            tables,
            numbered(tables, self._indices),
            self._sm.status(),
            controllers.failover,
            controllers.counters,
            self._ce_ids,
            session.fe_id,
            session.port,
            self._subscribed,
        )

    async def take_on(self, session: Session) -> None:
        """A CE holds no configuration, so the card runs its own copy."""
        async with self._writing:
            if not session.attempt.is_primary:
                return
            self._card.queue.new_link()
            self._is_in_sync = False
            session.attempt.serving()
            try:
                await self._commit(session, self._sm.tables, self._indices)
            except RpcError as error:  # it stays primary, since it may be able to put this right
                log.error("cannot apply the card's own configuration: %s", error)
        log.info("joined the CE at %s", session.attempt.row.address)
        self._on_joined()

    async def write(self, session: Session, wanted: list[requests.Target]) -> list[Result]:
        """All or none. Where one target is to blame, the others get E_UNSPECIFIED_ERROR."""
        async with self._writing:
            before = view = self.view(session)
            results = [Result.UNSPECIFIED_ERROR] * len(wanted)
            for place, target in enumerate(wanted):
                try:
                    view = requests.written(view, target)
                except ForcesError as error:
                    log.warning("refused the CE at %s: %s", session.attempt.row.address, error)
                    results[place] = error.result
                    return results
                await asyncio.sleep(0)  # heartbeats go on during a long message
            if not session.attempt.is_primary:
                return results
            try:
                if (view.tables, view.indices) != (before.tables, before.indices):
                    await self._commit(session, view.tables, view.indices)
            except RpcError as error:
                log.warning("refused the CE at %s: %s", session.attempt.row.address, error)
                is_refusal = error.tag == "invalid-value"
                return [Result.INVALID_PARAMETERS if is_refusal else Result.INTERNAL_ERROR] * len(wanted)
            self._subscribed = view.subscribed
            if view.preferred:
                self._controllers.failover.prefer(view.preferred)
                self._controllers.react()
            return [Result.SUCCESS] * len(wanted)

    async def _commit(self, session: Session, tables: sm.Tables, indices: Indices) -> None:
        """The steps of a master's commit, with the card's own store as the durable write."""
        queue, sequence, whole = self._card.queue, next(self._sequence), not self._is_in_sync
        cause = Cause(user=session.attempt.row.address)
        if whole:
            tree = self._sm.with_tables(self._card.offer(), tables)
            changes = [Change(Path((Step(top),)), None, value) for top, value in tree.members.items()]
        else:
            changes = [Change(Path(sm.entry_steps(tables.name)), None, tables.entry(queue.module_set.schema))]
        packed = msgspec.Raw(pack_changes(changes))
        with about(user=cause.user):
            await queue.check(Check(sequence, CHECK_SECONDS, whole, packed, cause=cause))
        try:
            await queue.write(Apply(sequence, cause))
            self._proposed = indices
            await self._card.confirm()
        except RpcError:
            self._is_in_sync = False
            with suppress(RpcError):
                await queue.write(Undo(sequence, cause))
            raise
        finally:
            self._proposed = None
        self._is_in_sync = True

    async def confirmed(self, before: sm.Tables, after: sm.Tables) -> None:
        """Whichever controller made the change."""
        old = numbered(before, self._indices)
        new = self._indices = numbered(after, self._proposed or old)
        for event, row in sm.events(before, after):
            indices = new if event in ("ce-added", "lfb-loaded") else old
            index = indices["LFBLoad"][row.name] if isinstance(row, sm.Load) else indices["CEs"][row.address]
            self._report(event, row_value(row), index)
        addresses = {row.address for row in (*before.controller, *after.controller)}
        self._ce_ids = {address: one for address, one in self._ce_ids.items() if address in addresses}
        if any(map(ce_address, addresses)) and new != self._store.fact(_INDICES, Indices):
            try:
                await self._store.write(facts={_INDICES: new})
            except RpcError as error:
                log.warning("cannot save the indices of the SM rows yet: %s", error)
                self._store.write_soon({_INDICES: new})

    def primary_changed(self, old: str, new: str) -> None:
        for event, address in (("primary-ce-down", old), ("primary-ce-changed", new)):
            self._report(event, controller_id(address, self._sm.tables, self._ce_ids))

    def _report(self, name: str, value: Any, *index: int) -> None:
        if name in self._subscribed:
            event = EVENTS[name]
            path = PathData((*event.path, *index), (pack(event.report, value),))
            select = Select(event.class_id, classes.INSTANCE, (Operation(Op.REPORT, (path,)),))
            for session in self._sessions:
                session.tell(Kind.EVENT, select)
