"""From a list of changes to the instances of the constraints that they can have broken."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import TypeVar

from backplane.yang.data.changes import Change
from backplane.yang.data.cursor import Cursor, View
from backplane.yang.data.tree import Node
from backplane.yang.path import Steps
from backplane.yang.schema.nodes import Schema
from backplane.yang.validation.constraints import Indexer, IndexKey, Trigger, Watcher, constraints_of
from backplane.yang.validation.index import Index, IndexUpdate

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
    ) -> None:
        self.constraints = constraints_of(schema)
        self._schema, self._before, self._index, self._reads = schema, before, index, reads
        view = View(schema, defaults=True, reads=reads)
        self.old, self.new = Places(view.root(before)), Places(view.root(after))
        self.update = IndexUpdate(schema)
        self.filed: list[tuple[Indexer, IndexKey, Cursor]] = []  # instances under a key that is new for them
        self._anchors: dict[tuple[Watcher, Steps], None] = {}
        joined = []
        above: Steps = ()
        member, node = "", schema.root
        for change in changes:
            steps = change.path.steps
            if steps[-1].member != member or steps[:-1] != above:  # a large change is mostly of siblings
                above, member, node = steps[:-1], steps[-1].member, schema.root.at(steps)
            # A new order touches every entry, and so does an entry that displaces a leaf-list's defaults.
            all_entries = isinstance(change.after, tuple) or (node.has_entries and node.defaults)
            for trigger in self.constraints.triggers(node):
                if all_entries:
                    self._anchors[trigger.watcher, steps[: min(trigger.scope, len(steps) - 1)]] = None
                elif trigger.sources and index:
                    joined.append((trigger, steps))
                else:
                    self._anchors[trigger.watcher, steps[: trigger.scope]] = None
        if index:
            self._refile()
        for trigger, steps in joined:
            self._join(trigger, steps)

    def affected(self, kind: type[W]) -> Iterator[tuple[W, Cursor]]:
        done = set()
        for watcher, anchor in self._anchors:
            if isinstance(watcher, kind):
                for cursor in self.new.instances(watcher, anchor):
                    if (watcher, cursor.steps) not in done:
                        done.add((watcher, cursor.steps))
                        yield watcher, cursor

    def find(self, indexer: Indexer, key: IndexKey) -> Collection[Steps]:
        """The instances under `key` once the changes are made."""
        assert self._index
        token = (indexer.name, key)
        self._reads.add(token)
        found = self._index.find(self._schema, self._before, indexer, key)
        if token in self.update.removed or token in self.update.added:
            return set(found) - self.update.removed.get(token, set()) | self.update.added.get(token, set())
        return found

    def _refile(self) -> None:
        for indexer, anchor in self._anchors:
            if not isinstance(indexer, Indexer):
                continue
            old = {cursor.steps: indexer.key(cursor) for cursor in self.old.instances(indexer, anchor)}
            for cursor in self.new.instances(indexer, anchor):
                key = indexer.key(cursor)
                if old.get(cursor.steps) == key:
                    old.pop(cursor.steps, None)
                elif key:
                    self.update.added.setdefault((indexer.name, key), set()).add(cursor.steps)
                    self.filed.append((indexer, key, cursor))
            for steps, key in old.items():
                if key:
                    self.update.removed.setdefault((indexer.name, key), set()).add(steps)

    def _join(self, trigger: Trigger, changed: Steps) -> None:
        join, sources = trigger.join, trigger.sources
        assert join and sources
        wanted: list[tuple[str, ...]] = [()]
        if join.holder and join.key is not None:
            wanted = [(changed[len(join.holder.lineage) - 1].key[join.key],)]
        elif join.holder:
            was = self.old.at(changed)
            wanted = [(str(target.value),) for target in (was.below(join.holder) if was else ())]
        elif self.new.at(changed):  # an instance-identifier asks only that its target is there
            return
        for values in wanted:
            for source in self.find(sources, (changed[: sources.scope], values)):
                anchor = max(source[: join.scope], changed[: trigger.scope], key=len)
                self._anchors[trigger.watcher, anchor] = None
