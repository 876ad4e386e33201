"""The methods of draft-00 (section 4.2), and its nested form of objects (section 4.1)."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from typing import Any, Literal, TypeVar
from urllib.parse import quote

from msgspec import Raw, Struct

from backplane.opflex.messages import DEFAULT_PRR, Declaration, OpflexError, Prr, Role, Target, encode, read
from backplane.opflex.object_tree import ObjectTree
from backplane.opflex.objects import Label, ManagedObject, Property, Text
from master.opflex.directory import Update
from master.opflex.draft_01 import DONE, Method, trigger_policy
from master.opflex.element import Dialect, Element
from master.opflex.engine import Engine
from master.opflex.observer import Kind, Observation

T = TypeVar("T")

MAX_NESTING = 24  # of objects in a reply; deeper ones are given by name alone
NO_ENDPOINTS = "No endpoints found."


class _Object(Struct):
    name: Text
    properties: tuple[Property, ...] = ()
    children: tuple[_Object, ...] = ()


class _Resolution(Struct):
    subject: Text
    context: Text
    policy_name: Text


class _EndpointRequest(Struct):
    subject: Label
    context: Text
    identifier: Text | list[Text]
    prr: Prr = DEFAULT_PRR

    @property
    def identifiers(self) -> list[str]:
        if not self.identifier:
            raise OpflexError("an endpoint needs an identifier")
        return _many(self.identifier)


class _Declaration(_EndpointRequest, kw_only=True):
    status: Literal["created", "modified", "deleted", "attach", "modify", "detach"]
    policy_name: Text = ""
    location: Text = ""
    data: Any = ()


class _Report(Struct):
    subject: Label
    context: Text = ""
    object: Text | _Object = ""
    fault: list[_Object] | _Object = []
    event: list[_Object] | _Object = []
    statistics: list[_Object] | _Object = []
    health: list[_Object] | _Object = []


def _many(given: list[T] | T) -> list[T]:
    """The draft repeats a member where it means an array."""
    return given if isinstance(given, list) else [given]


def _holder(tree: ObjectTree, one: ManagedObject) -> str:
    """The deployed model keeps a reference in a child whose class ends in RSrc, which is the relation."""
    return one.parent_uri if one.subject.endswith("RSrc") and one.parent_uri in tree.objects else one.uri


def _bare(name: str, properties: Iterable[object] = ()) -> dict[str, Any]:
    empty = ("children", "statistics", "from_relations", "to_relations", "faults", "health")
    return {"name": name, "properties": list(properties)} | dict.fromkeys(empty, ())


def _relations(tree: ObjectTree, uris: Iterable[str], source: str | None, target: str | None) -> list[object]:
    return [
        _bare(one.uri, [Property("source", _holder(tree, one)), Property("target", uri)])
        for one in map(tree.objects.__getitem__, uris)
        for _, uri in one.references()
        if source in (None, _holder(tree, one)) and target in (None, uri)
    ]


def _nested(tree: ObjectTree, uri: str, depth: int = 0) -> dict[str, Any]:
    children = list(tree.children(uri))
    return _bare(uri, tree.objects[uri].properties) | {
        "children": [
            _nested(tree, child, depth + 1) if depth < MAX_NESTING else _bare(child) for child in children
        ],
        "to_relations": _relations(tree, [uri, *children], uri, None),
        "from_relations": _relations(tree, tree.referrers(uri), None, uri),
    }


def _resolve_policy(engine: Engine, element: Element, params: Raw) -> bytes:
    tree = engine.policy.tree
    targets = [
        Target(r.policy_name)
        if r.policy_name.startswith("/")
        else Target(None, r.subject, r.context, r.policy_name)
        for r in read(params, list[_Resolution])
    ]
    if not targets or not all(map(tree.roots, targets)):
        raise OpflexError("unknown policy name")
    engine.policy.lease(element, dict.fromkeys(targets, DEFAULT_PRR), time.monotonic())
    roots = dict.fromkeys(root for target in targets for root in tree.roots(target))
    return encode({"policy": [_nested(tree, root) for root in roots], "prr": DEFAULT_PRR})


def update_policy(tree: ObjectTree, update: Update, dialect: Dialect) -> tuple[bytes, bytes]:
    """The smallest subtrees that hold all that changed. The draft has no deletion, so one gets a `status`."""
    changed = {*update.replace, *(uri for uri, _ in update.merge)}
    tops: list[str] = []
    covered: set[str] = set()
    for uri in sorted(changed, key=len):
        if uri not in covered:
            tops.append(uri)
            covered.update(tree.below(uri))
    gone = {one.uri for one in update.delete}
    subtrees = [_nested(tree, uri) for uri in tops]
    subtrees += [
        _bare(o.uri) | {"status": "deleted"}
        for o in update.delete
        if o.parent_uri not in gone and o.parent_uri not in covered
    ]
    names = [subtree["name"].rstrip("/").split("/")[:-1] for subtree in subtrees]
    shared = next(
        (n for n, parts in enumerate(zip(*names, strict=False)) if len(set(parts)) > 1), min(map(len, names))
    )
    context = "/".join(names[0][:shared]) + "/"
    return b"update_policy", encode([{"context": context, "subtree": subtrees, "prr": DEFAULT_PRR}])


def _endpoint_uri(request: _EndpointRequest) -> str:
    parts = (request.subject, request.context, request.identifiers[0])
    return "/EprUniverse/" + "".join(f"{quote(part, safe='')}/" for part in parts)


def _endpoint_declaration(engine: Engine, element: Element, params: Raw) -> bytes:
    given = read(params, list[_Declaration])
    gone = [_endpoint_uri(d) for d in given if d.status in ("deleted", "detach")]
    declarations = []
    for d in (d for d in given if d.status not in ("deleted", "detach")):
        properties = {"context": d.context, "identifier": d.identifiers, "data": d.data, "prr": d.prr}
        properties |= {"group": d.policy_name, "location": d.location}
        try:
            declarations.append(
                Declaration([ManagedObject.of(d.subject, _endpoint_uri(d), properties)], d.prr)
            )
        except ValueError as error:
            raise OpflexError(str(error)) from None
    engine.endpoints.check_own(element.declarer, gone)
    engine.change_endpoints(engine.endpoints.declare(element.declarer, declarations, time.monotonic()))
    engine.change_endpoints(engine.endpoints.undeclare(element.declarer, gone))
    return DONE


def _registration(one: ManagedObject, status: str, lifetime: str) -> dict[str, Any]:
    """Also of an endpoint that was declared in another dialect."""
    return {
        "subject": one.subject,
        "context": one.get("context", ""),
        "policy_name": one.get("group", ""),
        "location": one.get("location", one.get("interfaceName", "")),
        "identifier": one.get("identifier")
        or [value for name in ("mac", "ip", "uuid") if (value := one.get(name))],
        "data": one.get("data", []),
        "status": status,
        lifetime: one.get("prr", DEFAULT_PRR),
    }


def _endpoint_request(engine: Engine, element: Element, params: Raw) -> bytes:
    engine.expire()
    tree, requests = engine.registry.tree, read(params, list[_EndpointRequest])
    wanted = {
        Target(None, r.subject, r.context, identifier): r.prr
        for r in requests
        for identifier in r.identifiers
    }
    engine.registry.lease(element, wanted, time.monotonic())
    found = dict.fromkeys(root for target in wanted for root in tree.roots(target))
    if not found:
        raise OpflexError(NO_ENDPOINTS)
    return encode({"endpoint": [_registration(tree.objects[uri], "created", "prr") for uri in found]})


def endpoint_update_policy(tree: ObjectTree, update: Update, dialect: Dialect) -> tuple[bytes, bytes]:
    def top(uri: str) -> str:
        return top(parent) if (parent := tree.objects[uri].parent_uri) in tree.objects else uri

    gone = {one.uri for one in update.delete}
    changed = dict.fromkeys(map(top, [*update.replace, *(uri for uri, _ in update.merge)]))
    params = [_registration(tree.objects[uri], "modified", "ttl") for uri in changed]
    params += [
        _registration(o, "deleted", "ttl")
        for o in update.delete
        if o.parent_uri not in gone and o.parent_uri not in tree.objects
    ]
    return b"endpoint_update_policy", encode(params)


def _flattened(subject: str, one: _Object, parent: str = "") -> Iterator[ManagedObject]:
    uri = one.name if one.name.startswith("/") else f"{parent or '/'}{quote(one.name, safe='')}/"
    properties = {prop.name: prop.data for prop in one.properties}
    yield ManagedObject.of(
        subject, uri, properties, parent if uri.startswith(parent) and uri != parent else ""
    )
    for child in one.children:
        yield from _flattened(subject, child, uri)


async def _report_state(engine: Engine, element: Element, params: Raw) -> bytes:
    kinds: tuple[Kind, ...] = ("fault", "event", "statistics", "health")
    try:
        observations = [
            Observation(
                one,
                kind,
                element.name or "",
                r.object if isinstance(r.object, str) else r.object.name,
                time.time(),
            )
            for r in read(params, list[_Report])
            for kind in kinds
            for given in _many(getattr(r, kind))
            for one in _flattened(r.subject, given)
        ]
    except ValueError as error:
        raise OpflexError(str(error)) from None
    await engine.observer.report(observations)
    return DONE


METHODS: dict[str, tuple[Role | None, Method]] = {
    "resolve_policy": (Role.REPOSITORY, _resolve_policy),
    "trigger_policy": (None, trigger_policy),
    "endpoint_declaration": (Role.REGISTRY, _endpoint_declaration),
    "endpoint_request": (Role.REGISTRY, _endpoint_request),
    "report_state": (Role.OBSERVER, _report_state),
}
