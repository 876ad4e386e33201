"""What of running, and which defaults, are in use (RFC 8342 sections 5.3 and 5.3.2)."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress

from backplane.errors import RpcError
from backplane.yang.data.changes import Change, patch
from backplane.yang.data.cursor import Cursor
from backplane.yang.data.entries import Entries
from backplane.yang.data.routing import Routing
from backplane.yang.data.slices import Slices
from backplane.yang.data.state import within
from backplane.yang.data.tree import Node
from backplane.yang.path import Path, Steps
from backplane.yang.schema.nodes import Schema, SchemaNode
from backplane.yang.schema.region import Region
from backplane.yang.xpath.place import Budget
from master.cards.agents import Card, State
from master.cards.registry import Registry
from master.read.answers import CardAnswer


def is_behind(card: Card) -> bool:
    """Whether it is not known to have applied its slice. A card that has only gone silent has."""
    return card.needs_sync.is_set() or card.state in (State.ABSENT, State.STANDBY)


def slice_of(card: Card) -> Sequence[Region]:
    return (*card.regions, *card.record.follows) if card.record else ()


class InUse:
    """For one read. Of the cards that are `behind`, those that have `told` gave what they have applied.

    No state is known in the regions that are `unknown`, nor of the nodes that were `left_out`. The regions of
    `plain` sub-agents have no defaults but those that they give.
    """

    def __init__(
        self,
        schema: Schema,
        routing: Routing[Card],
        behind: Collection[Card],
        told: Collection[Card],
        unknown: Iterable[Region],
        left_out: Iterable[Steps],
        plain: Iterable[Region],
    ) -> None:
        self._root, self._routing, self._behind = schema.root, routing, set(behind)
        self._untold = self._behind.difference(told)
        self._unknown = Slices(schema, ((True, region) for region in unknown))
        self._left_out, self._schema = set(left_out), schema
        self._plain = Slices(schema, ((True, region) for region in _modelled(schema, plain)))
        self._followed: dict[Card, Slices[bool]] = {}

    def applied(self, config: Node, reach: Sequence[Region], budget: Budget) -> Node:
        """`config` without the nodes within `reach` that only cards which are behind own or follow."""
        if not self._behind:
            return config
        regions = [region for card in self._behind for region in slice_of(card)]
        doubted = within(self._root, within(self._root, config, reach), regions)
        gone = self._unapplied(self._root, doubted, (), budget)
        return patch(self._root, config, (Change(Path(steps), None, None) for steps in gone))

    def _unapplied(self, schema: SchemaNode, node: Node, steps: Steps, budget: Budget) -> Iterator[Steps]:
        for member, value in node.members.items():
            if (child := schema.children[member]) in schema.keys:
                continue
            for key, entry in value.items() if isinstance(value, Entries) else [((), value)]:
                budget.allow(1)
                here = (*steps, child.entry_step(key) if key else child.step)
                if not child.implicit and self._is_only_of(self._behind, here):
                    yield here
                elif isinstance(entry, Node):
                    yield from self._unapplied(child, entry, here, budget)

    def _is_only_of(self, cards: set[Card], steps: Steps) -> bool:
        followers = (card for card in self._routing.followers(steps) if self._applies(card, steps))
        holders = {self._routing.owner(steps), *followers} - {None}
        return bool(holders) and holders <= cards

    def _applies(self, follower: Card, steps: Steps) -> bool:
        """It is also sent what only decides its defaults."""
        if not (record := follower.record) or not record.reads:
            return True
        if follower not in self._followed:
            own = (region for region in record.follows if region not in record.reads)
            self._followed[follower] = Slices(self._schema, ((True, region) for region in own))
        return bool(self._followed[follower].owner(steps))

    def lacks(self, default: Cursor) -> bool:
        """Whether a default must not be shown, since no card has applied it, or the true value is unknown."""
        node, steps = default.schema, default.steps
        if self._left_out:
            places = ((*steps[:-1], node.step), *(steps[:depth] for depth in range(1, len(steps))))
            if not self._left_out.isdisjoint(places):
                return True
        if node.implicit:
            return False
        if node.module in self._schema.retired or self._plain.owner(steps):
            return True
        if node.config:
            return bool(self._untold) and self._is_only_of(self._untold, steps)
        return bool(self._unknown.owner(steps))


def behind_in(registry: Registry, reach: Sequence[Region]) -> dict[Card, list[Region]]:
    """The cards that may not have applied their part of `reach`, each with what only it can tell of."""
    cards = registry.cards.values()
    behind = [c for c in cards if is_behind(c) and any(any(map(r.overlaps, reach)) for r in slice_of(c))]
    held = [region for card in cards if not is_behind(card) for region in slice_of(card)] if behind else []
    return {
        card: [
            region
            for region in slice_of(card)
            if any(map(region.overlaps, reach)) and not any(other.contains(region) for other in held)
        ]
        for card in behind
    }


def in_use_by(
    schema: Schema, registry: Registry, answers: Mapping[Card, object], behind: Collection[Card]
) -> tuple[InUse, list[Steps]]:
    """By the cards' `answers`, with the nodes to which their owner has given a value that does not fit."""
    owners = registry.slices
    owned = [region for card in registry.cards.values() for region in card.regions]
    unknown, left_out, told = list[Region](), list[Steps](), list[Card]()
    for card, answer in answers.items():
        if not isinstance(answer, CardAnswer) or answer.is_partial:
            unknown += (r for r in card.reports if not any(one.contains(r) for one in owned))
        if not isinstance(answer, CardAnswer):
            unknown += card.regions
            continue
        unknown += (region for fault in answer.faults for region in fault.regions)
        left_out += (f.at for f in answer.faults if f.at and owners.owner(f.at) in (card, None))
        told += [card] * (answer.applied is not None)
    bad = [steps for steps in left_out if owners.owner(steps)]
    plain = [region for agent in registry.plain for region in agent.regions]
    return InUse(schema, registry.routing, behind, told, unknown, left_out, plain), bad


def _modelled(schema: Schema, regions: Iterable[Region]) -> Iterator[Region]:
    for region in regions:
        with suppress(RpcError):
            yield region.resolved(schema)
