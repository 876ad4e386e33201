"""How much the page shows, and the cutting of what is beyond that."""

from collections.abc import Collection
from itertools import islice

MAX_PORTS = 96
MAX_ROWS = 50
MAX_ITEMS = 16
MAX_TEXT = 300


def cut(value: object) -> str:
    text = "" if value is None else str(value)
    return text if len(text) <= MAX_TEXT else f"{text[:MAX_TEXT]}…"


def few(values: Collection[object]) -> list[str]:
    """The first ones, and how many more there are."""
    more = len(values) - MAX_ITEMS
    return [*map(cut, islice(values, MAX_ITEMS)), *([f"and {more} more"] if more > 0 else [])]
