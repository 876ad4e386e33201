"""A managed card's join: its models, its registrations, its SM tables and, the first time, what it brings."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import msgspec

from backplane.errors import RpcError
from backplane.netconf.managed import Join
from backplane.netconf.messages import child
from backplane.yang.data.changes import diff
from backplane.yang.data.slices import Slices
from backplane.yang.data.tree import EMPTY, Node, overlay
from backplane.yang.encoding.xml_reader import read_xml
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.region import Region
from backplane.yang.validation.compatibility import check_tree_fits
from lfb.sm import Tables
from master.access.caller import Caller
from master.cards import sm_tables
from master.cards.agents import Card, CardRecord
from master.chassis import Chassis
from master.commit.planning import Transaction
from master.commit.schema_change import SchemaChange
from master.datastore.locks import Datastore, lock_denied

_OFFER_SECONDS = 60.0


async def join(chassis: Chassis, card: Card, request: Join) -> None:
    store, tables = chassis.store, _tables(card, request.tables)
    is_new = card.record is None or not card.record.adopted
    schema_change = chassis.commits.schema_change()
    try:
        record = await schema_change.take(card, card.link, request, list(card.registered))
        offer = (
            await _offer(card, schema_change.schema, record.regions) if is_new and record.regions else EMPTY
        )
        schema_change.records[card] = replace(record, adopted=not is_new)
    except BaseException:
        schema_change.release()
        raise
    await chassis.commits.under_way.shielded(_store(chassis, schema_change))

    def adopt(tree: Node) -> Node:
        tree = overlay(tree, offer)
        if tables is None:
            return tree
        unconfirmed = bool(store.fact(f"unconfirmed/{card.name}", bool))
        held = None if is_new and not unconfirmed else Tables.of(card.name, store.schema, tree)
        return sm_tables.put(
            store.schema, tree, card.name, sm_tables.at_join(held, tables, request.managed, unconfirmed)
        )

    try:
        await remember(chassis, card, replace(record, adopted=True), adopt)
    except RpcError:
        if is_new:  # it should keep no other card from its regions
            await remember(chassis, card, None)
        raise
    card.joined = True


async def _store(chassis: Chassis, schema_change: SchemaChange) -> None:
    """If the card leaves now, the right to change the schema must be held until it has changed."""
    try:
        if facts := schema_change.facts():
            await chassis.store.write(facts=facts, on_stored=schema_change.serve)
        else:
            schema_change.serve()
    finally:
        schema_change.release()


async def stand_by(chassis: Chassis, card: Card, given: Mapping[str, Any]) -> None:
    """A master that is not the card's primary mirrors its SM tables."""
    tables, store = _tables(card, given), chassis.store
    card.standing_by = True
    chassis.registry.reroute()
    # The card has another primary, so a change that it never heard confirmed can no longer take effect.
    facts = {name: None} if store.fact(name := f"unconfirmed/{card.name}", bool) else {}
    request = _own_request(chassis, card, lambda t: sm_tables.put(store.schema, t, card.name, tables))
    await chassis.commits.commit(replace(request, facts=facts))


def _tables(card: Card, given: Mapping[str, Any] | None) -> Tables | None:
    try:
        return None if given is None else msgspec.convert({**given, "name": card.name}, Tables)
    except msgspec.ValidationError as error:
        raise RpcError("invalid-value", f"bad SM tables: {error}", layer="protocol") from None


async def _offer(card: Card, schema: Schema, regions: tuple[Region, ...]) -> Node:
    request = "<get-config><source><running/></source></get-config>"
    data = child(await card.ask(request, _OFFER_SECONDS, schema, "offer", link=card.link), "data")
    brought = EMPTY if data is None else read_xml(schema, schema.root, data)
    offer = Slices(schema, ((card, region) for region in regions)).clip(brought, card)
    check_tree_fits(schema, offer)
    return offer


def _own_request(chassis: Chassis, card: Card, edit: Callable[[Node], Node]) -> Transaction:
    def unless_locked(tree: Node) -> Node:
        edited = edit(tree)
        if (blocker := chassis.locks.blocker(Datastore.RUNNING, 0)) and diff(
            chassis.store.schema.root, tree, edited
        ):
            raise lock_denied(*blocker)
        return edited

    return Transaction(Caller(user=card.name), unless_locked, from_card=card)


async def remember(
    chassis: Chassis, card: Card, record: CardRecord | None, edit: Callable[[Node], Node] = lambda tree: tree
) -> None:
    """Store a card's record, and an edit that comes from the card, in one commit."""

    def remembered() -> None:
        card.record = record
        chassis.registry.reroute()
        card.mark_out_of_sync()
        if record and (host := chassis.registry.cards.get(record.host)):
            host.mark_out_of_sync()

    name, kept = f"card/{card.name}", record if record and not record.is_service else None
    facts = {name: kept} if chassis.store.fact(name, CardRecord) != kept else {}
    await chassis.commits.commit(
        replace(_own_request(chassis, card, edit), facts=facts, on_stored=remembered)
    )
