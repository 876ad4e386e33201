"""GET and HEAD of a datastore or a data resource (RFC 8040 sections 4.3 and 4.8, RFC 8527 section 3.2)."""

from __future__ import annotations

import asyncio
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain

from lxml.etree import _Element as Element

from backplane.errors import RpcError
from backplane.netconf.filters import regions_filter
from backplane.netconf.messages import serialize
from backplane.netconf.names import CHASSIS, NETCONF
from backplane.netconf.parsing import parse_own
from backplane.netconf.shelf import SHELVES
from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import Node, as_entries, as_node, label, lookup
from backplane.yang.encoding.json_writer import json_text, stream_members, xml_as_json
from backplane.yang.encoding.xml_reader import read_key
from backplane.yang.encoding.xml_text import quote
from backplane.yang.encoding.xml_writer import ORIGIN, stream_xml
from backplane.yang.path import Step
from backplane.yang.schema.mounts import Position
from backplane.yang.schema.nodes import SchemaNode
from backplane.yang.schema.types import canonical_or_none
from master.management import Data, Datastore, Defaults, Query
from master.restconf.conditions import Conditions, validators
from master.restconf.errors import HttpError, bad_request, not_found
from master.restconf.exchange import Exchange
from master.restconf.media import RESTCONF, Encoding
from master.restconf.urls import Parameters, fields
from master.transport.http import Response

_UNAVAILABLE, _PROBLEM = "cardcage-chassis:unavailable", "cardcage-chassis:problem"
_OF_ORIGIN, _OF_MISSING_STATE = (ORIGIN, "cardcage-chassis:source"), (_UNAVAILABLE, _PROBLEM)


async def get(exchange: Exchange, datastore: Datastore | None, at: Position) -> Response:
    """With no `datastore`, it is `/restconf/data`: running, with state."""
    management, encoding = exchange.management, exchange.encoding
    more = ["with-origin"] * (datastore is Datastore.OPERATIONAL)
    parameters = exchange.parameters("content", "depth", "fields", "with-defaults", *more)
    query = _query(parameters, datastore, at)
    who = exchange.caller((NETCONF, "get" if query.state else "get-config"))
    version = management.version if _has_version(datastore, at) else None  # first, so it is never too new
    is_forwarded = False  # to a shelf or a plain sub-agent, whose data changes while the version does not

    async def content(wanted: Query) -> Iterable[str] | None:
        nonlocal version, is_forwarded
        data = await management.read(who, datastore or Datastore.RUNNING, wanted)
        is_forwarded = bool(data.plain or data.shelves)
        if not at.steps:
            return await _whole(data, at, encoding)
        if is_forwarded:
            if lookup(data.tree, at.steps) is None:
                version = None
            text = "".join(await data.xml())
            return await asyncio.to_thread(
                _from_xml, text, management.root.descend(at.steps[:-1]), at, encoding
            )
        return _from_tree(data, at, encoding)

    if query.depth == 0:
        pieces: Iterable[str] | None = _in_datastore((), encoding)
    else:
        pieces = await content(query)
    if pieces is None and (query.config is False or "fields" in parameters) and not at.nodes[-1].type:
        # These choose among the descendants, and the target is there even if none of them is.
        bare = regions_filter([at.region], at.schema)
        pieces = await content(replace(query, filter=bare, depth=1, config=query.config or None))
    if pieces is None:
        raise not_found(f"{at.path} does not exist", at.path)
    conditions, headers = Conditions(exchange.request.headers), validators(version, encoding)
    if not conditions.holds(version):
        raise HttpError(412, "operation-failed", "the configuration has changed", headers=headers)
    if conditions.is_known(None if is_forwarded else version, encoding):
        return Response(304, headers=headers)
    return exchange.text(chain(pieces, ["\n"]), headers)


def _has_version(datastore: Datastore | None, at: Position) -> bool:
    is_running = datastore not in (Datastore.CANDIDATE, Datastore.OPERATIONAL)
    return is_running and (not at.nodes or (at.nodes[-1].config and at.nodes[0].tag != SHELVES))


def _query(parameters: Parameters, datastore: Datastore | None, at: Position) -> Query:
    content = parameters.choice("content", "config", "nonconfig", "all")
    mode = parameters.choice("with-defaults", *(mode.value for mode in Defaults))
    is_operational = datastore is Datastore.OPERATIONAL
    defaults = Defaults(mode) if mode else Defaults.EXPLICIT
    is_leaf = datastore is None and mode is None and at.nodes and at.nodes[-1].type  # section 3.5.4
    if is_leaf or (is_operational and defaults is Defaults.EXPLICIT):
        defaults = Defaults.ALL
    selected = fields(at, parameters["fields"]) if "fields" in parameters else [at] * bool(at.steps)
    depth = parameters.depth
    state = is_operational or (datastore is None and content != "config")
    return Query(
        regions_filter([one.region for one in selected], at.schema) if selected else None,
        state=state,
        defaults=defaults,
        depth=depth - 1 if depth and not selected else depth,  # the datastore is a level too
        config=False if content == "nonconfig" else True if content == "config" and state else None,
        with_origin=parameters.choice("with-origin", "") is not None,
        operational=is_operational,
    )


def _in_datastore(pieces: Iterable[str], encoding: Encoding) -> Iterable[str]:
    if encoding is Encoding.JSON:
        return chain(['{"ietf-restconf:data":{'], pieces, ["}}"])
    return chain([f'<data xmlns="{RESTCONF}">'], pieces, ["</data>"])


async def _whole(data: Data, root: Position, encoding: Encoding) -> Iterable[str]:
    return _in_datastore(
        await (data.xml() if encoding is Encoding.XML else json_members(data, root)), encoding
    )


async def json_members(data: Data, root: Position) -> Iterable[str]:
    """What goes between the braces of the datastore."""

    def converted(xml: Iterable[str]) -> str:
        return json_text(xml_as_json(root, parse_own(f"<data>{''.join(xml)}</data>")))[1:-1]

    if data.plain:
        return [await asyncio.to_thread(converted, await data.xml())]
    own = stream_members(data.schema, data.schema.root, Node(data.tree.members, _notes_on_members(data.tree)))
    if not data.shelves:
        return own
    return chain(own, ["," * bool(data.tree.members), await asyncio.to_thread(converted, [data.shelves])])


def _notes_on_members(node: Node) -> dict[str, Mapping[str, str]]:
    return {name: note for name, note in (node.notes or {}).items() if name}


def _from_tree(data: Data, at: Position, encoding: Encoding) -> Iterable[str] | None:
    """None if the target is not there."""
    parent, inherited = data.tree, dict[str, str]()
    for step in at.steps[:-1]:
        parent = as_node(lookup(parent, (step,)))
        inherited = _inherited(inherited, (parent.notes or {}).get("", {}))
    node, step = at.nodes[-1], at.steps[-1]
    if (value := lookup(parent, (step,))) is None:
        if _UNAVAILABLE in inherited and not node.config:
            raise _unavailable(inherited[_UNAVAILABLE], at, inherited.get(_PROBLEM))
        return None
    notes = _notes_on_members(parent)
    if not node.config:
        inherited = {name: text for name, text in inherited.items() if name in _OF_MISSING_STATE}
    if inherited and isinstance(value, Node):
        value = _noted(value, inherited)
    elif inherited and isinstance(value, str):
        name = label(step.member, step.key)
        notes[name] = _inherited(
            inherited, {**notes.get(step.member, {}), **notes.get(name, {})}, keeping=True
        )
    elif inherited and not node.type:
        value = Entries({key: _noted(as_node(one), inherited) for key, one in as_entries(value).items()})
    if step.key:
        assert not isinstance(value, Entries)
        value = Entries({step.key: value})
    assert node.parent
    alone = Node({step.member: value}, notes)
    if encoding is Encoding.JSON:
        return chain("{", stream_members(data.schema, node.parent, alone, is_top=True), "}")
    _require_one(len(value) if isinstance(value, Entries) else 1, node)
    return _with_namespace(stream_xml(data.schema, node.parent, alone), node)


def _noted(node: Node, inherited: Mapping[str, str]) -> Node:
    notes = node.notes or {}
    return Node(node.members, {**notes, "": _inherited(inherited, notes.get("", {}), keeping=True)})


def _inherited(above: Mapping[str, str], own: Mapping[str, str], *, keeping: bool = False) -> dict[str, str]:
    """The ancestors are not in the reply, so the target gets the annotations of theirs that hold for it."""
    passed = {name: text for name, text in above.items() if name in _OF_MISSING_STATE or ORIGIN not in own}
    return passed | {n: text for n, text in own.items() if keeping or n in _OF_ORIGIN + _OF_MISSING_STATE}


def _with_namespace(pieces: Iterator[str], node: SchemaNode) -> Iterator[str]:
    """An entry is written to lie inside its parent."""
    start = f"<{node.name}"
    rest = next(pieces).removeprefix(start)
    yield start + (rest if rest.startswith(" xmlns=") else f" xmlns={quote(node.namespace)}{rest}")
    yield from pieces


def _require_one(count: int, node: SchemaNode) -> None:
    if count > 1:
        raise bad_request(f"XML can hold only one entry of {node.name}; ask for its parent, or for JSON")


def _unavailable(names: str, at: Position, problem: str | None = None) -> RpcError:
    info = [(f"{{{CHASSIS}}}card", name) for name in names.split()]
    message = f"{at.path} is not known: {problem or f'{names} did not answer'}"
    return RpcError("operation-failed", message, at.path, info=info)


def _from_xml(text: str, parent: Position, at: Position, encoding: Encoding) -> Iterable[str] | None:
    """Of a shelf or a plain sub-agent."""
    found: Sequence[Element] = [parse_own(f"<data>{text}</data>")]
    for node, step in zip(at.nodes, at.steps, strict=True):
        holder = found[0]
        if not (found := [one for one in holder.iterchildren(node.tag) if _has_key(one, node, step)]):
            if missing := holder.get(f"{{{CHASSIS}}}unavailable"):
                raise _unavailable(missing, at)
            return None
    if encoding is Encoding.JSON:
        return [json_text(xml_as_json(parent, found))]
    _require_one(len(found), at.nodes[-1])
    return [serialize(found[0])]


def _has_key(element: Element, node: SchemaNode, step: Step) -> bool:
    if not step.key:
        return True
    if node.type:
        return (canonical_or_none(node.type, element.text or "", element.nsmap),) == step.key
    with suppress(RpcError):
        return read_key(node, element) == step.key
    return False
