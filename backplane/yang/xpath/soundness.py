"""Finding the faults of an expression that evaluation would meet only with some data (XPath section 3)."""

from backplane.errors import RpcError
from backplane.yang.xpath import equations
from backplane.yang.xpath.functions import compiled_pattern
from backplane.yang.xpath.syntax import Call, Expr, Literal, Location, Operation, Start, parts

_OF_NODES = frozenset({"count", "sum", "name", "local-name", "namespace-uri", "deref", "enum-value"})
_OF_NODES |= {"bit-is-set", "derived-from", "derived-from-or-self"}


def _require_nodes(expr: Expr, who: str) -> None:
    if not equations.gives_nodes(expr):
        raise RpcError("invalid-value", f"in the XPath expression, {who} needs nodes, and is given a value")


def require_sound(expr: Expr, *, gives_nodes: bool) -> None:
    if gives_nodes:
        _require_nodes(expr, "a filter of data")
    for part in parts(expr):
        if isinstance(part, Location) and not isinstance(part.start, Start):
            _require_nodes(part.start, "a path or a predicate")
        elif isinstance(part, Operation) and part.operator == "|":
            _require_nodes(part.left, "|")
            _require_nodes(part.right, "|")
        elif isinstance(part, Call) and part.name in _OF_NODES and part.arguments:
            _require_nodes(part.arguments[0], f"{part.name}()")
        elif (
            isinstance(part, Call)
            and part.name == "re-match"
            and isinstance(pattern := part.arguments[1], Literal)
        ):
            compiled_pattern(pattern.value)
