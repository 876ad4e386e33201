"""Changing running: work the change out, reserve it, and drive the commit protocol over cards and store."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto

from backplane.background import Background
from backplane.errors import RpcError
from backplane.store import Store
from backplane.yang.changes import Change, diff, patch
from backplane.yang.index import Index, IndexUpdate
from backplane.yang.path import Step as PathStep
from backplane.yang.slices import Slices
from backplane.yang.tree import EMPTY, Node, lookup
from backplane.yang.validation import Footprint, validate_changes
from master.agents import Card, Origin, Unanswered
from master.commit_protocol import Answer, Ask, Commit, Step
from master.locks import Datastore, Locks
from master.participants import CardPart, Participant, PlainPart
from master.plain_edits import PlainEdit
from master.registry import Registry
from master.reservations import SCHEMA, Reservation, Reservations

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """`edit` gives the tree that is wanted in place of the one that it is given. It may be called again."""

    origin: Origin
    edit: Callable[[Node], Node]
    plain_edits: Sequence[PlainEdit] = ()
    check_only: bool = False
    resync: Card | None = None  # a card to take part even if nothing changes for it
    facts: Mapping[str, object] = field(default_factory=dict)
    record: Callable[[Node, Node], Mapping[str, object]] | None = None  # more facts, from both trees
    on_stored: Callable[[], None] | None = None


class _Insistence(Enum):
    NONE = auto()
    SKIP_ABSENT = auto()
    STORE_ONLY = auto()


@dataclass(eq=False)
class _Plan(Reservation):
    before: Node = EMPTY
    tree: Node = EMPTY
    index_update: IndexUpdate | None = None
    slices: Slices[Card] | None = None  # what it was routed by
    present: dict[Card, list[Change]] = field(default_factory=dict)
    pending: list[Card] = field(default_factory=list)  # not asked now, but resynced


class Commits:
    def __init__(self, store: Store, registry: Registry, locks: Locks, card_timeout: float) -> None:
        self._store = store
        self._registry = registry
        self._locks = locks
        self._timeout = card_timeout
        self.reservations = Reservations(patience=max(60.0, 6 * card_timeout))
        self.under_way = Background()
        self.index = Index()
        self.on_commit: list[Callable[[Origin, Sequence[Change]], None]] = []

    async def commit(self, request: Request) -> None:
        """Once a card has been asked, the commit runs to its end even if the caller is cancelled."""
        await self._commit(request, _Insistence.NONE)

    async def force(self, request: Request) -> None:
        """A rollback goes through whatever locks and cards say. Cards that do not follow are resynced."""
        try:
            await self._commit(request, _Insistence.SKIP_ABSENT)
        except RpcError as error:
            log.warning("storing a rollback without asking the cards: %s", error)
            await self._commit(request, _Insistence.STORE_ONLY)

    async def _commit(self, request: Request, insistence: _Insistence) -> None:
        plan = await self.reservations.take(lambda: self._work_out(request, insistence))
        try:
            parts = self._participants(request, plan)
        except BaseException:
            self.reservations.release(plan)
            raise
        await self.under_way.shielded(self._carry_out(request, plan, parts))

    def _validated(self, request: Request, insistence: _Insistence) -> _Plan:
        schema, running = self._store.schema, self._store.tree
        if request.origin.session_id and not request.check_only and insistence is _Insistence.NONE:
            self._locks.check_writable(Datastore.RUNNING, request.origin.session_id)
        tree = request.edit(running)
        changes = diff(schema.root, running, tree)
        if insistence is _Insistence.NONE:
            request.origin.access.check_changes(changes, tree)
        try:
            valid = validate_changes(schema, self.index, running, tree, changes)
        except RpcError:
            if insistence is not _Insistence.STORE_ONLY:
                raise
            return _Plan(Footprint(writes={SCHEMA}), changes, before=running, tree=tree)
        return _Plan(
            valid.footprint, valid.changes, before=running, tree=valid.tree, index_update=valid.index_update
        )

    def _work_out(self, request: Request, insistence: _Insistence) -> _Plan:
        plan = self._validated(request, insistence)
        plan.slices = self._registry.slices
        plan.footprint.reads.add(SCHEMA)
        self._read_overtaken(request, plan)
        shares = plan.slices.route(plan.changes)
        for card, share in ({request.resync: []} if request.resync else shares).items():
            plan.footprint.claim(card)
            if card.reachable and insistence is not _Insistence.STORE_ONLY:
                plan.present[card] = share
            elif insistence is not _Insistence.NONE or (
                _pre_provisioned(card, plan.tree) and not request.resync
            ):
                plan.pending.append(card)
            else:
                advice = (
                    f"it is {card.state.value}; bring it back, or see `cardcage pre-provision {card.name}`"
                )
                path = share[0].path if share else None
                raise card.blame(RpcError("operation-failed", advice), Step.CHECK.value, "cannot take", path)
        for edit in request.plain_edits:
            plan.footprint.claim(edit.agent)
        return plan

    def _read_overtaken(self, request: Request, plan: _Plan) -> None:
        """Part of an edit may change nothing now, but would once the commits under way have landed."""
        root = self._store.schema.root
        landing = [held.changes for held in self.reservations.held if held.changes]
        if (
            not landing
            or not plan.changes
            or any(plan.footprint.conflicts(h.footprint) for h in self.reservations.held)
        ):
            return
        later = self._store.tree
        for changes in landing:
            later = patch(root, later, changes)
        with suppress(RpcError):  # then this edit comes first
            for change in diff(root, later, request.edit(later)):
                steps = change.path.steps
                plan.footprint.reads.update(
                    steps[: n + 1] for n in range(len(steps)) if not root.at(steps[: n + 1]).implicit
                )

    def _participants(self, request: Request, plan: _Plan) -> list[Participant]:
        schema, slices = self._store.schema, self._registry.slices
        parts: list[Participant] = []
        for card, share in plan.present.items():
            whole = slices.clip(plan.tree, card) if card.needs_sync.is_set() else None
            parts.append(CardPart(card, share, whole, schema, self._timeout))
        alone = len(request.plain_edits) == 1 and not plan.changes
        return parts + [PlainPart(edit, alone, schema, self._timeout) for edit in request.plain_edits]

    async def _carry_out(self, request: Request, plan: _Plan, parts: list[Participant]) -> None:
        commit = Commit(parts, request.check_only)
        labels = dict(zip(parts, request.origin.labels(len(parts)), strict=True))
        asked: dict[asyncio.Task[RpcError | None], Participant | None] = {}
        errors: dict[Participant | None, RpcError] = {}
        first_error = None

        async def perform(ask: Ask[Participant]) -> RpcError | None:
            try:
                if ask.participant:
                    await ask.participant.take(ask.step, labels[ask.participant])
                else:
                    await self._write(request, plan, parts)
            except RpcError as error:
                return error
            except Exception as error:  # the cards must be accounted for, whatever went wrong
                log.exception("the %s step failed", ask.step.value)
                return Unanswered(
                    "operation-failed", f"internal error in the {ask.step.value} step: {error!r}"
                )
            return None

        try:
            due = commit.start()
            while commit.succeeded is None:
                asked |= {asyncio.create_task(perform(ask)): ask.participant for ask in due}
                task = (await asyncio.wait(asked, return_when=asyncio.FIRST_COMPLETED))[0].pop()
                part, error = asked.pop(task), task.result()
                if error:
                    errors[part], first_error = error, first_error or error
                answer = (
                    Answer.NONE if isinstance(error, Unanswered) else Answer.ERROR if error else Answer.OK
                )
                due = commit.answered(part, answer)
            for part in commit.in_doubt:
                log.warning("%s", errors[part])
                if isinstance(part.agent, Card):
                    part.agent.doubt(errors[part].message)
        finally:
            for task in asked:
                task.cancel()
            self.reservations.release(plan)
        if first_error and commit.in_doubt:
            first_error.message += (
                f"; not known to be undone on {', '.join(p.agent.name for p in commit.in_doubt)}"
            )
        if first_error:
            raise first_error

    async def _write(self, request: Request, plan: _Plan, parts: list[Participant]) -> None:
        store, registry = self._store, self._registry
        caught_up = [part for part in parts if isinstance(part, CardPart) and part.whole]
        facts = dict(request.facts) | {f"pending/{card.name}": True for card in plan.pending}
        facts |= {name: None for part in caught_up if store.fact(name := f"pending/{part.agent.name}", bool)}
        if request.record:
            facts |= request.record(plan.before, plan.tree)

        def stored() -> None:
            self.index.update(plan.index_update) if plan.index_update else self.index.clear()
            if request.on_stored:
                request.on_stored()
            for part in caught_up:
                part.agent.synced(part.doubts_at_start)
            # A card that registered while this was under way has not heard of it.
            rerouted = registry.slices.route(plan.changes) if registry.slices is not plan.slices else {}
            for card in (*plan.pending, *(card for card in rerouted if card not in plan.present)):
                card.doubt()
            for listener in self.on_commit if plan.changes else ():
                listener(request.origin, plan.changes)

        if plan.changes or facts:
            await store.write(plan.changes, facts, stored)
        else:
            stored()


def _pre_provisioned(card: Card, tree: Node) -> bool:
    entry = PathStep("cardcage-chassis:card", (card.name,), ("name",))
    return (
        lookup(
            tree, (PathStep("cardcage-chassis:cardcage"), entry, PathStep("cardcage-chassis:pre-provision"))
        )
        == "true"
    )
