"""Differences of the effective tree, which is configuration over defaults."""

from __future__ import annotations

from collections.abc import Iterator

from backplane.yang.data.changes import Change, diff, order_change
from backplane.yang.data.cursor import Cursor, View
from backplane.yang.data.defaults import with_defaults
from backplane.yang.data.tree import EMPTY, Node, as_entries, as_node
from backplane.yang.encoding.json_codec import to_python
from backplane.yang.path import Path
from backplane.yang.schema.nodes import Schema, SchemaNode, per_node
from backplane.yang.validation.dependencies import Dependencies


def drift(schema: Schema, actual: Node, wanted: Node) -> list[Change]:
    """From what the device has to what it should have, for the leaves in `actual`."""

    def compare(has: Cursor, should: Cursor) -> Iterator[Change]:
        for child in has.children():
            other = should.child(child.schema, child.steps[-1].key)
            if isinstance(child.value, Node):
                if other:
                    yield from compare(child, other)
            elif other and other.value != child.value:
                yield Change(
                    child.path, to_python(child.schema, child.value), to_python(child.schema, other.value)
                )

    return list(compare(View(schema).root(actual), View(schema, defaults=True).root(wanted)))


def effective_diff(schema: Schema, before: Node | None, after: Node) -> list[Change]:
    """The topmost nodes that differ. `before` is None while nothing has been applied, not even defaults."""
    view = View(schema, defaults=True)
    if before is None:
        return diff(schema.root, EMPTY, as_node(with_defaults(view.root(after))))
    return list(_compare(view.root(before), view.root(after)))


def _compare(old: Cursor, new: Cursor) -> Iterator[Change]:
    """Two versions of one node. Entries that both share are not entered."""
    old_members, new_members = as_node(old.value).members, as_node(new.value).members
    conditional = _conditional_children(old.schema, old.view.schema)
    for member, child in old.schema.children.items():
        was, now = old_members.get(member), new_members.get(member)
        if was is now and member not in conditional:
            continue
        if isinstance(was, str) and isinstance(now, str):  # no default plays a part
            if was != now:
                yield Change(Path((*new.steps, child.step)), was, now)
            continue
        was, now = old.member(child), new.member(child)
        if not child.has_entries:
            if child.implicit or was != now or _defaults_look_outside(child, old.view.schema):
                yield from _pair(child, old.child(child), new.child(child))
        elif (every := _defaults_look_outside(child, old.view.schema)) or was is not now:
            was, now = as_entries(was), as_entries(now)
            keys = (key for key, one, other in was.differing(now) if one != other)
            for key in dict.fromkeys([*was, *now]) if every and not child.type else keys:
                yield from _pair(child, old.child(child, key), new.child(child, key))
            if order := order_change(child, was, now, old.steps):
                yield order


@per_node
def _conditional_children(node: SchemaNode, schema: Schema) -> frozenset[str]:
    """Those whose defaults can change while they themselves do not."""
    children = node.children.values()
    return frozenset(c.member for c in children if c.whens or c.within or _defaults_look_outside(c, schema))


@per_node
def _defaults_look_outside(top: SchemaNode, schema: Schema) -> bool:
    """Whether a default below `top` can come or go by a `when`, with no change under `top` itself."""
    for node in top.walk():
        if node is not top and node.config and node.whens and (node.defaults or node.implicit):
            found = Dependencies(schema, node)
            found.of_node(found.start)
            if any(read.scope < len(top.lineage) for read in found.reads):
                return True
    return False


def _pair(schema: SchemaNode, old: Cursor | None, new: Cursor | None) -> Iterator[Change]:
    if old and new and isinstance(new.value, Node):
        yield from _compare(old, new)
    elif either := old or new:
        yield Change(either.path, old and with_defaults(old), new and with_defaults(new))
