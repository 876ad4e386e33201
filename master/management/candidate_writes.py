"""Editing the candidate, and making a commit of it (RFC 6241 section 8.3)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

from backplane.background import Worker
from backplane.storage.store import Store
from backplane.yang.data.changes import annotation_diff, diff, patch, whole_diff
from backplane.yang.data.tree import Node
from backplane.yang.schema.nodes import Schema
from backplane.yang.validation.incremental import prune_false_when
from master.access.caller import Caller
from master.cards import sm_tables
from master.cards.agents import Card
from master.cards.registry import Registry
from master.commit.transaction import CommitResult, Mode, Transaction
from master.datastore.candidate import Candidate
from master.datastore.locks import Datastore
from master.management.guard import Guard


class CandidateWrites:
    """Asks the `Guard` about each, for `Management`."""

    def __init__(self, store: Store, guard: Guard, registry: Registry, candidate: Candidate) -> None:
        self._store, self._guard, self._registry, self._candidate = store, guard, registry, candidate
        self._worker = Worker("candidate")

    async def edit(self, transaction: Transaction) -> CommitResult:
        def edited(schema: Schema, cards: Mapping[str, Card], before: Node) -> Node:
            after = sm_tables.reconciled(schema, before, transaction.applied(schema, before), cards)
            changes = diff(schema.root, before, after)
            self._guard.admit_changes(
                transaction, [*changes, *annotation_diff(before, after, (), schema.root)], after
            )
            return prune_false_when(schema, before, after, changes, transaction.written(schema, after))

        def admit() -> None:
            if transaction.is_dry_run:
                self._guard.require_active()
            else:
                self._guard.require_writable(transaction.caller, Datastore.CANDIDATE)

        async def change(before: Node) -> Node:
            while True:
                admit()
                schema = self._store.schema
                after = await self._worker.run(partial(edited, schema, dict(self._registry.cards), before))
                if schema is self._store.schema:
                    admit()
                    return after

        created = transaction.creates(self._candidate.tree)
        if transaction.is_dry_run:
            await change(self._candidate.tree)
        else:
            await self._candidate.edit(change, whole=transaction.is_whole)
        return CommitResult(created=created)

    def to_commit(self, who: Caller, mode: Mode) -> Transaction:
        """The candidate as it is each time that the commit is worked out."""
        taken: list[tuple[Node, Node, Callable[[], None]]] = []

        def take() -> None:
            if mode is Mode.EDIT:
                self._guard.require_writable(who, Datastore.CANDIDATE)
            taken[:] = [(self._store.tree, *self._candidate.to_commit())]

        def rewrite(tree: Node) -> Node:
            (running, wanted, _), root = taken[0], self._store.schema.root
            return wanted if tree is running else patch(root, tree, whole_diff(root, running, wanted))

        return Transaction(who, rewrite, mode, before_plan=take, on_stored=lambda: taken[0][2]())
