"""A part of the tree named by a path: a node, an entry by key, or entries by key prefix.

A region needs no schema, because a plain sub-agent's data has none.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

from backplane.errors import RpcError, quoted
from backplane.yang.path import Steps, literal
from backplane.yang.schema.nodes import Schema, SchemaNode
from backplane.yang.schema.reference_types import module_prefixes
from backplane.yang.schema.types import canonical_or_none
from backplane.yang.xpath.place import Place
from backplane.yang.xpath.syntax import Location, Move, Prefixes, Start, key_tests, operands, parse_xpath


@dataclass(frozen=True, order=True)
class Match:
    """A test of one key. The key `@name` is an XML attribute."""

    key: str
    value: str
    prefix: bool = False

    def accepts(self, text: str) -> bool:
        return text.startswith(self.value) if self.prefix else text == self.value

    def holds(self, entry: Place) -> bool:
        if self.key[0] == "@":
            text = entry.attribute(self.key[1:])
        else:
            text = next(
                (leaf.text for leaf in ([entry] if self.key == "." else entry.named(None, self.key))), None
            )
        return text is not None and self.accepts(text)

    def implies(self, other: Match) -> bool:
        return self.key == other.key and other.accepts(self.value) and (other.prefix or not self.prefix)

    def excludes(self, other: Match) -> bool:
        return self.key == other.key and not (self.accepts(other.value) or other.accepts(self.value))


@dataclass(frozen=True)
class Selector:
    """One level of a region. A namespace of None matches any."""

    namespace: str | None
    name: str
    matches: tuple[Match, ...] = ()

    def names(self, namespace: str | None, name: str) -> bool:
        return self.name == name and (not self.namespace or not namespace or self.namespace == namespace)

    def overlaps(self, other: Selector) -> bool:
        return self.names(other.namespace, other.name) and not any(
            mine.excludes(theirs) for mine in self.matches for theirs in other.matches
        )

    def contains(self, other: Selector) -> bool:
        return self.names(other.namespace, other.name) and all(
            any(theirs.implies(mine) for theirs in other.matches) for mine in self.matches
        )

    def selects(self, place: Place) -> bool:
        return self.names(place.namespace, place.name) and all(match.holds(place) for match in self.matches)

    def xpath(self, prefix: str = "") -> str:
        tests = []
        for match in self.matches:
            key = match.key if match.key[0] in ".@" else prefix + match.key
            value = literal(match.value)
            tests.append(f"[starts-with({key},{value})]" if match.prefix else f"[{key}={value}]")
        return f"/{prefix}{self.name}{''.join(tests)}"


@dataclass(frozen=True)
class Region:
    """With no selectors, the whole tree."""

    selectors: tuple[Selector, ...] = ()

    def overlaps(self, other: Region) -> bool:
        return all(map(Selector.overlaps, self.selectors, other.selectors))

    def contains(self, other: Region) -> bool:
        deep_enough = len(other.selectors) >= len(self.selectors)
        return deep_enough and all(map(Selector.contains, self.selectors, other.selectors))

    def find(self, root: Place) -> Iterable[Place]:
        """The topmost nodes of this region that exist."""
        places: Iterable[Place] = [root]
        for selector in self.selectors:
            places = [
                p for at in places for p in at.named(selector.namespace, selector.name) if selector.selects(p)
            ]
        return places

    def nodes(self, schema: Schema) -> list[SchemaNode]:
        """The schema node of each level."""
        nodes = [schema.root]
        for selector in self.selectors:
            found = nodes[-1].named(selector.namespace, selector.name)
            if len(found) != 1:
                why = f"{selector.name} needs a prefix" if found else f"there is no node {selector.name}"
                raise RpcError("invalid-value", f"cannot find {self} in the YANG models: {why}")
            nodes += found
        return nodes[1:]

    def resolved(self, schema: Schema, *, as_written: bool = False) -> Region:
        """The same region with every namespace given, and its keys checked and canonical, or `as_written`."""
        selectors = []
        for selector, node in zip(self.selectors, self.nodes(schema), strict=True):
            matches = []
            for match in selector.matches:
                if match.key not in node.key_names:
                    raise RpcError("invalid-value", f"in {self}, {match.key} is not a key of {node.name}")
                matches.append(_spelled(match, node, module_prefixes(schema, node.namespace), as_written))
            selectors.append(Selector(node.namespace, node.name, tuple(sorted(matches))))
        return Region(tuple(selectors))

    def spellings(self, schema: Schema) -> list[Region]:
        """Resolved in each way that a tree may spell its keys."""
        return list(dict.fromkeys(self.resolved(schema, as_written=way) for way in (False, True)))

    def __str__(self) -> str:
        return "".join(selector.xpath() for selector in self.selectors) or "/"


def common(own: Sequence[Region], reach: Iterable[Region]) -> list[Region]:
    """What lies both in some regions and in a request's."""

    def both(mine: Selector | None, theirs: Selector | None) -> Selector:
        selector = mine or theirs
        assert selector
        return replace(selector, matches=(*mine.matches, *theirs.matches)) if mine and theirs else selector

    return [
        Region(tuple(both(*pair) for pair in zip_longest(mine.selectors, theirs.selectors)))
        for theirs in reach
        for mine in own
        if mine.overlaps(theirs)
    ]


def region_of(node: SchemaNode) -> Region:
    """Every instance of a node."""
    return Region(tuple(Selector(level.namespace, level.name) for level in node.lineage))


def region_at(schema: Schema, steps: Steps) -> Region:
    return region_along(schema.root.at(steps).lineage, steps)


def region_along(nodes: Sequence[SchemaNode], steps: Steps) -> Region:
    """`nodes` are those of the steps, which may lead through a mount point."""
    return Region(
        tuple(
            Selector(node.namespace, node.name, tuple(map(Match, step.key_names, step.key)))
            for node, step in zip(nodes, steps, strict=True)
        )
    )


def _spelled(match: Match, node: SchemaNode, prefixes: Prefixes, as_written: bool) -> Match:
    """A time that never was may still be a stored key."""
    leaf = (node.keys or (node,))[node.key_names.index(match.key)]
    if match.prefix or not leaf.type:
        return match
    value = None if as_written else canonical_or_none(leaf.type, match.value, prefixes)
    return replace(match, value=value or leaf.type.as_written().parse(match.value, prefixes))


def canonical_match(match: Match, node: SchemaNode, prefixes: Prefixes) -> Match:
    """Raises RpcError unless it is known how the tree spells that key."""
    if (found := _spelled(match, node, prefixes, False)) != _spelled(match, node, prefixes, True):
        raise RpcError("invalid-value", f"{quoted(match.value)} may be stored as it is written")
    return found


def selector_of(move: Move) -> Selector | None:
    """The selector that says exactly what a location step does, if there is one."""
    tests = key_tests(move.predicates)
    if not move.is_child or move.name is None or tests is None:
        return None
    return Selector(move.namespace, move.name, tuple(Match(*test) for test in tests))


def parse_regions(text: str, prefixes: Prefixes) -> list[Region]:
    """Read one path, or several joined by `|`."""
    regions = []
    for path in operands(parse_xpath(text, prefixes).root, "|"):
        moves: Sequence[Move] = (
            path.moves if isinstance(path, Location) and isinstance(path.start, Start) else ()
        )
        selectors = tuple(filter(None, map(selector_of, moves)))
        if not moves or len(selectors) < len(moves):
            forms = "/a/b, /a/b[key='x'] or /a/b[starts-with(key,'x')]"
            raise RpcError("invalid-value", f"{quoted(text.strip())} must have the form {forms}")
        regions.append(Region(selectors))
    return regions
