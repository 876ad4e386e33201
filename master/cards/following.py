"""What of the tree each card may follow, and which of its nodes the card is sent."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Mapping, Set

from backplane.errors import RpcError
from backplane.yang.data.masks import Mask, mask_of
from backplane.yang.data.routing import Following, Routing
from backplane.yang.data.slices import Slices
from backplane.yang.data.tree import Node, lookup
from backplane.yang.path import Step
from backplane.yang.schema.nodes import Schema, SchemaNode
from backplane.yang.schema.region import Region
from master.access.rules import Right
from master.access.scope import barred
from master.cards.agents import Card, CardRecord

log = logging.getLogger(__name__)

SETTINGS = "cardcage-chassis:cardcage"


def is_set(tree: Node, card: str, setting: str) -> bool:
    """One of the operator's switches for a card."""
    entry = Step("cardcage-chassis:card", (card,), ("name",))
    return lookup(tree, (Step(SETTINGS), entry, Step(f"cardcage-chassis:{setting}"))) == "true"


def _is_protected(node: SchemaNode) -> bool:
    return Right.READ in barred(node)


def mask_for(schema: Schema, record: CardRecord, *, protecting: bool) -> Mask:
    """What a card is not sent: other models' nodes and, if `protecting`, those marked default-deny-all."""
    modules = frozenset(record.implements or record.models)
    masks: dict[object, Mask] = schema.derived.setdefault("masks", {})
    if (key := (modules, protecting)) not in masks:
        masks[key] = mask_of(
            schema.root, lambda node: node.module not in modules or (protecting and _is_protected(node))
        )
    return masks[key]


def routing_of(
    schema: Schema, tree: Node, owners: Slices[Card], records: Mapping[Card, CardRecord]
) -> Routing[Card]:
    alike: dict[tuple[tuple[Region, ...], int], Following[Card]] = {}
    for card, record in records.items():
        if record.follows:
            mask = mask_for(schema, record, protecting=not is_set(tree, card.name, "follow-protected"))
            others = alike.get(key := (record.follows, id(mask)))
            alike[key] = Following([*(others.holders if others else ()), card], record.follows, mask)
    masks = {
        card: mask_for(schema, record, protecting=False) for card, record in records.items() if record.models
    }
    return Routing(schema, owners, masks, alike.values())


def granted_reads(
    card: Card, regions: Iterable[Region], schema: Schema, tree: Node, own_modules: Set[str]
) -> Iterator[Region]:
    """Those that the chassis has and the card may follow. The others are no reason to refuse it."""
    for region in regions:
        try:
            check_follows(card, [resolved := region.resolved(schema)], schema, tree, own_modules)
        except RpcError as error:
            log.warning("%s cannot tell whether all of its defaults are in use: %s", card.name, error)
        else:
            yield resolved


def check_follows(
    card: Card, regions: Iterable[Region], schema: Schema, tree: Node, own_modules: Set[str]
) -> None:
    """A card whose grant has been withdrawn may still join. It is sent nothing that is protected."""
    for region in regions:
        nodes = region.nodes(schema)
        if nodes[0].module in own_modules:
            why = "it is the master's own"
        elif card.record and region in card.record.follows:
            continue
        elif any(map(_is_protected, nodes)) and not is_set(tree, card.name, "follow-protected"):
            grant = f"/cardcage/card[name='{card.name}']/follow-protected"
            why = f"it is marked default-deny-all; an admin can grant that by setting {grant}"
        else:
            continue
        raise RpcError("registration-denied", f"{card.name} may not follow {region}: {why}", layer="protocol")
