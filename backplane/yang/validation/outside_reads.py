"""What a card must know beyond its slice, to tell which defaults are in use (RFC 7950 section 7.6.1)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from backplane.yang.schema.nodes import Schema, SchemaNode, per_node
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


@per_node
def default_reads(top: SchemaNode, schema: Schema) -> dict[tuple[SchemaNode, bool], list[SchemaNode]]:
    """The defaults within `top`, by each node that their `when` reads and whether that is outside `top`."""
    readers: dict[tuple[SchemaNode, bool], list[SchemaNode]] = {}
    for node in _conditional_defaults(top):
        found = Dependencies(schema, node)
        found.of_node(found.start)
        read = {(one.node, one.scope < len(top.lineage)) for one in found.reads if one.node.config}
        on_the_way = {level for one, _ in read for level in one.lineage[:-1]}
        on_the_way |= {schema.root, *top.lineage[:-1]}
        for key in read:
            if key[0] not in on_the_way:
                readers.setdefault(key, []).append(node)
    return readers


def outside_reads(schema: Schema, held: Sequence[Region]) -> list[Region]:
    """The nodes that are not within `held`, and that the `when` of a default within it reads."""
    tops = {region.nodes(schema)[-1] for region in held}
    read = {node for top in tops for node, is_outside in default_reads(top, schema) if is_outside}
    regions = map(region_of, sorted(read - {level for node in read for level in node.lineage[:-1]}, key=repr))
    return [region for region in regions if not any(own.contains(region) for own in held)]
