"""State that cards report outside what they own: how much of it is shown, so that none misleads.

Nodes that are `config false` are always shown. Configuration, which includes the entries of its lists, is
shown only where it cannot pass for the operator's or the owner's. See docs/netconf.md.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from backplane.yang.data.entries import Entries
from backplane.yang.data.slices import Slices
from backplane.yang.data.state import Origin, merged
from backplane.yang.data.tree import Entry, Node, Value, as_node, lookup
from backplane.yang.path import Steps
from backplane.yang.schema.nodes import Schema, SchemaNode
from backplane.yang.schema.region import Region, Selector
from master.cards.agents import Card


def with_reports(
    root: SchemaNode, base: Node, reports: Sequence[tuple[Node, Sequence[Origin]]], owners: Slices[Card]
) -> Node:
    """`base` has the configuration and the owners' state. Of `reports`, the first wins."""
    tree = base
    for reported, origins in reports:
        tree = merged(root, tree, as_node(_Admission(base, origins, owners).node(root, reported, ())))
    return tree


class _Admission:
    def __init__(self, base: Node, origins: Sequence[Origin], owners: Slices[Card]) -> None:
        self._base, self._origins, self._owners = base, origins, owners

    def node(self, schema: SchemaNode, value: Entry, steps: Steps, is_own: bool = False) -> Entry | None:
        """Of a node that is configuration. `is_own` within an entry that the reporter has made."""
        if steps and not schema.implicit and lookup(self._base, steps) is None:
            is_entry = isinstance(value, Node) and bool(steps[-1].key)
            if self._owners.owner(steps) is not None:
                is_outermost = is_entry and not any(step.key for step in steps[:-1])  # such as a port
                if is_outermost or not self._has_origin(steps):
                    return None
            elif is_entry:
                is_own = True
            elif isinstance(value, str) and not is_own and not self._has_origin(steps):
                return None
        if isinstance(value, str):
            return value
        members: dict[str, Value] = {}
        for member, inner in value.members.items():
            child = schema.children[member]
            kept: Value | None
            if not child.config or child in schema.keys:
                kept = inner
            elif isinstance(inner, Entries):
                each = (
                    (k, self.node(child, e, (*steps, child.entry_step(k)), is_own)) for k, e in inner.items()
                )
                kept = Entries({key: entry for key, entry in each if entry is not None}) or None
            else:
                kept = self.node(child, inner, (*steps, child.step), is_own)
            if kept is not None:
                members[member] = kept
        return Node(members) if members or not schema.implicit else None

    def _has_origin(self, steps: Steps) -> bool:
        return any(len(steps) >= one.depth and lookup(one.tree, steps) is not None for one in self._origins)


def entries_above(schema: Schema, config: Node, region: Region) -> Iterator[Region]:
    """The keys of the entries that `region` lies in, unless they are configured: their owner must vouch."""
    nodes, steps = [schema.root], Steps()
    for depth, selector in enumerate(region.selectors[:-1], 1):
        nodes = [n for parent in nodes for n in parent.named(selector.namespace, selector.name) if n.config]
        given = {match.key: match.value for match in selector.matches if not match.prefix}
        for node in nodes:
            here = (*steps, node.entry_step(tuple(given.get(name, "\0") for name in node.key_names)))
            if node.keys and lookup(config, here) is None:
                yield Region((*region.selectors[:depth], Selector(node.namespace, node.keys[0].name)))
        if nodes:
            steps = here
