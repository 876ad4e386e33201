"""From a PEP's id to its slice and its attributes, by the model cardcage-cops or by a card's name."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from backplane.errors import RpcError
from backplane.storage.store import Store
from backplane.yang.data.changes import Change
from backplane.yang.data.slices import Slices
from backplane.yang.data.tree import Node, as_entries, as_node, lookup
from backplane.yang.path import Step, Steps
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.region import Region, parse_regions
from lfb import sm
from master.access.rules import NACM
from master.cards.agents import Card, CardRecord
from master.cards.registry import Registry
from master.cards.rule_rights import RuleRights
from meta_policy import rules

MODULE = "cardcage-cops"
TOP = f"{MODULE}:cops"

_WORTH_ROUTING = 100  # changes; routing more for each PEP would hold up the commit


@dataclass(frozen=True, eq=False)
class Entitlement:
    """As of one commit. A PEP that is no card is given a card's record, so that rules choose it alike."""

    schema: Schema
    tree: Node
    card: Card
    slices: Slices[Card]
    barred: frozenset[str]  # the rules whose authors lack the rights
    left_out: tuple[str, ...] = ()

    def owns(self, steps: Steps) -> bool:
        return self.slices.owner(steps) is self.card and steps[0].member != sm.TOP

    def slice(self) -> Node:
        clipped = self.slices.clip(self.tree, self.card)
        return Node({member: value for member, value in clipped.members.items() if member != sm.TOP})

    def is_touched(self, schema: Schema, changes: Sequence[Change]) -> bool:
        return (
            schema is not self.schema
            or len(changes) > _WORTH_ROUTING
            or any(change.path.steps[0].member in (TOP, rules.TOP, sm.TOP, NACM) for change in changes)
            or self.card in self.slices.route(changes)
        )


def entitlement(store: Store, registry: Registry, rights: RuleRights, pep: str) -> Entitlement:
    schema, tree = store.schema, store.tree
    entry = as_node(lookup(tree, (Step(TOP), Step(f"{MODULE}:pep", (pep,), ("id",))))).members
    if not entry and (card := registry.cards.get(pep)) and card.record:
        return Entitlement(schema, tree, card, registry.slices, rights.barred(card, tree))
    regions: list[Region] = []
    left_out = []
    for (text,) in as_entries(entry.get(f"{MODULE}:region")):
        try:
            found = [one.resolved(schema) for one in parse_regions(text, dict(schema.known_prefixes.items()))]
            if any(one.nodes(schema)[0].module in registry.own_modules for one in found):
                raise RpcError("access-denied", "the master's own data is given to no PEP")
            regions += found
        except RpcError as error:
            left_out.append(f"region {text[:200]}: {error.message}")
    rows = as_entries(entry.get(f"{MODULE}:attribute")).items()
    attributes = {name: str(as_node(row).members[f"{MODULE}:value"]) for (name,), row in rows}
    card = Card(pep, CardRecord(tuple(regions), attributes=attributes, has_sm=bool(entry)))
    widest_last = sorted(regions, key=lambda region: -len(region.selectors))
    slices = Slices(schema, ((card, region) for region in widest_last))
    return Entitlement(schema, tree, card, slices, rights.barred(card, tree), tuple(left_out))
