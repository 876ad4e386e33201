"""From a tree to the content of a reply: the filter, defaults (RFC 6243) and depth (RFC 8526)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum

from backplane.netconf.filters import Filter, assemble
from backplane.yang.data.cursor import Cursor, View
from backplane.yang.data.defaults import with_defaults
from backplane.yang.data.entries import Entries
from backplane.yang.data.outline import Outline, outlined, targets
from backplane.yang.data.tree import Entry, Node, Value, as_node
from backplane.yang.path import Key, Step, Steps
from backplane.yang.schema.nodes import Schema, SchemaNode, per_node
from backplane.yang.xpath.place import Budget
from lfb import sm
from master.access.scope import Scope
from master.read.readable import ReadableView, view_node
from master.read.refining import Refiner, Source
from master.read.state_defaults import has_state_defaults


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
    if not query.refines:
        return result
    tags = query.defaults is Defaults.TAGGED
    refiner = Refiner(budget, query.config, query.origins, query.with_origin, tags, query.operational)
    return refiner.members(schema.root, result, sources, tree, None)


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
