"""Evaluating a parsed XPath expression (sections 2 and 3). Node-sets are lists in document order."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from backplane.yang.xpath import functions
from backplane.yang.xpath.axes import ALONG, REVERSE, document_position
from backplane.yang.xpath.place import Budget, KeyValues, Place, Spelling
from backplane.yang.xpath.syntax import (
    Call,
    Expr,
    Literal,
    Location,
    Move,
    Number,
    Operation,
    Start,
    XPath,
    leaf_name,
    operands,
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
    return boolean(evaluate(xpath, context, budget))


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
        arguments = [self.value(argument, place, position, size) for argument in expr.arguments]
        return functions.call(expr.name, arguments or [[place]], self.prefixes, self.budget)

    def operation(self, expr: Operation, place: Place, position: int, size: int) -> Result:
        left = self.value(expr.left, place, position, size)
        if expr.operator in ("and", "or"):
            if boolean(left) == (expr.operator == "or"):
                return boolean(left)
            return boolean(self.value(expr.right, place, position, size))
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
        self, expr: Location, place: Place, position: int, size: int, last_value: str | None = None
    ) -> list[Place]:
        if expr.start is Start.ROOT:
            while place.up is not None:
                place = place.up
        if isinstance(expr.start, Start):
            places, level = [place], True
        else:
            places = self.sift(node_set(self.value(expr.start, place, position, size)), expr.predicates)
            level = len(places) < 2
        # While all the nodes are at one depth, their children come out in document order by themselves.
        for index, move in enumerate(expr.moves):
            known = None
            if last_value is not None and index == len(expr.moves) - 2:
                known = (expr.moves[-1].name, last_value)
            if len(places) == 1:
                places = self.move(move, places[0], known)
            elif move.axis == "child" and level:
                places = [found for start in places for found in self.move(move, start, known)]
            else:
                reached = {p.identity(): p for start in places for p in self.move(move, start, known)}
                in_order = level and move.axis in ("parent", "self")
                places = list(reached.values()) if in_order else self.ordered(reached.values())
            level = len(places) < 2 or (level and move.axis in ("child", "parent", "self"))
        return places

    def move(self, move: Move, place: Place, known: tuple[str | None, str] | None) -> list[Place]:
        found = []
        by_name = move.is_child and move.name is not None
        if by_name and move.name:
            keys = self.key_values(move, known) if move.predicates or known else None
            candidates = place.named(move.namespace, move.name, keys)
        else:
            candidates = ALONG[move.axis](place)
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

    def key_values(self, move: Move, known: tuple[str | None, str] | None) -> KeyValues:
        """What leading predicates of the form `key = value` say, so that entries are found by key."""
        wanted: dict[str | None, Expr] = {}
        for predicate in move.predicates:
            terms = [key_equation(term) for term in operands(predicate, "and")]
            if None in terms:  # it may count positions, which a narrowed list would shift
                break
            wanted.update(term for term in terms if term)

        def values(name: str, spelling: Spelling) -> Sequence[str] | None:
            if known and known[0] == name:
                return [known[1]]
            if name not in wanted:
                return None
            value = self.value(wanted[name], self.current, 1, 1)
            if isinstance(value, list):
                return [string_of(place, self.budget) for place in value]
            if isinstance(value, str):
                return [value, spelling(value, self.prefixes) or value]
            # A number equals many strings, unless the key's type gives them all one spelling.
            if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
                plain, padded = (spelling(f"{value:{form}.0f}", {}) for form in ("", "040"))
                return [plain] if plain is not None and plain == padded else None
            return None

        return values


def key_equation(term: Expr) -> tuple[str, Expr] | None:
    if isinstance(term, Operation) and term.operator == "=":
        for leaf, other in ((term.left, term.right), (term.right, term.left)):
            if (name := leaf_name(leaf)) and _same_everywhere(other):
                return name, other
    return None


def _same_everywhere(expr: Expr) -> bool:
    """Whether the value does not depend on the node that a predicate is tried on."""
    if isinstance(expr, Location):
        return expr.start is Start.ROOT if isinstance(expr.start, Start) else _same_everywhere(expr.start)
    if isinstance(expr, Call):
        return expr.name in ("current", "concat", "deref") and all(map(_same_everywhere, expr.arguments))
    return isinstance(expr, Literal | Number)


def _passes(move: Move, place: Place) -> bool:
    if move.test == "element":
        return (
            bool(place.name) and move.name in (None, place.name) and move.namespace in (None, place.namespace)
        )
    return move.test == "node" or (move.test == "text" and place.is_text)
