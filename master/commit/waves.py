"""Dividing a commit into waves, where a reference on one card has its target on another.

Within a wave the cards apply in parallel. A card that holds both ends of a reference orders them itself.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from backplane.yang.data.changes import Change
from backplane.yang.data.routing import Routing
from backplane.yang.data.tree import Node
from backplane.yang.ordering.order import order
from backplane.yang.schema.nodes import Schema
from master.cards.agents import Card


def waves_of(
    schema: Schema,
    routing: Routing[Card],
    changes: Sequence[Change],
    shares: Mapping[Card, Sequence[Change]],
    trees: tuple[Node, Node],
) -> dict[Card, list[int]]:
    """The wave of each change of each share. Nothing, if one wave will do."""
    if len(shares) < 2 or len(changes) < 2:
        return {}
    ordered = order(schema, changes, *trees, split=False)
    if not any(ordered.waits.values()):
        return {}
    number_of = {id(unit.change.path): number for number, unit in enumerate(ordered.units)}
    holders: dict[int, list[Card]] = {}
    for card, share in shares.items():
        for change in share:
            holders.setdefault(number_of.get(id(change.path), -1), []).append(card)
    circle_of = {number: id(circle) for circle in ordered.circles for number in circle}

    def relies_on(card: Card, other: Card, target: int) -> bool:
        """Whether a referrer on `card` needs the target on `other`: its owner, or failing that anyone."""
        if target >= len(ordered.units):  # the end of a case
            return True
        owner = routing.owner(ordered.units[target].change.path.steps)
        return other is owner if owner else card not in holders.get(target, ())

    waves: dict[int, dict[Card, int]] = {}
    awaited: set[Card] = set()
    latest = dict.fromkeys(shares, 0)
    for phase in ordered.in_phases():
        floor = dict(latest)  # on each card, removals stay ahead of what does not lead to one
        for number in phase:
            own = waves[number] = {card: floor[card] for card in holders.get(number, ())}
            for earlier in ordered.waits.get(number, ()):
                is_target = earlier in ordered.targets.get(number, ()) or earlier >= len(ordered.units)
                in_circle = circle_of.get(number, 0) == circle_of.get(earlier)
                for other, wave in waves[earlier].items():
                    if number >= len(ordered.units):
                        own[other] = max(own.get(other, 0), wave)
                    for card in holders.get(number, ()):
                        if card is other:
                            own[card] = max(own[card], wave)
                        elif relies_on(card, other, earlier) if is_target else relies_on(other, card, number):
                            own[card] = max(own[card], wave + (not in_circle))
                            awaited.add(other)
            latest |= {card: max(latest[card], wave) for card, wave in own.items()}
    if not any(latest.values()):
        return {}
    # A card that no one waits for applies all at once.
    return {
        card: [
            waves[number][card]
            if card in awaited and (number := number_of.get(id(c.path), -1)) >= 0
            else latest[card]
            for c in share
        ]
        for card, share in shares.items()
    }
