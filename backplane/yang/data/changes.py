"""The difference between two trees, and applying one. Both cost what changed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from msgspec import Struct

from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import Entry, Node, Value, as_entries, as_node, bare
from backplane.yang.path import Key, Path, Step, Steps

if TYPE_CHECKING:
    from backplane.yang.schema.nodes import SchemaNode


class Change(Struct, frozen=True, eq=False, repr_omit_defaults=True):
    """A node that was created (`before` is None), deleted (`after` is None) or given another value.

    A change to a list itself, with no key in its path, is a new order: both values hold the entries' keys.
    In a module's batch, `is_default` says that `after` is the model's default, and that no one has set it.
    """

    path: Path
    before: Any
    after: Any
    is_default: bool = False

    def __eq__(self, other: object) -> bool:
        """Where a value comes from makes no difference."""
        return isinstance(other, Change) and self._compared() == other._compared()

    def __hash__(self) -> int:
        return hash(self._compared())

    def _compared(self) -> tuple[Path, Any, Any]:
        return self.path, self.before, self.after


def diff(schema: SchemaNode, before: Node, after: Node, steps: Steps = ()) -> list[Change]:
    """The topmost nodes that differ. A container without presence is never one: its members are."""
    changes: list[Change] = []
    _diff_members(schema, before, after, steps, changes)
    return changes


def _diff_members(schema: SchemaNode, before: Node, after: Node, steps: Steps, out: list[Change]) -> None:
    old, new = before.members, after.members
    for member in old | new:
        was, now = old.get(member), new.get(member)
        if was == now:
            continue
        child = schema.children[member]
        if child.has_entries:
            _diff_entries(child, as_entries(was), as_entries(now), steps, out)
        elif child.implicit or (isinstance(was, Node) and isinstance(now, Node)):
            _diff_members(child, as_node(was), as_node(now), (*steps, child.step), out)
        else:
            out.append(Change(Path((*steps, child.step)), was, now))


def _diff_entries(
    schema: SchemaNode, before: Entries[Entry], after: Entries[Entry], steps: Steps, out: list[Change]
) -> None:
    for key, was, now in before.differing(after):
        if was == now:
            continue
        here = (*steps, schema.entry_step(key))
        if isinstance(was, Node) and isinstance(now, Node):
            _diff_members(schema, was, now, here, out)
        else:
            out.append(Change(Path(here), was, now))
    if order := order_change(schema, before, after, steps):
        out.append(order)


def order_change(
    schema: SchemaNode, before: Entries[Entry], after: Entries[Entry], parent: Steps
) -> Change | None:
    """Needed unless removing entries, and adding new ones at the end, gives the order of `after`."""
    if not schema.user_ordered or before.same_pages_of_keys(after):
        return None
    old, new = before.unshared(after)
    unmoved = [key for key in before if key in new or key not in old] + [key for key in new if key not in old]
    return (
        None if unmoved == list(after) else Change(Path((*parent, schema.step)), tuple(before), tuple(after))
    )


def inverse(schema: SchemaNode, before: Node, after: Node, changes: Sequence[Change]) -> list[Change]:
    """`changes` is the diff from `before` to `after`. Only the order of a list needs the trees."""
    removed = (change.path.steps for change in changes if change.after is None)
    if any(isinstance(c.after, tuple) for c in changes) or any(
        s[-1].key and schema.at(s).user_ordered for s in removed
    ):
        return diff(schema, after, before)
    return [Change(change.path, change.after, change.before) for change in changes]


def patch(schema: SchemaNode, root: Node, changes: Iterable[Change]) -> Node:
    """Give each path its `after` value. Missing ancestors are made; the paths must not nest."""
    return _patch(schema, root, [(change.path.steps, change.after) for change in changes], 0)


def _patch(schema: SchemaNode | None, node: Node, writes: Sequence[tuple[Steps, Any]], depth: int) -> Node:
    if not writes:
        return node
    by_step: dict[Step, list[tuple[Steps, Any]]] = {}
    for write in writes:
        by_step.setdefault(write[0][depth], []).append(write)
    members = dict(node.members)
    updates: dict[str, dict[Key, Entry | None]] = {}
    orders: dict[str, Sequence[Key]] = {}
    for step, group in by_step.items():
        # A journal may be replayed under a schema that has since dropped a node.
        child = schema.children.get(step.member) if schema else None
        steps, value = group[-1]
        if len(steps) > depth + 1:
            old = members.get(step.member)
            old = as_entries(old).get(step.key) if step.key else old
            if old is None and all(after is None for _, after in group):
                continue
            value = _patch(child, old if isinstance(old, Node) else bare(step), group, depth + 1)
            if not value.members and (child is None or child.implicit):
                value = None
        if step.key:
            updates.setdefault(step.member, {})[step.key] = value
        elif isinstance(value, tuple):
            orders[step.member] = value
        else:
            _put(members, step.member, value)
    for member, entries in updates.items():
        _put(members, member, as_entries(members.get(member)).updated(entries) or None)
    for member, order in orders.items():
        _put(members, member, as_entries(members.get(member)).reordered(order) or None)
    return Node(members, node.notes)


def _put(members: dict[str, Value], member: str, value: Value | None) -> None:
    if value is None:
        members.pop(member, None)
    else:
        members[member] = value
