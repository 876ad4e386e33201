"""Changes as people read them: a line for each leaf, and no secrets."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

from backplane.yang.changes import Change
from backplane.yang.entries import Entries
from backplane.yang.path import Path, Steps
from backplane.yang.schema import SchemaNode
from backplane.yang.tree import Entry, Node

MAX_LINES = 1000
MAX_VALUE = 1000
SECRET = "(secret)"


class Line(NamedTuple):
    """None stands for absence, and the empty text for a node that has no value."""

    path: str
    before: str | None
    after: str | None


class Listing(NamedTuple):
    lines: list[Line]
    is_cut: bool

    def as_output(self) -> dict[str, Any]:
        """As the grouping `changes` of cardcage-chassis."""
        lines = [{k: v for k, v in line._asdict().items() if v is not None} for line in self.lines]
        return {"change": lines, "is-cut": self.is_cut}


def is_secret(node: SchemaNode) -> bool:
    """What RFC 8341 has a model mark as sensitive, and what is named or typed like a credential."""
    words = set(node.name.split("-"))
    named = words & {"password", "passphrase", "secret", "psk"} or {"private", "key"} <= words
    return bool(named) or any("ietf-netconf-acm:default-deny-all" in up.extensions for up in node.lineage)


def listing(root: SchemaNode, changes: Iterable[Change], limit: int = MAX_LINES) -> Listing:
    lines = list(islice((line for change in changes for line in _lines(root, change)), limit + 1))
    return Listing(lines[:limit], len(lines) > limit)


def _lines(root: SchemaNode, change: Change) -> Iterator[Line]:
    steps = change.path.steps
    try:
        node = root.at(steps)
    except KeyError:
        yield Line(str(change.path), "(no longer in any model)", None)
        return
    if isinstance(change.after, tuple):
        before, after = (", ".join(map("/".join, keys))[:MAX_VALUE] for keys in (change.before, change.after))
        yield Line(str(change.path), before, after)
        return
    old, new = (
        _leaves(node, steps, side) if side is not None else () for side in (change.before, change.after)
    )
    if change.before is not None and change.after is not None:
        yield from (Line(path, was, now) for (path, was), (_, now) in zip(old, new, strict=False))
        return
    yield from (Line(path, value, None) for path, value in old)
    yield from (Line(path, None, value) for path, value in new)


def _leaves(node: SchemaNode, steps: Steps, value: Entry) -> Iterator[tuple[str, str]]:
    if not isinstance(value, Node):
        if node.has_entries:
            yield (str(Path((*steps[:-1], node.step))), SECRET) if is_secret(node) else (str(Path(steps)), "")
        else:
            yield str(Path(steps)), SECRET if is_secret(node) else value[:MAX_VALUE]
        return
    if len(value.members) == len(node.keys):
        yield str(Path(steps)), ""
    for member, inner in value.members.items():
        child = node.children.get(member)
        if child is None or child in node.keys:
            continue
        if isinstance(inner, Entries):
            for key, entry in inner.items():
                yield from _leaves(child, (*steps, child.entry_step(key)), entry)
        else:
            yield from _leaves(child, (*steps, child.step), inner)
