"""Finding the constraints that a card's deviations put on the data that it owns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from backplane.errors import SetupError
from backplane.yang.schema.nodes import Must, Schema, SchemaNode
from backplane.yang.schema.region import Region, region_of
from backplane.yang.validation.dependencies import Dependencies, references

_OF_MEMBERS = {"mandatory", "min-elements", "max-elements", "unique"}


@dataclass(frozen=True)
class Deviated:
    """What the card must check itself. It is false if there is nothing."""

    musts: set[Must] = field(default_factory=set)
    references: set[SchemaNode] = field(default_factory=set)
    members: list[SchemaNode] = field(default_factory=list)  # counted, unique, or in a mandatory choice

    def __bool__(self) -> bool:
        return bool(self.musts or self.references or self.members)


def find_deviated(schema: Schema, regions: Sequence[Region]) -> Deviated:
    deviated = Deviated()
    for node in schema.root.walk():
        in_choice = any(choice.deviated for choice, _ in node.within)
        if not (node.config and (node.deviated or in_choice) and _is_in_slice(node, regions)):
            continue
        if in_choice or node.deviated & _OF_MEMBERS:
            deviated.members.append(node)
        for must in (must for must in node.musts if must.deviated):
            found = Dependencies(schema, node)
            found.of_condition(must.xpath)
            if _can_decide(found, regions):
                deviated.musts.add(must)
        if "type" in node.deviated and any(one.require_instance for one in references(node.type)):
            found = Dependencies(schema, node)
            found.of_references()
            if _can_decide(found, regions):
                deviated.references.add(node)
    return deviated


def _is_in_slice(node: SchemaNode, regions: Sequence[Region]) -> bool:
    entry = node.parent if node.parent and node in node.parent.keys else node
    return any(map(region_of(entry).overlaps, regions))


def _can_decide(found: Dependencies, regions: Sequence[Region]) -> bool:
    """Where the card owns all of a node, the master serves the deviation, and it sees the whole tree."""

    def is_owned(node: SchemaNode) -> bool:
        return any(region.contains(region_of(node)) for region in regions)

    node, read = found.start.node, [read.node for read in found.reads if read.node.config]
    if is_owned(node):
        return all(is_owned(other) or other in node.lineage or not other.lineage for other in read)
    if outside := sorted(str(other) for other in read if not _is_in_slice(other, regions)):
        raise SetupError(
            f"a deviation of {node} reads {outside[0]}, which this card does not own; "
            "a deviation of shared data can read only the card's own"
        )
    return True
