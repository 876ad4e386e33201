"""Following a path through mount points (RFC 8528), where another schema takes over."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from backplane.errors import RpcError, quoted
from backplane.yang.path import Path, Step, Steps
from backplane.yang.schema.nodes import Schema, SchemaNode
from backplane.yang.schema.region import Region, region_along

Mounts = Callable[[Steps], Schema | None]  # the schema that is mounted at a node, if one is


def no_mounts(steps: Steps) -> None:
    return None


class Position(NamedTuple):
    """A path, with the schema node of each of its steps. `schema` is the one that its children are in."""

    schema: Schema
    mounts: Mounts = no_mounts
    is_stored: Callable[[Steps], bool] = lambda steps: False  # for a key that has two spellings
    steps: Steps = ()
    nodes: tuple[SchemaNode, ...] = ()
    mount_depth: int = 0  # how many of the steps lead to the root of `schema`

    @property
    def path(self) -> Path:
        return Path(self.steps)

    @property
    def holder(self) -> SchemaNode:
        """The schema node whose children are this node's."""
        return self.schema.root if len(self.steps) == self.mount_depth else self.nodes[-1]

    @property
    def region(self) -> Region:
        return region_along(self.nodes, self.steps)

    def child(self, node: SchemaNode, step: Step) -> Position:
        steps, nodes = (*self.steps, step), (*self.nodes, node)
        if mounted := self.mounts(steps):
            return Position(mounted, self.mounts, self.is_stored, steps, nodes, len(steps))
        return Position(self.schema, self.mounts, self.is_stored, steps, nodes, self.mount_depth)

    def descend(self, steps: Steps) -> Position:
        at = self
        for step in steps:
            if (node := at.holder.children.get(step.member)) is None:
                raise RpcError("unknown-element", f"there is no node {quoted(step.member)} here", at.path)
            at = at.child(node, step)
        return at
