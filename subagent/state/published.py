"""What one module has published. Any thread may write it, and a reader takes it with no lock."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from backplane.errors import RpcError, quoted
from backplane.yang.data.changes import Change, diff, patch
from backplane.yang.data.entries import Entries
from backplane.yang.data.spellings import stored_steps
from backplane.yang.data.state import within, without
from backplane.yang.data.tree import EMPTY, Node, Value, as_entries, as_node, bare, lookup
from backplane.yang.encoding.json_codec import JsonEdit, to_python
from backplane.yang.path import Path, Steps
from backplane.yang.schema.nodes import Schema, SchemaNode
from backplane.yang.schema.region import Region, parse_regions, region_at, region_of
from subagent.state.paths import path_to

MAX_BYTES = 64 << 20  # of one module
_NODE_BYTES = 64  # what a node counts for, beside its text
_ORIGINS = ("learned", "system", "dynamic", "unknown")  # of RFC 8342; the other two are the master's to give

# By origin ("" for none), and by the depth of the published paths. What lies above those is only the way.
Trees = Mapping[tuple[str, int], Node]


class Rights(NamedTuple):
    """Where a module may give state."""

    schema: Schema
    owns: Sequence[Region]
    reports: Sequence[Region]
    config: Callable[[], Node] = lambda: EMPTY  # which tells how its keys are spelled


class Published:
    """One module's values, as immutable trees. `changed` is given a path, and the trees before and after."""

    def __init__(self, changed: Callable[[Steps, Trees, Trees], None] = lambda *_: None) -> None:
        self._changed = changed
        self._writing = threading.Lock()
        self._bytes = 0
        self._held: tuple[Schema | None, Trees] = None, {}

    def trees(self, schema: Schema) -> Trees:
        known, trees = self._held
        if known is schema or not trees:
            return trees
        with self._writing:
            return self._under(schema)

    def _under(self, schema: Schema) -> Trees:
        """A node goes when the model that defines it is unloaded, or gives it another shape."""
        known, trees = self._held
        if known and known is not schema:
            present = set(map(_shape, schema.root.walk()))
            if gone := [region_of(node) for node in known.root.walk() if _shape(node) not in present]:
                trees = {kind: without(known.root, tree, gone) for kind, tree in trees.items()}
                self._bytes = sum(_size(value) for tree in trees.values() for value in tree.members.values())
            self._held = schema, trees
        return trees

    def clear(self) -> None:
        with self._writing:
            self._held, self._bytes = (None, {}), 0

    def put(
        self, rights: Rights, path: object, value: object, origin: str | None, is_partial: bool = False
    ) -> Steps:
        """`value` takes the place of all that was published at or below `path`. Gives the path's steps."""
        schema = rights.schema
        identity = _identity(schema, origin)

        def is_stored(at: Steps) -> bool:
            if isinstance(path, Path) and schema.root.at(at).config:  # it may be that of an entry that goes
                return True
            return any(lookup(tree, at) is not None for tree in (rights.config(), *self._held[1].values()))

        try:
            steps = stored_steps(schema, _steps(schema, path), is_stored)
        except RpcError as error:
            if value is not None or not error.path:
                raise
            return _steps(schema, path)  # nothing is published under such a key
        if not any(map(region_at(schema, steps).overlaps, (*rights.owns, *rights.reports))):
            raise _invalid("it lies outside what the module owns and reports")
        if is_partial and (value is None or steps[-1].key or not schema.root.at(steps).keys):
            raise _invalid("with `partial`, give the path of a list that has keys, and some of its entries")
        new = None if value is None else _read(rights, steps, value)
        if new is not None:
            _check_rights(rights, _with(schema, EMPTY, steps, new), has_origin=bool(identity))
        with self._writing:
            trees = dict(before := self._under(schema))
            for kind, tree in trees.items():
                if new is not None and kind == (identity, len(steps)):  # it is replaced, and keeps its place
                    continue
                entries = ((*steps[:-1], steps[-1]._replace(key=key)) for key in as_entries(new))
                for at in entries if is_partial else [steps]:
                    if lookup(tree, at) is not None:
                        tree = trees[kind] = _with(schema, tree, _emptied(tree, at, kind[1]), None)
            if new is not None:
                kind = identity, len(steps)
                if is_partial:
                    new = as_entries(lookup(trees.get(kind, EMPTY), steps)).updated(
                        dict(as_entries(new).items())
                    )
                trees[kind] = _with(schema, trees.get(kind, EMPTY), steps, new)
            size = self._bytes + sum(_growth(before.get(kind, EMPTY), trees[kind], steps) for kind in trees)
            if size > MAX_BYTES:
                raise _invalid(
                    f"it would hold over {MAX_BYTES >> 20} MiB of published state; "
                    "withdraw some, or give it by a `state` handler"
                )
            self._bytes = size
            # The deepest first: what was published last in a subtree says where it came from.
            order = sorted(trees, key=lambda kind: -kind[1])
            self._held = schema, {kind: trees[kind] for kind in order if trees[kind].members}
            self._changed(steps, before, self._held[1])
        return steps


def _invalid(why: str) -> RpcError:
    return RpcError("invalid-value", why)


def _shape(node: SchemaNode) -> object:
    return repr(node), node.kind, node.key_names


def _size(value: Value | None) -> int:
    if isinstance(value, Entries):
        return sum(map(_size, value.values()))
    if isinstance(value, Node):
        return _NODE_BYTES + sum(map(_size, value.members.values()))
    return 0 if value is None else _NODE_BYTES + len(value)


def _growth(before: Node, after: Node, steps: Steps) -> int:
    """The trees differ only at `steps`, and in the way there."""
    old: Value | None = before
    new: Value | None = after
    for step in steps:
        if old is new or old is None or new is None:
            break
        old, new = lookup(as_node(old), (step,)), lookup(as_node(new), (step,))
    if isinstance(old, Entries) and isinstance(new, Entries):
        return sum(_size(now) - _size(was) for _, was, now in old.differing(new))
    return 0 if old is new else _size(new) - _size(old)


def _with(schema: Schema, tree: Node, steps: Steps, value: Value | None) -> Node:
    return patch(schema.root, tree, [Change(Path(steps), None, value)])


def _emptied(tree: Node, steps: Steps, depth: int) -> Steps:
    """The node to remove with `steps`: entries that were only the way to it go too."""
    while 1 < len(steps) <= depth:
        parent, last = as_node(lookup(tree, steps[:-1])), steps[-1]
        has_siblings = last.key and len(as_entries(parent.members[last.member])) > 1
        if has_siblings or len(parent.members) > len(steps[-2].key) + 1:
            break
        steps = steps[:-1]
    return steps


def _steps(schema: Schema, path: object) -> Steps:
    text = (
        "".join(f"/{s.member}{s.predicates()}" for s in path.steps) if isinstance(path, Path) else str(path)
    )
    regions = parse_regions(text, dict(schema.known_prefixes.items()))
    if len(regions) != 1:
        raise _invalid("the path must name one node")
    region = regions[0].resolved(schema, as_written=True)
    nodes = region.nodes(schema)
    steps = path_to(nodes, region.selectors).steps
    for node, selector, step in zip(nodes, region.selectors, steps, strict=True):
        is_whole = node is nodes[-1] and not selector.matches
        is_one = node.keys and len(selector.matches) == len(step.key) == len(node.keys)
        if node.has_entries and not (is_whole or is_one):
            raise _invalid(f"give each key of {node.name}, or end the path there and give all of its entries")
    if nodes[-1].parent and nodes[-1] in nodes[-1].parent.keys:
        raise _invalid("it is a key; publish its entry")
    return steps


def _identity(schema: Schema, origin: str | None) -> str:
    if origin is None:
        return ""
    name = str(origin).removeprefix("ietf-origin:")
    if name in _ORIGINS:
        return f"ietf-origin:{name}"
    if "ietf-origin:origin" not in schema.identities.get(name, ()):
        raise _invalid(
            f"the origin {quoted(origin)} is not {', '.join(_ORIGINS)} or a model's own module:name"
        )
    return name


def _read(rights: Rights, steps: Steps, value: object) -> Value | None:
    """None for a list or a container with nothing in it."""
    schema = rights.schema
    node, last = schema.root.at(steps), steps[-1]
    assert node.parent
    if last.key:
        keys = to_python(node, bare(last))
        value = [{**keys, **value} if isinstance(value, Mapping) else value]

    def config() -> Node:
        tree = rights.config()
        return _with(schema, tree, steps, bare(last)) if last.key and lookup(tree, steps) is None else tree

    given = JsonEdit(({node.member: value}, None)).beside(schema, config, steps[:-1])
    read = lookup(given.read(schema, node.parent), (last,))
    if last.key and read is None:
        raise _invalid("the value has another key than the path")
    return read


def _check_rights(rights: Rights, tree: Node, has_origin: bool) -> None:
    root = rights.schema.root
    if (allowed := within(root, tree, (*rights.owns, *rights.reports))) is not tree:
        raise _invalid(f"{diff(root, allowed, tree)[0].path} lies outside what the module owns and reports")
    if rights.reports and not has_origin and (leaf := _configuration(root, without(root, tree, rights.owns))):
        raise _invalid(f"{leaf.name} is configuration that the module does not own, so it needs an origin")


def _configuration(schema: SchemaNode, value: Value) -> SchemaNode | None:
    """The first leaf of configuration that is not a key."""
    if not schema.config:
        return None
    if isinstance(value, str):
        return None if schema.parent and schema in schema.parent.keys else schema
    if isinstance(value, Entries):
        return next(filter(None, (_configuration(schema, entry) for entry in value.values())), None)
    below = (_configuration(schema.children[member], inner) for member, inner in value.members.items())
    return next(filter(None, below), None)
