"""Who may do what (RFC 8341 section 3.4)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from lxml.etree import _Element as Element

from backplane.errors import RpcError
from backplane.netconf.element_place import ElementPlace
from backplane.store import Store
from backplane.yang.changes import Change
from backplane.yang.cursor import Cursor, View
from backplane.yang.operations import Message, locate
from backplane.yang.path import Path, Step, Steps
from backplane.yang.region import Selector
from backplane.yang.schema import Schema, SchemaNode
from backplane.yang.tree import EMPTY, Entry, Node, as_node, bare
from backplane.yang.xml_reader import OPERATION, Operation, split_tag
from backplane.yang.xpath.axes import lineage
from backplane.yang.xpath.place import Place
from master.access_rules import NACM, AccessRule, Policy, Right, policy_for

_DENY_ALL, _DENY_WRITE = "ietf-netconf-acm:default-deny-all", "ietf-netconf-acm:default-deny-write"
_WRITES = frozenset({Right.CREATE, Right.UPDATE, Right.DELETE})
_DENIED_BY_DEFAULT = ("ietf-netconf:kill-session", "ietf-netconf:delete-config")


def _barred(node: SchemaNode) -> frozenset[Right]:
    """The rights that the model itself denies unless a rule grants them."""
    return (
        frozenset(Right)
        if _DENY_ALL in node.extensions
        else _WRITES
        if _DENY_WRITE in node.extensions
        else frozenset()
    )


@lru_cache(maxsize=16384)
def _barred_below(node: SchemaNode) -> frozenset[Right]:
    return _barred(node).union(*map(_barred_below, node.children.values()))


@dataclass(frozen=True)
class Scope:
    """The rules as they stand at one data node: each with the part of its path that is still to match."""

    schema: Schema
    rules: tuple[tuple[AccessRule, tuple[Selector, ...]], ...]
    defaults: frozenset[Right]
    node: SchemaNode | None  # None where the master has no model
    module: str | None = None

    def enter(self, place: Place) -> Scope:
        tag = f"{{{place.namespace}}}{place.name}"
        node = self.node and (self.node.by_tag.get(tag) or self.node.operations.get(tag))
        rules = tuple((rule, rest[1:]) for rule, rest in self.rules if not rest or rest[0].selects(place))
        defaults = self.defaults - _barred(node) if node and node.extensions else self.defaults
        return Scope(self.schema, rules, defaults, node, self.schema.module_of.get(place.namespace))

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

    def permits_all_below(self, right: Right) -> bool:
        for rule, rest in self.rules:
            if right in rule.rights and (not rule.permit or (not rest and rule.module == "*")):
                return rule.permit
        return right in self.defaults and not (self.node and right in _barred_below(self.node))


class Access:
    """One user's rights, as they were when a request began. With no policy, the user may do anything."""

    def __init__(self, schema: Schema, policy: Policy | None, denials: Counter[str]) -> None:
        self._schema, self._policy, self._denials = schema, policy, denials
        self.root: Scope | None = None
        if policy:
            rules = (
                (r, r.region.selectors if r.region else ())
                for r in policy.rules
                if not (r.rpc or r.notification)
            )
            self.root = Scope(schema, tuple(rules), policy.defaults, schema.root)

    def _may_use(self, right: Right, namespace: str, name: str) -> bool:
        """An RPC, or a top-level notification."""
        assert self._policy
        module = self._schema.module_of.get(namespace)
        for rule in self._policy.rules:
            named = rule.rpc if right is Right.EXEC else rule.notification
            untyped = not (rule.rpc or rule.notification or rule.region)
            if rule.concerns(right, module) and (untyped or named in ("*", name)):
                return rule.permit
        node = self._schema.root.operations.get(f"{{{namespace}}}{name}")
        barred = f"{module}:{name}" in _DENIED_BY_DEFAULT or (node and right in _barred(node))
        return right in self._policy.defaults and not barred

    def _denied(self, counter: str, what: str, path: Path) -> RpcError:
        self._denials[counter] += 1
        return RpcError(
            "access-denied", f"you may not {what}", path, layer="protocol" if "run" in what else "application"
        )

    def check_rpc(self, namespace: str, name: str) -> None:
        if self._policy and not self._may_use(Right.EXEC, namespace, name):
            module = self._schema.module_of.get(namespace)
            path = Path((Step("ietf-netconf:rpc"), Step(f"{module}:{name}")) if module else ())
            raise self._denied("denied-operations", f"run {name[:80]}", path)

    def _may_reach(self, operation: Place, right: Right) -> bool:
        """An action or nested notification needs `right`, and its ancestors must be readable."""
        assert self.root
        scope = self.root
        for place in list(lineage(operation))[-2:0:-1]:
            scope = scope.enter(place)
            if not (scope.permits(Right.READ) or scope.leads_to(Right.READ)):
                return False
        return scope.enter(operation).permits(right)

    def check_action(self, action: Place) -> None:
        if self.root and not self._may_reach(action, Right.EXEC):
            raise self._denied("denied-operations", f"run {action.name[:80]} here", Path())

    def may_receive(self, event: Element) -> bool:
        if self.root is None:
            return True
        if event.tag in self._schema.root.by_tag:
            try:
                at, node, _ = locate(self._schema, event)
                allowed = self._may_reach(Message(self._schema, node, at, EMPTY).cursor(), Right.READ)
            except RpcError:
                allowed = False
        else:
            allowed = self._may_use(Right.READ, *split_tag(event))
        self._denials["denied-notifications"] += not allowed
        return allowed

    def _descend(self, steps: Steps, value: Entry | None = None) -> tuple[Scope, Cursor]:
        assert self.root
        scope, cursor = self.root, View(self._schema).root(EMPTY)
        for depth, step in enumerate(steps, 1):
            node = cursor.schema.children[step.member]
            content = (
                value
                if depth == len(steps) and value is not None
                else step.key[0]
                if node.type and step.key
                else bare(step)
            )
            cursor = Cursor(cursor.view, node, content, cursor, steps[:depth])
            scope = scope.enter(cursor)
        return scope, cursor

    def check_changes(self, changes: Iterable[Change], after: Node) -> None:
        if self.root is None:
            return
        for change in changes:
            right = (
                Right.CREATE
                if change.before is None
                else Right.DELETE
                if change.after is None
                else Right.UPDATE
            )
            value = change.before if change.after is None else change.after
            denied = _first_denied(
                *self._descend(change.path.steps, None if isinstance(value, tuple) else value), right
            )
            if denied and not (right is Right.DELETE and self._is_side_effect(change.path.steps, after)):
                # What a deleted node holds may be more than the user can see.
                path = change.path if right is Right.DELETE else denied.path
                raise self._denied("denied-data-writes", f"{right.value} {path}", path)

    def _is_side_effect(self, steps: Steps, after: Node) -> bool:
        """Removal by a `when` or by another case needs no right (section 3.2.5)."""
        parent: Cursor | None = View(self._schema, defaults=True).root(after)
        for step in steps:
            if parent is None:
                break
            node = parent.schema.children[step.member]
            if parent.unmet(node) or any(
                parent.chosen(choice) not in (None, case) for choice, case in node.within
            ):
                return True
            parent = parent.child(node, step.key)
        return False

    def check_plain_edit(self, config: Element, default: Operation) -> None:
        """What a plain sub-agent holds is not known, so the edit needs every right that it might use."""

        def walk(scope: Scope, place: Place, operation: str, keys: Sequence[str]) -> None:
            assert isinstance(place, ElementPlace)
            operation = place.element.get(OPERATION, place.element.get("operation", operation))
            rights = {"merge": _WRITES - {Right.DELETE}, "create": {Right.CREATE}, "none": set[Right]()}
            if operation in ("replace", "delete", "remove"):
                needed = _WRITES if operation == "replace" else {Right.DELETE}
                allowed = all(map(scope.permits_all_below, needed))
            else:
                is_leaf = not len(place.element) and place.up is not None and place.name not in keys
                allowed = not is_leaf or all(map(scope.permits, rights.get(operation, _WRITES)))
                named = [
                    match.key
                    for rule, _ in scope.rules
                    if rule.region
                    for s in rule.region.selectors
                    if s.name == place.name
                    for match in s.matches
                ]
                for child in place.children():
                    walk(
                        scope.enter(child),
                        child,
                        operation,
                        named if len(place.element) > len(set(named)) else (),
                    )
            if not allowed:
                raise self._denied(
                    "denied-data-writes", f"{operation} {place.name[:80] or 'everything'}", Path()
                )

        if self.root:
            walk(self.root, ElementPlace(config), default.value, ())

    def redacted(self, error: RpcError) -> RpcError:
        """A broken constraint can lie in, and its message can quote, data that the user may not read."""
        if self.root is None or not error.app_tag or self.root.permits_all_below(Right.READ):
            return error
        try:
            readable = all(self._descend(path.steps)[0].permits(Right.READ) for path in error.mentions())
        except KeyError:  # in an operation's own input
            readable = True
        return (
            error
            if readable
            else RpcError(
                error.tag, "a constraint on data that you may not read is broken", app_tag=error.app_tag
            )
        )


def _first_denied(scope: Scope, cursor: Cursor, right: Right) -> Cursor | None:
    if not cursor.schema.implicit and not scope.permits(right):
        return cursor
    if scope.permits_all_below(right):
        return None
    return next(
        filter(None, (_first_denied(scope.enter(child), child, right) for child in cursor.children())), None
    )


class AccessControl:
    """`recovery_user` bypasses the rules (section 3.3.3), so that they can never lock everyone out."""

    def __init__(self, store: Store, recovery_user: str) -> None:
        self._store = store
        self._recovery_user = recovery_user
        self._known: dict[str, Access] = {}
        self._known_for: tuple[object, object] = (None, None)
        self.denials = Counter[str]()

    def of(self, user: str) -> Access:
        schema, nacm = self._store.schema, as_node(self._store.tree.members.get(NACM))
        if self._known_for != (schema, nacm):
            self._known, self._known_for = {}, (schema, nacm)
        if user not in self._known:
            policy = None if user == self._recovery_user else policy_for(user, schema, nacm)
            self._known[user] = Access(schema, policy, self.denials)
        return self._known[user]


UNRESTRICTED = Access(Schema({}, {}), None, Counter())
