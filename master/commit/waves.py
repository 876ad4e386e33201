"""Dividing a commit into waves, where a reference on one card has its target on another.

Within a wave the cards apply in parallel. A card waits for the owner of what its own nodes refer to. It
orders by itself the references within what it only follows.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache, reduce
from itertools import groupby, product
from operator import itemgetter

from backplane.yang.data.changes import Change, patch
from backplane.yang.data.routing import Routing
from backplane.yang.data.tree import EMPTY, Node, bare, lookup
from backplane.yang.ordering.order import Order, Unit, order
from backplane.yang.schema.nodes import Schema
from master.cards.agents import Card

Staged = list[tuple[int, Change]]  # a share, with the wave of each change


def waves_of(
    schema: Schema,
    routing: Routing[Card],
    changes: Sequence[Change],
    shares: Mapping[Card, Sequence[Change]],
    trees: tuple[Node, Node],
) -> dict[Card, Staged]:
    """Nothing, if one wave will do. A change that takes several waves comes once for each."""
    if len(shares) < 2:
        return {}
    ordered = order(schema, changes, *trees)
    if not any(ordered.waits.values()):
        return {}
    units = ordered.units
    is_split = any(unit.is_head for unit in units)
    routed = routing.route([unit.change for unit in units]).changes if is_split else shares
    number_of = {id(unit.change.path): number for number, unit in enumerate(units)}
    parts: dict[int, dict[Card, Change]] = {}
    for card, share in routed.items():
        for change in share:
            parts.setdefault(number_of.get(id(change.path), -1), {})[card] = change
    waves = _Waves(ordered, routing, parts)
    if not any(waves.latest.values()):
        return {}
    pieces: dict[tuple[Card, int], list[tuple[int, Unit]]] = {}
    for number in ordered.sequence:
        for card in parts.get(number, {}).keys() & waves.awaited:
            unit = units[number]._replace(change=parts[number][card])
            pieces.setdefault((card, id(changes[unit.source].path)), []).append(
                (waves.of[number][card], unit)
            )

    def staged(card: Card, change: Change) -> Iterator[tuple[int, Change]]:
        if found := pieces.get((card, id(change.path))):
            yield from _piecemeal(schema, change, sorted(found, key=itemgetter(0)))
        else:  # a list's order comes last, and a card that no one waits for applies all at once
            yield waves.latest.get(card, 0), change

    return {card: [one for change in share for one in staged(card, change)] for card, share in shares.items()}


def _piecemeal(
    schema: Schema, change: Change, pieces: list[tuple[int, Unit]]
) -> Iterator[tuple[int, Change]]:
    """The changed node as each wave leaves it. The last replaces the others wherever all come at once."""
    path, last = change.path, pieces[-1][0]
    if pieces[0][0] < last:
        tree = patch(schema.root, EMPTY, [Change(path, None, change.before)])
        for wave, run in groupby((piece for piece in pieces if piece[0] < last), itemgetter(0)):
            for _, (part, _, is_head) in run:
                value = part.after and bare(part.path.steps[-1]) if is_head else part.after
                tree = patch(schema.root, tree, [Change(part.path, None, value)])
            yield wave, Change(path, change.before, lookup(tree, path.steps))
    yield last, change


class _Waves:
    """The earliest wave `of` each of an order's numbers, on each card that has a part of it."""

    def __init__(
        self, ordered: Order, routing: Routing[Card], parts: Mapping[int, Mapping[Card, Change]]
    ) -> None:
        self._ordered, self._routing = ordered, routing
        self._circle_of = {number: id(circle) for circle in ordered.circles for number in circle}
        self._holders, self._owner = cache(self._holders_of), cache(self._owner_of)
        self.of: dict[int, dict[Card, int]] = {}
        self.latest: dict[Card, int] = {}
        self.awaited: set[Card] = set()
        for phase in ordered.in_phases():
            floor = dict(self.latest)  # on each card, removals stay ahead of what does not lead to one
            for number in phase:
                own = self.of[number] = {card: floor.get(card, 0) for card in parts.get(number, ())}
                for earlier in ordered.waits.get(number, ()):
                    self._follow(number, earlier)
                self.latest |= {card: max(self.latest.get(card, 0), wave) for card, wave in own.items()}

    def _follow(self, number: int, earlier: int) -> None:
        own, in_circle = self.of[number], self._circle_of.get(number, 0) == self._circle_of.get(earlier)
        for other, wave in self.of[earlier].items():
            if other in own or self._is_end_of_case(number):
                own[other] = max(own.get(other, 0), wave)
        for card, other in () if self._is_end_of_case(number) else self._crossings(number, earlier):
            if card is not other:
                own[card] = max(own[card], self.of[earlier][other] + (not in_circle))
                self.awaited.add(other)

    def _crossings(self, number: int, earlier: int) -> Iterable[tuple[Card, Card]]:
        """Each card that has a part of `number`, with each whose part of `earlier` it waits for."""
        if self._is_end_of_case(earlier):
            return product(self.of[number].keys() - self._holders(earlier), self.of[earlier])
        if earlier in self._ordered.targets.get(number, ()) or self._is_inside(number, earlier):
            return self._reliances(number, earlier)
        return ((other, card) for card, other in self._reliances(earlier, number))

    def _reliances(self, referrer: int, target: int) -> Iterator[tuple[Card, Card]]:
        """Each card of the referrer, with where it needs the target: on its owner, or failing that on all."""
        owner = self._owner(target)
        if owner is None and self._is_inside(referrer, target):  # each card makes the way to its own regions
            return
        for card in self.of[referrer]:
            is_virtual = card.record and card.record.host  # its host, which may be a follower, drives it
            is_held = card in self._holders(target)
            if is_virtual or not (owner or is_held):
                yield from ((card, other) for other in self.of[target])
            elif owner and owner in self.of[target] and (not is_held or card is self._owner(referrer)):
                yield card, owner

    def _is_end_of_case(self, number: int) -> bool:
        return number >= len(self._ordered.units)

    def _is_inside(self, number: int, head: int) -> bool:
        inner, outer = self._ordered.units[number], self._ordered.units[head]
        steps = outer.change.path.steps
        return outer.is_head and inner.change.path.steps[: len(steps)] == steps

    def _owner_of(self, number: int) -> Card | None:
        return self._routing.owner(self._ordered.units[number].change.path.steps)

    def _holders_of(self, number: int) -> set[Card | None]:
        """Of all of it, and not only of a part."""
        if self._is_end_of_case(number):
            removals = (n for n in self._ordered.waits[number] if not self._is_end_of_case(n))
            return reduce(set.intersection, map(self._holders, removals), {*self.of[number]})
        return {self._owner(number), *self._routing.followers(self._ordered.units[number].change.path.steps)}
