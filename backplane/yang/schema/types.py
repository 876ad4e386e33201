"""YANG's built-in types (RFC 7950 section 9) and their JSON forms (RFC 7951 section 6).

Every type turns text into its canonical text, which is what the tree holds.
"""

from __future__ import annotations

import base64
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

from backplane.errors import RpcError, quoted
from backplane.yang.patterns import matcher
from backplane.yang.schema.canonical import CANONICAL, TIMES
from backplane.yang.schema.canonical import NOT_XML as NOT_XML
from backplane.yang.xpath.syntax import Prefixes

NO_PREFIXES: Prefixes = {}
Bound = int | Decimal
SPACE = " \t\r\n"

_INTEGER = re.compile(r"([+-]?)0*([0-9]{1,30})")
_NATURALS = re.compile(r"(?:[1-9][0-9]{0,19}+|0)(?: (?:[1-9][0-9]{0,19}+|0))*+")
_DECIMAL = re.compile(r"([+-]?)0*([0-9]{1,30})(?:\.([0-9]+))?")


def bad_value(value: object, why: str) -> RpcError:
    return RpcError(
        "invalid-value", f"{str(value)[:80] if isinstance(value, Decimal) else quoted(value)} {why}"
    )


@dataclass(frozen=True)
class Restriction:
    """A range or length, which has `spans`, or a pattern, with the model's own words for breaking it."""

    complaint: str
    message: str | None = None
    app_tag: str | None = None
    spans: tuple[tuple[Bound, Bound], ...] = ()
    pattern: str | None = None
    inverted: bool = False
    translation: str = ""  # the pattern as Python's

    def allows(self, measure: Any) -> bool:
        if self.pattern is not None:
            return matcher(self.pattern, self.translation)(measure) != self.inverted
        return any(first <= measure <= last for first, last in self.spans)

    def enforce(self, measure: object, text: str) -> None:
        if not self.allows(measure):
            message = self.message or f"{quoted(text)} {self.complaint}"
            raise RpcError("invalid-value", message, app_tag=self.app_tag)


class Type:
    """The type of a leaf: how the decoders check its values, and how the encoders write them."""

    prefixed = False  # whether values hold prefixes, and so need namespace declarations in XML

    def parse(self, text: str, prefixes: Prefixes) -> str:
        return text

    def parse_all(self, texts: Sequence[str], prefixes: Prefixes) -> Sequence[str]:
        return [self.parse(text, prefixes) for text in texts]

    def from_json(self, value: object, prefixes: Prefixes) -> str:
        """Take an RFC 7951 value, or the Python value that `to_python` gives."""
        if not isinstance(value, str):
            raise bad_value(value, "is not a string")
        if NOT_XML.search(value):
            raise bad_value(value, "holds a character that YANG does not allow")
        return self.parse(value, prefixes)

    def to_json(self, text: str) -> object:
        return text

    def to_python(self, text: str) -> object:
        return self.to_json(text)

    def to_xml(self, text: str) -> tuple[str, Mapping[str, str]]:
        """The element's text, and the prefixes that it needs declared."""
        return text, {}

    def actual(self, text: str) -> Type:
        """The type behind any union and leafref that the canonical `text` has."""
        return self

    def as_written(self) -> Type:
        """The type that reads every text that a tree may hold as itself. Most types are their own.

        A time may be as release 0.1.0 stored it, and a union's value may be of a later member than the
        first that takes its text.
        """
        return self


@dataclass(eq=False)
class Integer(Type):
    """`int8` to `uint64`."""

    name: str
    ranges: Sequence[Restriction]
    wraps_at: int = 0  # of a counter (RFC 6991 section 3)

    def parse(self, text: str, prefixes: Prefixes) -> str:
        if text.isascii() and text.isdecimal() and len(text) < 30:
            return self._checked(int(text), text)
        match = _INTEGER.fullmatch(text.strip(SPACE))
        if not match:
            raise bad_value(text, f"is not a valid {self.name}")
        return self._checked(int(match[1] + match[2]), text)

    def parse_all(self, texts: Sequence[str], prefixes: Prefixes) -> Sequence[str]:
        """Of counters, which are mostly canonical already, only the least and the greatest need a look."""
        joined = " ".join(texts)
        if _NATURALS.fullmatch(joined) and joined.count(" ") < len(texts):
            least, most = min(numbers := list(map(int, texts))), max(numbers)
            if all(any(first <= least and most <= last for first, last in r.spans) for r in self.ranges):
                return texts
        return super().parse_all(texts, prefixes)

    def _checked(self, number: int, text: str) -> str:
        for restriction in self.ranges:
            spans = restriction.spans
            if not spans[0][0] <= number <= spans[0][1]:
                restriction.enforce(number, text)
        return str(number)

    def from_json(self, value: object, prefixes: Prefixes) -> str:
        if (isinstance(value, int) and not isinstance(value, bool)) or (
            isinstance(value, str) and self.name.endswith("64")
        ):
            return self.parse(format(value, "" if isinstance(value, str) else "d"), prefixes)
        raise bad_value(value, f"is not a whole number ({self.name})")

    def to_json(self, text: str) -> object:
        return text if self.name.endswith("64") else int(text)

    def to_python(self, text: str) -> object:
        return int(text)


@dataclass(eq=False)
class Decimal64(Type):
    """A decimal number with `digits` fraction digits."""

    digits: int
    ranges: Sequence[Restriction]

    def parse(self, text: str, prefixes: Prefixes) -> str:
        match = _DECIMAL.fullmatch(text.strip(SPACE))
        if not match:
            raise bad_value(text, "is not a decimal number")
        fraction = (match[3] or "").rstrip("0")
        if len(fraction) > self.digits:
            raise bad_value(text, f"has more than {self.digits} fraction digits")
        magnitude = f"{match[2]}.{fraction or 0}"
        canonical = f"-{magnitude}" if match[1] == "-" and magnitude != "0.0" else magnitude
        for restriction in self.ranges:
            restriction.enforce(Decimal(canonical), text)
        return canonical

    def from_json(self, value: object, prefixes: Prefixes) -> str:
        if isinstance(value, float):  # a measurement, which has no exact decimal form
            value = f"{value:.{self.digits}f}" if self.digits < 10 else f"{Decimal(repr(value)):f}"
        elif isinstance(value, int | Decimal) and not isinstance(value, bool):
            if abs(Decimal(value).adjusted()) > 30:
                raise bad_value(value, "is not a decimal64")
            value = f"{Decimal(value):f}"
        return super().from_json(value, prefixes)

    def to_python(self, text: str) -> object:
        return Decimal(text)


@dataclass(eq=False)
class String(Type):
    """Text. `canonical` names the typedef that gives such values as addresses their one spelling."""

    lengths: Sequence[Restriction] = ()
    patterns: Sequence[Restriction] = ()
    canonical: str | None = None

    def parse(self, text: str, prefixes: Prefixes) -> str:
        for restriction in self.lengths:
            restriction.enforce(len(text), text)
        for restriction in self.patterns:
            restriction.enforce(text, text)
        try:
            canonical = CANONICAL[self.canonical](text) if self.canonical else text
        except ValueError as error:
            raise bad_value(text, f"is not valid: {str(error)[:200]}") from None
        return canonical if canonical == text or self._allows(canonical) else text

    def _allows(self, text: str) -> bool:
        """A derived type may forbid the canonical form, as one that demands `Z` does."""
        return all(r.allows(len(text)) for r in self.lengths) and all(r.allows(text) for r in self.patterns)

    def as_written(self) -> Type:
        return replace(self, canonical=None) if self.canonical in TIMES else self


class CryptHash(String):
    """A password of RFC 7317 section 5. The master hashes one that starts with `$0$`, which is clear text."""


class Boolean(Type):
    """`true` or `false`."""

    def parse(self, text: str, prefixes: Prefixes) -> str:
        word = text.strip(SPACE)
        if word not in ("true", "false"):
            raise bad_value(text, "is neither true nor false")
        return "true" if word == "true" else "false"

    def from_json(self, value: object, prefixes: Prefixes) -> str:
        if not isinstance(value, bool):
            raise bad_value(value, "is not a boolean")
        return "true" if value else "false"

    def to_json(self, text: str) -> object:
        return text == "true"


class Empty(Type):
    """A leaf that is there or not, and has no value."""

    def parse(self, text: str, prefixes: Prefixes) -> str:
        if text.strip(SPACE):
            raise bad_value(text, "is given to a leaf that takes no value")
        return ""

    def from_json(self, value: object, prefixes: Prefixes) -> str:
        if value != [None] and value is not True:
            raise bad_value(value, "is not [null]")
        return ""

    def to_json(self, text: str) -> object:
        return [None]

    def to_python(self, text: str) -> object:
        return True


@dataclass(eq=False)
class Enumeration(Type):
    """One of some names, each with its number."""

    values: Mapping[str, int]
    descriptions: tuple[tuple[str, str], ...] = ()  # by name

    def parse(self, text: str, prefixes: Prefixes) -> str:
        name = text.strip(SPACE)
        if name not in self.values:
            raise bad_value(text, f"is not one of {', '.join(list(self.values)[:20])}")
        return name


@dataclass(eq=False)
class Bits(Type):
    """A set of names, held in the order of their positions."""

    positions: Mapping[str, int]

    def parse(self, text: str, prefixes: Prefixes) -> str:
        names = text.split()
        if not self.positions.keys() >= set(names) or len(set(names)) < len(names):
            raise bad_value(text, f"is not a set of {', '.join(list(self.positions)[:20])}")
        return " ".join(sorted(names, key=self.positions.__getitem__))

    def from_json(self, value: object, prefixes: Prefixes) -> str:
        names = " ".join(map(str, value)) if isinstance(value, set | frozenset) else value
        return super().from_json(names, prefixes)

    def to_python(self, text: str) -> object:
        return frozenset(text.split())


@dataclass(eq=False)
class Binary(Type):
    """Octets, held as base64."""

    lengths: Sequence[Restriction]

    def parse(self, text: str, prefixes: Prefixes) -> str:
        try:
            octets = base64.b64decode("".join(text.split()), validate=True)
        except ValueError:
            raise bad_value(text, "is not base64") from None
        for restriction in self.lengths:
            restriction.enforce(len(octets), text)
        return base64.b64encode(octets).decode()

    def from_json(self, value: object, prefixes: Prefixes) -> str:
        text = base64.b64encode(value).decode() if isinstance(value, bytes) else value
        return super().from_json(text, prefixes)

    def to_python(self, text: str) -> object:
        return base64.b64decode(text)


def canonical_or_none(type_: Type, text: str, prefixes: Prefixes) -> str | None:
    try:
        return type_.parse(text, prefixes)
    except RpcError:
        return None
