"""The types whose values refer to the schema or to other nodes (RFC 7950 sections 9.9 to 9.13)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from sys import intern

from backplane.errors import RpcError, quoted
from backplane.yang.path import Path, json_form, xml_form
from backplane.yang.schema.instance_path import parse_path
from backplane.yang.schema.nodes import Schema, SchemaNode
from backplane.yang.schema.types import (
    NO_PREFIXES,
    SPACE,
    Boolean,
    CryptHash,
    String,
    Type,
    bad_value,
    canonical_or_none,
)
from backplane.yang.xpath.syntax import Prefixes, XPath


@dataclass(eq=False)
class IdentityRef(Type):
    """An identity that derives from all of `bases`, held as `module:name`."""

    schema: Schema
    bases: frozenset[str]
    prefixed = True

    def parse(self, text: str, prefixes: Prefixes) -> str:
        prefix, _, name = text.strip(SPACE).rpartition(":")
        namespace = prefixes.get(prefix or None)
        if namespace is None and prefix:
            raise bad_value(text, f"uses the prefix {quoted(prefix)}, which is not declared")
        identity = f"{self.schema.module_of.get(namespace or '')}:{name}"
        if not self.bases <= self.schema.identities.get(identity, frozenset()):
            raise bad_value(text, f"is not a known identity derived from {' and '.join(sorted(self.bases))}")
        return intern(identity)

    def to_xml(self, text: str) -> tuple[str, Mapping[str, str]]:
        module = text.partition(":")[0]
        return text, {module: self.schema.namespaces[module]}


@dataclass(eq=False)
class InstanceIdentifier(Type):
    """The path of a node, held in its JSON form."""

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
    """The value of another leaf. The compiler fills in `target`, and its type as `base`."""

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
    """The first of its members that takes the value."""

    schema: Schema
    members: Sequence[Type]  # nested unions are flattened

    def _first(self, value: object, attempt: Callable[[Type], str]) -> str:
        reasons = []
        for member in self.members:
            try:
                return attempt(member)
            except RpcError as error:
                reasons.append(error.message)
        raise bad_value(value, f"fits no type of the union: {'; '.join(reasons)[:600]}")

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


def takes_password(type_: Type | None) -> bool:
    if isinstance(type_, Union):
        return any(map(takes_password, type_.members))
    return takes_password(type_.base) if isinstance(type_, LeafRef) else isinstance(type_, CryptHash)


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
