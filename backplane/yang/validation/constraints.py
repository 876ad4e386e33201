"""A schema's `when`, `must`, reference and `unique` constraints, and which of them a change can affect."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from backplane.yang.data.cursor import Cursor
from backplane.yang.path import Steps
from backplane.yang.schema.nodes import Must, Schema, SchemaNode
from backplane.yang.schema.reference_types import LeafRef
from backplane.yang.validation.dependencies import Dependencies, Join, Read, plain_scope, references

IndexKey = tuple[Steps, tuple[str, ...]]


@dataclass(eq=False)
class Watcher:
    """Something to do for instances of `context` when what it reads changes."""

    context: SchemaNode
    reads: set[Read] = field(default_factory=set, init=False)


@dataclass(eq=False)
class Condition(Watcher):
    """The `when` of the child `subject`."""

    subject: SchemaNode


@dataclass(eq=False)
class Assertion(Watcher):
    """A `must` of the context node."""

    must: Must


class Reference(Watcher):
    """A leafref or instance-identifier that requires its target."""


@dataclass(eq=False)
class Indexer(Watcher):
    """Files each instance under its first `scope` steps and the values of `leaves`."""

    scope: int
    leaves: tuple[SchemaNode, ...]
    unique: bool = False

    def __post_init__(self) -> None:
        self.name = f"{self.context} {self.scope} {self.leaves}"  # the same in a schema that only adds

    def key(self, cursor: Cursor) -> IndexKey | None:
        values = []
        for leaf in self.leaves:
            found = next(cursor.below(leaf), None)
            if found is None:
                return None
            values.append(str(found.value))
        return cursor.steps[: self.scope], tuple(values)


@dataclass(frozen=True)
class Trigger:
    """A change wakes `watcher` under its first `scope` steps, or only where `sources` files a match."""

    watcher: Watcher
    scope: int
    join: Join | None = None
    sources: Indexer | None = None


def _has_lists(node: SchemaNode, below_depth: int) -> bool:
    return any(level.has_entries for level in node.lineage[below_depth:])


class Constraints:
    """Worked out once for a schema, so that `Impact` can go from a change to what it may break."""

    def __init__(self, schema: Schema) -> None:
        self.indexers: dict[str, Indexer] = {}
        self.targets: dict[LeafRef, Indexer] = {}  # for leafrefs whose target cannot be found by key
        self._readers: dict[SchemaNode, list[Trigger]] = {}
        self._triggers: dict[SchemaNode, list[Trigger]] = {}
        self._conditions: dict[SchemaNode, Condition] = {}
        self._upstream: dict[Condition, set[Condition]] = {}
        for node in schema.root.walk():
            if node.config and node.parent:
                for watcher, found in self._watchers(schema, node, node.parent):
                    self._watch(schema, watcher, found)

    def readers(self, node: SchemaNode) -> list[Trigger]:
        return self._readers.get(node, [])

    def triggers(self, changed: SchemaNode) -> list[Trigger]:
        if changed not in self._triggers:
            found = (trigger for node in changed.walk() for trigger in self._readers.get(node, ()))
            depth = len(changed.lineage)
            self._triggers[changed] = list(dict.fromkeys(_as_seen_from(trigger, depth) for trigger in found))
        return self._triggers[changed]

    def upstream(self, condition: Condition) -> set[Condition]:
        """The conditions that govern what this one reads, however indirectly."""
        if condition not in self._upstream:
            found, pending = {condition}, [condition]
            while pending:
                nodes = {node for read in pending.pop().reads for node in read.node.lineage}
                new = {self._conditions[node] for node in nodes if node in self._conditions} - found
                found |= new
                pending += new
            self._upstream[condition] = found
        return self._upstream[condition]

    def _watchers(
        self, schema: Schema, node: SchemaNode, parent: SchemaNode
    ) -> Iterator[tuple[Watcher, Dependencies]]:
        if node.whens:
            found = Dependencies(schema, parent)
            subject = found.start._replace(node=node)
            found.of_whens(node.whens, subject)
            found.of_node(subject, deep=node.implicit)
            self._conditions[node] = Condition(parent, node)
            yield self._conditions[node], found
        for must in node.musts:
            found = Dependencies(schema, node)
            found.of_condition(must.xpath.root)
            yield Assertion(node, must), found
        if any(reference.require_instance for reference in references(node.type)):
            found = Dependencies(schema, node)
            found.of_references()
            self._index_targets(schema, node)
            yield Reference(node), found
        for leaves in node.uniques:
            if all(leaf.config for leaf in leaves):
                self._indexer(schema, Indexer(node, len(parent.lineage), leaves, unique=True))

    def _index_targets(self, schema: Schema, leaf: SchemaNode) -> None:
        for reference in references(leaf.type):
            if isinstance(reference, LeafRef) and (scope := plain_scope(reference, leaf)) is not None:
                target, entry = reference.target, reference.target.parent
                by_key = entry.parent if entry and entry.keys == (target,) else target
                if by_key and target.config and _has_lists(by_key, scope):
                    self.targets[reference] = self._indexer(schema, Indexer(target, scope, (target,)))

    def _indexer(self, schema: Schema, indexer: Indexer) -> Indexer:
        if indexer.name not in self.indexers:
            self.indexers[indexer.name] = indexer
            found = Dependencies(schema, indexer.context)
            for leaf in indexer.leaves:
                found.of_node(found.start._replace(node=leaf))
            self._watch(schema, indexer, found)
        return self.indexers[indexer.name]

    def _watch(self, schema: Schema, watcher: Watcher, found: Dependencies) -> None:
        found.of_node(found.start)
        watcher.reads = found.reads
        for node, scope, join in found.reads:
            trigger = Trigger(watcher, scope)
            # An index pays only where there are many instances to choose from, and cannot rest on another.
            if join and _has_lists(watcher.context, scope) and not isinstance(watcher, Indexer):
                leaves = (join.source,) if join.holder else ()
                sources = self._indexer(schema, Indexer(join.source, min(scope, join.scope), leaves))
                trigger = Trigger(watcher, scope, join, sources)
            self._readers.setdefault(node, []).append(trigger)


def _as_seen_from(trigger: Trigger, depth: int) -> Trigger:
    """Within a subtree that came or went whole there is nothing to narrow, and no key to narrow by."""
    join = trigger.join
    keyless = join and join.holder and join.key is not None and len(join.holder.lineage) > depth
    return (
        Trigger(trigger.watcher, min(trigger.scope, depth)) if trigger.scope >= depth or keyless else trigger
    )


def constraints_of(schema: Schema) -> Constraints:
    if "constraints" not in schema.derived:
        schema.derived["constraints"] = Constraints(schema)
    known: Constraints = schema.derived["constraints"]
    return known
