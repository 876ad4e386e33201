"""Evaluating a parsed XPath expression (sections 2 and 3). Node-sets are lists in document order."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

from backplane.yang.xpath import functions
from backplane.yang.xpath.axes import ALONG, REVERSE, document_position
from backplane.yang.xpath.equations import compared, compared_key, ends_in_name, equations, texts
from backplane.yang.xpath.place import Budget, KeyValues, Place, Spelling
from backplane.yang.xpath.syntax import (
    Expr,
    Literal,
    Location,
    Move,
    Number,
    Operation,
    Start,
    XPath,
)
from backplane.yang.xpath.values import Result, arithmetic, boolean, node_set, number, string_of

_COMPARISONS: dict[str, Callable[[Any, Any], bool]] = {
    "=": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def evaluate(xpath: XPath, context: Place, budget: Budget) -> Result:
    return _Evaluation(xpath, context, budget).value(xpath.root, context, 1, 1)


def holds(xpath: XPath, context: Place, budget: Budget) -> bool:
    return _Evaluation(xpath, context, budget).truth(xpath.root, context, 1, 1)


def select(xpath: XPath, context: Place, budget: Budget, equal_to: str | None = None) -> list[Place]:
    """The nodes that `xpath` gives. With `equal_to`, the leaves of that value, found by key if possible."""
    if equal_to is None:
        return node_set(evaluate(xpath, context, budget))
    evaluation, root = _Evaluation(xpath, context, budget), xpath.root
    assert isinstance(root, Location)
    return [place for place in evaluation.location(root, context, 1, 1, equal_to) if place.text == equal_to]


def reaches(xpath: XPath, context: Place, budget: Budget, text: str) -> bool:
    """Whether the path `xpath` gives a leaf whose value is `text`."""
    assert isinstance(xpath.root, Location)
    found = _Evaluation(xpath, context, budget).reach(xpath.root, context, 1, 1, text, in_order=False)
    return any(place.text == text for place in found)


class _Evaluation:
    def __init__(self, xpath: XPath, current: Place, budget: Budget) -> None:
        self.prefixes = xpath.prefixes
        self.current = current
        self.budget = budget

    def value(self, expr: Expr, place: Place, position: int, size: int) -> Result:
        if isinstance(expr, Location):
            return self.location(expr, place, position, size)
        if isinstance(expr, Literal | Number):
            return expr.value
        if isinstance(expr, Operation):
            return self.operation(expr, place, position, size)
        match expr.name:
            case "current":
                return [self.current]
            case "position" | "last":
                return float(position if expr.name == "position" else size)
            case "true" | "false":
                return expr.name == "true"
            case "not" | "boolean":
                return self.truth(expr.arguments[0], place, position, size) == (expr.name == "boolean")
            case "count" if ends_in_name(path := expr.arguments[0]):
                return float(sum(self.counts(path, place, position, size)))
        arguments = [self.value(argument, place, position, size) for argument in expr.arguments]
        return functions.call(expr.name, arguments or [[place]], self.prefixes, self.budget)

    def truth(self, expr: Expr, place: Place, position: int, size: int) -> bool:
        if ends_in_name(expr):
            return any(self.counts(expr, place, position, size))
        if isinstance(expr, Location):
            return any(True for _ in self.reach(expr, place, position, size, in_order=False))
        return boolean(self.value(expr, place, position, size))

    def counts(self, path: Location, place: Place, position: int, size: int) -> Iterator[int]:
        """How many nodes the path gives below each parent."""
        last = path.moves[-1]
        for parent in self.reach(path, place, position, size, short=1, in_order=False):
            known = parent.count(last.namespace, last.name or "")
            yield len(self.move(last, parent, None)) if known is None else known

    def operation(self, expr: Operation, place: Place, position: int, size: int) -> Result:
        if expr.operator == "=" and (sides := compared(expr)):
            value = self.value(sides[1], place, position, size)
            found = self.reach(sides[0], place, position, size, value, in_order=False)
            if isinstance(value, list):
                wanted = {string_of(other, self.budget) for other in value}
                return any(string_of(one, self.budget) in wanted for one in found)
            return any(self.compare("=", [one], value) for one in found)
        if expr.operator in ("and", "or"):
            decided = self.truth(expr.left, place, position, size) == (expr.operator == "or")
            return expr.operator == "or" if decided else self.truth(expr.right, place, position, size)
        left = self.value(expr.left, place, position, size)
        right = self.value(expr.right, place, position, size)
        if expr.operator == "|":
            return self.ordered(node_set(left) + node_set(right))
        if expr.operator in _COMPARISONS:
            return self.compare(expr.operator, left, right)
        return arithmetic(expr.operator, number(left, self.budget), number(right, self.budget))

    def compare(self, symbol: str, left: Result, right: Result) -> bool:
        test, equality = _COMPARISONS[symbol], symbol in ("=", "!=")
        if isinstance(left, bool) or isinstance(right, bool):
            left, right = (boolean(v) if equality or isinstance(v, list) else v for v in (left, right))
        if equality and isinstance(left, str) and isinstance(right, list):
            left, right = right, left
        if equality and isinstance(left, list) and isinstance(right, str):
            return any(test(string_of(p, self.budget), p.localized(right, self.prefixes)) for p in left)
        numeric = not equality or isinstance(left, float) or isinstance(right, float)
        lefts, rights = self.atoms(left, numeric), self.atoms(right, numeric)
        if symbol == "=" and not numeric:
            return not set(lefts).isdisjoint(rights)
        for atom in lefts:
            self.budget.spend(len(rights))
            if any(test(atom, other) for other in rights):
                return True
        return False

    def atoms(self, value: Result, numeric: bool) -> Sequence[str | float | bool]:
        atoms = [string_of(place, self.budget) for place in value] if isinstance(value, list) else [value]
        return [number(atom, self.budget) for atom in atoms] if numeric else atoms

    def ordered(self, places: Iterable[Place]) -> list[Place]:
        distinct = list({place.identity(): place for place in places}.values())

        def position(place: Place) -> list[tuple[int, int]]:
            self.budget.spend()
            return document_position(place)

        return sorted(distinct, key=position) if len(distinct) > 1 else distinct

    def location(
        self, expr: Location, place: Place, position: int, size: int, equal_to: Result | None = None
    ) -> list[Place]:
        return list(self.reach(expr, place, position, size, equal_to))

    def reach(
        self,
        expr: Location,
        place: Place,
        position: int,
        size: int,
        equal_to: Result | None = None,
        short: int = 0,
        in_order: bool = True,
    ) -> Iterable[Place]:
        """With `equal_to`, nodes that do not equal it may be left out. It stops `short` of the last moves.

        Unless `in_order`, what an index finds is visited only as far as the caller asks.
        """
        may_search = place.can_search and (equal_to is not None or any(m.predicates for m in expr.moves))
        if expr.start is Start.ROOT:
            while place.up is not None:
                place = place.up
        if isinstance(expr.start, Start):
            places = [place]
        else:
            places = self.sift(node_set(self.value(expr.start, place, position, size)), expr.predicates)
        return self.walk(expr, 0, len(expr.moves) - short, places, equal_to, may_search, in_order)

    def walk(
        self,
        expr: Location,
        index: int,
        end: int,
        places: list[Place],
        equal_to: Result | None,
        may_search: bool,
        in_order: bool,
    ) -> Iterable[Place]:
        # While all the nodes are at one depth, their children come out in document order by themselves.
        level = len(places) < 2
        while index < end:
            move = expr.moves[index]
            if may_search and level and (searched := self.search(expr, index, places, equal_to)):
                index, found = index + searched[0], searched[1]
                if not in_order and all(rest.is_child for rest in expr.moves[index:end]):
                    walks = (self.walk(expr, index, end, [one], equal_to, True, False) for one in found)
                    return chain.from_iterable(walks)
                places = self.ordered(found)
                continue
            keys = self.key_values(expr, index, equal_to) if move.predicates or equal_to is not None else None
            if len(places) == 1:
                places = self.move(move, places[0], keys)
            elif move.axis == "child" and level:
                places = [child for start in places for child in self.move(move, start, keys)]
            else:
                reached = {p.identity(): p for start in places for p in self.move(move, start, keys)}
                is_sorted = level and move.axis in ("parent", "self")
                places = list(reached.values()) if is_sorted else self.ordered(reached.values())
            level = len(places) < 2 or (level and move.axis in ("child", "parent", "self"))
            index += 1
        return places

    def move(self, move: Move, place: Place, keys: KeyValues | None) -> list[Place]:
        found = []
        by_name = move.is_child and move.name is not None
        candidates = (
            place.named(move.namespace, move.name, keys) if by_name and move.name else ALONG[move.axis](place)
        )
        self.budget.spend()
        for candidate in candidates:
            self.budget.spend()
            if by_name or _passes(move, candidate):
                found.append(candidate)
        found = self.sift(found, move.predicates)
        return found[::-1] if move.axis in REVERSE else found

    def sift(self, places: list[Place], predicates: Sequence[Expr]) -> list[Place]:
        for predicate in predicates:
            kept = []
            for position, place in enumerate(places, 1):
                self.budget.spend()
                judge = self.truth if isinstance(predicate, Location) else self.value
                result = judge(predicate, place, position, len(places))
                if result == position if isinstance(result, float) else boolean(result):
                    kept.append(place)
            places = kept
        return places

    def key_values(self, path: Location, index: int, equal_to: Result | None) -> KeyValues:
        """What the predicates of one move say of keys, so that entries are found by key."""

        def values(name: str, spelling: Spelling) -> Sequence[str] | None:
            for equation in equations(path.moves[index].predicates):
                if equation.key_name == name:
                    return self.texts(equation.value, spelling)
            if equal_to is not None and compared_key(path, index) == name:
                return texts(equal_to, spelling, self.prefixes, self.budget)
            return None

        return values

    def texts(self, expr: Expr, spelling: Spelling) -> Sequence[str] | None:
        return texts(self.value(expr, self.current, 1, 1), spelling, self.prefixes, self.budget)

    def search(
        self, path: Location, index: int, places: list[Place], equal_to: Result | None
    ) -> tuple[int, Iterator[Place]] | None:
        """Take several moves at once through an index. Gives how many, and where they lead."""

        def values(expr: Expr | None, spelling: Spelling) -> Sequence[str] | None:
            if expr is not None:
                return self.texts(expr, spelling)
            assert equal_to is not None
            return texts(equal_to, spelling, self.prefixes, self.budget)

        searches: list[tuple[int, Iterable[Place]]] = []
        for place in places:
            searched = place.search(path, index, equal_to is not None, values)
            if searched is None or (searches and searched[0] != searches[0][0]):
                return None
            searches.append(searched)
        if not searches:
            return None
        moves = path.moves[index : index + searches[0][0]]
        return len(moves), self.passing(moves, chain.from_iterable(found for _, found in searches))

    def passing(self, moves: Sequence[Move], candidates: Iterable[Place]) -> Iterator[Place]:
        """Each candidate once, if it and its ancestors meet the predicates of the moves that lead to it."""
        seen = set()
        for candidate in candidates:
            self.budget.spend()
            at = None if candidate.identity() in seen else candidate
            seen.add(candidate.identity())
            for move in reversed(moves):
                at = at.up if at and self.sift([at], move.predicates) else None
            if at:
                yield candidate


def _passes(move: Move, place: Place) -> bool:
    if move.test == "element":
        return (
            bool(place.name) and move.name in (None, place.name) and move.namespace in (None, place.namespace)
        )
    return move.test == "node" or (move.test == "text" and place.is_text)
