"""Selecting and annotating nodes by their kind and origin (RFC 8526 section 3.1.1, RFC 6243 section 3.4)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import Entry, Node, Value, as_entries, as_node, label
from backplane.yang.encoding.xml_writer import DEFAULT_NOTE, ORIGIN
from backplane.yang.path import Key
from backplane.yang.schema.nodes import SchemaNode
from backplane.yang.xpath.place import Budget
from master.read.readable import are_defaults

_Note = Mapping[str, str]
INTENDED = "ietf-origin:intended"


class Source(NamedTuple):
    """Configuration of one origin, at some node. `name` says more, such as which rule.

    One with a `depth` is published state, whose nodes above that depth are only the way to it.
    """

    origin: str
    name: str
    value: Value
    depth: int = 0


@dataclass
class Refiner:
    """Drops and annotates nodes by what they are, and by where their value came from. See `Query`."""

    budget: Budget
    config: bool | None
    origins: frozenset[str] | None
    with_origin: bool
    tags_defaults: bool
    operational: bool

    def wanted(self, node: SchemaNode, origin: _Note | None) -> bool:
        return self.config in (None, node.config) and (
            self.origins is None or origin is None or not node.config or origin[ORIGIN] in self.origins
        )

    def members(
        self, schema: SchemaNode, result: Node, sources: Sequence[Source], tree: Node, inherited: _Note | None
    ) -> Node:
        members: dict[str, Value] = {}
        notes = {member: dict(note) for member, note in (result.notes or {}).items()}
        for member, value in result.members.items():
            self.budget.allow(1)
            child, stored = schema.children[member], tree.members.get(member)
            here = [
                s._replace(value=v)
                for s in sources
                if (v := as_node(s.value).members.get(member)) is not None
            ]
            kept: Value | None
            if isinstance(value, Node):
                kept = self.node(child, value, here, stored, inherited)
            elif child.has_entries and not child.type:
                kept = self.entries(child, as_entries(value), here, as_entries(stored), inherited) or None
            else:
                if isinstance(value, Entries):
                    kept = self.values(child, value, here, stored, inherited, notes) or None
                elif child in schema.keys or self.leaf(child, member, here, stored, inherited, notes):
                    kept = value
                else:
                    kept = None
                by_value = self.operational or not child.config  # RFC 8526 section 3.1.1.2
                at_default = stored is None or (by_value and _is_default(child, stored))
                if self.tags_defaults and at_default:
                    notes.setdefault(member, {})[DEFAULT_NOTE] = "true"
            if kept is not None:
                members[member] = kept
        return Node(members, notes)

    def leaf(
        self,
        schema: SchemaNode,
        name: str,
        sources: Sequence[Source],
        stored: Value | None,
        inherited: _Note | None,
        notes: dict[str, dict[str, str]],
    ) -> bool:
        """Whether it is wanted. Its origin goes into `notes`, under `name`."""
        origin = _origin(schema, sources, stored)
        if self.with_origin and origin and origin != inherited:
            notes.setdefault(name, {}).update(origin)
        return self.wanted(schema, origin)

    def values(
        self,
        schema: SchemaNode,
        result: Entries[Entry],
        sources: Sequence[Source],
        stored: Value | None,
        inherited: _Note | None,
        notes: dict[str, dict[str, str]],
    ) -> Entries[Entry]:
        """Each entry of a leaf-list has an origin of its own."""
        self.budget.allow(len(result))
        kept: dict[Key, Entry] = {}
        for key, entry in result.items():
            here = _at_entry(sources, key)
            if self.leaf(
                schema, label(schema.member, key), here, as_entries(stored).get(key), inherited, notes
            ):
                kept[key] = entry
        return Entries(kept)

    def entries(
        self,
        schema: SchemaNode,
        result: Entries[Entry],
        sources: Sequence[Source],
        stored: Entries[Entry],
        inherited: _Note | None,
    ) -> Entries[Entry]:
        self.budget.allow(len(result))
        kept: dict[Key, Entry] = {}
        for key, entry in result.items():
            here = _at_entry(sources, key)
            if refined := self.node(schema, as_node(entry), here, stored.get(key), inherited):
                kept[key] = refined
        return Entries(kept)

    def node(
        self,
        schema: SchemaNode,
        result: Node,
        sources: Sequence[Source],
        stored: Value | None,
        inherited: _Note | None,
    ) -> Node | None:
        origin = _origin(schema, sources, stored)
        refined = self.members(schema, result, sources, as_node(stored), origin)
        stands_alone = self.wanted(schema, origin) and not (schema.implicit and result.members)
        if len(refined.members) <= len(schema.keys) and not stands_alone:
            return None
        if self.with_origin and origin and origin != inherited:
            notes = refined.notes or {}
            refined = Node(refined.members, {**notes, "": {**notes.get("", {}), **origin}})
        return refined


def _at_entry(sources: Sequence[Source], key: Key) -> list[Source]:
    return [s._replace(value=v) for s in sources if (v := as_entries(s.value).get(key)) is not None]


def _is_default(schema: SchemaNode, value: Value) -> bool:
    if not isinstance(value, Entries):
        return value in schema.defaults
    return are_defaults(schema, tuple(value.values()))


def _origin(schema: SchemaNode, sources: Sequence[Source], stored: Value | None) -> _Note | None:
    """RFC 8342 section 5.3.4. Configuration that only a card reports is the system's.

    State has no origin, unless it was published with one. A leaf is not of a source that gave another value.
    """
    depth, is_leaf = len(schema.lineage), isinstance(stored, str)
    sources = [one for one in sources if one.depth <= depth and (not is_leaf or one.value == stored)]
    if not schema.config and not sources:
        return None
    if sources:
        return {ORIGIN: sources[0].origin} | (
            {"cardcage-chassis:source": sources[0].name} if sources[0].name else {}
        )
    return {ORIGIN: "ietf-origin:default" if stored is None else "ietf-origin:system"}
