"""What any protocol can ask of the master: read, edit, commit, call, subscribe and lock.

RFC 6241 sections 7 and 8, RFC 5277 and RFC 8341, with no encoding. A protocol decodes a request, makes a
`Caller`, calls one method, and encodes the result. It has no rule of its own about rights, locks or roles.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

from lxml.etree import _Element as Element

from backplane.background import Worker
from backplane.errors import RpcError
from backplane.netconf.filters import Filter
from backplane.netconf.shelf import SHELVES
from backplane.storage.store import Store
from backplane.yang.data.changes import Change
from backplane.yang.data.edit import Edit
from backplane.yang.data.tree import Node, lookup
from backplane.yang.encoding.xml_reader import XmlEdit, split_tag
from backplane.yang.operations import Message
from backplane.yang.schema.mounts import Position
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.region import Region
from backplane.yang.validation.full_check import validate_tree
from master.access.caller import SYSTEM, Caller
from master.access.nacm import AccessControl
from master.access.rules import Right
from master.access.sessions import Ending, Sessions
from master.cards.plain_edits import PlainEdit, split_edit
from master.cards.registry import Registry
from master.commit.commits import Commits
from master.commit.confirmed import Confirmation, ConfirmOptions
from master.commit.transaction import CommitResult, Mode, Transaction, only_path
from master.datastore.candidate import Candidate
from master.datastore.history import Version
from master.datastore.locks import Datastore, Locks, datastores, lock_denied
from master.management.candidate_writes import CandidateWrites
from master.management.forwarded import Forwarded
from master.management.guard import Guard
from master.management.rpcs import Answers, Rpcs
from master.management.shelves import Shelves
from master.read.data import Data
from master.read.presentation import Query
from master.read.reads import Reads
from master.shelves.commit import ShelfPart
from master.subscriptions.dynamic import DynamicSubscriptions
from master.subscriptions.engine import Subscriptions
from master.subscriptions.subscription import Subscription
from master.subscriptions.terms import Terms

P = ParamSpec("P")
T = TypeVar("T")
_Method = Callable[Concatenate["Management", Caller, P], Awaitable[T]]


def _redacting(method: _Method[P, T]) -> _Method[P, T]:
    """An error must not tell the caller of data that they may not read."""

    @wraps(method)
    async def redacted(self: Management, who: Caller, /, *more: P.args, **named: P.kwargs) -> T:
        try:
            return await method(self, who, *more, **named)
        except RpcError as error:
            raise who.access.redacted(error) from None

    return redacted


def _not_of_startup() -> RpcError:
    message = "startup is a view of running, and takes no data of its own; change running, which is durable"
    return RpcError("operation-not-supported", message, layer="protocol")


@dataclass(eq=False)
class Management:
    """The interface that every management protocol is a translation onto. `Chassis` gives it its parts."""

    _store: Store
    _guard: Guard
    _access: AccessControl
    _sessions: Sessions
    _locks: Locks
    _registry: Registry
    _candidate: Candidate
    _commits: Commits
    _confirmation: Confirmation
    _reads: Reads
    _rpcs: Rpcs
    _subscriptions: Subscriptions
    _dynamic: DynamicSubscriptions
    _shelves: Shelves
    _splitter: Worker = field(default_factory=lambda: Worker("plain-edits"))

    @property
    def schema(self) -> Schema:
        return self._store.schema

    @property
    def root(self) -> Position:
        """Where a path begins. Below a shelf's mount point it goes on in the shelf's models."""
        store = self._store
        return Position(store.schema, self._shelves.mounted, lambda at: lookup(store.tree, at) is not None)

    @property
    def version(self) -> Version:
        """Of running. What shelves and plain sub-agents hold is no part of it."""
        return self._commits.history.version

    @property
    def datastores(self) -> Sequence[Datastore]:
        return datastores(self.schema)

    @cached_property
    def _forwarded(self) -> Forwarded:
        return Forwarded(partial(self.read, SYSTEM, Datastore.RUNNING))

    @cached_property
    def _candidate_writes(self) -> CandidateWrites:
        return CandidateWrites(self._store, self._guard, self._registry, self._candidate)

    def caller(
        self, user: str, session: int, host: str | None, message_id: str | None, rpc: tuple[str, str] | None
    ) -> Caller:
        """`rpc` is the namespace and name of the operation that the request is, or counts as.

        The user must have the right to run it. It is None for an action, which is judged by its node.
        """
        access = self._access.of(user)
        if rpc:
            access.check_rpc(*rpc)
        return Caller(user, session, host, message_id, access)

    def _tree(self, source: Datastore) -> Node:
        return self._candidate.tree if source is Datastore.CANDIDATE else self._store.tree

    @_redacting
    async def read(self, who: Caller, source: Datastore, query: Query) -> Data:
        data = await self._reads.read(who, self._tree(source), query)
        return data._replace(shelves=await self._shelves.read(who, query)) if self._registry.shelves else data

    def shelf_schemas(self, who: Caller) -> dict[str, Schema]:
        """Of the shelves that the caller may see, by name."""
        return self._shelves.schemas(who.access)

    def unreachable_regions(self) -> list[Region]:
        """Those that the cards own which are absent or silent."""
        return [r for card in self._registry.cards.values() if not card.reachable for r in card.regions]

    def get_schema(self, operation: Element) -> str:
        """A model of the master's, or of a shelf's."""
        return self._shelves.get_schema(operation)

    @_redacting
    async def edit(
        self,
        who: Caller,
        target: Datastore,
        edit: Edit[Any],
        *,
        dry_run: bool,
        expects: Callable[[Version], bool] | None = None,
    ) -> CommitResult:
        """With `expects`, it is refused unless that holds of running inside the commit."""
        if target is Datastore.STARTUP:
            raise _not_of_startup()
        mode = Mode.DRY_RUN if dry_run else Mode.EDIT
        if not await self._is_forwarded(edit):
            return await self._edit(who, target, edit, mode, expects)
        path, root = only_path(edit), self.root
        created = path is not None and not await self._forwarded.exists(root, path)
        result = await self._edit(who, target, await self._forwarded.rewritten(root, edit), mode, expects)
        return result._replace(created=created)

    async def _is_forwarded(self, edit: Edit[Any]) -> bool:
        if isinstance(edit, XmlEdit):
            return False
        plain = [region for agent in self._registry.plain for region in agent.regions]
        return await self._forwarded.is_reached(self.root, plain, edit)

    async def _edit(
        self,
        who: Caller,
        target: Datastore,
        edit: Edit[Any],
        mode: Mode,
        expects: Callable[[Version], bool] | None,
    ) -> CommitResult:
        def precondition() -> None:
            if expects and not expects(self.version):
                message = "the configuration has changed since you read it; read it again"
                raise RpcError("operation-failed", message, layer="protocol", app_tag="precondition-failed")

        shelves = await self._shelf_parts(who, edit, previewing=False)
        if shelves and target is Datastore.CANDIDATE:
            message = f"{shelves[0].agent.name} is a shelf, which takes edits to running only"
            raise RpcError("operation-not-supported", message)
        parts = await self._plain_parts(edit)
        if target is Datastore.CANDIDATE and (named := next((e for e in parts if e.config), None)):
            message = f"{named.regions[0]} belongs to {named.agent.name}, which takes edits to running only"
            raise RpcError("operation-not-supported", message)
        if expects and (shelves or parts or target is not Datastore.RUNNING):
            whose = shelves[0].agent.name if shelves else parts[0].agent.name if parts else target.value
            message = f"the data of {whose} has no version, so an edit of it cannot have a precondition"
            raise RpcError("operation-not-supported", message)
        transaction = Transaction(
            who, edit, mode, plain_edits=parts, shelves=shelves, precondition=expects and precondition
        )
        if parts and target is Datastore.RUNNING and mode is not Mode.VALIDATE:
            self._guard.admit(transaction)
            await self._splitter.run(partial(self._guard.admit_plain, who, parts))
        return await self._write(target, transaction)

    async def _shelf_parts(self, who: Caller, edit: Edit[Any], previewing: bool) -> list[ShelfPart]:
        if not self._shelves.are_in(edit):
            return []
        return await self._splitter.run(partial(self._shelves.parts, who, edit, previewing))

    async def _plain_parts(self, edit: Edit[Any]) -> list[PlainEdit]:
        """They are taken out of `edit`. A plain sub-agent's data has no model, and so no encoding but XML."""
        if not (self._registry.plain and isinstance(edit, XmlEdit)):
            return []
        agents = [*self._registry.plain]
        return await self._splitter.run(partial(split_edit, edit.root, edit.default, agents, self.schema))

    @_redacting
    async def preview(self, who: Caller, edit: Edit[Any]) -> CommitResult:
        """A dry run on running, with what each card's rules would do. The draft has none for its agents."""
        if await self._is_forwarded(edit):
            edit = await self._forwarded.rewritten(self.root, edit)
        shelves = await self._shelf_parts(who, edit, previewing=True)
        unchecked = [part.agent.name for part in await self._plain_parts(edit)]
        result = await self._commits.commit(Transaction(who, edit, Mode.PREVIEW, shelves=shelves))
        of_shelves = self._shelves.previews(shelves)
        if who.access.permits(Right.READ, (), all_below=True):
            return result._replace(previews={**result.previews, **of_shelves}, unchecked=unchecked)
        # A card's preview is text, and cannot be judged.
        return CommitResult(
            await asyncio.to_thread(who.access.readable, result.changes), 0, of_shelves, unchecked=unchecked
        )

    @_redacting
    async def copy(self, who: Caller, source: Datastore, target: Datastore) -> None:
        """What the caller may not read is left out. With-defaults is ignored (RFC 6243 section 4.5.1)."""
        trees = [self._tree(source)]

        def take() -> None:
            trees[0] = self._tree(source)

        settled = self._candidate.forget_conflict
        if target is Datastore.STARTUP:  # running is durable, so there is nothing to do
            self._guard.require_may_save(who)
            if source is Datastore.CANDIDATE and self._candidate.modified:
                raise _not_of_startup()
        elif source is Datastore.STARTUP and target is Datastore.RUNNING:
            self._guard.require_writable(who, target)
        elif who.access.root:
            shown = await self._reads.filtered(who, (), trees[0], Query())
            await self._write(target, Transaction(who, lambda _: shown, Mode.EDIT, on_stored=settled))
        elif target is Datastore.CANDIDATE:
            self.discard_changes(who)
        else:
            await self._write(
                target, Transaction(who, lambda _: trees[0], Mode.EDIT, before_plan=take, on_stored=settled)
            )

    def delete(self, who: Caller, target: Datastore) -> None:
        """Running cannot be deleted. Without data of its own, the candidate is running again."""
        if target is not Datastore.CANDIDATE:
            raise _not_of_startup()
        self.discard_changes(who)

    async def _write(self, target: Datastore, transaction: Transaction) -> CommitResult:
        if target is Datastore.RUNNING:
            return await self._confirmation.write(transaction)

        return await self._candidate_writes.edit(transaction)

    @_redacting
    async def validate(self, who: Caller, source: Datastore | Edit[Any]) -> None:
        """It needs no right to write. The cards check the candidate too, and an edit of running."""
        if isinstance(source, Edit):
            await self._edit(who, Datastore.RUNNING, source, Mode.VALIDATE, None)
        elif source is Datastore.CANDIDATE:
            await self._commits.commit(self._candidate_writes.to_commit(who, Mode.VALIDATE))
        else:
            await asyncio.to_thread(validate_tree, self.schema, self._store.tree)

    @_redacting
    async def commit(
        self, who: Caller, confirm: ConfirmOptions | None, persist_id: str | None
    ) -> CommitResult:
        self._guard.require_active()
        return await self._confirmation.commit(
            self._candidate_writes.to_commit(who, Mode.EDIT), confirm, persist_id
        )

    @_redacting
    async def cancel_commit(self, who: Caller, persist_id: str | None) -> None:
        self._guard.require_writable(who, Datastore.RUNNING, confirming=True)
        await self._confirmation.cancel(who, persist_id)

    def discard_changes(self, who: Caller) -> None:
        self._guard.require_writable(who, Datastore.CANDIDATE)
        self._candidate.discard()

    async def lock(self, who: Caller, target: Datastore) -> None:
        self._guard.require_active()
        if who.session < 0:
            raise RpcError("operation-not-supported", "only a NETCONF session can hold a lock")
        if target is Datastore.CANDIDATE and target not in self._locks.holders and self._candidate.modified:
            raise lock_denied(0, "the candidate has uncommitted changes; commit or discard them first")
        self._locks.take(target, who.session)
        if target is Datastore.CANDIDATE:
            self._candidate.hold()
        else:  # nothing may change once the lock is granted
            await self._commits.reservations.drain()

    def running_changed(self, who: Caller, changes: Sequence[Change]) -> None:
        """A locked candidate follows only its holder's writes, and the rollback of its holder's commit."""
        session = self._locks.confirming if who is SYSTEM else who.session
        if session is not None and self._locks.holders.get(Datastore.CANDIDATE) == session:
            self._candidate.catch_up()

    def unlock(self, who: Caller, target: Datastore) -> None:
        self._unlock(who.session, target)

    def _unlock(self, session: int, target: Datastore) -> None:
        self._locks.release(target, session)
        if target is Datastore.CANDIDATE:
            self._candidate.release()

    @_redacting
    async def call(self, who: Caller, given: Message, card: str) -> Message | Answers:
        """An RPC or an action. Where several cards have the RPC, `card` chooses; "*" gives `Answers`."""
        who.access.check_input(given)
        return await self._rpcs.call(who, given, card)

    @_redacting
    async def forward(self, who: Caller, operation: Element, agent: str) -> Element | None:
        """An RPC or an action of a plain sub-agent or a shelf, and its reply. None if it is neither's."""
        if split_tag(operation)[1] == "action" and [top.tag for top in operation] == [SHELVES]:
            return await self._shelves.call(who, operation[0])
        return await self._rpcs.forward(who, operation, agent)

    def subscribe(
        self, who: Caller, terms: Terms, overflowed: Callable[[], None] | None = None
    ) -> Subscription:
        """It ends with the caller's session. `overflowed` is called in place of a suspension."""
        return self._subscriptions.add(who, terms, overflowed)

    def subscriptions_of(self, who: Caller) -> list[Subscription]:
        return self._subscriptions.of_session(who.session)

    async def establish(
        self, who: Caller, given: Message, wanted: Filter | None = None, *, is_held: bool = False
    ) -> tuple[Subscription, Message]:
        """`establish-subscription`, and its output. `wanted` is its filter, if the protocol has read that.

        One that `is_held` has no receiver until `activate`.
        """
        subscription = self._dynamic.establish(who, given, wanted)
        if is_held:
            self._subscriptions.hold(subscription)
        await subscription.started.wait()
        return subscription, self._dynamic.established(subscription)

    def activate(self, subscription: Subscription) -> None:
        self._subscriptions.activate(subscription)

    def manage(self, who: Caller, given: Message, wanted: Filter | None = None) -> None:
        """One of `MANAGING`: the operations that modify, delete, kill and resync a subscription."""
        self._dynamic.manage(who, given, wanted)

    async def kill_session(self, who: Caller, session: int) -> None:
        victim = self._sessions.open.get(session)
        if victim is None or session == who.session:
            why = (
                "a session cannot kill itself; use close-session"
                if victim
                else f"there is no session {session}"
            )
            raise RpcError("invalid-value", why, layer="protocol")
        victim.ending, victim.killed_by = Ending.KILLED, who.session
        self._sessions.end(victim, f"it was killed by session {who.session}")
        if self._locks.confirming == session:  # its rollback is a part of this operation
            await self._confirmation.drain(None)

    def end_session(self, session: int) -> None:
        """Its subscriptions, its locks and its unconfirmed commit end with it."""
        for subscription in self._subscriptions.of_session(session):
            subscription.close()
        for datastore in [locked for locked, holder in self._locks.holders.items() if holder == session]:
            self._unlock(session, datastore)
        self._confirmation.abandoned(session)
