"""A commit's one write to the store: its changes, its history entry, and the facts that go with them."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from backplane.errors import RpcError
from backplane.storage.store import Store
from backplane.yang.data.changes import Change
from backplane.yang.validation.index import Index
from master.access.caller import Caller
from master.cards.agents import Card
from master.cards.following import SETTINGS
from master.cards.positions import counting_facts
from master.cards.registry import Registry
from master.cards.rule_rights import RuleRights, author_facts
from master.commit.participants import CardPart
from master.commit.plan import Plan
from master.commit.projection import ProjectedRunning
from master.commit.schema_change import SchemaChange
from master.commit.transaction import Mode, Transaction
from master.datastore.history import Entry, History

_INLINE_CHANGES = 1000  # more are described in a thread, where that delays no one


@dataclass
class CommitContext:
    """All that takes note of a commit once it is stored."""

    store: Store
    history: History
    index: Index
    projected: ProjectedRunning
    registry: Registry
    rule_rights: RuleRights
    listeners: Sequence[Callable[[Caller, Sequence[Change]], None]]
    write_failed: bool = False  # the last one


class CommitWriter:
    """The step of one commit that follows the cards' apply. `Execution` asks for it."""

    def __init__(
        self,
        context: CommitContext,
        transaction: Transaction,
        plan: Plan,
        schema_change: SchemaChange,
        cards: Sequence[CardPart],
    ) -> None:
        self._context, self._transaction, self._plan, self._schema_change = (
            context,
            transaction,
            plan,
            schema_change,
        )
        self._cards = cards
        self._entry: Entry | None = None
        self._recorded: Mapping[str, object] | None = None
        self._history_facts: Mapping[str, Entry | None] = {}

    def prepare(self) -> None:
        """Work out the history entry. That can be done while the cards are busy."""
        if len(self._plan.changes) <= _INLINE_CHANGES:
            self._describe()

    def _describe(self) -> None:
        transaction, plan = self._transaction, self._plan
        if transaction.record and self._recorded is None:
            self._recorded = transaction.record(plan.before, plan.tree)
        if plan.number and self._entry is None:
            names = sorted(
                [card.name for card in {*plan.present, *plan.pending, transaction.unasked} if card]
            )
            self._entry = self._context.history.entry(
                transaction.caller, names, plan.changes, plan.before, plan.tree
            )

    async def require_room(self) -> None:
        """Where the write is likely to fail, find that out before any card applies what it must then undo."""
        if self._transaction.is_counted and (self._context.write_failed or self._transaction.is_forced):
            await self._context.store.write()

    async def write(self) -> None:
        plan, context = self._plan, self._context
        if len(plan.changes) > _INLINE_CHANGES:
            await asyncio.to_thread(self._describe)
        facts = self._facts()
        if not (plan.changes or facts):
            return self._stored()
        try:
            await context.store.write(plan.changes, facts, self._stored, (plan.before, plan.tree))
            context.write_failed = False
        except RpcError:
            context.write_failed = True
            # The card holds what the store says. To undo that for a mark that stays would make it flap.
            if self._transaction.mode is not Mode.RESYNC or self._schema_change.records:
                raise
            self._stored()

    @property
    def _pending(self) -> dict[Card, list[Change]]:
        """With the followers that fell silent during the commit."""
        plan = self._plan
        return plan.pending | {p.agent: plan.present[p.agent] for p in self._cards if p.is_dropped}

    def _facts(self) -> dict[str, object]:
        transaction, plan = self._transaction, self._plan
        facts = dict(transaction.facts)
        for card in self._pending:
            facts[f"pending/{card.name}"] = True
        for part in self._cards:
            if part.is_up_to_date and self._context.store.fact(name := f"pending/{part.agent.name}", bool):
                facts[name] = None
        for card in (*plan.present, *plan.pending):
            if card.name in plan.managed:
                facts[f"unconfirmed/{card.name}"] = True
        for card, record in plan.trimmed.items():
            facts[f"card/{card.name}"] = record
        if plan.authors is not None:
            facts |= author_facts(self._context.rule_rights.authors, plan.authors)
        facts |= self._schema_change.facts(retiring=True)
        self._describe()
        facts |= self._recorded or {}
        if plan.changes or facts:  # a resync that brings nothing new writes nothing
            facts |= counting_facts(self._context.store, plan.present)
        if self._entry:
            self._history_facts = self._context.history.facts(plan.number, self._entry)
        return {**facts, **self._history_facts}

    def _stored(self) -> None:
        """In one step with the change of the store's tree."""
        context, transaction, plan = self._context, self._transaction, self._plan
        context.history.stored(self._history_facts)
        if context.store.tree is (plan.tree if plan.changes else plan.before):
            plan.version = context.history.version
        if plan.authors is not None:
            context.rule_rights.authors = plan.authors
        if plan.index_update:
            context.index.update(plan.index_update)
        else:
            context.index.clear()
        context.projected.landed(plan)
        self._schema_change.serve()
        if transaction.on_stored:
            transaction.on_stored()
        for part in self._cards:
            part.agent.advanced.set()
            if part.whole and not part.is_dropped:
                part.agent.synced(part.doubts_at_start)
        if plan.trimmed:
            context.registry.trim(plan.trimmed)
        for card, share in (pending := self._pending).items():
            card.suspect(context.store.schema, [change for change in share if change.after is None])
        if plan.before.members.get(SETTINGS) is not plan.tree.members.get(SETTINGS):
            context.registry.regrant(plan.before)
        # A card's new modules may own or follow what another commit has changed since this one was planned.
        loaded = () if context.store.tree is plan.tree else self._schema_change.records
        for card in (*pending, *self._rerouted(), *loaded):
            card.mark_out_of_sync()
        if plan.changes:
            for listener in context.listeners:
                listener(transaction.caller, plan.changes)

    def _rerouted(self) -> Iterable[Card]:
        """A card that registered while the commit was under way has not heard of it."""
        registry, plan = self._context.registry, self._plan
        if registry.routing is plan.routing:
            return ()
        cards = (
            registry.cards.values() if plan.changes_rules else registry.routing.route(plan.changes).changes
        )
        return [card for card in cards if card not in plan.present]
