"""Which schema nodes an XPath expression can read, and how far from its context node.

The answer errs on the side of too much, so a constraint is at worst checked where it need not be.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from backplane.yang.schema.nodes import Schema, SchemaNode, When
from backplane.yang.schema.reference_types import InstanceIdentifier, LeafRef, Union
from backplane.yang.schema.types import Type
from backplane.yang.xpath.evaluate import key_equation
from backplane.yang.xpath.syntax import Call, Expr, Location, Move, Operation, Start, operands, parts

_ASK_ONLY_WHETHER = frozenset({"not", "boolean", "count", "name", "local-name", "namespace-uri"})
_OF_THE_CONTEXT = frozenset({"string", "string-length", "normalize-space", "number"})


class Join(NamedTuple):
    """Only those instances of `holder` matter that match a value of the leaf `source`.

    They match by their key number `key` or, for None, by their own value. The source lies under the
    context's ancestor at depth `scope`. With no holder, all that matters is that the source exists.
    """

    source: SchemaNode
    scope: int
    holder: SchemaNode | None
    key: int | None = None


class Read(NamedTuple):
    """Instances of `node` that share their first `scope` steps with the context."""

    node: SchemaNode
    scope: int
    join: Join | None = None

    def at(self, ancestor: SchemaNode) -> Read:
        depth = len(ancestor.lineage)
        inside = self.join and self.join.key is not None and self.join.holder in ancestor.lineage
        return Read(ancestor, min(self.scope, depth), self.join if inside else None)


def references(type_: Type | None) -> list[LeafRef | InstanceIdentifier]:
    members = type_.members if isinstance(type_, Union) else [type_]
    return [member for member in members if isinstance(member, LeafRef | InstanceIdentifier)]


def plain_scope(reference: LeafRef, leaf: SchemaNode) -> int | None:
    """The depth that a path of nothing but names climbs to. None for one with predicates or `deref`."""
    path = reference.xpath.root
    if (
        not isinstance(path, Location)
        or not isinstance(path.start, Start)
        or any(m.predicates for m in path.moves)
    ):
        return None
    return 0 if path.start is Start.ROOT else len(leaf.lineage) - sum(m.axis == "parent" for m in path.moves)


class Dependencies:
    """Collects in `reads` what the constraints of one context node depend on."""

    def __init__(self, schema: Schema, context: SchemaNode) -> None:
        self._schema = schema
        self.start = Read(context, len(context.lineage))
        self.reads: set[Read] = set()
        self._on_text = False  # whether a path may have stepped onto a leaf's text

    def of_condition(self, expr: Expr, at: Read | None = None) -> None:
        at = at or self.start
        self._use(expr, {at}, at, value=False)

    def of_whens(self, whens: Iterable[When], node: Read) -> None:
        for when in whens:
            self.of_condition(
                when.xpath.root, node.at(node.node.parent or node.node) if when.on_parent else node
            )

    def of_references(self) -> None:
        leaf = self.start.node
        for reference in references(leaf.type):
            if isinstance(reference, InstanceIdentifier):
                self.of_node(Read(self._schema.root, 0, Join(leaf, 0, None)), deep=True)
                continue
            for target in self._nodes(reference.xpath.root, {self.start}, self.start):
                # A key in the path tells referrers apart better than a value: every port has a unit 0.
                self.of_node(target._replace(join=target.join or Join(leaf, self.start.scope, target.node)))

    def of_node(self, read: Read, deep: bool = False) -> None:
        """The node's own existence and value, with whatever decides if it exists by default."""
        for node in read.node.walk() if deep else [read.node]:
            if (found := read._replace(node=node)) not in self.reads:
                self.reads.add(found)
                self._of_default(found)

    def _of_default(self, read: Read) -> None:
        node = read.node
        while node.parent and (node.implicit or node.defaults):
            self.of_whens(node.whens, read.at(node))
            parent = read.at(node.parent)
            for choice, _ in node.within:
                for rival in (rival for nodes in choice.cases.values() for rival in nodes):
                    self.of_node(parent._replace(node=rival), deep=rival.implicit)
            node = node.parent

    def _use(self, expr: Expr, context: set[Read], current: Read, value: bool) -> None:
        """With `value`, a node that is not a leaf stands for all the text below it."""
        for read in self._nodes(expr, context, current):
            self.of_node(read, deep=value)

    def _nodes(self, expr: Expr, context: set[Read], current: Read) -> set[Read]:
        """The nodes that `expr` can give. What it reads on the way is collected."""
        if isinstance(expr, Location):
            return self._location(expr, context, current)
        if isinstance(expr, Operation):
            if expr.operator == "|":
                return self._nodes(expr.left, context, current) | self._nodes(expr.right, context, current)
            for side in (expr.left, expr.right):
                self._use(side, context, current, value=expr.operator not in ("and", "or"))
        elif isinstance(expr, Call):
            if expr.name == "current":
                return {current}
            if expr.name == "deref":
                return {
                    t for leaf in self._nodes(expr.arguments[0], context, current) for t in self._deref(leaf)
                }
            for argument in expr.arguments:
                self._use(argument, context, current, value=expr.name not in _ASK_ONLY_WHETHER)
            if not expr.arguments and expr.name in _OF_THE_CONTEXT:
                for read in context:
                    self.of_node(read, deep=True)
        return set()

    def _deref(self, leaf: Read) -> set[Read]:
        self.of_node(leaf)
        targets = set()
        for reference in references(leaf.node.type):
            if isinstance(reference, InstanceIdentifier):
                return self._everything()
            for target in self._nodes(reference.xpath.root, {leaf}, leaf):
                entry = target.node.parent
                if entry and target.node in entry.keys and target.scope < len(entry.lineage):
                    target = target._replace(
                        join=Join(leaf.node, leaf.scope, entry, entry.keys.index(target.node))
                    )
                self.of_node(target)
                targets.add(target)
        return targets

    def _everything(self) -> set[Read]:
        return {Read(node, 0) for node in self._schema.root.walk()}

    def _location(self, path: Location, context: set[Read], current: Read) -> set[Read]:
        if isinstance(path.start, Start):
            reads = {Read(self._schema.root, 0)} if path.start is Start.ROOT else context
        else:
            reads = self._nodes(path.start, context, current)
            self._filter(reads, path.predicates, current)
        for move in path.moves:
            # On the way down a node needs no mention: its coming and going is that of all below it.
            if move.axis != "child" or move.test != "element":
                for read in reads:
                    self.of_node(read)
            reads = {
                found for read in reads for found in self._along(move, read) if _passes(move, found.node)
            }
            if move.predicates and move.is_child:
                reads = {self._joined(read, move.predicates[0], current) for read in reads}
            self._filter(reads, move.predicates, current)
        return reads

    def _filter(self, reads: set[Read], predicates: tuple[Expr, ...], current: Read) -> None:
        for predicate in predicates:
            for read in reads:  # it may count positions
                self.of_node(read)
            self._use(predicate, reads, current, value=False)

    def _along(self, move: Move, read: Read) -> Iterable[Read]:
        node = read.node
        match move.axis:
            case "child":
                self._on_text |= move.test != "element"
                children = node.named(None, move.name) if move.name else node.children.values()
                below = [read._replace(node=child) for child in children]
                return below + ([read] if node.type and move.test != "element" else [])
            case "self":
                return [read]
            case "parent":
                above = [read.at(node.parent)] if node.parent else []
                return above + ([read] if node.type and self._on_text else [])
            case "ancestor" | "ancestor-or-self":
                return [*map(read.at, (self._schema.root, *node.lineage)[:-1]), read]
            case "descendant" | "descendant-or-self":
                self._on_text = True
                return [read._replace(node=below) for below in node.walk()]
            case "following-sibling" | "preceding-sibling":
                parent = read.at(node.parent or node)
                return [parent._replace(node=sibling) for sibling in parent.node.children.values()]
            case "following" | "preceding":
                self._on_text = True
                return self._everything()
        return []

    def _joined(self, entry: Read, predicate: Expr, current: Read) -> Read:
        """See through `list[key = current()/../leaf]`."""
        if any(isinstance(part, Call) and part.name in ("position", "last") for part in parts(predicate)):
            return entry
        for name, other in filter(None, map(key_equation, operands(predicate, "and"))):
            is_key = name in entry.node.key_names and len(entry.node.by_name.get(name, ())) <= 1
            sources = self._nodes(other, set(), current) if is_key else set()
            if len(sources) == 1 and (source := sources.pop()).node.type and source.node.config:
                key = entry.node.key_names.index(name)
                return entry._replace(join=Join(source.node, source.scope, entry.node, key))
        return entry


def _passes(move: Move, node: SchemaNode) -> bool:
    return move.test != "element" or (
        move.name in (None, node.name) and move.namespace in (None, node.namespace)
    )
