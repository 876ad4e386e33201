"""A user's rights below a shelf's mount point (RFC 8528 section 7).

A shelf sees only its proxy's account. So what administers the shelf itself is closed to a restricted user,
unless a rule's path names it there.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from lxml import etree

from backplane.errors import RpcError
from backplane.netconf.element_place import ElementPlace
from backplane.yang.path import Steps
from backplane.yang.schema.nodes import Kind, Schema
from backplane.yang.schema.region import Region, Selector
from master.access.nacm import Access
from master.access.rules import AccessRule, Right
from master.access.scope import Scope

_Selectors = tuple[Selector, ...]
_ALL = frozenset(Right)
# These run with the rights of the proxy's account, or tell of data that the user may not read.
_CLOSED = re.compile("ietf-netconf-acm|cardcage-(history|rules|shelves)")
_READ_ONLY = re.compile(
    "cardcage-(chassis|sm|cops)|ietf-(netconf|restconf|subscribed-notifications|factory-default).*"
    "|ietf-(keystore|truststore)|yuma.*|tailf-.*|sysrepo.*"
)
_ACCOUNTS = (("ietf-system", "system", "authentication"), ("openconfig-system", "system", "aaa"))


class MountedAccess(Access):
    """It judges paths that start at the mount point, by the shelf's `schema`."""

    _sees_whole_tree = False

    def __init__(self, outer: Access, at: Steps, schema: Schema) -> None:
        super().__init__(schema, outer._user, None, outer._denials)
        self.is_visible = True  # the mount point, without which nothing below may be used
        # Only such a user may touch data for which there is no model, since that could be anything.
        self.is_unrestricted = outer._policy is None or _has_all_by_rule(outer._policy.rules)
        if self.is_unrestricted or outer._policy is None:
            return
        scope, cursor = outer._descend(at[:2])
        key = scope.enter(next(cursor.children()))
        levels = [outer._descend(at[:depth])[0] for depth in (1, 2, 3)]
        self.is_visible = all(s.permits(Right.READ) or s.leads_to(Right.READ) for s in levels) and (
            key.permits(Right.READ) or not scope.permits(Right.READ)
        )
        here = dict(levels[-1].rules)
        rules = [
            (rule, rest)
            for rule in outer._policy.rules
            for rest in (
                _resolved(here[rule], outer._schema, schema) if rule in here else _named(rule, schema)
            )
        ]
        self._policy = outer._policy
        self.root = Scope(schema, tuple(_with_guards(rules, schema)), outer._policy.defaults, schema.root)

    def _may_use(self, right: Right, namespace: str, name: str, *, by_rule: bool = False) -> bool:
        """An RPC or a notification at the top of a shelf is a child of the mount point."""
        operation = etree.Element(f"{{{namespace}}}{name}")
        place = ElementPlace(operation, ElementPlace(operation))
        return self._may_reach(place, right, by_rule=by_rule)


def _has_all_by_rule(rules: tuple[AccessRule, ...]) -> bool:
    """Whether the user is an administrator of the master."""
    granted: set[Right] = set()
    for rule in rules:
        if not rule.permit and rule.rights - granted:
            return False
        is_for_all_data = rule.region in (None, Region())
        if is_for_all_data and (rule.module, rule.rpc, rule.notification) == ("*", None, None):
            granted |= rule.rights
    return granted == _ALL


def _resolved(rest: _Selectors, master: Schema, shelf: Schema) -> list[_Selectors]:
    """With the shelf's namespaces and spelling of keys. A module that the master lacks comes by name."""
    modules = (master.module_of.get(s.namespace or "", s.namespace or "") for s in rest)
    rest = tuple(
        replace(s, namespace=shelf.namespaces.get(module, s.namespace))
        for s, module in zip(rest, modules, strict=True)
    )
    for depth in range(len(rest), 0, -1):
        with suppress(RpcError):  # it may go on to an operation
            return [one.selectors + rest[depth:] for one in Region(rest[:depth]).spellings(shelf)]
    return [rest]


def _named(rule: AccessRule, schema: Schema) -> Iterator[_Selectors]:
    """A rule for an RPC or a notification holds for its namesake on every shelf."""
    for node in schema.root.operations.values():
        if (rule.rpc if node.kind is Kind.RPC else rule.notification) in ("*", node.name):
            yield (Selector(node.namespace, node.name),)


def _guards(schema: Schema) -> Iterator[tuple[frozenset[Right], _Selectors]]:
    for node in (*schema.root.children.values(), *schema.root.operations.values()):
        if _CLOSED.fullmatch(node.module):
            yield _ALL, (Selector(node.namespace, node.name),)
        elif _READ_ONLY.fullmatch(node.module):
            yield _ALL - {Right.READ}, (Selector(node.namespace, node.name),)
    for module, *path in _ACCOUNTS:
        if namespace := schema.namespaces.get(module):
            yield _ALL, tuple(Selector(namespace, name) for name in path)


def _with_guards(
    rules: list[tuple[AccessRule, _Selectors]], schema: Schema
) -> Iterator[tuple[AccessRule, _Selectors]]:
    """A denial of each guarded node comes before every wider permit, and before the defaults."""
    guards = list(_guards(schema))
    for rule, rest in rules:
        for rights, path in guards if rule.permit else ():
            is_wider = rule.region is None or len(rest) < len(path)
            if is_wider and rights & rule.rights and all(map(Selector.overlaps, rest, path)):
                yield replace(rule, permit=False, rights=rights & rule.rights), path
        yield rule, rest
    yield from ((AccessRule(False, rights, "*"), path) for rights, path in guards)
