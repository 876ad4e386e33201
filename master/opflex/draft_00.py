"""The methods of draft-00 (section 4.2), and its nested form of objects (section 4.1)."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from itertools import chain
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

MAX_NESTING = 24  # of objects in a reply; a deeper one starts a subtree of its own
NO_ENDPOINTS = "No endpoints found."


class _Object(Struct):
    name: Text
    properties: tuple[Property, ...] = ()
    children: tuple[_Object, ...] = ()
    statistics: tuple[_Object, ...] = ()
    faults: tuple[_Object, ...] = ()
    health: tuple[_Object, ...] = ()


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


def _subtrees(tree: ObjectTree, roots: Iterable[str]) -> list[dict[str, Any]]:
    pending = list(roots)
    return [_nested(tree, uri, pending) for uri in pending]


def _nested(tree: ObjectTree, uri: str, too_deep: list[str], depth: int = 0) -> dict[str, Any]:
    children = list(tree.children(uri))
    if depth == MAX_NESTING:
        too_deep += children
    return _bare(uri, tree.objects[uri].properties) | {
        "children": [
            _nested(tree, child, too_deep, depth + 1) if depth < MAX_NESTING else _bare(child)
            for child in children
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
    return encode({"policy": _subtrees(tree, roots), "prr": DEFAULT_PRR})


def update_policy(tree: ObjectTree, update: Update, dialect: Dialect) -> tuple[bytes, bytes]:
    """The smallest subtrees that hold all that changed. The draft has no deletion, so one gets a `status`."""
    tops: list[str] = []
    covered: set[str] = set()
    for uri in update.replace:  # a new child needs no parent sent, since its name implies that
        if uri not in covered:
            tops.append(uri)
            covered.update(tree.below(uri))
    gone = {one.uri for one in update.delete}
    subtrees = _subtrees(tree, tops)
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
    """One identifier, such as a VLAN, may be shared, so it takes them all to tell an endpoint."""
    parts = (request.subject, request.context, *sorted(set(request.identifiers)))
    return "/EprUniverse/" + "".join(f"{quote(part, safe='')}/" for part in parts)


def _endpoint_declaration(engine: Engine, element: Element, params: Raw) -> bytes:
    latest = {_endpoint_uri(d): d for d in read(params, list[_Declaration])}
    gone, declarations = [], []
    for uri, d in latest.items():
        if d.status in ("deleted", "detach"):
            gone.append(uri)
            continue
        properties = {"context": d.context, "identifier": d.identifiers, "data": d.data, "prr": d.prr}
        properties |= {"group": d.policy_name, "location": d.location}
        try:
            declarations.append(Declaration([ManagedObject.of(d.subject, uri, properties)], d.prr))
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
    tree, wanted, found = engine.registry.tree, dict[Target, int](), dict[str, None]()
    for r in read(params, list[_EndpointRequest]):
        targets = [Target(None, r.subject, r.context, identifier) for identifier in r.identifiers]
        having = {target: set(tree.roots(target)) for target in dict.fromkeys(targets)}
        # An endpoint must have them all, so a lease on the rarest hears of each that does.
        wanted[min(having, key=lambda target: len(having[target]))] = r.prr
        found |= dict.fromkeys(sorted(set.intersection(*having.values())))
    engine.registry.lease(element, wanted, time.monotonic())
    if not found:
        raise OpflexError(NO_ENDPOINTS)
    return encode({"endpoint": [_registration(tree.objects[uri], "created", "prr") for uri in found]})


def endpoint_update_policy(tree: ObjectTree, update: Update, dialect: Dialect) -> tuple[bytes, bytes]:
    def top(uri: str) -> str:
        while (parent := tree.objects[uri].parent_uri) in tree.objects:
            uri = parent
        return uri

    gone = {one.uri for one in update.delete}
    changed = dict.fromkeys(map(top, [*update.replace, *(uri for uri, _ in update.merge)]))
    params = [_registration(tree.objects[uri], "modified", "ttl") for uri in changed]
    params += [
        _registration(o, "deleted", "ttl")
        for o in update.delete
        if o.parent_uri not in gone and o.parent_uri not in update.replace
    ]
    return b"endpoint_update_policy", encode(params)


def _flattened(
    subject: str, one: _Object, kind: Kind | None, base: str, parent: str = ""
) -> Iterator[tuple[ManagedObject, Kind]]:
    """A name that is no URI is one beneath `base`. With no kind, only what the object holds is observed."""
    if not one.name:
        raise ValueError("a managed object needs a name")
    uri = _beneath(base, one.name)
    if kind:
        properties = {prop.name: prop.data for prop in one.properties}
        parent = parent if uri.startswith(parent) and uri != parent else ""
        yield ManagedObject.of(subject, uri, properties, parent), kind
    held: dict[Kind, tuple[_Object, ...]] = {
        "statistics": one.statistics,
        "fault": one.faults,
        "health": one.health,
    }
    for its_kind, members in [(kind, one.children), *held.items()]:
        for member in members:
            yield from _flattened(subject, member, its_kind, uri, uri)


def _beneath(base: str, name: str) -> str:
    return name if name.startswith("/") else f"{base.rstrip('/')}/{quote(name, safe='')}/"


def _observed(report: _Report, reporter: str) -> Iterator[Observation]:
    kinds: tuple[Kind, ...] = ("fault", "event", "statistics", "health")
    about = report.object if isinstance(report.object, str) else report.object.name
    home = f"/{quote(reporter, safe='')}/"  # so that two elements' "link-down" are two faults
    base = _beneath(home, about) if about else home
    found = [] if isinstance(report.object, str) else [_flattened(report.subject, report.object, None, home)]
    found += [
        _flattened(report.subject, one, kind, base) for kind in kinds for one in _many(getattr(report, kind))
    ]
    for one, kind in chain.from_iterable(found):
        yield Observation(one, kind, reporter, about, time.time())


async def _report_state(engine: Engine, element: Element, params: Raw) -> bytes:
    try:
        observations = [one for r in read(params, list[_Report]) for one in _observed(r, element.name or "")]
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
