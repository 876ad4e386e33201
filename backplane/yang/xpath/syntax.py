"""Parsing XPath 1.0 (W3C REC-xpath-19991116 sections 2 and 3) into a tree, with prefixes resolved."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import TypeAlias

from backplane.errors import RpcError, quoted

Prefixes = Mapping[str | None, str]  # prefix to namespace; None is the default namespace

MAX_LENGTH = 65536
MAX_NESTING = 32
MAX_OPERATORS = 200

AXES = frozenset(
    {"ancestor", "ancestor-or-self", "attribute", "child", "descendant", "descendant-or-self", "following"}
    | {"following-sibling", "namespace", "parent", "preceding", "preceding-sibling", "self"}
)
_NODE_TYPES = ("node", "text", "comment", "processing-instruction")
_PRECEDENCE = {"or": 1, "and": 2, "=": 3, "!=": 3, "<": 4, "<=": 4, ">": 4, ">=": 4, "+": 5, "-": 5}
_PRECEDENCE |= {"*": 6, "div": 6, "mod": 6}
_ARITIES = {
    (0, 0): "last position true false current",
    (0, 1): "local-name namespace-uri name string string-length normalize-space number",
    (1, 1): "count id boolean not lang sum floor ceiling round deref enum-value",
    (2, 2): "starts-with contains substring-before substring-after re-match derived-from "
    "derived-from-or-self bit-is-set",
    (2, 3): "substring",
    (3, 3): "translate",
    (2, MAX_LENGTH): "concat",
}
ARITY = {name: arity for arity, names in _ARITIES.items() for name in names.split()}

_NAME = r"[^\W\d][\w.\-]*"
_TOKEN = re.compile(
    rf"""\s*("[^"]*"|'[^']*'|[0-9]+(?:\.[0-9]*)?|\.[0-9]+|{_NAME}(?::(?:{_NAME}|\*))?"""
    r"|::|//|\.\.|!=|<=|>=|[-+*=<>|/.@,()\[\]])"
)


class Start(Enum):
    """Where a path begins, if not at the result of an expression."""

    ROOT = "/"
    CONTEXT = "."


@dataclass(frozen=True)
class Literal:
    """A quoted string."""

    value: str


@dataclass(frozen=True)
class Number:
    """A number in an expression."""

    value: float


@dataclass(frozen=True)
class Call:
    """A call of a function."""

    name: str
    arguments: tuple[Expr, ...]


@dataclass(frozen=True)
class Operation:
    """Two expressions and the operator between them."""

    operator: str
    left: Expr
    right: Expr


@dataclass(frozen=True)
class Move:
    """A location step. `test` is `element` or a node type; a namespace or name of None matches any."""

    axis: str
    test: str = "node"
    namespace: str | None = None
    name: str | None = None
    predicates: tuple[Expr, ...] = ()

    @property
    def is_child(self) -> bool:
        return self.axis == "child" and self.test == "element"


@dataclass(frozen=True)
class Location:
    """A path: its start, and its steps."""

    start: Start | Expr
    moves: tuple[Move, ...]
    predicates: tuple[Expr, ...] = ()  # on `start`, when that is an expression


Expr: TypeAlias = Literal | Number | Call | Operation | Location


@dataclass(frozen=True, eq=False)
class XPath:
    """A parsed expression with its text, which `evaluate` runs."""

    text: str
    root: Expr
    prefixes: Prefixes  # for identities in strings


def parse_xpath(text: str, prefixes: Prefixes, default: str | None = None) -> XPath:
    """Names without a prefix are in the namespace `default` or, for None, in any."""
    parser = _Parser(text, prefixes, default)
    root = parser.expression()
    parser.expect("")
    return XPath(text, root, prefixes)


def parts(expr: Expr) -> Iterator[Expr]:
    """An expression and all that it contains."""
    yield expr
    inner: list[Expr] = []
    if isinstance(expr, Call):
        inner += expr.arguments
    elif isinstance(expr, Operation):
        inner += (expr.left, expr.right)
    elif isinstance(expr, Location):
        inner += [] if isinstance(expr.start, Start) else [expr.start]
        inner += [*expr.predicates, *(p for move in expr.moves for p in move.predicates)]
    for part in inner:
        yield from parts(part)


def operands(expr: Expr, operator: str) -> list[Expr]:
    """The terms of `a OP b OP c`; any other expression is its own one term."""
    if isinstance(expr, Operation) and expr.operator == operator:
        return operands(expr.left, operator) + operands(expr.right, operator)
    return [expr]


def leaf_name(expr: Expr) -> str | None:
    """`name` for a path of one child, `@name` for one attribute, `.` for the node itself."""
    match expr:
        case Location(Start.CONTEXT, (Move("child", "element", _, name, ()),)):
            return name
        case Location(Start.CONTEXT, (Move("attribute", "element", _, str(name), ()),)):
            return f"@{name}"
        case Location(Start.CONTEXT, (Move("self", "node", _, _, ()),)):
            return "."
    return None


def key_tests(predicates: Sequence[Expr]) -> list[tuple[str, str, bool]] | None:
    """Read `[a='x']` and `[starts-with(a,'x')]` as (name, value, is a prefix). None for other predicates."""
    tests = []
    for term in (term for predicate in predicates for term in operands(predicate, "and")):
        match term:
            case Operation("=", left, right) | Call("starts-with", (left, right)):
                if isinstance(term, Operation) and leaf_name(left) is None:
                    left, right = right, left
                name, value = leaf_name(left), _constant(right)
                if name is None or value is None:
                    return None
                tests.append((name, value, isinstance(term, Call)))
            case _:
                return None
    return tests


def _constant(expr: Expr) -> str | None:
    match expr:
        case Literal(text):
            return text
        case Number(number) if number.is_integer():
            return str(int(number))
        case Call("concat", arguments) if all(isinstance(part, Literal) for part in arguments):
            return "".join(part.value for part in arguments if isinstance(part, Literal))
    return None


class _Parser:
    """Recursive descent. Whether `*` or `div` is an operator follows from where the parser stands."""

    def __init__(self, text: str, prefixes: Prefixes, default: str | None) -> None:
        self.text, self.prefixes, self.default = text, prefixes, default
        self.nesting = self.operators = 0
        if len(text) > MAX_LENGTH:
            raise self.error(f"it is longer than {MAX_LENGTH} characters")
        tokens, at = [], 0
        while match := _TOKEN.match(text, at):
            tokens.append(match[1])
            at = match.end()
        if text[at:].strip():
            raise self.error(f"cannot read {quoted(text[at:].strip())}")
        self.tokens = ["", "", *reversed(tokens)]

    def error(self, why: str) -> RpcError:
        return RpcError("invalid-value", f"bad XPath {quoted(self.text)}: {why}")

    def take(self, *tokens: str) -> str | None:
        return self.tokens.pop() if self.tokens[-1] in tokens else None

    def expect(self, token: str) -> None:
        if self.take(token) is None:
            raise self.error(f"expected {token or 'the end'} but found {self.tokens[-1] or 'the end'}")

    def operation(self, operator: str, left: Expr, right: Expr) -> Operation:
        self.operators += 1
        if self.operators > MAX_OPERATORS:
            raise self.error(f"it has more than {MAX_OPERATORS} operators")
        return Operation(operator, left, right)

    def expression(self) -> Expr:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise self.error(f"it is nested deeper than {MAX_NESTING}")
        expr = self.binary(1)
        self.nesting -= 1
        return expr

    def binary(self, lowest: int) -> Expr:
        left = self.unary()
        while (level := _PRECEDENCE.get(self.tokens[-1], 0)) >= lowest:
            left = self.operation(self.tokens.pop(), left, self.binary(level + 1))
        return left

    def unary(self) -> Expr:
        signs = 0
        while self.take("-"):
            signs += 1
        expr = self.path()
        while self.take("|"):
            expr = self.operation("|", expr, self.path())
        return self.operation("*", Number((-1.0) ** signs), expr) if signs else expr

    def path(self) -> Expr:
        if self.tokens[-1] == "/" and not _starts_move(self.tokens[-2]):
            self.tokens.pop()
            return Location(Start.ROOT, ())
        if self.tokens[-1] in ("/", "//"):
            return Location(Start.ROOT, self.moves())
        primary = self.primary()
        if primary is None:
            return Location(Start.CONTEXT, (self.move(), *self.moves()))
        predicates, moves = self.predicates(), self.moves()
        return Location(primary, moves, predicates) if predicates or moves else primary

    def primary(self) -> Expr | None:
        token = self.tokens[-1]
        if self.take("("):
            inner = self.expression()
            self.expect(")")
            return inner
        if token[:1] in ("'", '"'):
            return Literal(self.tokens.pop()[1:-1])
        if token.isascii() and token.lstrip(".")[:1].isdigit():
            return Number(float(self.tokens.pop()))
        if self.tokens[-2] != "(" or token in _NODE_TYPES:
            return None
        if token not in ARITY:
            raise self.error(f"there is no function {token}()")
        del self.tokens[-2:]
        arguments: list[Expr] = []
        while not self.take(")"):
            if arguments:
                self.expect(",")
            arguments.append(self.expression())
        if not ARITY[token][0] <= len(arguments) <= ARITY[token][1]:
            raise self.error(f"{token}() does not take {len(arguments)} arguments")
        return Call(token, tuple(arguments))

    def moves(self) -> tuple[Move, ...]:
        moves = []
        while separator := self.take("/", "//"):
            if separator == "//":
                moves.append(Move("descendant-or-self"))
            moves.append(self.move())
        return tuple(moves)

    def move(self) -> Move:
        if dots := self.take(".", ".."):
            return Move("self" if dots == "." else "parent")
        axis = "attribute" if self.take("@") else "child"
        if self.tokens[-2] == "::":
            axis = self.tokens.pop()
            self.tokens.pop()
            if axis not in AXES:
                raise self.error(f"there is no axis {axis}")
        token = self.tokens[-1]
        if not _starts_move(token) or token in (".", "..", "@"):
            raise self.error(f"expected a name but found {token or 'the end'}")
        self.tokens.pop()
        if token in _NODE_TYPES and self.take("("):
            if token == "processing-instruction" and self.tokens[-1][:1] in ("'", '"'):
                self.tokens.pop()
            self.expect(")")
            return Move(axis, token, predicates=self.predicates())
        prefix, _, name = token.rpartition(":")
        if prefix and prefix not in self.prefixes:
            raise self.error(f"the prefix {prefix} is not declared")
        namespace = self.prefixes[prefix] if prefix else None if name == "*" else self.default
        return Move(axis, "element", namespace, None if name == "*" else name, self.predicates())

    def predicates(self) -> tuple[Expr, ...]:
        predicates = []
        while self.take("["):
            predicates.append(self.expression())
            self.expect("]")
        return tuple(predicates)


def _starts_move(token: str) -> bool:
    return token in (".", "..", "@", "*") or token[:1].isalpha() or token[:1] == "_"
