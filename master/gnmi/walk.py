"""Comparing two trees leaf by leaf, for the updates and deletes of notifications (gNMI section 3.5.2)."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from enum import Enum, auto
from functools import partial
from itertools import chain

from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import EMPTY, Entry, Node, Value, as_entries
from backplane.yang.path import Key
from backplane.yang.schema.nodes import Kind, Schema, SchemaNode, per_node
from master.gnmi.paths import Level, Route, whole
from master.gnmi.snapshots import Trees
from master.gnmi.updates import delete, element, entry_elements, origin_of, update
from master.gnmi.values import Form

BUNDLE_BYTES = 1 << 20  # collectors take up to 4 MB
_PAUSE_ENTRIES = 100
_NO_MEMBERS = EMPTY.members


class Leaves(Enum):
    """Which leaves a stream carries. A target-defined subscription is one stream of each of the last two."""

    ALL = auto()
    COUNTERS = auto()
    OTHERS = auto()

    def include(self, leaf: SchemaNode) -> bool:
        return self is Leaves.ALL or _is_counter(leaf) == (self is Leaves.COUNTERS)


@per_node
def _is_counter(leaf: SchemaNode) -> bool:
    """By the typedefs of ietf-yang-types, and their namesakes in openconfig-yang-types."""
    return not leaf.config and any(text.endswith((":counter32", ":counter64")) for text in leaf.type_text)


def is_one_value(node: SchemaNode) -> bool:
    """A leaf, a leaf-list, anydata, or a list whose entries no path can name."""
    return node.kind not in (Kind.ROOT, Kind.CONTAINER) and not node.keys


def _is_same(one: Value | None, other: Value | None) -> bool:
    if one is other or isinstance(one, str):
        return one == other
    if isinstance(one, Node) and isinstance(other, Node):
        mine, theirs = one.members, other.members
        return mine.keys() == theirs.keys() and all(_is_same(mine[name], theirs[name]) for name in mine)
    if isinstance(one, Entries) and isinstance(other, Entries):
        return len(one) == len(other) and all(map(_is_same, one.values(), other.values()))
    return False


_Entry = tuple[Key, Value | None, Value | None]  # with what it was, and what it is


def _side_by_side(was: Entries[Entry], now: Entries[Entry]) -> Iterator[_Entry]:
    """Two samples mostly have their entries in the same order, and then need no look-up."""
    olds, news = was.items(), now.items()
    for key, entry in news:
        if (old := next(olds, None)) and old[0] == key:
            yield key, old[1], entry
            continue
        rest = dict(chain([old], olds)) if old else {}
        for later, one in chain([(key, entry)], news):
            yield later, rest.pop(later, None), one
        olds = iter(rest.items())
    yield from ((key, entry, None) for key, entry in olds)


def _entries(level: Level, old: Value | None, new: Value | None, every: bool) -> Iterable[_Entry]:
    """Unless `every` one is wanted, those that both versions share are skipped."""
    was, now = as_entries(old), as_entries(new)
    if (key := level.key) is not None:
        return [(key, was.get(key), now.get(key))]
    entries = _side_by_side(was, now) if every or not was else was.differing(now)
    return (
        (one for one in entries if level.matches(one[0]))
        if any(k is not None for k in level.keys)
        else entries
    )


class _Plan:
    """What to do with one node's instances. It has `encode` if it is one value, and otherwise `members`.

    A node that is only on the way to a route's end is never deleted itself.
    """

    __slots__ = ("element", "encode", "entry_element", "is_deleted_whole", "is_list", "level", "members")

    def __init__(self, level: Level, is_deleted_whole: bool = False) -> None:
        self.level, self.is_deleted_whole = level, is_deleted_whole
        self.element, self.is_list = element(level.name), bool(level.node.keys)
        self.entry_element = entry_elements(level)
        self.encode: Callable[[Value], bytes] | None = None
        self.members: Mapping[str, _Plan | None] = {}


class _Members(dict[str, _Plan | None]):
    """Each is planned when the data first has it, since a model may be much larger than its data."""

    def __init__(self, node: SchemaNode, plan: Callable[[Level, SchemaNode], _Plan | None]) -> None:
        self._node, self._plan = node, plan

    def __missing__(self, member: str) -> _Plan | None:
        child = self._node.children.get(member)
        plan = self[member] = self._plan(whole(child), child) if child else None
        return plan


def _plan(form: Form, leaves: Leaves, schema: Schema, level: Level, node: SchemaNode) -> _Plan | None:
    """None if nothing of it is sent. A stream of counters deletes only those: another stream has the rest."""
    if (node.parent and not form.shows(node)) or (is_one_value(node) and not leaves.include(node)):
        return None
    plan = _Plan(level, is_deleted_whole=leaves is not Leaves.COUNTERS)
    if is_one_value(node):
        plan.encode = form.encoder(schema, node)
    else:
        plan.members = _Members(node, partial(_plan, form, leaves, schema))
    return plan


class Walk:
    """Compares two trees, leaf by leaf. With `every`, the leaves that have not changed are sent too."""

    def __init__(self, form: Form, leaves: Leaves = Leaves.ALL, every: bool = True) -> None:
        self._form, self._leaves, self._every = form, leaves, every
        self._fields = bytearray()
        self._lists: list[tuple[_Plan, bytes, Iterator[_Entry]]] = []  # those begun, the innermost last

    def bundles(self, routes: Iterable[Route], old: Trees, new: Trees) -> Iterator[bytes]:
        """The content of each notification. An empty one, every millisecond or two, is a place to pause."""
        fields, lists, work = self._fields, self._lists, 0
        for route in routes:
            self._node(self._top(route), origin_of(route), old.get(route.shelf), new.get(route.shelf, EMPTY))
            while True:
                work += 1
                if len(fields) > BUNDLE_BYTES:
                    yield self._take()
                elif work % _PAUSE_ENTRIES == 0:
                    yield b""
                if not lists:
                    break
                plan, path, entries = lists[-1]
                if entry := next(entries, None):
                    key, was, now = entry
                    self._node(plan, path + plan.entry_element(key), was, now)
                else:
                    lists.pop()
        if fields:
            yield self._take()

    def _top(self, route: Route) -> _Plan:
        root = Level(route.schema.root, "")
        *way, last = root, *route.levels
        plan = _plan(self._form, self._leaves, route.schema, last, route.node)
        for level in reversed(way):
            below, plan = {last.node.member: plan}, _Plan(level)
            plan.members, last = defaultdict(lambda: None, below), level
        assert plan
        return plan

    def _take(self) -> bytes:
        fields = bytes(self._fields)
        self._fields.clear()
        return fields

    def _node(self, plan: _Plan, path: bytes, old: Value | None, new: Value | None) -> None:
        """Its lists are only begun, so that `bundles` can pause between their entries."""
        if new is None and old is not None and plan.is_deleted_whole:
            self._fields += delete(path)
            return
        was = old.members if type(old) is Node else _NO_MEMBERS
        now = names = new.members if type(new) is Node else _NO_MEMBERS
        for name in was:  # quicker than comparing them as sets
            if name not in now:
                names = was | now
                break
        members, every = plan.members, self._every
        for name in names:
            if (member := members[name]) is None:
                continue
            one, other = was.get(name), now.get(name)
            if one is other and not every:
                continue
            if member.is_list:
                self._lists.append((member, path, iter(_entries(member.level, one, other, every))))
            elif (encode := member.encode) is None:
                self._node(member, path + member.element, one, other)
            elif other is None:
                self._fields += delete(path + member.element)
            elif every or not _is_same(one, other):
                self._fields += update(path + member.element, encode(other))
