"""Conditions as people write them: `temperature > 85 and not maintenance`."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import reduce
from itertools import pairwise

from backplane.errors import quoted
from meta_policy.conditions import (
    COMPARISONS,
    DECIMAL,
    MAX_DEPTH,
    ZERO,
    Arithmetic,
    Comparison,
    Condition,
    Constant,
    Logic,
    Not,
    Term,
    Variable,
    negated,
    too_deep,
    within_limits,
)
from meta_policy.errors import Cause, RuleError

MAX_CHARACTERS = 4096
NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]{0,63}")

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_CONSTANTS = {"false": 0, "true": 1} | {day: number for number, day in enumerate(_DAYS, 1)}
RESERVED = frozenset({"and", "or", "not", *_CONSTANTS})

_TIME = r"(?:[01]?[0-9]|2[0-3]):[0-5][0-9](?::[0-5][0-9])?|24:00"
_TOKEN = re.compile(rf"""{_TIME}|{DECIMAL}|{NAME.pattern}|"[^"]*"|'[^']*'|[<>=!]=|\S""")
_STRENGTH = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6} | dict.fromkeys(COMPARISONS, 4)
_NOT = 3

_Any = Condition | Term


class _Parser:
    def __init__(self, text: str) -> None:
        self._tokens = [(found[0], found.start()) for found in _TOKEN.finditer(text)] + [("", len(text))]
        self._at = self._depth = 0

    @property
    def _next(self) -> str:
        return self._tokens[self._at][0]

    def _take(self) -> str:
        self._at += 1
        return self._tokens[self._at - 1][0]

    def _expected(self, what: str) -> RuleError:
        token, column = self._tokens[self._at]
        found = f"{quoted(token)} at column {column + 1}" if token else "the end"
        return RuleError(Cause.CONDITION_MALFORMED, f"in the condition, expected {what} but found {found}")

    def whole(self) -> Condition:
        condition = _condition(self._either())
        if self._next:
            raise self._expected("an operator, such as ==")
        return condition

    def _nested(self, parse: Callable[[], _Any]) -> _Any:
        self._depth += 1
        if self._depth > 2 * MAX_DEPTH:  # a level may be both negated and bracketed
            raise too_deep()
        found = parse()
        self._depth -= 1
        return found

    def _chain(self, operators: tuple[str, ...], operand: Callable[[], _Any]) -> _Any:
        left = operand()
        while self._next in operators:
            sign, right = self._take(), operand()
            if sign in ("and", "or"):
                left = Logic(sign, _condition(left), _condition(right))
            else:
                left = Arithmetic(sign, _term(left), _term(right))
        return left

    def _either(self) -> _Any:
        return self._chain(("or",), lambda: self._chain(("and",), self._negation))

    def _negation(self) -> _Any:
        if self._next == "not":
            self._take()
            return negated(_condition(self._nested(self._negation)))
        terms, signs = [self._sum()], []
        while self._next in COMPARISONS:
            signs.append(self._take())
            terms.append(self._sum())
        links: list[Condition] = [
            Comparison(sign, _term(a), _term(b)) for sign, (a, b) in zip(signs, pairwise(terms), strict=True)
        ]
        return reduce(lambda left, right: Logic("and", left, right), links) if links else terms[0]

    def _sum(self) -> _Any:
        return self._chain(("+", "-"), lambda: self._chain(("*", "/"), self._atom))

    def _atom(self) -> _Any:
        token = self._next
        if token == "(":
            self._take()
            inner = self._nested(self._either)
            if self._next != ")":
                raise self._expected("a closing bracket")
            self._take()
            return inner
        if token == "-":
            self._take()
            term = _term(self._nested(self._atom))
            if isinstance(term, Constant) and not term.quoted and term.text[0] != "-":
                return Constant(f"-{term.text}")
            return Arithmetic("-", ZERO, term)
        found = _simple(token)
        if found is None:
            raise self._expected("a parameter or a value")
        self._take()
        return found


def _simple(token: str) -> Term | None:
    if token in _CONSTANTS:
        return Constant(str(_CONSTANTS[token]))
    if re.fullmatch(_TIME, token):
        parts = zip(token.split(":"), (3600, 60, 1), strict=False)
        return Constant(str(sum(int(part) * seconds for part, seconds in parts)))
    if re.fullmatch(DECIMAL, token):
        return Constant(token)
    if len(token) > 1 and token[0] in "\"'":
        return Constant(token[1:-1], quoted=True)
    return Variable(token) if NAME.fullmatch(token) and token not in RESERVED else None


def _condition(node: _Any) -> Condition:
    return node if isinstance(node, Comparison | Logic | Not) else Comparison("!=", node, ZERO)


def _term(node: _Any) -> Term:
    if isinstance(node, Comparison | Logic | Not):
        raise RuleError(Cause.CONDITION_MALFORMED, "in the condition, a truth value is used as a number")
    return node


def parse_condition(text: str) -> Condition:
    if not text.strip():
        raise RuleError(Cause.CONDITION_MISSING, "it has no condition; give `when`")
    if len(text) > MAX_CHARACTERS:
        raise RuleError(
            Cause.CONDITION_UNSUPPORTED, f"the condition is over {MAX_CHARACTERS} characters long"
        )
    return within_limits(_Parser(text).whole())


def constant_text(constant: Constant) -> str:
    mark = ("'" if '"' in constant.text else '"') if constant.quoted else ""
    return f"{mark}{constant.text}{mark}"


def condition_text(node: _Any, needed: int = 0) -> str:
    """With brackets only where an operator binds less than is `needed`."""
    match node:
        case Constant():
            return constant_text(node)
        case Variable(name) | Comparison("!=", Variable(name), Constant("0", False)):
            return name
        case Not(inner):
            text, strength = f"not {condition_text(inner, _NOT)}", _NOT
        case _:
            strength = _STRENGTH[node.operator]
            left, right = condition_text(node.left, strength), condition_text(node.right, strength + 1)
            text = f"{left} {node.operator} {right}"
    return f"({text})" if strength < needed else text
