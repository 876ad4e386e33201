"""Changing running: reserve what a commit needs, and drive the commit protocol over cards and store."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial

from backplane.background import Background
from backplane.errors import RpcError
from backplane.logs import about
from backplane.netconf.link import Link
from backplane.netconf.managed import Cause, Join
from backplane.store import Store
from backplane.yang.changes import Change
from backplane.yang.index import Index
from backplane.yang.listing import shown_path
from backplane.yang.slices import Slices
from backplane.yang.tree import Node
from master.agents import Card, Origin, Unanswered
from master.commit_protocol import Answer, Ask, Commit
from master.history import Entry, History
from master.locks import Locks
from master.metrics import Metrics
from master.models import Models
from master.participants import CardPart, Participant, PlainPart
from master.planning import Insistence, Plan, Planner, Request
from master.registry import Registry
from master.reservations import Reservations
from master.role import Role
from master.staging import Staging

log = logging.getLogger(__name__)


class Commits:
    def __init__(
        self,
        store: Store,
        models: Models,
        registry: Registry,
        locks: Locks,
        role: Role,
        card_timeout: float,
        on_served: Callable[[bool], None],
    ) -> None:
        self._store, self._registry, self._timeout = store, registry, card_timeout
        self.reservations = Reservations(patience=max(60.0, 6 * card_timeout))
        self.under_way = Background()
        self._role = role
        self.index = Index()
        self.history = History(store)
        self.metrics = Metrics()
        self.on_commit: list[Callable[[Origin, Sequence[Change]], None]] = []
        self.staging = partial(
            Staging, store, models, registry, locks, self.reservations, card_timeout, on_served
        )
        self._planner = Planner(store, registry, locks, self.reservations, self.index)
        self.rule_shares = self._planner.shares

    async def commit(self, request: Request) -> None:
        """Once a card has been asked, the commit runs to its end even if the caller is cancelled."""
        await self._commit(request, Insistence.NONE)

    async def force(self, request: Request) -> None:
        """A rollback goes through whatever locks and cards say. Cards that do not follow are resynced."""
        try:
            await self._commit(request, Insistence.SKIP_ABSENT)
        except RpcError as error:
            log.warning("storing a rollback without asking the cards: %s", error)
            await self._commit(request, Insistence.STORE_ONLY)

    async def _commit(self, request: Request, insistence: Insistence) -> None:
        def work_out() -> Plan:
            if insistence is Insistence.NONE:  # a master that is taking over rolls back before it is active
                self._role.require_active()
            return self._planner.work_out(request, insistence)

        start, outcome = time.perf_counter(), "failed"
        try:
            plan = await self.reservations.take(work_out)
            self.metrics.step_seconds.labels("plan", "").observe(time.perf_counter() - start)
            plan.number = self.history.next_number() if plan.changes and not request.check_only else 0
            with about(user=request.origin.user, commit=plan.number):
                await self._begin(request, plan)
            outcome = "ok"
        finally:
            if not request.resync and not request.check_only:
                self.metrics.commit_seconds.labels(outcome).observe(time.perf_counter() - start)

    async def _begin(self, request: Request, plan: Plan) -> None:
        staging = self.staging()
        try:
            parts = self._participants(request, plan, staging)
        except BaseException:
            self.reservations.release(plan)
            raise
        await self.under_way.shielded(self._carry_out(request, plan, staging, parts))

    def _participants(self, request: Request, plan: Plan, staging: Staging) -> list[Participant]:
        schema, slices = self._store.schema, self._registry.slices

        async def loaded(card: Card, link: Link | None, brought: Join) -> Node | None:
            """The card's whole new slice, if regions that it gains have configuration already."""
            record = await staging.take(card, link, brought, brought.regions, plan)
            gained = [region for region in record.regions if region not in card.regions]
            if (
                not Slices(staging.schema, ((card, region) for region in gained))
                .clip(plan.tree, card)
                .members
            ):
                return None
            new_slices = self._registry.slices_with(staging.schema, {card: record})
            return self._planner.slice_of(card, plan.tree, staging.schema, new_slices)

        parts: list[Participant] = []
        for card, share in plan.present.items():
            behind = card.needs_sync.is_set()
            whole = self._planner.slice_of(card, plan.tree, schema, slices) if behind else None
            parts.append(
                CardPart(
                    card,
                    share,
                    whole,
                    schema,
                    self._timeout,
                    loaded,
                    Cause(plan.number, request.origin.user),
                    bool(request.on_checked),
                )
            )
        alone = len(request.plain_edits) == 1 and not plan.changes
        return parts + [PlainPart(edit, alone, schema, self._timeout) for edit in request.plain_edits]

    async def _carry_out(
        self, request: Request, plan: Plan, staging: Staging, parts: list[Participant]
    ) -> None:
        commit = Commit(parts, request.check_only)
        labels = dict(zip(parts, request.origin.labels(len(parts)), strict=True))
        asked: dict[asyncio.Task[RpcError | None], Participant | None] = {}
        errors: dict[Participant | None, RpcError] = {}
        first_error = None

        async def perform(ask: Ask[Participant]) -> RpcError | None:
            agent, start = ask.participant and ask.participant.agent, time.perf_counter()
            card = agent.name if isinstance(agent, Card) else "(plain)" if agent else ""
            with about(card=card):
                error = await attempt(ask)
                if error and plan.number:
                    where = shown_path(self._store.schema.root, error.path.steps if error.path else ())
                    log.info("the %s step failed with %s at %s", ask.step.value, error.tag, where)
            self.metrics.step_seconds.labels(ask.step.value, card).observe(time.perf_counter() - start)
            return error

        async def attempt(ask: Ask[Participant]) -> RpcError | None:
            try:
                if ask.participant:
                    await ask.participant.take(ask.step, labels[ask.participant])
                else:
                    await self._write(request, plan, staging, parts)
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
                if len(due) == 1 and not asked:  # the usual case needs no task
                    part, error = due[0].participant, await perform(due[0])
                else:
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
            if commit.succeeded and request.on_checked:
                previews = {p.agent.name: p.preview for p in parts if isinstance(p, CardPart) and p.preview}
                request.on_checked(plan.changes, previews)
            if commit.succeeded and not request.check_only:
                staging.release()
                await self._confirm(plan, parts)
        finally:
            for task in asked:
                task.cancel()
            staging.release()
            self.reservations.release(plan)
        if first_error and commit.in_doubt:
            first_error.message += (
                f"; not known to be undone on {', '.join(p.agent.name for p in commit.in_doubt)}"
            )
        if first_error:
            raise first_error

    async def _write(self, request: Request, plan: Plan, staging: Staging, parts: list[Participant]) -> None:
        store, registry = self._store, self._registry
        caught_up = [part for part in parts if isinstance(part, CardPart) and part.whole]
        facts = dict(request.facts) | {f"pending/{card.name}": True for card in plan.pending}
        facts |= {name: None for part in caught_up if store.fact(name := f"pending/{part.agent.name}", bool)}
        facts |= {
            f"unconfirmed/{c.name}": True for c in (*plan.present, *plan.pending) if c.name in plan.managed
        }
        facts |= {f"card/{card.name}": record for card, record in plan.trimmed.items()}
        facts |= staging.facts(retiring=True)
        if request.record:
            facts |= request.record(plan.before, plan.tree)

        recorded: Mapping[str, Entry | None] = {}
        if plan.number:
            names = sorted(card.name for card in {*plan.present, *plan.pending, request.from_card} if card)
            entry = self.history.entry(request.origin, names, plan.changes, plan.before, plan.tree)
            facts |= (recorded := self.history.facts(plan.number, entry))

        def stored() -> None:
            self.history.stored(recorded)
            if plan.number and request.on_numbered:
                request.on_numbered(plan.number)
            self.index.update(plan.index_update) if plan.index_update else self.index.clear()
            staging.serve()
            if request.on_stored:
                request.on_stored()
            for part in caught_up:
                part.agent.synced(part.doubts_at_start)
            if plan.trimmed:
                registry.trim(plan.trimmed)
            # A card that registered while this was under way has not heard of it.
            rerouted: Iterable[Card] = ()
            if registry.slices is not plan.slices:
                rerouted = (
                    registry.cards.values() if plan.changes_rules else registry.slices.route(plan.changes)
                )
            for card in (*plan.pending, *(card for card in rerouted if card not in plan.present)):
                card.doubt()
            for listener in self.on_commit if plan.changes else ():
                listener(request.origin, plan.changes)

        if plan.changes or facts:
            await store.write(plan.changes, facts, stored, (plan.before, plan.tree))
            if plan.number:
                log.info("committed %d change%s", len(plan.changes), "s" * (len(plan.changes) > 1))
        else:
            stored()

    async def _confirm(self, plan: Plan, parts: list[Participant]) -> None:
        """Changes to a card's SM tables take effect once they are stored, and it is told that they are."""

        async def confirm(part: CardPart) -> None:
            try:
                await part.confirm()
            except RpcError as error:
                part.agent.doubt(error.message)
                return
            if self._store.fact(name := f"unconfirmed/{part.agent.name}", bool):
                with suppress(RpcError):  # then the master's tables win once more, and they are the same
                    await self._store.write(facts={name: None})

        due = [p for p in parts if isinstance(p, CardPart) and (p.whole or p.agent.name in plan.managed)]
        await asyncio.gather(*map(confirm, due)) if due else None
