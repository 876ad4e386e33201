"""A managed card's join: its models, its registrations and, the first time, what it brings."""

from __future__ import annotations

import asyncio
from dataclasses import replace

from backplane.errors import RpcError
from backplane.netconf.get_schema import schema_request
from backplane.netconf.managed import Join
from backplane.netconf.messages import child
from backplane.yang.fit import check_tree_fits
from backplane.yang.region import Region
from backplane.yang.schema import Schema
from backplane.yang.slices import Slices
from backplane.yang.sources import MAX_MODELS
from backplane.yang.tree import EMPTY, Node, overlay
from backplane.yang.types import NOT_XML
from backplane.yang.validation import Footprint
from backplane.yang.xml_reader import read_xml
from master.agents import Card, CardRecord, Origin
from master.chassis import Chassis
from master.commits import Request
from master.locks import Datastore, lock_denied
from master.reservations import SCHEMA, Reservation

_OFFER_SECONDS = 60.0


async def join(chassis: Chassis, card: Card, request: Join) -> None:
    texts = (*request.modules, *request.attributes, *request.attributes.values())
    if len(request.models) > MAX_MODELS or any(map(NOT_XML.search, texts)):
        raise RpcError(
            "invalid-value", f"a card may bring {MAX_MODELS} models, and names without control characters"
        )
    models = chassis.models
    wanted = [stub.name for stub in request.models if models.needs_text(stub, card.name)]
    fetched = dict(
        zip(wanted, await asyncio.gather(*(_fetch(chassis, card, name) for name in wanted)), strict=True)
    )
    async with models.changing:
        # Another card may have brought the same models meanwhile.
        fetched = {
            s.name: fetched[s.name]
            for s in request.models
            if s.name in fetched and models.needs_text(s, card.name)
        }
        schema = await models.extended(request.models, fetched)
        regions = tuple(region.resolved(schema) for region in card.registered)
        if schema is not chassis.store.schema:
            await _serve(chassis, schema, card)
    names = tuple(stub.name for stub in request.models)
    record = CardRecord(regions, names, request.modules, request.rpcs, request.attributes)
    offer = await _offer(chassis, card, regions) if card.record is None and regions else EMPTY
    await remember(chassis, card, record, offer)
    card.joined = True


async def _fetch(chassis: Chassis, card: Card, name: str) -> str:
    timeout, schema = chassis.settings.card_timeout, chassis.store.schema
    text = child(await card.ask(schema_request(name), timeout, schema, "get-schema", link=card.link), "data")
    return "" if text is None else text.text or ""


async def _serve(chassis: Chassis, schema: Schema, card: Card) -> None:
    """Serve a new schema. Unless it only adds, no commit may be under way, and the data must fit it."""
    models, registry, reservations = chassis.models, chassis.registry, chassis.commits.reservations
    if models.only_adds(schema):
        await models.save(schema, chassis.schema_changed)
        return
    everything = await reservations.take(lambda: Reservation(Footprint(writes={SCHEMA})))
    try:
        if chassis.locks.confirming is not None:  # what it would roll back to might not fit
            raise lock_denied(chassis.locks.confirming, "a confirmed commit is pending")
        records = [other.record for other in registry.cards.values() if other.record and other is not card]
        try:
            await asyncio.to_thread(models.check_data, schema, chassis.store.tree, records)
        except RpcError as error:
            raise RpcError(
                "invalid-value", f"the stored configuration does not fit its models: {error}"
            ) from None
        record = card.record and replace(
            card.record, regions=tuple(r for r in card.regions if _resolves(r, schema))
        )

        def served() -> None:
            card.record = record
            chassis.commits.index.clear()
            chassis.schema_changed()

        await models.save(schema, served, {f"card/{card.name}": record} if record != card.record else {})
        try:
            check_tree_fits(schema, chassis.candidate.unmoved)
        except RpcError:
            chassis.candidate.discard()
    finally:
        reservations.release(everything)


def _resolves(region: Region, schema: Schema) -> bool:
    try:
        region.resolved(schema)
    except RpcError:
        return False
    return True


async def _offer(chassis: Chassis, card: Card, regions: tuple[Region, ...]) -> Node:
    schema = chassis.store.schema
    request = "<get-config><source><running/></source></get-config>"
    data = child(await card.ask(request, _OFFER_SECONDS, schema, "offer", link=card.link), "data")
    brought = EMPTY if data is None else read_xml(schema, schema.root, data)
    offer = Slices(schema, ((card, region) for region in regions)).clip(brought, card)
    check_tree_fits(schema, offer)
    return offer


async def remember(chassis: Chassis, card: Card, record: CardRecord, offer: Node = EMPTY) -> None:
    """Store a card's record, and adopt its offer under what the master has, in one commit."""

    def adopt(tree: Node) -> Node:
        if offer.members and (blocker := chassis.locks.blocker(Datastore.RUNNING, 0)):
            raise lock_denied(*blocker)
        return overlay(tree, offer)

    def remembered() -> None:
        card.record = record
        card.doubt()
        chassis.registry.cards.setdefault(card.name, card)
        chassis.registry.reroute()

    # A card that owns no data is not worth remembering: nothing is refused in its absence.
    name, kept = f"card/{card.name}", record if record.regions else None
    facts = {name: kept} if chassis.store.fact(name, CardRecord) != kept else {}
    await chassis.commits.commit(Request(Origin(user=card.name), adopt, facts=facts, on_stored=remembered))
