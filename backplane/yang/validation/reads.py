"""Sets of nodes that a constraint reads, narrowed by how far it climbs and by the values that it joins on."""

from __future__ import annotations

from typing import NamedTuple

from backplane.yang.data.searches import Column
from backplane.yang.schema.nodes import SchemaNode
from backplane.yang.xpath.syntax import Expr


class Origin(NamedTuple):
    """What `current()` is. With `blank`, it is that child of `read` with no content, as a `when` sees it."""

    read: Read
    blank: SchemaNode | None = None
    prefixes: tuple[tuple[str | None, str], ...] = ()
    is_reference: bool = False  # it needs only a target, so what is new cannot harm it


class Match(NamedTuple):
    """`column` has a `value` of the origin, somewhere in the node's ancestor at depth `within`."""

    column: Column
    value: Expr
    within: int


class Join(NamedTuple):
    """A node matters only to the origins that it matches. With no matches, only its going matters."""

    origin: Origin
    matches: tuple[Match, ...]


class Read(NamedTuple):
    """Instances of `node` that share their first `scope` steps with the context, and meet each join."""

    node: SchemaNode
    scope: int
    joins: tuple[Join, ...] = ()

    def at(self, ancestor: SchemaNode) -> Read:
        depth = len(ancestor.lineage)
        joins = (Join(j.origin, tuple(m for m in j.matches if m.within <= depth)) for j in self.joins)
        return Read(ancestor, min(self.scope, depth), tuple(join for join in joins if join.matches))

    def widened(self, ancestor: SchemaNode) -> Read:
        """An ancestor, which matters only if one of these is in it."""
        depth = len(ancestor.lineage)
        joins = (
            Join(
                join.origin, tuple(match._replace(within=min(match.within, depth)) for match in join.matches)
            )
            for join in self.joins
        )
        return Read(ancestor, min(self.scope, depth), tuple(joins))

    def joined(self, origin: Origin, column: Column, value: Expr) -> Read:
        joins = dict(self.joins)
        joins[origin] = (*joins.get(origin, ()), Match(column, value, len(column.holder.lineage)))
        return self._replace(joins=tuple(Join(*join) for join in joins.items()))

    def cut(self, length: int) -> Read:
        """With at most `length` joins in a chain, since defaults can depend on each other in a circle."""
        joins = self.joins if length else ()
        origins = (join.origin._replace(read=join.origin.read.cut(length - 1)) for join in joins)
        return self._replace(joins=tuple(map(Join, origins, (join.matches for join in joins))))


def lists(node: SchemaNode, below_depth: int) -> list[SchemaNode]:
    """The lists and leaf-lists on the way down to `node`."""
    return [level for level in node.lineage[below_depth:] if level.has_entries]
