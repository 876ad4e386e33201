"""Evaluating a parsed XPath expression (sections 2 and 3). Node-sets are lists in document order."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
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
                return float(self.count(path, place, position, size))
        arguments = [self.value(argument, place, position, size) for argument in expr.arguments]
        return functions.call(expr.name, arguments or [[place]], self.prefixes, self.budget)

    def truth(self, expr: Expr, place: Place, position: int, size: int) -> bool:
        if ends_in_name(expr):
            return self.count(expr, place, position, size) > 0
        return boolean(self.value(expr, place, position, size))

    def count(self, path: Location, place: Place, position: int, size: int) -> int:
        last, total = path.moves[-1], 0
        for parent in self.location(path, place, position, size, short=1):
            known = parent.count(last.namespace, last.name or "")
            total += len(self.move(last, parent, None)) if known is None else known
        return total

    def operation(self, expr: Operation, place: Place, position: int, size: int) -> Result:
        if expr.operator == "=" and (sides := compared(expr)):
            value = self.value(sides[1], place, position, size)
            return self.compare("=", self.location(sides[0], place, position, size, value), value)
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
        self,
        expr: Location,
        place: Place,
        position: int,
        size: int,
        equal_to: Result | None = None,
        short: int = 0,
    ) -> list[Place]:
        """With `equal_to`, nodes that do not equal it may be left out. It stops `short` of the last moves."""
        may_search = place.can_search and (equal_to is not None or any(m.predicates for m in expr.moves))
        if expr.start is Start.ROOT:
            while place.up is not None:
                place = place.up
        if isinstance(expr.start, Start):
            places, level = [place], True
        else:
            places = self.sift(node_set(self.value(expr.start, place, position, size)), expr.predicates)
            level = len(places) < 2
        # While all the nodes are at one depth, their children come out in document order by themselves.
        index = 0
        while index < len(expr.moves) - short:
            move = expr.moves[index]
            if may_search and len(places) == 1 and (found := self.search(expr, index, places[0], equal_to)):
                index, places, level = index + found[0], found[1], True
                continue
            keys = self.key_values(expr, index, equal_to) if move.predicates or equal_to is not None else None
            if len(places) == 1:
                places = self.move(move, places[0], keys)
            elif move.axis == "child" and level:
                places = [child for start in places for child in self.move(move, start, keys)]
            else:
                reached = {p.identity(): p for start in places for p in self.move(move, start, keys)}
                in_order = level and move.axis in ("parent", "self")
                places = list(reached.values()) if in_order else self.ordered(reached.values())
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
                result = self.value(predicate, place, position, len(places))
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
        self, path: Location, index: int, place: Place, equal_to: Result | None
    ) -> tuple[int, list[Place]] | None:
        """Take several moves at once through an index. Gives how many, and where they lead."""

        def values(expr: Expr | None, spelling: Spelling) -> Sequence[str] | None:
            if expr is not None:
                return self.texts(expr, spelling)
            assert equal_to is not None
            return texts(equal_to, spelling, self.prefixes, self.budget)

        searched = place.search(path, index, equal_to is not None, values)
        if searched is None:
            return None
        moves, found = path.moves[index : index + searched[0]], []
        for candidate in searched[1]:
            self.budget.spend()
            at: Place | None = candidate
            for move in reversed(moves):
                at = at.up if at and self.sift([at], move.predicates) else None
            if at:
                found.append(candidate)
        return len(moves), self.ordered(found)


def _passes(move: Move, place: Place) -> bool:
    if move.test == "element":
        return (
            bool(place.name) and move.name in (None, place.name) and move.namespace in (None, place.namespace)
        )
    return move.test == "node" or (move.test == "text" and place.is_text)
