"""Strays: nodes of the footprint that are not wanted, such as those of a commit in which the card died."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator

from msgspec import Struct

from backplane.errors import RpcError
from backplane.yang.data.changes import Change, patch
from backplane.yang.data.cursor import Cursor, View
from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import EMPTY, Node, as_node
from backplane.yang.encoding.listing import redacted_path
from backplane.yang.path import Path, Step, Steps
from backplane.yang.validation.compatibility import check_changes_fit
from subagent.modules.module_set import ModuleSet

log = logging.getLogger(__name__)


class Strays(Struct, frozen=True):
    """The deletions that are `due`, each of a topmost node, and a tree of the strays that are `spared`."""

    due: list[Change]
    spared: Node
    has_orphans: bool = False  # some are neither, since no module is loaded that could delete them


def find_strays(
    module_set: ModuleSet,
    held: Node,
    wanted: Node,
    decides: Callable[[Steps], bool],
    deleted: Iterable[Change],
) -> Strays:
    """What `held` has beyond `wanted`. It is due where `wanted` `decides`, or under what is `deleted`."""
    if not held.members:
        return Strays([], EMPTY)
    schema, going = module_set.schema, {change.path.steps for change in deleted}
    due, spared, orphans = [], [], []
    for stray in _lacking(held, View(schema, defaults=True).root(wanted)):
        steps = stray.path.steps
        goes = any(steps[: depth + 1] in going for depth in range(len(steps)))
        if not (goes or decides(steps)):
            spared.append(Change(stray.path, None, stray.before))
        elif _has_a_module(module_set, stray):
            due.append(stray)
        elif not goes:
            orphans.append(steps)
    if orphans:
        where = redacted_path(schema.root, orphans[0][:-1]).rstrip("/")
        what = f"{len(orphans)} nodes, such as {where}/{orphans[0][-1].name}"
        log.warning("the hardware may hold %s, of a module that is not loaded; load it to delete them", what)
    return Strays(due, patch(schema.root, EMPTY, spared), bool(orphans))


def _lacking(held: Node, wanted: Cursor) -> Iterator[Change]:
    present = as_node(wanted.value).members
    for member, value in held.members.items():
        if isinstance(value, str) and member in present:
            continue
        if (child := wanted.schema.children.get(member)) is None:
            yield Change(Path((*wanted.steps, Step(member))), value, None)
            continue
        for key, entry in value.items() if isinstance(value, Entries) else [((), value)]:
            if len(key) != len(child.key_names):  # it was made under another revision of the model
                continue
            found = wanted.child(child, key)
            if found is None and child.implicit:
                found = Cursor(View(wanted.view.schema), child, EMPTY, wanted, (*wanted.steps, child.step))
            if found is None:
                yield Change(Path((*wanted.steps, child.entry_step(key) if key else child.step)), entry, None)
            elif isinstance(entry, Node):
                yield from _lacking(entry, found)


def _has_a_module(module_set: ModuleSet, stray: Change) -> bool:
    try:
        check_changes_fit(module_set.schema, [Change(stray.path, None, stray.before)])
    except RpcError:
        return False
    return bool(module_set.routing.route([stray]).changes)
