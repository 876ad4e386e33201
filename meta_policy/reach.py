"""Whether a rule's actions could affect a constraint that reaches beyond its card."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from backplane.yang.data.tree import Node, lookup
from backplane.yang.path import Path, Steps
from backplane.yang.schema.nodes import Schema, SchemaNode
from backplane.yang.validation.constraints import Trigger, constraints_of
from backplane.yang.validation.watchers import Indexer, Reference, Unique
from meta_policy.actions import Actions
from meta_policy.errors import Cause, RuleError


def check_reach(
    actions: Actions,
    schema: Schema,
    direct: Node,
    owns: Callable[[Steps], bool],
    follows: Callable[[Steps], bool] = lambda _: False,
) -> None:
    def is_checked_on_card(trigger: Trigger, steps: Steps) -> bool:
        """It is a constraint of the card's own data, and the card has all that it reads."""
        return (
            not isinstance(trigger.watcher, Indexer)
            and owns(steps[: trigger.scope])
            and all(
                owns(steps[: min(read.scope, trigger.scope)])
                or follows(tuple(n.step for n in read.node.lineage))
                for read in trigger.watcher.reads
            )
        )

    def wholly_owned(node: SchemaNode) -> bool:
        return owns(tuple(level.step for level in node.lineage))

    for steps in actions.set:
        for depth, node in enumerate(schema.root.at(steps).lineage, 1):
            is_new = not node.implicit and lookup(direct, steps[:depth]) is None
            if depth < len(steps) and not is_new:
                continue
            bounded = node.has_entries and node.max_elements is not None and not wholly_owned(node)
            beyond = [node] if is_new and bounded and not owns(steps[: depth - 1]) else []
            for trigger in (t for t in _triggers(schema, node) if not is_checked_on_card(t, steps)):
                reads = trigger.watcher.reads
                shared = min(trigger.scope, *(read.scope for read in reads))
                if isinstance(trigger.watcher, Indexer):
                    shared = min(shared, trigger.watcher.scope)
                if not owns(steps[:shared]) and not all(wholly_owned(read.node) for read in reads):
                    beyond.append(trigger.watcher.context)
            if beyond:
                why = f"it could affect a constraint on {beyond[0]}, which reaches beyond the card"
                raise RuleError(Cause.BAD_ACTION, f"cannot set {Path(steps)}: {why}")


def _triggers(schema: Schema, node: SchemaNode) -> Iterator[Trigger]:
    """Rules only add to what is set directly, and a new target cannot break a reference to another."""
    for changed in (node, *node.keys):
        for trigger in constraints_of(schema).readers(changed):
            watcher = trigger.watcher
            if isinstance(watcher, Indexer) and not isinstance(watcher, Unique):
                continue
            if not isinstance(watcher, Reference) or watcher.context is changed or changed.defaults:
                yield trigger
