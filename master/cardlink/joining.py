"""A managed card's join: its models, its registrations, its SM tables and, the first time, what it brings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import msgspec

from backplane.errors import RpcError
from backplane.netconf.managed import Join
from backplane.storage.store import Store
from backplane.yang.data.tree import EMPTY, Node, overlay
from lfb.sm import Tables
from master.access.caller import SYSTEM
from master.cardlink.brought_rules import with_brought_rules
from master.cardlink.offers import Offers
from master.cards import sm_tables
from master.cards.agents import Card, CardRecord
from master.cards.registry import Registry
from master.commit.commits import Commits
from master.commit.schema_change import SchemaChange
from master.commit.transaction import Mode, Rewrite, Transaction
from meta_policy import rules


class Joining:
    """Takes a card in for its `AgentSession`. What the card brings is committed like any other change."""

    def __init__(self, store: Store, registry: Registry, commits: Commits) -> None:
        self._store, self._registry, self._commits = store, registry, commits
        self._offers = Offers(store, registry, commits)

    async def join(self, card: Card, request: Join) -> None:
        store, tables = self._store, _tables(card, request.tables)
        card.seen, card.can_watch = request.seen, request.can_watch
        is_new = card.record is None or not card.record.adopted
        schema_change = self._commits.schema_change()
        try:
            record = await schema_change.take(card, card.link, request, list(card.registered))
            offer = await self._offers.fetch(card, schema_change.schema, record, is_new)
            schema_change.records[card] = replace(record, adopted=not is_new)
        except BaseException:
            schema_change.release()
            raise
        await self._commits.under_way.shielded(self._serve(schema_change))

        def adopt(offer: Node, tree: Node) -> Node:
            data = Node({top: value for top, value in offer.members.items() if top != rules.TOP})
            tree = with_brought_rules(store.schema, overlay(tree, data), offer, card.name)
            if tables is None:
                return tree
            unconfirmed = bool(store.fact(f"unconfirmed/{card.name}", bool))
            held = None if is_new and not unconfirmed else Tables.of(card.name, store.schema, tree)
            return sm_tables.put(
                store.schema, tree, card.name, sm_tables.at_join(held, tables, request.managed, unconfirmed)
            )

        try:
            await self.remember(card, replace(record.given(record.due), adopted=True), partial(adopt, offer))
        except RpcError:
            if is_new:  # it should keep no other card from its regions
                await self.remember(card, None)
            if is_new or not record.due:
                raise
            await self.remember(card, record, partial(adopt, EMPTY))  # a new module keeps no known card out
            self._offers.retry(card)
        card.joined = True

    async def _serve(self, schema_change: SchemaChange) -> None:
        """If the card leaves now, the right to change the schema must be held until it has changed."""
        try:
            if facts := schema_change.facts():
                await self._store.write(facts=facts, on_stored=schema_change.serve)
            else:
                schema_change.serve()
        finally:
            schema_change.release()

    async def stand_by(self, card: Card, given: Mapping[str, Any]) -> None:
        """A master that is not the card's primary mirrors its SM tables."""
        tables, store = _tables(card, given), self._store
        card.standing_by = True
        self._registry.reroute()
        # The card has another primary, so a change that it never heard confirmed can no longer take effect.
        facts = {name: None} if store.fact(name := f"unconfirmed/{card.name}", bool) else {}
        transaction = _from_card(card, lambda t: sm_tables.put(store.schema, t, card.name, tables))
        await self._commits.commit(replace(transaction, facts=facts))

    async def remember(
        self, card: Card, record: CardRecord | None, edit: Rewrite = lambda tree: tree
    ) -> None:
        """Store a card's record, and an edit that comes from the card, in one commit."""

        def remembered() -> None:
            card.record = record
            self._registry.reroute()
            card.mark_out_of_sync()
            if record and (host := self._registry.cards.get(record.host)):
                host.mark_out_of_sync()

        name, kept = f"card/{card.name}", record if record and not record.is_service else None
        facts = {name: kept} if self._store.fact(name, CardRecord) != kept else {}
        await self._commits.commit(replace(_from_card(card, edit), facts=facts, on_stored=remembered))


def _tables(card: Card, given: Mapping[str, Any] | None) -> Tables | None:
    try:
        return None if given is None else msgspec.convert({**given, "name": card.name}, Tables)
    except msgspec.ValidationError as error:
        raise RpcError("invalid-value", f"bad SM tables: {error}", layer="protocol") from None


def _from_card(card: Card, edit: Rewrite) -> Transaction:
    return Transaction(msgspec.structs.replace(SYSTEM, user=card.name), edit, Mode.FROM_CARD, card)
