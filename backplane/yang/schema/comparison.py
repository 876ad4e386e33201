"""Comparing two schemas node by node: what one has changed, lost or added."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from backplane.yang.schema.nodes import MARKS, Choice, Kind, SchemaNode
from backplane.yang.schema.reference_types import takes_password

_CRYPT_HASH = "iana-crypt-hash:crypt-hash"
_DENY_ALL = "ietf-netconf-acm:default-deny-all"


def _below(node: SchemaNode | None) -> dict[str, SchemaNode]:
    if node is None:
        return {}
    operations = {operation.member: operation for operation in node.operations.values()}
    return node.children | operations | ({"output": node.output} if node.output else {})


def counterparts(one: SchemaNode, other: SchemaNode | None) -> Iterator[tuple[SchemaNode, SchemaNode | None]]:
    """Every node below `one`, operations too, with the node at the same place below `other`."""
    twins = _below(other)
    for name, node in _below(one).items():
        yield node, twins.get(name)
        yield from counterparts(node, twins.get(name))


def added(before: SchemaNode, after: SchemaNode) -> Iterator[SchemaNode]:
    """The topmost nodes that only `after` has. A new case that no one need choose is left out."""
    old = _below(before)
    choices = {choice.name: choice for choice in before.choices}

    def is_optional(choice: Choice, case: str) -> bool:
        if choice.name in choices:
            return case not in choices[choice.name].cases
        return not choice.mandatory and case != choice.default

    for name, node in _below(after).items():
        if name in old:
            yield from added(old[name], node)
        elif not any(is_optional(*level) for level in node.within):
            yield node


def protections(node: SchemaNode) -> frozenset[str]:
    """The NACM marks that hold at a node, and whether its value is hashed."""
    marks = MARKS.intersection(mark for level in node.lineage for mark in level.extensions)
    return (MARKS if _DENY_ALL in marks else marks) | ({_CRYPT_HASH} if takes_password(node.type) else set())


def definition(node: SchemaNode) -> object:
    """Equal for two nodes that take the same data and give it the same meaning, children aside."""
    return (
        (node.kind, node.namespace, node.config, node.presence, node.user_ordered, node.key_names),
        (node.mandatory, node.min_elements, node.max_elements, node.type_text, node.defaults),
        [must.xpath.text.split() for must in node.musts],
        [when.xpath.text.split() for when in node.whens],
        [list(map(repr, leaves)) for leaves in node.uniques],
        [(choice.name, choice.mandatory, choice.default, case) for choice, case in node.within],
    )


class Demand(NamedTuple):
    """Something that holds wherever a node's parent exists, without anyone having written the node."""

    what: str
    is_mandatory: bool = False
    is_conditional: bool = False


def demands(node: SchemaNode, *, conditional: bool = False) -> Iterator[Demand]:
    in_operation = any(
        level.kind in (Kind.RPC, Kind.ACTION, Kind.NOTIFICATION) for level in node.lineage[:-1]
    )
    if not (node.config or in_operation):
        return
    conditional = conditional or bool(node.whens)
    if node.mandatory or node.min_elements:
        yield Demand(f"the mandatory {node.name}", True, conditional or bool(node.within))
    if node.within and (choice := node.within[0][0]).mandatory:
        yield Demand(f"the mandatory choice {choice.name}", True, conditional)
    if node.defaults:
        yield Demand(f"a default for {node.name}")
    if node.implicit:
        if node.musts:
            yield Demand(f"a must on {node.name}")
        for child in node.children.values():
            yield from demands(child, conditional=conditional or bool(node.within))
