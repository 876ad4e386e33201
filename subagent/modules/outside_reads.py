"""What a card must know beyond its slice, to tell which defaults are in use (RFC 7950 section 7.6.1)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from backplane.yang.schema.nodes import Schema, SchemaNode
from backplane.yang.schema.region import Region, region_of
from backplane.yang.validation.dependencies import Dependencies
from backplane.yang.xpath.syntax import Location, parts


def _conditional_defaults(top: SchemaNode) -> Iterator[SchemaNode]:
    for node in top.walk():
        if node.config and node.defaults and any(level.whens for level in node.lineage):
            yield node


def imported_and_read(schema: Schema) -> set[str]:
    """The modules that are only imported, although a default's `when` reads their nodes."""
    levels = {level for node in _conditional_defaults(schema.root) for level in node.lineage}
    exprs = (part for level in levels for when in level.whens for part in parts(when.xpath.root))
    namespaces = {move.namespace for expr in exprs if isinstance(expr, Location) for move in expr.moves}
    return {name for name, m in schema.modules.items() if m.namespace in namespaces and not m.implemented}


def outside_reads(schema: Schema, held: Sequence[Region]) -> list[Region]:
    """The nodes that are not within `held`, and that the `when` of a default within it reads."""
    read: set[SchemaNode] = set()
    for top in {region.nodes(schema)[-1] for region in held}:
        for node in _conditional_defaults(top):
            found = Dependencies(schema, node)
            found.of_node(found.start)
            far = {one.node for one in found.reads if one.scope < len(top.lineage) and one.node.config}
            read |= far - {*top.lineage[:-1]}
    on_the_way = {level for node in read for level in node.lineage[:-1]} | {schema.root}
    regions = map(region_of, sorted(read - on_the_way, key=repr))
    return [region for region in regions if not any(own.contains(region) for own in held)]
