"""A user's access rules as they stand at one data node (RFC 8341 section 3.4.5)."""

from __future__ import annotations

from dataclasses import dataclass

from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import Node, Value
from backplane.yang.schema.nodes import Schema, SchemaNode, per_node
from backplane.yang.schema.region import Selector
from backplane.yang.xpath.place import Place
from master.access.rules import WRITES, AccessRule, Right

_DENY_ALL, _DENY_WRITE = "ietf-netconf-acm:default-deny-all", "ietf-netconf-acm:default-deny-write"


def barred(node: SchemaNode) -> frozenset[Right]:
    """The rights that the model itself denies unless a rule grants them."""
    if _DENY_ALL in node.extensions:
        return frozenset(Right)
    return WRITES if _DENY_WRITE in node.extensions else frozenset()


@per_node
def barred_below(node: SchemaNode) -> frozenset[Right]:
    return barred(node).union(*map(barred_below, node.children.values()))


@dataclass(frozen=True)
class Scope:
    """The rules as they stand at one data node: each with the part of its path that is still to match."""

    schema: Schema
    rules: tuple[tuple[AccessRule, tuple[Selector, ...]], ...]
    defaults: frozenset[Right]
    node: SchemaNode | None  # None where the master has no model
    module: str | None = None
    selectors: tuple[Selector, ...] = ()  # those that this node was tested against

    def enter(self, place: Place) -> Scope:
        tag = f"{{{place.namespace}}}{place.name}"
        node = self.node and (self.node.by_tag.get(tag) or self.node.operations.get(tag))
        rules = tuple((rule, rest[1:]) for rule, rest in self.rules if not rest or rest[0].selects(place))
        defaults = self.defaults - barred(node) if node and node.extensions else self.defaults
        tested = tuple(rest[0] for _, rest in self.rules if rest)
        return Scope(self.schema, rules, defaults, node, self.schema.module_of.get(place.namespace), tested)

    def permits(self, right: Right) -> bool:
        deciding = (
            rule.permit for rule, rest in self.rules if not rest and rule.concerns(right, self.module)
        )
        return next(deciding, right in self.defaults)

    def leads_to(self, right: Right) -> bool:
        """Whether a rule for something below comes before any that denies this node."""
        for rule, rest in self.rules:
            if rest and rule.permit and right in rule.rights:
                return True
            if not rest and rule.concerns(right, self.module):
                break
        return False

    @property
    def depends_on_keys(self) -> bool:
        """Whether a rule names a list entry below."""
        return any(selector.matches for _, rest in self.rules for selector in rest)

    def permits_all_below(self, right: Right) -> bool:
        for rule, rest in self.rules:
            if right in rule.rights and (not rule.permit or (not rest and rule.module == "*")):
                return rule.permit
        return right in self.defaults and not (self.node and right in barred_below(self.node))


def unmarked(node: SchemaNode, content: Node, right: Right) -> Node:
    """An operation's `content` without the nodes whose marks deny `right`. With none, the same object."""

    def kept(child: SchemaNode, value: Value) -> Value | None:
        if any(right in barred(one) for one in (child, *child.keys)):
            return None
        if not isinstance(value, Entries):
            return unmarked(child, value, right) if isinstance(value, Node) else value
        entries = ((key, e, unmarked(child, e, right)) for key, e in value.items() if isinstance(e, Node))
        changed = {key: now for key, was, now in entries if now is not was}
        return value.updated(changed) if changed else value

    if right not in barred_below(node):
        return content
    members = {member: kept(node.children[member], value) for member, value in content.members.items()}
    if members == content.members:
        return content
    return Node({member: value for member, value in members.items() if value is not None})
