"""What the master does with the cards' SM tables in its tree, beyond storing and routing them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

from msgspec.structs import replace as changed

from backplane.errors import RpcError
from backplane.yang.data.changes import Change, patch
from backplane.yang.data.tree import Node, as_entries, as_node, lookup
from backplane.yang.path import Path
from backplane.yang.schema.nodes import Schema
from lfb import sm
from master.cards.agents import Card, CardRecord

_CARDS = f"{sm.MODULE}:card"


def put(schema: Schema, tree: Node, card: str, tables: sm.Tables | None) -> Node:
    if tables == sm.Tables.of(card, schema, tree):
        return tree
    return patch(
        schema.root, tree, [Change(Path(sm.entry_steps(card)), None, tables and tables.entry(schema))]
    )


def at_join(held: sm.Tables | None, brought: sm.Tables, managed: bool, unconfirmed: bool) -> sm.Tables:
    """The card owns its controller table and the modules that it was started with. The rest is the master's.

    The master's controller table stands too if the card has not yet heard of a change to it, or is a
    replacement that knows only a part of it.
    """
    if held is None:
        return brought
    at_start = {row.name: row for row in brought.lfb_load if row.at_start}
    rows = [row for row in (at_start.pop(r.name, None if r.at_start else r) for r in held.lfb_load) if row]
    tables = changed(held, lfb_load=(*rows, *at_start.values()))
    loaded = {"card", *(row.name for row in tables.lfb_load)}
    tables = changed(tables, debug=tuple(row for row in tables.debug if row.module in loaded))
    known = {row.address for row in held.controller}
    replacement = not managed and all(row.address in known for row in brought.controller)
    return tables if unconfirmed or replacement else changed(tables, controller=brought.controller)


def virtual_cards(schema: Schema, tree: Node) -> dict[str, tuple[str, sm.VirtualCard]]:
    """By name, with its host."""
    found: dict[str, tuple[str, sm.VirtualCard]] = {}
    for (host,), entry in as_entries(as_node(tree.members.get(sm.TOP)).members.get(_CARDS)).items():
        is_host = f"{sm.MODULE}:virtual-card" in as_node(entry).members
        tables = sm.Tables.of(host, schema, tree) if is_host else None
        for row in tables.virtual_card if tables else ():
            if found.setdefault(row.name, (host, row))[0] != host:
                raise RpcError(
                    "invalid-value", f"both {found[row.name][0]} and {host} have a virtual card {row.name}"
                )
    return found


def reconciled(schema: Schema, before: Node, after: Node, cards: Mapping[str, Card]) -> Node:
    """A card's entry outlives an edit that sweeps it away whole, and a virtual card's goes with its row."""
    if before.members.get(sm.TOP) is after.members.get(sm.TOP):
        return after
    kept = [
        Change(Path(sm.entry_steps(name)), None, entry)
        for name, card in cards.items()
        if (card.record or card.standing_by)
        and lookup(after, sm.entry_steps(name)) is None
        and (entry := lookup(before, sm.entry_steps(name)))
    ]
    after = patch(schema.root, after, kept)
    old, new = virtual_cards(schema, before), virtual_cards(schema, after)
    for name, (host, _) in new.items():
        if (record := name in cards and cards[name].record) and record.host != host:
            raise RpcError(
                "invalid-value", f"there is a card {name} already, so {host} cannot have one of that name"
            )
    gone = [Change(Path(sm.entry_steps(name)), None, None) for name in old.keys() - new.keys()]
    return patch(schema.root, after, gone)


def trimmed(schema: Schema, tree: Node, cards: Iterable[Card]) -> dict[Card, CardRecord | None]:
    """The new records of the virtual cards that have lost ports in `tree`. None for one that is gone."""
    rows = virtual_cards(schema, tree)
    found: dict[Card, CardRecord | None] = {}
    for card in cards:
        if card.record and card.record.host:
            host, row = rows.get(card.name, ("", sm.VirtualCard(card.name)))
            kept = tuple(
                r for r in card.record.regions if r in row.regions or r.selectors[0].name != "interfaces"
            )
            if host != card.record.host or kept != card.record.regions:
                found[card] = replace(card.record, regions=kept) if host == card.record.host else None
    return found


def touched(changes: Iterable[Change]) -> set[str]:
    """The cards whose tables change. Another model may have added nodes beside the list of cards."""
    below = (change.path.steps[1] for change in changes if change.path.steps[0].member == sm.TOP)
    return {step.key[0] for step in below if step.member == _CARDS}
