"""A commit's one write to the store: its changes, its history entry, and the facts that go with them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from backplane.store import Store
from backplane.yang.data.changes import Change
from backplane.yang.validation.index import Index
from master.cards.agents import Card, Origin
from master.cards.registry import Registry
from master.commit.participants import CardPart
from master.commit.planning import Plan, Request
from master.commit.projection import Outlook
from master.commit.schema_change import Staging
from master.datastore.history import Entry, History


@dataclass(frozen=True)
class Books:
    """All that takes note of a commit once it is stored."""

    store: Store
    history: History
    index: Index
    outlook: Outlook
    registry: Registry
    listeners: Sequence[Callable[[Origin, Sequence[Change]], None]]


class Recording:
    def __init__(
        self, books: Books, request: Request, plan: Plan, staging: Staging, cards: Sequence[CardPart]
    ) -> None:
        self._books, self._request, self._plan, self._staging = books, request, plan, staging
        self._cards = cards
        self._entry: Entry | None = None
        self._history_facts: Mapping[str, Entry | None] = {}

    def prepare(self) -> None:
        """Work out the history entry. That can be done while the cards are busy."""
        request, plan = self._request, self._plan
        if plan.number and self._entry is None:
            names = sorted([card.name for card in {*plan.present, *plan.pending, request.from_card} if card])
            self._entry = self._books.history.entry(
                request.origin, names, plan.changes, plan.before, plan.tree
            )

    async def write(self) -> None:
        plan, facts = self._plan, self._facts()
        if plan.changes or facts:
            await self._books.store.write(plan.changes, facts, self._stored, (plan.before, plan.tree))
        else:
            self._stored()

    def _facts(self) -> dict[str, object]:
        request, plan = self._request, self._plan
        facts = dict(request.facts)
        for card in plan.pending:
            facts[f"pending/{card.name}"] = True
        for part in self._cards:
            if part.whole and self._books.store.fact(name := f"pending/{part.agent.name}", bool):
                facts[name] = None
        for card in (*plan.present, *plan.pending):
            if card.name in plan.managed:
                facts[f"unconfirmed/{card.name}"] = True
        for card, record in plan.trimmed.items():
            facts[f"card/{card.name}"] = record
        facts |= self._staging.facts(retiring=True)
        if request.record:
            facts |= request.record(plan.before, plan.tree)
        self.prepare()
        if self._entry:
            self._history_facts = self._books.history.facts(plan.number, self._entry)
        return {**facts, **self._history_facts}

    def _stored(self) -> None:
        """In one step with the change of the store's tree."""
        books, request, plan = self._books, self._request, self._plan
        books.history.stored(self._history_facts)
        if plan.number and request.on_numbered:
            request.on_numbered(plan.number)
        if plan.index_update:
            books.index.update(plan.index_update)
        else:
            books.index.clear()
        books.outlook.landed(plan)
        self._staging.serve()
        if request.on_stored:
            request.on_stored()
        for part in self._cards:
            if part.whole:
                part.agent.synced(part.doubts_at_start)
        if plan.trimmed:
            books.registry.trim(plan.trimmed)
        for card in (*plan.pending, *self._rerouted()):
            card.doubt()
        if plan.changes:
            for listener in books.listeners:
                listener(request.origin, plan.changes)

    def _rerouted(self) -> Iterable[Card]:
        """A card that registered while the commit was under way has not heard of it."""
        registry, plan = self._books.registry, self._plan
        if registry.slices is plan.slices:
            return ()
        cards = registry.cards.values() if plan.changes_rules else registry.slices.route(plan.changes)
        return [card for card in cards if card not in plan.present]
