"""From a list of changes to the instances of the constraints that they can have broken."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import TypeVar

from backplane.yang.data.changes import Change
from backplane.yang.data.cursor import Allowance, Cursor, View
from backplane.yang.data.tree import Node
from backplane.yang.path import Steps
from backplane.yang.schema.nodes import Schema
from backplane.yang.validation.constraints import Route, Trigger, constraints_of
from backplane.yang.validation.index import Index, IndexUpdate, Scans
from backplane.yang.validation.updated_index import UpdatedIndex
from backplane.yang.validation.watchers import ANY, Indexer, IndexKey, Row, Unique, Watcher

W = TypeVar("W", bound=Watcher)


class Places:
    """Cursors into one tree, each found once."""

    def __init__(self, root: Cursor) -> None:
        self._found: dict[Steps, Cursor | None] = {(): root}

    def at(self, steps: Steps) -> Cursor | None:
        if steps not in self._found:
            parent = self.at(steps[:-1])
            self._found[steps] = parent and parent.descend(steps[-1:])
        return self._found[steps]

    def instances(self, watcher: Watcher, anchor: Steps) -> Iterator[Cursor]:
        found = self.at(anchor)
        return found.below(watcher.context) if found else iter(())


class Impact:
    """`index` is that of `before`. Without one, every instance in a constraint's scope is affected."""

    def __init__(
        self,
        schema: Schema,
        before: Node,
        after: Node,
        changes: Sequence[Change],
        index: Index | None,
        reads: set[Hashable],
        allowance: Allowance | None = None,
    ) -> None:
        self.constraints = constraints_of(schema)
        self.update, self._allowance, scans = IndexUpdate(schema), allowance, Scans()
        self._index = index and UpdatedIndex(index, before, self.update, reads, allowance, scans)
        old = View(schema, defaults=True, reads=reads, finder=Scans(), allowance=allowance)
        new = View(schema, defaults=True, reads=reads, finder=scans, allowance=allowance)
        self.old, self.new = Places(old.root(before)), Places(new.root(after))
        self.filed: list[tuple[Unique, IndexKey, Cursor]] = []  # instances under a key that is new for them
        self._anchors: dict[tuple[Watcher, Steps], None] = {}
        self._followed: set[tuple[Watcher, int, Steps, Row]] = set()
        above: Steps = ()
        member, node = "", schema.root
        for change in changes:
            steps = change.path.steps
            if steps[-1].member != member or steps[:-1] != above:  # a large change is mostly of siblings
                above, member, node = steps[:-1], steps[-1].member, schema.root.at(steps)
            # A new order touches every entry, and so does an entry that displaces a leaf-list's defaults.
            all_entries = isinstance(change.after, tuple) or (node.has_entries and node.defaults)
            for trigger in self.constraints.triggers(node):
                if all_entries and not all(route.join.matches for route in trigger.routes):
                    self._anchors[trigger.watcher, above[: trigger.scope]] = None
                else:
                    self._wake(trigger, above if all_entries else steps)
        if self._index:
            self._refile()
            new.finder = self._index.search

    def affected(self, kind: type[W]) -> Iterator[tuple[W, Cursor]]:
        done = set()
        for watcher, anchor in self._anchors:
            if isinstance(watcher, kind):
                for cursor in self.new.instances(watcher, anchor):
                    if (watcher, cursor.steps) not in done:
                        done.add((watcher, cursor.steps))
                        yield watcher, cursor

    def find(self, indexer: Indexer, key: IndexKey) -> Collection[Steps]:
        assert self._index
        return self._index.find(indexer, key)

    def _refile(self) -> None:
        for indexer, anchor in self._anchors:
            if not isinstance(indexer, Indexer):
                continue
            old = {cursor.steps: indexer.keys(cursor) for cursor in self.old.instances(indexer, anchor)}
            for cursor in self.new.instances(indexer, anchor):
                keys, had = indexer.keys(cursor), old.get(cursor.steps, set())
                for key in keys - had:
                    self.update.added.setdefault((indexer.name, key), set()).add(cursor.steps)
                    if isinstance(indexer, Unique):
                        self.filed.append((indexer, key, cursor))
                had -= keys
            for steps, keys in old.items():
                for key in keys:
                    self.update.removed.setdefault((indexer.name, key), set()).add(steps)

    def _wake(self, trigger: Trigger, changed: Steps) -> None:
        """The indexes of before will do: an origin that now looks for something else is woken by that."""
        shared = changed[: trigger.scope]
        if not (trigger.routes and self._index):
            self._anchors[trigger.watcher, shared] = None
            return
        options = [(route, self._origins(route, changed)) for route in trigger.routes]
        route, found = min(options, key=lambda option: sum(map(len, option[1].values())))
        for row, origins in found.items():
            if origins and (way := (trigger.watcher, id(route), shared, row)) not in self._followed:
                self._followed.add(way)
                if self._allowance:
                    self._allowance.spend(len(origins))
                for origin in origins:
                    if route.onward.routes:
                        self._wake(route.onward, origin)
                    else:
                        self._anchors[trigger.watcher, max(origin[: route.onward.scope], shared, key=len)] = (
                            None
                        )

    def _origins(self, route: Route, changed: Steps) -> dict[Row, Collection[Steps]]:
        matches, rows = route.join.matches, set[Row]()
        if matches:
            columns = [match.column for match in matches]
            deepest = max(matches, key=lambda match: (len(match.column.holder.lineage), -match.within))
            for tree in (self.old,) if route.join.origin.is_reference else (self.old, self.new):
                if top := tree.at(changed[: deepest.within]):
                    rows.update(row for at in top.below(deepest.column.holder) for row in at.rows(columns))
        if rows or not (matches or self.new.at(changed)):  # an instance-identifier asks only for its target
            rows.add(ANY)
        return {row: self.find(route.origins, (changed[: route.origins.scope], row)) for row in rows}
