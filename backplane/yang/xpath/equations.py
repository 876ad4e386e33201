"""The parts of an expression that say `leaf = value`, by which nodes are found with no scan."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeGuard

from backplane.yang.xpath.place import Budget, Spelling
from backplane.yang.xpath.syntax import (
    Call,
    Expr,
    Location,
    Move,
    Number,
    Operation,
    Prefixes,
    Start,
    operands,
    parts,
)
from backplane.yang.xpath.values import Result, string_of

_OF_POSITION = frozenset({"position", "last"})
_GIVE_NUMBERS = frozenset(
    {"+", "-", "*", "div", "mod", "count", "sum", "number", "floor", "ceiling", "round"}
    | {"string-length", "enum-value"}
)
_GIVE_TRUTH = frozenset(
    {"or", "and", "=", "!=", "<", "<=", ">", ">=", "true", "false", "not", "boolean", "lang", "contains"}
    | {"starts-with", "re-match", "bit-is-set", "derived-from", "derived-from-or-self"}
)


class Equation(NamedTuple):
    """A predicate's `leaf = value`, whose value is the same for every node that it is tried on.

    `leaf` is the way down from that node. It is empty for `.`.
    """

    leaf: tuple[Move, ...]
    value: Expr

    @property
    def key_name(self) -> str | None:
        """The key that the leaf may be. A leaf-list's is `.`."""
        return "." if not self.leaf else self.leaf[0].name if len(self.leaf) == 1 else None


def _head(expr: Expr) -> str:
    return expr.operator if isinstance(expr, Operation) else expr.name if isinstance(expr, Call) else ""


def gives_nodes(expr: Expr) -> bool:
    return isinstance(expr, Location) or _head(expr) in ("current", "deref", "id", "|")


def gives_number(expr: Expr | None) -> bool:
    return isinstance(expr, Number) or (expr is not None and _head(expr) in _GIVE_NUMBERS)


def counts_positions(predicate: Expr) -> bool:
    """Whether its answer for one node may depend on which others it is tried on."""
    return gives_number(predicate) or any(_head(part) in _OF_POSITION for part in parts(predicate))


def is_plain(move: Move) -> bool:
    """It goes to a child by name, and keeps or drops each one on its own merits."""
    return move.is_child and move.name is not None and not any(map(counts_positions, move.predicates))


def ends_in_name(expr: Expr) -> TypeGuard[Location]:
    """A path whose last move has no predicate, so that its nodes can be counted without visiting them."""
    last = expr.moves[-1] if isinstance(expr, Location) and expr.moves else None
    return last is not None and last.is_child and last.name is not None and not last.predicates


def same_everywhere(expr: Expr) -> bool:
    """Whether the value does not depend on the node that a predicate is tried on."""
    if isinstance(expr, Location):
        return expr.start is Start.ROOT if isinstance(expr.start, Start) else same_everywhere(expr.start)
    if isinstance(expr, Call):
        takes_context = not expr.arguments and expr.name not in ("current", "true", "false")
        return not takes_context and all(map(same_everywhere, expr.arguments))
    return not isinstance(expr, Operation) or (same_everywhere(expr.left) and same_everywhere(expr.right))


def equations(predicates: Sequence[Expr]) -> Iterator[Equation]:
    """What every node that passes must meet. None follows a count of positions, which it would shift."""
    for predicate in predicates:
        if counts_positions(predicate):
            return
        for term in operands(predicate, "and"):
            if isinstance(term, Operation) and term.operator == "=":
                for side, value in ((term.left, term.right), (term.right, term.left)):
                    leaf = _way_down(side)
                    if leaf is not None and same_everywhere(value) and _head(value) not in _GIVE_TRUTH:
                        yield Equation(leaf, value)


def _way_down(expr: Expr) -> tuple[Move, ...] | None:
    if not isinstance(expr, Location) or expr.start is not Start.CONTEXT:
        return None
    moves = tuple(move for move in expr.moves if move != Move("self"))
    return moves if all(move.is_child and move.name and not move.predicates for move in moves) else None


def compared(expr: Operation) -> tuple[Location, Expr] | None:
    """Read `path = value` as a search along the path that climbs highest for the other side's value."""
    path, value = expr.left, expr.right
    if _climb(value) > _climb(path):
        path, value = value, path
    if expr.operator != "=" or not isinstance(path, Location) or _head(value) in _GIVE_TRUTH:
        return None
    return (path, value) if path.moves and is_plain(path.moves[-1]) else None


def _climb(expr: Expr) -> tuple[bool, int, int]:
    if not isinstance(expr, Location):
        return False, -1, 0
    return expr.start is Start.ROOT, sum([move.axis == "parent" for move in expr.moves]), len(expr.moves)


def compared_key(path: Location, index: int) -> str | None:
    """The key of move `index` that gets its value when the whole path is compared with one."""
    if index == len(path.moves) - 1:
        return "."
    return path.moves[-1].name if index == len(path.moves) - 2 and is_plain(path.moves[index]) else None


def texts(value: Result, spelling: Spelling, prefixes: Prefixes, budget: Budget) -> list[str] | None:
    """Every text that a leaf can have if it equals `value`. None if they cannot be listed."""
    if isinstance(value, list):
        return [string_of(place, budget) for place in value]
    if isinstance(value, str):
        return [value, spelling(value, prefixes) or value]
    if isinstance(value, float):
        return spelling.of_number(value) if value == value else []  # NaN equals nothing
    return None
