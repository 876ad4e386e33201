"""The difference between two trees, and applying one. Both cost what changed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from msgspec import Struct

from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import (
    Entry,
    Node,
    Value,
    as_entries,
    as_node,
    bare,
    label,
    lookup,
    noted,
    step_of,
)
from backplane.yang.path import Key, Path, Step, Steps

if TYPE_CHECKING:
    from backplane.yang.schema.nodes import SchemaNode


class Change(Struct, frozen=True, eq=False, repr_omit_defaults=True):
    """The node at `path` was created (`before` is None), deleted (`after` is None) or given another value.

    A change to a list itself, with no key in its path, is a new order: both values hold the entries' keys. In
    a module's batch, `is_default` says that `after` is the model's default, and that no one has set it.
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


class Annotations(dict[str, str]):
    """Both values of a `Change` that is to the annotations of the node at its path, and not to the node."""


def is_of_annotations(change: Change) -> bool:
    return type(change.after) is Annotations


def holder_of(changes: Sequence[Change]) -> Steps:
    """The deepest node that holds all of them. There must be one at least."""
    common = changes[0].path.steps
    for change in changes:
        while change.path.steps[: len(common)] != common:
            common = common[:-1]
    return common


def diff(schema: SchemaNode, before: Node, after: Node, steps: Steps = ()) -> list[Change]:
    """The topmost nodes that differ. A container without presence is never one: its members are."""
    changes: list[Change] = []
    _diff_members(schema, before, after, steps, changes)
    return changes


def annotation_diff(before: Node, after: Node, steps: Steps, schema: SchemaNode) -> Iterator[Change]:
    """What `diff` leaves out. A node that comes or goes whole has its annotations inside it."""
    old, new = before.notes or {}, after.notes or {}
    for name in {**old, **new} if old != new else ():
        if old.get(name) != new.get(name):
            at = (*steps, step_of(name)) if name else steps
            yield Change(Path(at), Annotations(old.get(name, {})), Annotations(new.get(name, {})))
    for member in before.members | after.members:
        was, now = before.members.get(member), after.members.get(member)
        if was is now or str in (type(was), type(now)) or (child := schema.children[member]).type:
            continue
        if child.has_entries and was and now:
            for key, one, other in as_entries(was).differing(as_entries(now)):
                if isinstance(one, Node) and isinstance(other, Node) and one is not other:
                    yield from annotation_diff(one, other, (*steps, child.entry_step(key)), child)
        elif child.implicit or (isinstance(was, Node) and isinstance(now, Node)):
            yield from annotation_diff(as_node(was), as_node(now), (*steps, child.step), child)


def whole_diff(schema: SchemaNode, before: Node, after: Node, steps: Steps = ()) -> list[Change]:
    """With the changes to annotations, which are stored but are no concern of validation or of cards."""
    return [*diff(schema, before, after, steps), *annotation_diff(before, after, steps, schema)]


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
        return whole_diff(schema, after, before)
    return [Change(change.path, change.after, change.before) for change in changes]


def patch(schema: SchemaNode, root: Node, changes: Iterable[Change]) -> Node:
    """Give each path its `after` value. Missing ancestors are made; the paths must not nest."""
    writes = [(change.path.steps, change.after) for change in changes]
    if not (notes := [write for write in writes if type(write[1]) is Annotations]):
        return _patch(schema, root, writes, 0)
    return _annotated(_patch(schema, root, [w for w in writes if type(w[1]) is not Annotations], 0), notes, 0)


def _annotated(node: Node, writes: Sequence[tuple[Steps, Any]], depth: int) -> Node:
    """Those for a node that is absent are passed over."""
    members, notes = dict(node.members), dict(node.notes or {})
    below: dict[Step, list[tuple[Steps, Any]]] = {}
    for steps, note in writes:
        if len(steps) == depth:
            notes[""] = dict(note)
        else:
            below.setdefault(steps[depth], []).append((steps, note))
    updates: dict[str, dict[Key, Entry | None]] = {}
    for step, group in below.items():
        found = lookup(node, (step,))
        if isinstance(found, str):
            notes[label(step.member, step.key)] = dict(group[-1][1])
        elif isinstance(found, Node) and step.key:
            updates.setdefault(step.member, {})[step.key] = _annotated(found, group, depth + 1)
        elif isinstance(found, Node):
            members[step.member] = _annotated(found, group, depth + 1)
    members |= {member: as_entries(members[member]).updated(some) for member, some in updates.items()}
    return noted(members, notes)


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
    return noted(members, node.notes) if node.notes else Node(members)


def _put(members: dict[str, Value], member: str, value: Value | None) -> None:
    if value is None:
        members.pop(member, None)
    else:
        members[member] = value
