"""Following the words of a line down the models, for running it and for completing it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from backplane.errors import quoted
from backplane.yang.schema.mounts import Position
from backplane.yang.schema.nodes import Kind, SchemaNode
from cardcage.client.modelled.calls import operation_named, operations_at
from cardcage.client.modelled.paths import (
    enter,
    key_leaves,
    matching,
    node_named,
    only_one,
    refusal,
    takes_value,
    up,
)
from cardcage.client.modelled.words import Word


class Walk(NamedTuple):
    """How far some words lead. `key` is the one that the last step is waiting for."""

    at: Position
    key: SchemaNode | None
    rest: Sequence[Word]

    @property
    def is_at_leaf(self) -> bool:
        return bool(self.at.nodes) and self.at.nodes[-1].kind in (Kind.LEAF, Kind.LEAF_LIST, Kind.ANYDATA)

    @property
    def is_at_operation(self) -> bool:
        return bool(self.at.nodes) and self.at.nodes[-1].kind in (Kind.RPC, Kind.ACTION)


def walk(at: Position, words: Sequence[Word], *, wildcards: bool = False, to_operation: bool = False) -> Walk:
    """It stops at a leaf, and with `to_operation` at an RPC or action. With `wildcards`, `*` is any key."""
    index = 0
    while index < len(words) and not Walk(at, None, ()).is_at_leaf:
        name, index = words[index].text, index + 1
        if to_operation:
            if matching(at, name, operations := operations_at(at)):
                return Walk(operation_named(at, name), None, words[index:])
            only_one(at, name, "RPC, action or node", [*operations, *at.holder.children.values()])
        node = node_named(at, name)
        leaves = key_leaves(node)
        given = dict(zip(leaves, words[index : index + len(leaves)], strict=False))
        keys = {name: word.text for name, word in given.items() if not (wildcards and word.is_keyword("*"))}
        at, index = enter(at, node, keys), index + len(given)
        if len(given) < len(leaves):
            return Walk(at, list(leaves.values())[len(given)], ())
    return Walk(at, None, words[index:])


def path_in(root: Position, words: Sequence[Word], *, wildcards: bool = False) -> Position:
    at, _, rest = walk(root, words, wildcards=wildcards)
    if rest:
        raise refusal(f"the path ends here, so {quoted(rest[0].text)} is one word too many", at)
    return at


def settings(root: Position, words: Sequence[Word]) -> Iterator[tuple[Walk, str | None]]:
    """Of a `set` line. After a leaf and its value the words go on from the leaf's parent."""
    at = root
    while True:
        found = walk(at, words)
        has_value = bool(found.rest) and takes_value(found.at.nodes[-1])
        yield found, found.rest[0].text if has_value else None
        at, words = up(found.at), found.rest[has_value:]
        if not words:
            return
