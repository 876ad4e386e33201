"""Which schema nodes an XPath expression can read, and how far from its context node.

The answer errs on the side of too much, so a constraint is at worst checked where it need not be.
"""

from __future__ import annotations

from collections.abc import Iterable

from backplane.yang.data.searches import Column, Search, equated, is_keyed, plan_search
from backplane.yang.schema.nodes import Schema, SchemaNode, When
from backplane.yang.schema.reference_types import InstanceIdentifier, LeafRef, Union
from backplane.yang.schema.types import Type
from backplane.yang.validation.reads import Join, Origin, Read, lists
from backplane.yang.xpath.equations import compared, ends_in_name, is_plain, same_everywhere
from backplane.yang.xpath.syntax import Call, Expr, Literal, Location, Move, Number, Operation, Start, XPath

MAX_CHAIN = 2  # of the joins that lead to an origin; one further away matters to every instance
MAX_CHAINED = 16  # conditions that one constraint reaches through chains of joins, whose number multiplies
CURRENT = Call("current", ())
_ASK_ONLY_WHETHER = frozenset({"not", "boolean", "count", "name", "local-name", "namespace-uri"})
_OF_THE_CONTEXT = frozenset({"string", "string-length", "normalize-space", "number"})


def references(type_: Type | None) -> list[LeafRef | InstanceIdentifier]:
    members = type_.members if isinstance(type_, Union) else [type_]
    return [member for member in members if isinstance(member, LeafRef | InstanceIdentifier)]


class Dependencies:
    """Collects in `reads` what the constraints of one context node depend on.

    Their evaluation uses the `searches`, each from a depth, and goes through all of each list in `scans`.
    """

    def __init__(self, schema: Schema, context: SchemaNode) -> None:
        self._schema = schema
        self.start = Read(context, len(context.lineage))
        self.reads: set[Read] = set()
        self.searches: set[tuple[int, Search]] = set()
        self.scans: set[SchemaNode] = set()
        self._chained: set[Origin] = set()
        self._on_text = False  # whether a path may have stepped onto a leaf's text

    def of_condition(self, xpath: XPath) -> None:
        self._use(xpath.root, None, _origin(self.start, xpath), value=False)

    def of_values(self, values: Iterable[Expr], origin: Origin) -> None:
        for value in values:
            self._use(value, None, origin._replace(read=self.start, is_reference=False), value=True)

    def of_whens(self, whens: Iterable[When], node: Read) -> None:
        for when in whens:
            origin = _origin(node.at(node.node.parent or node.node), when.xpath)
            origin = origin if when.on_parent else origin._replace(blank=node.node)
            if any(join.origin.read.joins for join in origin.read.joins):
                if len(self._chained) < MAX_CHAINED:
                    self._chained.add(origin)
                if origin not in self._chained:
                    origin = origin._replace(read=origin.read.cut(0))
            self._use(when.xpath.root, None, origin, value=False)

    def of_references(self) -> None:
        for reference in references(self.start.node.type):
            if isinstance(reference, InstanceIdentifier):
                self.of_node(Read(self._schema.root, 0, (Join(Origin(self.start), ()),)), deep=True)
            else:
                self._targets(reference, _origin(self.start, reference.xpath)._replace(is_reference=True))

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

    def _use(self, expr: Expr, context: set[Read] | None, origin: Origin, value: bool) -> None:
        """With `value`, a node that is not a leaf stands for all the text below it."""
        is_counted = not value and ends_in_name(expr)
        for read in self._nodes(expr, context, origin, is_counted):
            self.of_node(read, deep=value)
            if value:
                self.scans.update(n for n in read.node.walk() if n.has_entries and n is not read.node)

    def _nodes(
        self, expr: Expr, context: set[Read] | None, origin: Origin, is_counted: bool = False
    ) -> set[Read]:
        """The nodes that `expr` can give, and what it reads on the way. No context means the origin."""
        if isinstance(expr, Location):
            return self._location(expr, context, origin, is_counted=is_counted)
        if isinstance(expr, Operation):
            if expr.operator == "|":
                return self._nodes(expr.left, context, origin) | self._nodes(expr.right, context, origin)
            if sides := compared(expr):
                self._use(sides[1], context, origin, value=True)
                value = sides[1] if context is None or same_everywhere(sides[1]) else None
                for read in self._location(sides[0], context, origin, True, value):
                    self.of_node(read, deep=True)
                    if read.node.type and not (read.joins or Column(read.node, read.node).can_look_up(value)):
                        self.scans.update(lists(read.node, read.scope))
                return set()
            for side in (expr.left, expr.right):
                self._use(side, context, origin, value=expr.operator not in ("and", "or"))
        elif isinstance(expr, Call):
            if expr.name == "current":
                return {_current(origin)}
            if expr.name == "deref":
                leaves = self._nodes(expr.arguments[0], context, origin)
                return {target for leaf in leaves for target in self._deref(leaf, origin.is_reference)}
            for argument in expr.arguments:
                self._use(argument, context, origin, value=expr.name not in _ASK_ONLY_WHETHER)
            if not expr.arguments and expr.name in _OF_THE_CONTEXT:
                self._use(Location(Start.CONTEXT, ()), context, origin, value=True)
        return set()

    def _deref(self, leaf: Read, is_reference: bool) -> set[Read]:
        self.of_node(leaf)
        targets: set[Read] = set()
        for reference in references(leaf.node.type):
            if isinstance(reference, InstanceIdentifier):
                return self._everything()
            targets |= self._targets(
                reference, _origin(leaf, reference.xpath)._replace(is_reference=is_reference)
            )
        return targets

    def _targets(self, reference: LeafRef, origin: Origin) -> set[Read]:
        assert isinstance(reference.xpath.root, Location)
        targets = self._location(reference.xpath.root, None, origin, True, CURRENT)
        for target in targets:
            self.of_node(target)
        return targets

    def _everything(self) -> set[Read]:
        return {Read(node, 0) for node in self._schema.root.walk()}

    def _location(
        self,
        path: Location,
        context: set[Read] | None,
        origin: Origin,
        is_compared: bool = False,
        value: Expr | None = None,
        is_counted: bool = False,
    ) -> set[Read]:
        """`value` is what the path is compared with, if the origin alone decides that."""
        if not isinstance(path.start, Start):
            reads = self._nodes(path.start, context, origin)
            self._filter(reads, path.predicates, origin)
        elif path.start is Start.ROOT:
            reads = {Read(self._schema.root, 0)}
        else:
            reads = {_current(origin)} if context is None else context
        self._note_costs({read.node for read in reads}, path, is_compared, is_counted)
        # A predicate on the way down matters only where the path goes on to find something.
        waiting: list[tuple[set[SchemaNode], Move]] = []
        for move in path.moves:
            if not move.is_child:  # on the way down a node's coming and going is that of all below it
                self._filter_above(reads, waiting, origin)
                for read in reads:
                    if read.scope < len(read.node.lineage) or read.node not in self.start.node.lineage[:-1]:
                        self.of_node(read)  # but what is above the context exists as long as that does
            reads = {
                found for read in reads for found in self._along(move, read) if _passes(move, found.node)
            }
            if move.is_child:
                reads = {_joined(read, move, origin) for read in reads}
            if is_plain(move):
                waiting.append(({read.node for read in reads}, move))
            else:
                self._filter(reads, move.predicates, origin)
        if value:
            reads = {_equal_to(read, value, origin) for read in reads}
        self._filter_above(reads, waiting, origin)
        return reads

    def _note_costs(
        self, nodes: set[SchemaNode], path: Location, is_compared: bool, is_counted: bool
    ) -> None:
        searched_until = 0
        for index, move in enumerate(path.moves[:-1] if is_counted else path.moves):
            for node in nodes if index >= searched_until else ():
                if search := plan_search(node, path, index, is_compared):
                    self.searches.add((len(node.lineage), search))
                    searched_until = index + len(search.node.lineage) - len(node.lineage)
            reached = {read.node for node in nodes for read in self._along(move, Read(node, 0))}
            nodes = {node for node in reached if _passes(move, node)}
            if move.axis == "child" and index >= searched_until:
                self.scans |= {
                    n for n in nodes if n.has_entries and not is_keyed(n, path, index, is_compared)
                }
            elif move.axis.startswith(("descendant", "following", "preceding")):
                self.scans |= {node for node in reached if node.has_entries}

    def _filter(self, reads: set[Read], predicates: tuple[Expr, ...], origin: Origin) -> None:
        for predicate in predicates:
            for read in reads:  # it may count positions
                self.of_node(read)
            self._use(predicate, reads, origin, value=False)

    def _filter_above(
        self, reads: set[Read], waiting: list[tuple[set[SchemaNode], Move]], origin: Origin
    ) -> None:
        while waiting:
            nodes, move = waiting.pop()
            if move.predicates:
                above = {read.widened(node) for read in reads for node in nodes if node in read.node.lineage}
                self._filter(above, move.predicates, origin)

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


def _origin(read: Read, xpath: XPath) -> Origin:
    return Origin(read.cut(MAX_CHAIN), prefixes=tuple(xpath.prefixes.items()))


def _current(origin: Origin) -> Read:
    return origin.read._replace(node=origin.blank) if origin.blank else origin.read


def _joined(entry: Read, move: Move, origin: Origin) -> Read:
    """See through `list[leaf = current()/../other]`."""
    for column, value in equated(entry.node, move) if lists(entry.node, entry.scope) else ():
        entry = entry.joined(origin, column, value)
    return entry


def _equal_to(leaf: Read, value: Expr, origin: Origin) -> Read:
    """See through `list/leaf = current()`. A constant adds too little to a join to be worth an index."""
    above = lists(leaf.node, leaf.scope)
    if not (above and leaf.node.type and leaf.node.config) or (
        leaf.joins and isinstance(value, Literal | Number)
    ):
        return leaf
    column = Column(above[-1], leaf.node)
    return leaf.joined(origin, column, value) if column.can_look_up(value) else leaf


def _passes(move: Move, node: SchemaNode) -> bool:
    return move.test != "element" or (
        move.name in (None, node.name) and move.namespace in (None, node.namespace)
    )
