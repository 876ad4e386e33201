"""Structured paths to data nodes. A key may hold any character, so a path is never kept as a string."""

from __future__ import annotations

from typing import NamedTuple

from msgspec import Struct

Key = tuple[str, ...]


class Step(NamedTuple):
    """One level: a member (`module:name`) and, for an entry, its key. A leaf-list's key is named `.`."""

    member: str
    key: Key = ()
    key_names: tuple[str, ...] = ()

    @property
    def module(self) -> str:
        return self.member.partition(":")[0]

    @property
    def name(self) -> str:
        return self.member.partition(":")[2]

    def predicates(self, prefix: str = "") -> str:
        if not self.key:
            return ""
        if not self.key_names:
            return f"[{self.key[0]}]"
        return "".join(
            f"[{'' if name == '.' else prefix}{name}={literal(value)}]"
            for name, value in zip(self.key_names, self.key, strict=True)
        )


Steps = tuple[Step, ...]


class Path(Struct, frozen=True):
    """Where a node is. `str(path)` is an XPath without prefixes: `/fans/fan[id='1']/speed`.

    A handler is given its paths and need not make any. `steps` has one item for each level.
    """

    steps: Steps = ()

    @property
    def name(self) -> str:
        """The node's own name: `speed`."""
        return self.steps[-1].name if self.steps else ""

    @property
    def names(self) -> tuple[str, ...]:
        """The names from the top down: `("fans", "fan", "speed")`."""
        return tuple([step.member.partition(":")[2] for step in self.steps])

    @property
    def keys(self) -> dict[str, str]:
        """The keys on the way, as text: `{"id": "1"}`. Of two with one name, the deeper one is given."""
        return {name: value for s in self.steps for name, value in zip(s.key_names, s.key, strict=False)}

    @property
    def parent(self) -> Path:
        """The path of the node that holds this one: `/fans/fan[id='1']`."""
        return Path(self.steps[:-1])

    def __bool__(self) -> bool:
        return bool(self.steps)

    def __str__(self) -> str:
        return "".join([f"/{step.name}{step.predicates()}" for step in self.steps]) or "/"

    def __repr__(self) -> str:
        return f"<Path {self}>"


def json_form(path: Path) -> str:
    """The instance-identifier of RFC 7951 section 6.11."""
    parts, module = [], ""
    for step in path.steps:
        parts.append(f"/{step.name if step.module == module else step.member}{step.predicates()}")
        module = step.module
    return "".join(parts)


def xml_form(path: Path) -> str:
    """The instance-identifier of RFC 7950 section 9.13, with module names as prefixes."""
    return "".join(f"/{step.member}{step.predicates(f'{step.module}:')}" for step in path.steps) or "/"


def literal(text: str) -> str:
    """An XPath expression for `text`. XPath has no escapes, so both kinds of quote need `concat`."""
    if "'" not in text:
        return f"'{text}'"
    if '"' not in text:
        return f'"{text}"'
    return "concat('" + "', \"'\", '".join(text.split("'")) + "')"
