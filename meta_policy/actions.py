"""What a rule does to the tree: its actions resolved against a schema, and what they claim."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import NamedTuple

from msgspec import Struct

from backplane.errors import RpcError, quoted
from backplane.yang.data.changes import Change, patch
from backplane.yang.data.cursor import Cursor, View
from backplane.yang.data.tree import EMPTY, Node, as_node, bare, lookup, overlay
from backplane.yang.path import Path, Steps
from backplane.yang.schema.nodes import Kind, Schema, SchemaNode
from backplane.yang.schema.reference_types import module_prefixes
from backplane.yang.schema.region import parse_regions
from meta_policy.errors import Cause, RuleError
from meta_policy.rules import Rule, filled

MAX_ACTIONS = 1024  # of one rule

_EXISTS, _REMOVED = True, False  # outcomes, beside a leaf's value and a choice's case


class _Choice(NamedTuple):
    parent: Steps
    name: str
    members: tuple[tuple[str, str], ...]  # each with its case


class Actions(Struct, frozen=True, eq=False):
    """One rule's effect on one card, which the engine weighs against those of the others."""

    tree: Node  # what it sets
    set: dict[Steps, str | Node]
    remove: tuple[Steps, ...]
    claims: dict[Hashable, Hashable]

    def same_as(self, other: Actions) -> bool:
        return self is other or self.claims == other.claims

    def overruled_by(self, direct: Node) -> Path | None:
        """The direct setting that says otherwise."""
        for subject, outcome in self.claims.items():
            if isinstance(subject, _Choice):
                present = as_node(lookup(direct, subject.parent)).members
                if any(member in present and case != outcome for member, case in subject.members):
                    return Path(subject.parent)
            elif outcome is not _EXISTS and lookup(direct, place_of(subject).steps) not in (None, outcome):
                return place_of(subject)
        return None


def place_of(subject: Hashable) -> Path:
    if isinstance(subject, _Choice):
        return Path(subject.parent)
    return Path(subject if isinstance(subject, tuple) else ())


def resolve(text: str, schema: Schema) -> Steps:
    """A path to one node. Prefixes are needed only where a name is ambiguous."""
    regions = parse_regions(text, dict(schema.known_prefixes.items()))
    if len(regions) != 1:
        raise RpcError("invalid-value", f"{quoted(text)} must name one node")
    region, steps = regions[0].resolved(schema), []
    for selector, node in zip(region.selectors, region.nodes(schema), strict=True):
        keys = {match.key: match.value for match in selector.matches if not match.prefix}
        if node.has_entries and not (len(keys) == len(selector.matches) == len(node.key_names) > 0):
            raise RpcError("invalid-value", f"in {region}, {node.name} needs each of its keys")
        steps.append(node.entry_step(tuple(keys[k] for k in node.key_names)) if keys else node.step)
    return tuple(steps)


def _value(node: SchemaNode, steps: Steps, text: str, schema: Schema) -> str | Node:
    if node.kind is Kind.LEAF and node.type:
        return node.type.parse(text, module_prefixes(schema, node.namespace))
    if text or node.implicit or node.kind not in (Kind.LEAF_LIST, Kind.LIST, Kind.CONTAINER):
        raise RpcError("invalid-value", "it takes no value; set the leaves within it")
    return steps[-1].key[0] if node.kind is Kind.LEAF_LIST else bare(steps[-1])


def _claims(schema: Schema, steps: Steps, value: str | Node) -> Iterator[tuple[Hashable, Hashable]]:
    for depth, node in enumerate(schema.root.at(steps).lineage, 1):
        yield steps[:depth], value if depth == len(steps) and isinstance(value, str) else _EXISTS
        for choice, case in node.within:
            members = tuple((inner.member, name) for name, nodes in choice.cases.items() for inner in nodes)
            yield _Choice(steps[: depth - 1], choice.name, members), case


def actions_of(
    rule: Rule, attributes: Mapping[str, str], schema: Schema, owns: Callable[[Steps], bool]
) -> Actions:
    sets: dict[Steps, str | Node] = {}
    removes, tree = [], EMPTY
    claims: dict[Hashable, Hashable] = {}
    for path, text in (*rule.set.items(), *((path, None) for path in rule.remove)):
        path = filled(path, attributes, Cause.BAD_ACTION)
        try:
            steps = resolve(path, schema)
            node = schema.root.at(steps)
            if not node.config or (node.parent and node in node.parent.keys):
                raise RpcError("invalid-value", "it is a key" if node.config else "it is not configuration")
            if not owns(steps):
                raise RpcError("invalid-value", "it is outside the card's slice")
            made: list[tuple[Hashable, Hashable]] = [(steps, _REMOVED)]
            if text is None:
                removes.append(steps)
            else:
                value = sets[steps] = _value(node, steps, filled(text, attributes, Cause.BAD_ACTION), schema)
                made = list(_claims(schema, steps, value))
                tree = overlay(tree, patch(schema.root, EMPTY, [Change(Path(steps), None, value)]))
            if any(claims.setdefault(subject, outcome) != outcome for subject, outcome in made):
                raise RpcError("invalid-value", "another of the rule's actions says otherwise")
        except RpcError as error:
            verb = "remove" if text is None else "set"
            raise RuleError(Cause.BAD_ACTION, f"cannot {verb} {path[:200]}: {error.message}") from None
    return Actions(tree, sets, tuple(removes), claims)


def state_leaf(
    text: str, attributes: Mapping[str, str], schema: Schema, owns: Callable[[Steps], bool]
) -> Steps:
    """Where a parameter is read."""
    path = filled(text, attributes, Cause.BAD_PARAMETER)
    try:
        steps = resolve(path, schema)
        if schema.root.at(steps).kind is not Kind.LEAF or not owns(steps):
            raise RpcError("invalid-value", "it is not a leaf in the card's slice")
    except RpcError as error:
        raise RuleError(Cause.BAD_PARAMETER, f"cannot read {path[:200]}: {error.message}") from None
    return steps


def configured_value(schema: Schema, tree: Node, steps: Steps) -> str | None:
    """What a parameter reads at a configuration leaf: its value in `tree`, or else its default."""
    found: Cursor | None = View(schema, defaults=True).root(tree)
    for node, step in zip(schema.root.at(steps).lineage, steps, strict=True):
        found = found and found.child(node, step.key)
    return found.value if found and isinstance(found.value, str) else None
