"""The types whose values refer to the schema or to other nodes (RFC 7950 sections 9.9 to 9.13)."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from sys import intern
from typing import cast

from backplane.errors import RpcError, quoted
from backplane.yang.path import Path, Step, json_form, xml_form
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

_MODULE = re.compile(r"(?<![\w.-])([\w.-]++):")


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
    keeps_keys: bool = False  # as they are written
    prefixed = True

    def path(self, text: str) -> Path:
        return parse_path(text, self.schema, module_prefixes(self.schema), as_written=True)

    def as_written(self) -> Type:
        return replace(self, keeps_keys=True)

    def parse(self, text: str, prefixes: Prefixes) -> str:
        return json_form(parse_path(text, self.schema, prefixes, as_written=self.keeps_keys))

    def from_json(self, value: object, prefixes: Prefixes) -> str:
        return super().from_json(json_form(value) if isinstance(value, Path) else value, prefixes)

    def to_xml(self, text: str) -> tuple[str, Mapping[str, str]]:
        return path_as_xml(self.path(text), self.schema)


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

    def as_written(self) -> Type:
        if (base := self.base.as_written()) is self.base:
            return self
        twin = copy(self)
        twin.base = base
        return twin


@dataclass(eq=False)
class Union(Type):
    """The first of its members that takes the value."""

    schema: Schema
    members: Sequence[Type]  # nested unions are flattened
    keeps_text: bool = False  # a member that would respell the text gives way to one that would not

    def _first(self, value: object, attempt: Callable[[Type], str]) -> str:
        reasons = []
        for member in self.members:
            try:
                return attempt(member)
            except RpcError as error:
                reasons.append(error.message)
        raise bad_value(value, f"fits no type of the union: {'; '.join(reasons)[:600]}")

    def parse(self, text: str, prefixes: Prefixes) -> str:
        first = self._first(text, lambda member: member.parse(text, prefixes))
        if self.keeps_text and first != text and self.fitting(text):
            return first if self.prefixed and self.actual(first).prefixed else text
        return first

    def as_written(self) -> Type:
        members = [member.as_written() for member in self.members]
        verbatim = [_is_verbatim(member) for member in members]
        if members == list(self.members) and verbatim == sorted(verbatim, reverse=True):
            return self
        twin = replace(self, members=members, keeps_text=True)
        twin.prefixed = self.prefixed
        return twin

    def from_json(self, value: object, prefixes: Prefixes) -> str:
        if value is True and any(isinstance(member, Boolean) for member in self.members):
            return "true"  # `empty` takes True as well, but only as Python's form of it
        return self._first(value, lambda member: member.from_json(value, prefixes))

    def fitting(self, text: str) -> list[Type]:
        """The member types for which `text` is a canonical value."""
        prefixes = module_prefixes(self.schema) if self.prefixed else NO_PREFIXES
        return [
            member
            for member in self.members
            if canonical_or_none(member.as_written(), text, prefixes) == text
        ]

    def actual(self, text: str) -> Type:
        return next((member.actual(text) for member in self.fitting(text)), String())

    def to_json(self, text: str) -> object:
        return self.actual(text).to_json(text)

    def to_python(self, text: str) -> object:
        return self.actual(text).to_python(text)

    def to_xml(self, text: str) -> tuple[str, Mapping[str, str]]:
        """A leafref may have no target, and then the value needs the prefixes of the next member."""
        for member in self.fitting(text):
            if member.actual(text).prefixed or not (isinstance(member, LeafRef) and member.require_instance):
                return member.to_xml(text)
        return text, {}

    def written_as(self, xml: str, prefixes: Prefixes) -> str | None:
        """The value with prefixes that `to_xml` gives as `xml`, though an earlier leafref takes that text."""
        texts = (canonical_or_none(member, xml, prefixes) for member in self.members if member.prefixed)
        return next((text for text in texts if text and self.to_xml(text)[0] == xml), None)


def _is_verbatim(type_: Type) -> bool:
    """Whether it can take, as it stands, a text that another type would respell."""
    if isinstance(type_, Union):
        return any(map(_is_verbatim, type_.members))
    if isinstance(type_, LeafRef):
        return _is_verbatim(type_.base)
    return isinstance(type_, String) and not type_.canonical


def takes_password(type_: Type | None) -> bool:
    if isinstance(type_, Union):
        return any(map(takes_password, type_.members))
    return takes_password(type_.base) if isinstance(type_, LeafRef) else isinstance(type_, CryptHash)


def module_prefixes(schema: Schema, default: str | None = None) -> Prefixes:
    """Module names as prefixes, as in JSON and in canonical values."""
    prefixes = cast(Prefixes, schema.namespaces)
    return {None: default, **prefixes} if default else prefixes


def path_as_xml(path: Path, schema: Schema) -> tuple[str, dict[str, str]]:
    """Its text, and the prefixes to declare. Keys may use some too: identities, and other paths."""
    steps: list[Step] = []
    prefixes: dict[str, str] = {}
    node: SchemaNode | None = schema.root
    for step in path.steps:
        node = node and node.children.get(step.member)  # below a mount point there is none
        modules = [step.module]
        if step.key:
            leaves = dict(zip(node.key_names, node.keys or (node,), strict=False)) if node else {}
            key = list(step.key)
            for n, (name, text) in enumerate(zip(step.key_names, step.key, strict=False)):
                if name not in leaves:
                    modules += _MODULE.findall(text)
                elif (type_ := leaves[name].type) and type_.prefixed:
                    with suppress(RpcError, KeyError):  # what it names may have left the models
                        key[n], used = type_.to_xml(text)
                        prefixes |= used
            step = Step(step.member, tuple(key), step.key_names)
        for name in modules:
            if namespace := schema.namespaces.get(name) or schema.mounted.get(name):
                prefixes[name] = namespace
        steps.append(step)
    return xml_form(Path(tuple(steps))), prefixes
