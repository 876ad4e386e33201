"""A tree of objects, who has resolved what in it, and what each must be told of a change. No I/O.

Policy is one of these, and endpoints are another (draft-01 sections 4.2.4 to 4.2.6 and 4.2.9 to 4.2.11).
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

from msgspec import Struct

from backplane.opflex.leases import Leases
from backplane.opflex.messages import OpflexError, Target, encode
from backplane.opflex.object_tree import ObjectTree, matches
from backplane.opflex.objects import ManagedObject

W = TypeVar("W", bound=Hashable)

MAX_LEASES = 10_000  # of one element, in each tree


@dataclass(frozen=True)
class Update:
    """Parents first. `merge` holds objects of which only new children need telling, with those."""

    replace: tuple[str, ...]
    merge: tuple[tuple[str, tuple[str, ...]], ...]
    delete: tuple[ManagedObject, ...]

    @property
    def identity(self) -> Hashable:
        return (self.replace, self.merge, tuple(one.uri for one in self.delete))


class _Reach(Struct, frozen=True):
    """The objects that some updates may concern, whoever watches them."""

    uris: list[str]  # parents first
    changed: set[str]
    gained: dict[str, list[str]]  # new children, by parent
    # Replacing a parent deletes all beneath the child that it lost, so what stays must be sent again.
    swept_by: dict[str, list[str]]


class WatchedTree(Generic[W]):
    """The engine has one for policy and one for endpoints."""

    def __init__(self, tree: ObjectTree) -> None:
        self.tree = tree
        self.held: dict[W, set[Target]] = {}
        self._leases: Leases[tuple[W, Target]] = Leases()
        self._by_uri: dict[str, set[W]] = {}
        self._by_name: dict[str, set[tuple[W, Target]]] = {}

    def lease(self, watcher: W, wanted: Mapping[Target, int], now: float) -> set[Target]:
        """Each way of resolving has its own lease, for so many seconds. Gives those that are new."""
        if now >= self._leases.quiet_until:
            self.expire(now)
        held = self.held.get(watcher) or self.held.setdefault(watcher, set())
        new = set(wanted).difference(held)
        if len(held) + len(new) > MAX_LEASES:
            raise OpflexError(f"an element may hold {MAX_LEASES} leases")
        for target, seconds in wanted.items():
            self._leases.renew((watcher, target), now + seconds)
        for target in new:
            held.add(target)
            if target.uri is None:
                self._by_name.setdefault(target.name, set()).add((watcher, target))
            else:
                self._by_uri.setdefault(target.uri, set()).add(watcher)
        return new

    def release(self, watcher: W, targets: Iterable[Target]) -> None:
        for target in self.held.get(watcher, set()).intersection(targets):
            self.held[watcher].remove(target)
            self._leases.cancel((watcher, target))
            if target.uri is None:
                _forget(self._by_name, target.name, (watcher, target))
            else:
                _forget(self._by_uri, target.uri, watcher)

    def leave(self, watcher: W) -> None:
        self.release(watcher, list(self.held.get(watcher, ())))
        self.held.pop(watcher, None)

    def expire(self, now: float) -> None:
        for watcher, target in self._leases.expired(now):
            self.release(watcher, [target])

    def change(self, updates: Mapping[str, ManagedObject | None], now: float) -> dict[W, Update]:
        """Apply the updates, and give each watcher the part that concerns it."""
        self.expire(now)
        tree = self.tree
        # Compared as JSON, in which 1 is not true.
        updates = {
            uri: new for uri, new in updates.items() if _content(tree.objects.get(uri)) != _content(new)
        }
        if not (self._by_uri or self._by_name):
            tree.apply(updates)
            return {}
        reach = self._reach(updates)
        before, old_objects = self._watchers(reach.uris), {uri: tree.objects.get(uri) for uri in reach.uris}
        tree.apply(updates)
        after = self._watchers(reach.uris)

        replace: dict[W, list[str]] = {}
        merge: dict[W, list[tuple[str, tuple[str, ...]]]] = {}
        delete: dict[W, list[ManagedObject]] = {}
        for uri in reach.uris:
            up_to_date = frozenset[W]() if uri in reach.changed else before[uri] & after[uri]
            for parent in reach.swept_by.get(uri, ()):
                up_to_date -= before[parent] & after[parent]
            for watcher in after[uri] - up_to_date:
                replace.setdefault(watcher, []).append(uri)
            if new_children := reach.gained.get(uri):
                for watcher in up_to_date:
                    merge.setdefault(watcher, []).append((uri, tuple(new_children)))
            if gone := old_objects[uri]:
                for watcher in before[uri] - after[uri]:
                    delete.setdefault(watcher, []).append(gone)
        return {
            watcher: Update(
                tuple(replace.get(watcher, ())), tuple(merge.get(watcher, ())), tuple(delete.get(watcher, ()))
            )
            for watcher in replace.keys() | merge.keys() | delete.keys()
        }

    def _reach(self, updates: Mapping[str, ManagedObject | None]) -> _Reach:
        """From the tree as it is before the updates."""
        tree, changed = self.tree, set(updates)
        gained: dict[str, list[str]] = {}
        swept_by: dict[str, list[str]] = {}
        moved: list[str] = []  # these, and all beneath them, may gain or lose watchers
        for uri, new in updates.items():
            old = tree.objects.get(uri)
            old_parent = old.parent_uri if old else ""
            new_parent = new.parent_uri if new else ""
            if old_parent != new_parent:
                gained.setdefault(new_parent, []).append(uri)
                if old_parent:
                    changed.add(old_parent)
                    for swept in tree.below(uri):
                        swept_by.setdefault(swept, []).append(old_parent)
            if (old and old.subject) != (new and new.subject):  # which its children give as `parent_subject`
                changed.update(c for c in tree.children(uri) if not tree.objects[c].parent_subject)
            if not (old and new) or old_parent != new_parent or self._found_by(old) != self._found_by(new):
                moved.append(uri)
        beneath: set[str] = set()
        for uri in sorted(moved, key=len):
            if uri not in beneath:
                beneath.update(tree.below(uri))
        uris = sorted(changed.union(gained, beneath), key=lambda uri: (len(uri), uri))
        return _Reach(uris, changed, gained, swept_by)

    def watchers(self, uri: str, now: float) -> frozenset[W]:
        self.expire(now)
        return self._watchers([uri])[uri]

    def _found_by(self, one: ManagedObject) -> object:
        """What a resolve by name looks at."""
        return (one.subject, one.get("context"), self.tree.names(one))

    def _watchers(self, uris: Iterable[str]) -> dict[str, frozenset[W]]:
        """Who has resolved each object, or an ancestor of it."""
        found: dict[str, frozenset[W]] = {}
        objects = self.tree.objects
        for uri in uris:
            unknown = []
            while uri not in found and uri in objects:
                unknown.append(objects[uri])
                uri = objects[uri].parent_uri
            watchers = found.setdefault(uri, frozenset())
            for one in reversed(unknown):
                named = (pair for name in self.tree.names(one) for pair in self._by_name.get(name, ()))
                own = {watcher for watcher, target in named if matches(one, target)}.union(
                    self._by_uri.get(one.uri, ())
                )
                watchers = found[one.uri] = watchers | own if own else watchers
        return found


def _content(one: ManagedObject | None) -> bytes | None:
    if one is None:
        return None
    return encode((one.subject, one.properties, one.parent_subject, one.parent_uri, one.parent_relation))


_T = TypeVar("_T")


def _forget(table: dict[str, set[_T]], key: str, item: _T) -> None:
    table[key].discard(item)
    if not table[key]:
        del table[key]
