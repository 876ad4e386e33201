"""From a tree to the content of a reply: the filter, defaults (RFC 6243), depth and origins (RFC 8526)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from backplane.netconf.filters import Filter, assemble
from backplane.yang.data.cursor import Cursor, View
from backplane.yang.data.defaults import with_defaults
from backplane.yang.data.entries import Entries
from backplane.yang.data.outline import Outline, outlined, targets
from backplane.yang.data.tree import Entry, Node, Value, as_entries, as_node, label
from backplane.yang.encoding.xml_writer import DEFAULT_NOTE, ORIGIN
from backplane.yang.path import Key, Step, Steps
from backplane.yang.schema.nodes import Schema, SchemaNode, per_node
from backplane.yang.xpath.place import Budget
from lfb import sm
from master.access.scope import Scope
from master.read.readable import ReadableView, are_defaults, view_node
from master.read.state_defaults import has_state_defaults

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


class Defaults(Enum):
    """How a read shows default values."""

    EXPLICIT = "explicit"
    ALL = "report-all"
    TAGGED = "report-all-tagged"
    TRIM = "trim"


@dataclass(frozen=True)
class Query:
    """What a read asks for, in any protocol."""

    filter: Filter | None = None
    state: bool = False
    defaults: Defaults = Defaults.EXPLICIT
    depth: int | None = None
    config: bool | None = None  # only configuration, or only state
    origins: frozenset[str] | None = None  # only configuration that has one of these
    with_origin: bool = False
    operational: bool = False

    @property
    def adds_defaults(self) -> bool:
        return self.defaults in (Defaults.ALL, Defaults.TAGGED)

    @property
    def refines(self) -> bool:
        return (
            self.defaults is Defaults.TAGGED
            or self.with_origin
            or (self.config, self.origins) != (None, None)
        )


def present(
    schema: Schema,
    sources: Sequence[Source],
    tree: Node,
    query: Query,
    scope: Scope | None,
    budget: Budget,
    lacks: Callable[[Cursor], bool] | None = None,
    only: Steps = (),
) -> Node:
    """`tree` is made of `sources`, the highest first, and of any state. It `lacks` some defaults."""
    root = View(schema, defaults=query.adds_defaults, state=query.state).root(tree)
    shown = ReadableView(root, scope, query.defaults is Defaults.TRIM, budget=budget, lacks=lacks, only=only)
    if not only and (outline := _outline(schema, shown, query)) is not None:
        result = outlined(schema.root, tree, outline, budget.allow)
    elif shown.scope is None and query.defaults is Defaults.EXPLICIT and query.depth is None and not only:
        result = tree
        if query.filter:
            places = query.filter.select(root, budget)
            budget.allow(len(places))
            result = assemble(root, places)
    else:
        selected = list(map(view_node, query.filter.select(shown, budget))) if query.filter else [shown]
        budget.allow(len(selected))
        least = _least_depths(selected, query.depth)
        rendered = ((_cursor(node), _render(node, query.depth, least, budget)) for node in selected)
        content = {cursor: value for cursor, value in rendered if value is not None}
        result = assemble(root, content, content.__getitem__)
    return (
        _Refiner(query, budget).members(schema.root, result, sources, tree, None) if query.refines else result
    )


def needed_for(schema: Schema, config: Node, query: Query, scope: Scope | None) -> Outline | None:
    """All that can decide a reply made of `config` and state, where that is known by names alone."""
    shown = ReadableView(View(schema).root(config), scope, query.defaults is Defaults.TRIM)
    outline = _outline(schema, shown, query)
    if outline is None or any(map(has_state_defaults, targets(outline))):  # whose `when` may read anything
        return None
    is_censored = scope and any(top.member == sm.TOP for top in outline)  # by the cards' attributes
    return None if is_censored else outline


def _outline(schema: Schema, shown: ReadableView, query: Query) -> Outline | None:
    """Where the filter only names nodes, and nothing in them is hidden or must be added."""
    if query.filter is None or query.depth is not None or shown.trim:
        return None
    outline = query.filter.outline(schema)
    if outline is None or (query.adds_defaults and any(map(_has_defaults, targets(outline)))):
        return None
    for top in outline if shown.scope else ():
        seen = None if top.has_entries else next(shown.named(top.namespace, top.name), None)
        if seen is None or seen.scope:
            return None
    return outline


@per_node
def _has_defaults(top: SchemaNode) -> bool:
    return bool(top.defaults) or any(map(_has_defaults, top.children.values()))


def _cursor(node: ReadableView) -> Cursor:
    assert isinstance(node.inner, Cursor)
    return node.inner


def _least_depths(selected: Sequence[ReadableView], depth: int | None) -> dict[Steps, dict[Step, int]]:
    """A selected node keeps its own depth, and the way to it, where it lies inside another. By parent."""
    least: dict[Steps, dict[Step, int]] = {}
    for steps in (_cursor(node).steps for node in selected) if depth else ():
        for n, step in enumerate(steps):
            least.setdefault(steps[:n], {}).setdefault(step, 1)
        if steps and depth:
            least[steps[:-1]][steps[-1]] = depth
    return least


def _render(
    node: ReadableView, depth: int | None, least: Mapping[Steps, Mapping[Step, int]], budget: Budget
) -> Entry | None:
    budget.allow(1)
    cursor = _cursor(node)
    if isinstance(cursor.value, str):
        return cursor.value
    is_as_stored = not (cursor.view.defaults and (cursor.is_default or _has_defaults(cursor.schema)))
    if is_as_stored and depth is None and node.scope is None and not node.trim and not node.only:
        return cursor.value
    below = depth - 1 if depth is not None and cursor.parent else depth
    members: dict[str, Value] = {}
    lists: dict[str, dict[Key, Entry]] = {}
    kept = least.get(cursor.steps, {})
    for child in node.children() if below != 0 or kept else ():
        budget.allow(1)
        step = _cursor(child).steps[-1]
        left = None if below is None else max(below, kept.get(step, 0))
        if left == 0 or (value := _render(child, left, least, budget)) is None:
            continue
        if step.key:
            lists.setdefault(step.member, {})[step.key] = value
        else:
            members[step.member] = value
    members |= {member: Entries(entries) for member, entries in lists.items()}
    keys = {key.member: cursor.value.members[key.member] for key in cursor.schema.keys}
    cut_short = (
        below == 0
        and not node.only_a_way
        and bool(as_node(with_defaults(cursor)).members if cursor.is_default else True)
    )
    if (cursor.schema.implicit or node.only_a_way) and members.keys() <= keys.keys() and not cut_short:
        return None
    notes = cursor.value.notes
    if notes and node.only_a_way:  # it and its keys are shown only to lead to what may be read
        notes = {name: note for name, note in notes.items() if name and name not in keys}
    return Node(keys | members, notes)


class _Refiner:
    """Drops and annotates nodes by what they are, and by where their value came from."""

    def __init__(self, query: Query, budget: Budget) -> None:
        self.query = query
        self.budget = budget

    def wanted(self, node: SchemaNode, origin: _Note | None) -> bool:
        origins = self.query.origins
        return self.query.config in (None, node.config) and (
            origins is None or origin is None or not node.config or origin[ORIGIN] in origins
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
                by_value = self.query.operational or not child.config  # RFC 8526 section 3.1.1.2
                at_default = stored is None or (by_value and _is_default(child, stored))
                if self.query.defaults is Defaults.TAGGED and at_default:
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
        if self.query.with_origin and origin and origin != inherited:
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
            here = [s._replace(value=v) for s in sources if (v := as_entries(s.value).get(key)) is not None]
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
            here = [s._replace(value=v) for s in sources if (v := as_entries(s.value).get(key)) is not None]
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
        if self.query.with_origin and origin and origin != inherited:
            notes = refined.notes or {}
            refined = Node(refined.members, {**notes, "": {**notes.get("", {}), **origin}})
        return refined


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
