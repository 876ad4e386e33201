"""YANG's built-in types (RFC 7950 section 9) and their JSON forms (RFC 7951 section 6).

Every type turns text into its canonical text, which is what the tree holds.
"""

from __future__ import annotations

import base64
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from sys import intern
from typing import Any

from backplane.errors import RpcError, quoted
from backplane.yang.path import Path, json_form, xml_form
from backplane.yang.schema.instance_path import parse_path
from backplane.yang.schema.nodes import Schema, SchemaNode
from backplane.yang.xpath.place import Prefixes
from backplane.yang.xpath.syntax import XPath

NO_PREFIXES: Prefixes = {}
SPACE = " \t\r\n"
NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")

_INTEGER = re.compile(r"([+-]?)0*([0-9]{1,30})")
_DECIMAL = re.compile(r"([+-]?)0*([0-9]{1,30})(?:\.([0-9]+))?")


def _bad(value: object, why: str) -> RpcError:
    return RpcError("invalid-value", f"{quoted(value)} {why}")


@dataclass(frozen=True)
class Restriction:
    """A range, length or pattern, with the model's own words for breaking it."""

    allows: Callable[[Any], object]
    complaint: str
    message: str | None = None
    app_tag: str | None = None

    def enforce(self, measure: object, text: str) -> None:
        if not self.allows(measure):
            message = self.message or f"{quoted(text)} {self.complaint}"
            raise RpcError("invalid-value", message, app_tag=self.app_tag)


class Type:
    prefixed = False  # whether values hold prefixes, and so need namespace declarations in XML

    def parse(self, text: str, prefixes: Prefixes) -> str:
        return text

    def from_json(self, value: object, prefixes: Prefixes) -> str:
        """Take an RFC 7951 value, or the Python value that `to_python` gives."""
        if not isinstance(value, str):
            raise _bad(value, "is not a string")
        if NOT_XML.search(value):
            raise _bad(value, "holds a character that YANG does not allow")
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


@dataclass(eq=False)
class Integer(Type):
    name: str
    ranges: Sequence[Restriction]

    def parse(self, text: str, prefixes: Prefixes) -> str:
        match = _INTEGER.fullmatch(text.strip(SPACE))
        if not match:
            raise _bad(text, f"is not a valid {self.name}")
        number = int(match[1] + match[2])
        for restriction in self.ranges:
            restriction.enforce(number, text)
        return str(number)

    def from_json(self, value: object, prefixes: Prefixes) -> str:
        if (isinstance(value, int) and not isinstance(value, bool)) or (
            isinstance(value, str) and self.name.endswith("64")
        ):
            return self.parse(format(value, "" if isinstance(value, str) else "d"), prefixes)
        raise _bad(value, f"is not a whole number ({self.name})")

    def to_json(self, text: str) -> object:
        return text if self.name.endswith("64") else int(text)

    def to_python(self, text: str) -> object:
        return int(text)


@dataclass(eq=False)
class Decimal64(Type):
    digits: int
    ranges: Sequence[Restriction]

    def parse(self, text: str, prefixes: Prefixes) -> str:
        match = _DECIMAL.fullmatch(text.strip(SPACE))
        if not match:
            raise _bad(text, "is not a decimal number")
        fraction = (match[3] or "").rstrip("0")
        if len(fraction) > self.digits:
            raise _bad(text, f"has more than {self.digits} fraction digits")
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
                raise _bad(value, "is not a decimal64")
            value = f"{Decimal(value):f}"
        return super().from_json(value, prefixes)

    def to_python(self, text: str) -> object:
        return Decimal(text)


@dataclass(eq=False)
class String(Type):
    lengths: Sequence[Restriction] = ()
    patterns: Sequence[Restriction] = ()
    canonical: Callable[[str], str] | None = None

    def parse(self, text: str, prefixes: Prefixes) -> str:
        for restriction in self.lengths:
            restriction.enforce(len(text), text)
        for restriction in self.patterns:
            restriction.enforce(text, text)
        try:
            return self.canonical(text) if self.canonical else text
        except ValueError as error:
            raise _bad(text, f"is not valid: {str(error)[:200]}") from None


class Boolean(Type):
    def parse(self, text: str, prefixes: Prefixes) -> str:
        word = text.strip(SPACE)
        if word not in ("true", "false"):
            raise _bad(text, "is neither true nor false")
        return "true" if word == "true" else "false"

    def from_json(self, value: object, prefixes: Prefixes) -> str:
        if not isinstance(value, bool):
            raise _bad(value, "is not a boolean")
        return "true" if value else "false"

    def to_json(self, text: str) -> object:
        return text == "true"


class Empty(Type):
    def parse(self, text: str, prefixes: Prefixes) -> str:
        if text.strip(SPACE):
            raise _bad(text, "is given to a leaf that takes no value")
        return ""

    def from_json(self, value: object, prefixes: Prefixes) -> str:
        if value != [None] and value is not True:
            raise _bad(value, "is not [null]")
        return ""

    def to_json(self, text: str) -> object:
        return [None]

    def to_python(self, text: str) -> object:
        return True


@dataclass(eq=False)
class Enumeration(Type):
    values: Mapping[str, int]

    def parse(self, text: str, prefixes: Prefixes) -> str:
        name = text.strip(SPACE)
        if name not in self.values:
            raise _bad(text, f"is not one of {', '.join(list(self.values)[:20])}")
        return name


@dataclass(eq=False)
class Bits(Type):
    positions: Mapping[str, int]

    def parse(self, text: str, prefixes: Prefixes) -> str:
        names = text.split()
        if not self.positions.keys() >= set(names) or len(set(names)) < len(names):
            raise _bad(text, f"is not a set of {', '.join(list(self.positions)[:20])}")
        return " ".join(sorted(names, key=self.positions.__getitem__))

    def from_json(self, value: object, prefixes: Prefixes) -> str:
        names = " ".join(map(str, value)) if isinstance(value, set | frozenset) else value
        return super().from_json(names, prefixes)

    def to_python(self, text: str) -> object:
        return frozenset(text.split())


@dataclass(eq=False)
class Binary(Type):
    lengths: Sequence[Restriction]

    def parse(self, text: str, prefixes: Prefixes) -> str:
        try:
            octets = base64.b64decode("".join(text.split()), validate=True)
        except ValueError:
            raise _bad(text, "is not base64") from None
        for restriction in self.lengths:
            restriction.enforce(len(octets), text)
        return base64.b64encode(octets).decode()

    def from_json(self, value: object, prefixes: Prefixes) -> str:
        text = base64.b64encode(value).decode() if isinstance(value, bytes) else value
        return super().from_json(text, prefixes)

    def to_python(self, text: str) -> object:
        return base64.b64decode(text)


@dataclass(eq=False)
class IdentityRef(Type):
    schema: Schema
    bases: frozenset[str]
    prefixed = True

    def parse(self, text: str, prefixes: Prefixes) -> str:
        prefix, _, name = text.strip(SPACE).rpartition(":")
        namespace = prefixes.get(prefix or None)
        if namespace is None and prefix:
            raise _bad(text, f"uses the prefix {quoted(prefix)}, which is not declared")
        identity = f"{self.schema.module_of.get(namespace or '')}:{name}"
        if not self.bases <= self.schema.identities.get(identity, frozenset()):
            raise _bad(text, f"is not a known identity derived from {' and '.join(sorted(self.bases))}")
        return intern(identity)

    def to_xml(self, text: str) -> tuple[str, Mapping[str, str]]:
        module = text.partition(":")[0]
        return text, {module: self.schema.namespaces[module]}


@dataclass(eq=False)
class InstanceIdentifier(Type):
    schema: Schema
    require_instance: bool
    prefixed = True

    def path(self, text: str) -> Path:
        return parse_path(text, self.schema, module_prefixes(self.schema))

    def parse(self, text: str, prefixes: Prefixes) -> str:
        return json_form(parse_path(text, self.schema, prefixes))

    def from_json(self, value: object, prefixes: Prefixes) -> str:
        return super().from_json(json_form(value) if isinstance(value, Path) else value, prefixes)

    def to_xml(self, text: str) -> tuple[str, Mapping[str, str]]:
        path = self.path(text)
        return xml_form(path), path_prefixes(path, self.schema.namespaces)


@dataclass(eq=False)
class LeafRef(Type):
    xpath: XPath
    require_instance: bool
    target: SchemaNode = field(init=False)
    base: Type = field(init=False)

    def parse(self, text: str, prefixes: Prefixes) -> str:
        return self.base.parse(text, prefixes)

    def from_json(self, value: object, prefixes: Prefixes) -> str:
        return self.base.from_json(value, prefixes)

    def to_json(self, text: str) -> object:
        return self.base.to_json(text)

    def to_python(self, text: str) -> object:
        return self.base.to_python(text)

    def to_xml(self, text: str) -> tuple[str, Mapping[str, str]]:
        return self.base.to_xml(text)

    def actual(self, text: str) -> Type:
        return self.base.actual(text)


@dataclass(eq=False)
class Union(Type):
    schema: Schema
    members: Sequence[Type]  # nested unions are flattened

    def _first(self, value: object, attempt: Callable[[Type], str]) -> str:
        reasons = []
        for member in self.members:
            try:
                return attempt(member)
            except RpcError as error:
                reasons.append(error.message)
        raise _bad(value, f"fits no type of the union: {'; '.join(reasons)[:600]}")

    def parse(self, text: str, prefixes: Prefixes) -> str:
        return self._first(text, lambda member: member.parse(text, prefixes))

    def from_json(self, value: object, prefixes: Prefixes) -> str:
        if value is True and any(isinstance(member, Boolean) for member in self.members):
            return "true"  # `empty` takes True as well, but only as Python's form of it
        return self._first(value, lambda member: member.from_json(value, prefixes))

    def fitting(self, text: str) -> list[Type]:
        """The member types for which `text` is a canonical value."""
        prefixes = module_prefixes(self.schema) if self.prefixed else NO_PREFIXES
        return [member for member in self.members if canonical_or_none(member, text, prefixes) == text]

    def actual(self, text: str) -> Type:
        return next((member.actual(text) for member in self.fitting(text)), String())

    def to_json(self, text: str) -> object:
        return self.actual(text).to_json(text)

    def to_python(self, text: str) -> object:
        return self.actual(text).to_python(text)

    def to_xml(self, text: str) -> tuple[str, Mapping[str, str]]:
        return self.actual(text).to_xml(text)


def canonical_or_none(type_: Type, text: str, prefixes: Prefixes) -> str | None:
    try:
        return type_.parse(text, prefixes)
    except RpcError:
        return None


def module_prefixes(schema: Schema, default: str | None = None) -> Prefixes:
    """Module names as prefixes, as in JSON and in canonical values."""
    prefixes: dict[str | None, str] = {None: default} if default else {}
    prefixes.update(schema.namespaces.items())
    return prefixes


def path_prefixes(path: Path, namespaces: Mapping[str, str]) -> dict[str, str]:
    """The prefixes that `xml_form(path)` may use, also in keys that are identities."""
    used = [step.module for step in path.steps]
    used += [value.partition(":")[0] for step in path.steps for value in step.key if ":" in value]
    return {module: namespaces[module] for module in used if module in namespaces}
