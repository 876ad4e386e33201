"""XPath's four types and the conversions between them (sections 3.4 and 4)."""

import math
import re
from decimal import Decimal
from typing import TypeAlias

from backplane.errors import RpcError
from backplane.yang.xpath.place import Budget, Place

Result: TypeAlias = list[Place] | str | float | bool

_NUMBER = re.compile(r"[ \t\r\n]*-?([0-9]+(\.[0-9]*)?|\.[0-9]+)[ \t\r\n]*")


def node_set(value: Result) -> list[Place]:
    if not isinstance(value, list):
        raise RpcError("invalid-value", "the XPath expression gives a value where nodes are needed")
    return value


def string_of(place: Place, budget: Budget) -> str:
    budget.spend()
    text = place.text
    return text if text is not None else "".join([string_of(child, budget) for child in place.children()])


def string(value: Result, budget: Budget) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, list):
        return string_of(value[0], budget) if value else ""
    if isinstance(value, bool):
        return "true" if value else "false"
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return str(int(value)) if value == int(value) else f"{Decimal(repr(value)):f}"


def number(value: Result, budget: Budget) -> float:
    if isinstance(value, float | bool):
        return float(value)
    return number_of_text(string(value, budget))


def number_of_text(text: str) -> float:
    return float(text) if _NUMBER.fullmatch(text) else math.nan


def boolean(value: Result) -> bool:
    return bool(value) and not (isinstance(value, float) and math.isnan(value))


def arithmetic(operator: str, left: float, right: float) -> float:
    """IEEE 754 results where Python would raise."""
    if operator == "div":
        if right:
            return left / right
        return left * math.copysign(math.inf, right) if left else math.nan
    if operator == "mod":
        return math.fmod(left, right) if right and math.isfinite(left) else math.nan
    return left + right if operator == "+" else left - right if operator == "-" else left * right
