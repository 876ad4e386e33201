"""The regions whose data a read needs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from backplane.netconf.filters import Filter
from backplane.yang.schema.nodes import Schema, SchemaNode, per_node
from backplane.yang.schema.region import Region, Selector, region_of
from backplane.yang.validation.dependencies import Dependencies
from master.read.state_defaults import has_state_defaults

_MAX_REACH = 256


def reach_of(wanted: Filter | None, schema: Schema) -> list[Region]:
    return _few(wanted.reach(schema)) if wanted else [Region()]


def with_deciding(schema: Schema, reach: Sequence[Region], *, of_config: bool = True) -> list[Region]:
    """With what decides the defaults in it."""
    deciding = [more for region in reach for more in _deciding_defaults(schema, region, of_config=of_config)]
    return _few([*reach, *deciding]) if deciding else list(reach)


def _few(regions: Iterable[Region]) -> list[Region]:
    reach = list(dict.fromkeys(regions))
    if len(reach) > _MAX_REACH:
        reach = list(
            dict.fromkeys(Region(tuple(replace(s, matches=()) for s in r.selectors[:2])) for r in reach)
        )
    return reach if len(reach) <= _MAX_REACH else [Region()]


def _deciding_defaults(schema: Schema, region: Region, *, of_config: bool) -> Iterator[Region]:
    """What lies outside `region`, and decides which defaults within it are in use (RFC 7950 section 7.6.1).

    That is the entries and presence containers above, the other cases of a choice, and what a `when` reads.
    """
    selectors, targets = region.selectors, [schema.root]
    for selector in selectors:
        targets = [node for parent in targets for node in parent.named(selector.namespace, selector.name)]
    for target in targets if selectors else ():
        if (
            not (of_config or has_state_defaults(target))
            or (reads := _read_by_defaults(target, schema)) is None
        ):
            continue
        for depth, node in enumerate(target.lineage[:-1], 1):
            if node.keys:
                yield Region((*selectors[:depth], Selector(node.namespace, node.keys[0].name)))
            elif not node.implicit:
                yield Region(selectors[:depth])
        for shared, node in reads:
            yield Region((*selectors[:shared], *region_of(node).selectors[shared:]))


@per_node
def _read_by_defaults(top: SchemaNode, schema: Schema) -> list[tuple[int, SchemaNode]] | None:
    """Each node outside `top`, with how many levels its instance shares. None if `top` has no defaults."""
    if not (leaves := [node for node in top.walk() if node.defaults]):
        return None
    reads: set[tuple[int, SchemaNode]] = set()
    for leaf in leaves:
        if any(level.whens or level.within for level in leaf.lineage):
            found = Dependencies(schema, leaf)
            found.of_node(found.start)
            reads |= {(read.scope, read.node) for read in found.reads if read.scope < len(top.lineage)}
    ways = {schema.root, *(level for node in (top, *(n for _, n in reads)) for level in node.lineage[:-1])}
    return sorted(((shared, node) for shared, node in reads if node not in ways), key=repr)
