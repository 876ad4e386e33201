"""State that several give: cutting it to regions, and merging it by key, with counters added up."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from backplane.yang.data.entries import Entries
from backplane.yang.data.outline import Outline
from backplane.yang.data.tree import Entry, Node, Value, as_node
from backplane.yang.path import Key
from backplane.yang.schema.nodes import SchemaNode
from backplane.yang.schema.region import Region, Selector
from backplane.yang.schema.types import NO_PREFIXES, Integer, canonical_or_none

_Ways = Sequence[tuple[Selector, ...]]  # what is left of some regions, from one node down


class Origin(NamedTuple):
    """The nodes of `tree` that lie `depth` levels down, or deeper, have this origin (RFC 8342 5.3.4)."""

    identity: str
    depth: int
    tree: Node


def within(root: SchemaNode, tree: Node, regions: Iterable[Region]) -> Node:
    """The part in `regions`, with the entries on the way. It is `tree` itself if that drops nothing.

    An entry whose keys are all given is looked up, so the cost does not follow the length of its list.
    """
    return as_node(_cut(root, tree, [region.selectors for region in regions], inside=True))


def without(root: SchemaNode, tree: Node, regions: Iterable[Region]) -> Node:
    return as_node(_cut(root, tree, [region.selectors for region in regions], inside=False))


def _cut(schema: SchemaNode, value: Entry, ways: _Ways, inside: bool) -> Entry | None:
    if not ways or not all(ways) or isinstance(value, str):
        return value if (() in ways) == inside else None
    members: dict[str, Value] = {}
    for member, inner in value.members.items():
        child = schema.children[member]
        onward = [way for way in ways if way[0].names(child.namespace, child.name)]
        kept: Value | None
        if child in schema.keys:
            kept = inner
        elif isinstance(inner, Entries):
            kept = _cut_entries(child, inner, onward, inside)
        else:
            kept = _cut(child, inner, [way[1:] for way in onward], inside)
        if kept is not None:
            members[member] = kept
    if members == value.members:  # which compares nodes and lists by identity
        return value
    return Node(members) if members or not schema.implicit else None


def _cut_entries(schema: SchemaNode, entries: Entries[Entry], ways: _Ways, inside: bool) -> Value | None:
    if any(len(way) == 1 and not way[0].matches for way in ways):
        return entries if inside else None
    by_key: dict[Key, list[tuple[Selector, ...]]] = {}
    loose = []
    for way in ways:
        given = {match.key: match.value for match in way[0].matches if not match.prefix}
        if schema.keys and given.keys() >= set(schema.key_names):
            by_key.setdefault(tuple(given[name] for name in schema.key_names), []).append(way[1:])
        else:
            loose.append(way)
    found = (
        entries.items() if loose else [(k, entry) for k in by_key if (entry := entries.get(k)) is not None]
    )
    if not loose and len(by_key) > 1:
        found = sorted(found, key=lambda item: entries.rank(item[0]))
    cut: dict[Key, Entry | None] = {}
    for key, entry in found:
        onward = [*by_key.get(key, ()), *(way[1:] for way in loose if _accepts(schema, way[0], key))]
        cut[key] = _cut(schema, entry, onward, inside)
    changed = {key: entry for key, entry in cut.items() if entry is not entries.get(key)}
    if not inside:
        return (entries.updated(changed) if changed else entries) or None
    if not changed and len(cut) == len(entries):
        return entries
    return Entries({key: entry for key, entry in cut.items() if entry is not None}) or None


def _accepts(schema: SchemaNode, selector: Selector, key: Key) -> bool:
    names = schema.key_names
    return all(m.accepts(key[names.index(m.key)]) for m in selector.matches if m.key in names)


def merged(schema: SchemaNode, first: Node, second: Node) -> Node:
    """At a cost that follows `second`. Counters add up. For any other leaf, and in a choice, `first` wins."""
    if not first.members:
        return second
    members = dict(first.members)
    for member, value in second.members.items():
        child = schema.children[member]
        if (earlier := members.get(member)) is None:
            if not has_other_case(child, first.members):
                members[member] = value
        elif isinstance(earlier, Entries) and isinstance(value, Entries):
            members[member] = _merged_entries(child, earlier, value)
        elif isinstance(earlier, Node) and isinstance(value, Node):
            members[member] = merged(child, earlier, value)
        elif isinstance(earlier, str) and isinstance(value, str) and child not in schema.keys:
            members[member] = _sum(child, earlier, value) or earlier
    return Node(members, first.notes)


def _rivals(node: SchemaNode) -> Iterator[str]:
    others = (nodes for choice, case in node.within for name, nodes in choice.cases.items() if name != case)
    return (rival.member for nodes in others for rival in nodes)


def has_other_case(node: SchemaNode, members: Collection[str]) -> bool:
    return any(rival in members for rival in _rivals(node))


def laid_over(
    schema: SchemaNode, base: Node, more: Node, *, wins: bool, needed: Outline | None = None
) -> Node:
    """Both trees in one, at a cost that follows `more`, which `wins` a leaf or a choice that both have.

    What `base` has outside `needed` may be left out.
    """
    if not base.members:
        return more
    members = base.members.copy()
    for member, value in more.members.items():
        child, earlier = schema.children[member], members.get(member)
        if earlier is None:
            if child.within and has_other_case(child, base.members):
                if not wins:
                    continue
                for rival in _rivals(child):
                    members.pop(rival, None)
        elif isinstance(earlier, str):
            value = value if wins else earlier
        elif isinstance(earlier, Node) and isinstance(value, Node):
            value = laid_over(child, earlier, value, wins=wins, needed=needed and needed.get(child))
        elif isinstance(earlier, Entries) and isinstance(value, Entries):
            value = earlier.joined(value, _entry_layer(child, wins, needed and needed.get(child)))
        members[member] = value
    return Node(
        members, {**base.notes, **more.notes} if base.notes and more.notes else base.notes or more.notes
    )


def _entry_layer(schema: SchemaNode, wins: bool, needed: Outline | None) -> Callable[[Any, Any], Entry]:
    """`laid_over` for two entries of one list. In a sample, `base` mostly adds nothing that is `needed`."""
    if schema.type:
        return lambda _, value: value
    whole = partial(laid_over, schema, wins=wins, needed=needed)
    if not needed or schema.choices:
        return whole
    members = [child.member for child in needed if child not in schema.keys]
    return lambda base, more: (
        whole(base, more) if base.notes or not base.members.keys().isdisjoint(members) else more
    )


def _merged_entries(schema: SchemaNode, first: Entries[Entry], second: Entries[Entry]) -> Value:
    if not schema.key_names:  # nothing says that two entries are the same one
        return first.updated({(str(n),): entry for n, entry in enumerate(second.values(), len(first) + 1)})
    return first.updated(
        {
            key: merged(schema, as_node(first.get(key)), entry) if isinstance(entry, Node) else entry
            for key, entry in second.items()
        }
    )


def _sum(leaf: SchemaNode, first: str, second: str) -> str | None:
    """It wraps as its parts do, so the difference of two readings is right whichever of them has wrapped."""
    kind = leaf.type
    if leaf.config or not isinstance(kind, Integer) or not kind.wraps_at:
        return None
    return canonical_or_none(kind, str((int(first) + int(second)) % kind.wraps_at), NO_PREFIXES)
