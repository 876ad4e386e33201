"""Receiving a request's body within the master's budgets, and finding one node's value in it."""

from __future__ import annotations

import asyncio
import json
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from lxml.etree import _Element as Element

from backplane.budget import UNFINISHED, Share
from backplane.errors import RpcError, quoted
from backplane.memory import collector_paused
from backplane.netconf.admission import HEAVY_BYTES, Admission
from backplane.netconf.framing import MAX_MESSAGE_BYTES
from backplane.netconf.parsing import MAX_TAGS, MessageParser, parse_small
from backplane.yang.encoding.json_codec import JsonEdit
from backplane.yang.encoding.xml_reader import XmlEdit, split_tag
from backplane.yang.schema.mounts import Position
from backplane.yang.schema.nodes import SchemaNode
from master.restconf.errors import HttpError, bad_request
from master.restconf.media import Encoding
from master.transport.http import Connection

BODY_SECONDS = 300.0
_VALUE_BYTES = 128  # of a parsed member


def _malformed(why: str) -> RpcError:
    return RpcError("malformed-message", why, layer="rpc")


def _members(pairs: Sequence[tuple[str, object]]) -> dict[str, object]:
    """Being Python, this also lets other threads run during a long parse."""
    if len(members := dict(pairs)) < len(pairs):
        ((name, _),) = Counter(name for name, _ in pairs).most_common(1)
        raise ValueError(f"an object has the member {quoted(name)} twice")
    return members


def _no_constant(name: str) -> None:
    raise ValueError(f"{name} is no value")


_DECODER = json.JSONDecoder(object_pairs_hook=_members, parse_float=Decimal, parse_constant=_no_constant)


def parse_json(data: bytes) -> dict[str, Any]:
    try:
        parsed = _DECODER.decode(data.decode())
    except (ValueError, ArithmeticError) as error:
        raise _malformed(f"the JSON is not well-formed: {str(error)[:200]}") from None
    except RecursionError:
        raise RpcError("too-big", "the JSON is nested too deep", layer="rpc") from None
    if not isinstance(parsed, dict):
        raise _malformed("the body must be a JSON object")
    return parsed


class _JsonParser:
    """Gathers a JSON body in pieces, with the interface that `MessageParser` has for XML."""

    def __init__(self) -> None:
        self.size = self._values = 0
        self._data = bytearray()

    @property
    def weight(self) -> int:
        return 2 * self.size + _VALUE_BYTES * self._values

    def add(self, data: bytes) -> None:
        self._data += data
        self.size += len(data)
        self._values += data.count(b",") + data.count(b"{") + data.count(b"[")
        if self._values > MAX_TAGS:
            raise RpcError("too-big", f"the body has more than {MAX_TAGS} values", layer="rpc")

    def discard(self) -> None:
        self._data = bytearray()

    def finish(self) -> dict[str, Any]:
        data = bytes(self._data)
        self.discard()
        return parse_json(data)


Body = Element | dict[str, Any]


async def receive(
    connection: Connection, encoding: Encoding, length: int | None, owner: str, admission: Admission
) -> Body | None:
    """None if it is empty. A large one waits for its turn, and has it until the response has been sent."""
    too_big = RpcError("too-big", f"a body may have up to {MAX_MESSAGE_BYTES >> 20} MiB", layer="rpc")
    if length and length > MAX_MESSAGE_BYTES:
        raise too_big
    parser, loop = _JsonParser() if encoding is Encoding.JSON else MessageParser(), asyncio.get_running_loop()
    deadline, dropped = asyncio.timeout(BODY_SECONDS), False

    def drop() -> None:
        nonlocal dropped
        dropped = True
        parser.discard()
        if not deadline.expired():
            deadline.reschedule(0)  # the sender is told at once, even if it has stalled

    share, piece = Share(owner, drop), b""
    try:
        async with deadline:
            async for piece in connection.body():
                if parser.size + len(piece) > MAX_MESSAGE_BYTES:
                    raise too_big
                parser.add(piece)
                UNFINISHED.hold(share, parser.size, loop.time())
                if dropped:
                    raise TimeoutError
            if (weight := parser.weight) > HEAVY_BYTES and not dropped:
                await admission.enter(weight)
                connection.held.callback(admission.leave, weight, None)
            if dropped:
                raise TimeoutError
        UNFINISHED.release(share)
        if weight > HEAVY_BYTES:
            with collector_paused():
                return await asyncio.to_thread(parser.finish)
        is_whole = encoding is Encoding.XML and len(piece) == parser.size
        small = parse_small(bytes(piece)) if is_whole else None
        return parser.finish() if small is None and parser.size else small
    except TimeoutError:
        if dropped:
            raise RpcError("resource-denied", UNFINISHED.refusal, layer="rpc") from None
        raise HttpError(408, "operation-failed", "the body took too long to arrive") from None
    finally:
        UNFINISHED.release(share)
        parser.discard()


class Given(NamedTuple):
    """The one node that a body holds: an element, or a JSON member with its annotations."""

    name: str  # as the body spells it
    value: object
    notes: object = None

    @classmethod
    def of(cls, body: object) -> Given:
        if isinstance(body, Element):
            return cls(str(body.tag), body)
        names = [name for name in body if name[:1] != "@"] if isinstance(body, dict) else []
        if not isinstance(body, dict) or len(names) != 1 or body.keys() - {names[0], f"@{names[0]}"}:
            raise bad_request('expected an object with one member, such as {"module:name": ...}')
        return cls(names[0], body[names[0]], body.get(f"@{names[0]}"))

    def _is_named(self, namespace: str, module: str, name: str) -> bool:
        is_xml = isinstance(self.value, Element)
        return self.name in ((f"{{{namespace}}}{name}",) if is_xml else (name, f"{module}:{name}"))

    def names(self, node: SchemaNode) -> bool:
        return self._is_named(node.namespace, node.module, node.name)

    def node_in(self, holder: SchemaNode) -> SchemaNode | None:
        if isinstance(self.value, Element):
            return holder.by_tag.get(self.name)
        return holder.children.get(self.name) or holder.children.get(f"{holder.module}:{self.name}")

    def require(self, namespace: str, module: str, name: str) -> Given:
        if not self._is_named(namespace, module, name):
            is_xml = isinstance(self.value, Element)
            wanted = f"{name} in the namespace {namespace}" if is_xml else f"{module}:{name}"
            info = [
                ("bad-element", split_tag(self.value)[1] if isinstance(self.value, Element) else self.name)
            ]
            message = f"expected {wanted}, but found {quoted(self.name, 200)}"
            raise RpcError("unknown-element", message, layer="protocol", info=info)
        if self.value is None:
            raise bad_request(f"null is no value for {name}")
        return self

    def as_instance_of(self, node: SchemaNode) -> Given:
        """In JSON an entry is an array of one. Clients also send it bare."""
        self.require(node.namespace, node.module, node.name)
        if not (node.has_entries and isinstance(self.value, list)):
            return self
        if len(self.value) != 1 or self.value[0] is None:
            raise bad_request(
                f"expected one entry of {node.name}; for several, PATCH the node that holds them"
            )
        notes = self.notes[0] if isinstance(self.notes, list) and self.notes else None
        return Given(self.name, self.value[0], notes)

    def as_child_of(self, at: Position) -> tuple[Position, Given]:
        """The position that this node would have below `at`, and its one instance."""
        schema, holder = at.schema, at.holder
        try:
            if (node := self.node_in(holder)) is None:
                name = self.name.rpartition("}" if isinstance(self.value, Element) else ":")[2]
                message = f"{quoted(self.name, 200)} is no child of {holder.name or 'the datastore'}"
                raise RpcError("unknown-element", message, info=[("bad-element", name)])
            own = self.as_instance_of(node)
            if not node.has_entries:
                return at.child(node, node.step), own
            edit: Any = XmlEdit(own.value) if isinstance(own.value, Element) else JsonEdit((own.value, None))
            key = (edit.text(schema, node, edit.root),) if node.type else edit.key(schema, node, edit.root)
            return at.child(node, node.entry_step(key)), own
        except RpcError as error:
            raise error.under(*at.steps) from None
