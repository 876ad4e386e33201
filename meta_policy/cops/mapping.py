"""Between the tree and OIDs. Arcs spell names and keys, so both ends need only the YANG models."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator, Mapping
from itertools import groupby, islice

from backplane.errors import RpcError
from backplane.yang.data.changes import Change, patch
from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import EMPTY, Entry, Node, bare
from backplane.yang.path import Path, Steps, xml_form
from backplane.yang.schema.nodes import Kind, Schema, SchemaNode
from backplane.yang.schema.reference_types import module_prefixes
from backplane.yang.schema.types import NOT_XML
from meta_policy.cops import ber
from meta_policy.cops.ber import MAX_ARCS, NULL, Oid
from meta_policy.cops.objects import INVALID_INSTANCE, INVALID_VALUE, ROOT, UNKNOWN_CLASS, Failure, Num
from meta_policy.cops.wire import CopsError, TooLong
from meta_policy.rules import Parameter

TREE: Oid = (*ROOT, 1)
CLOCKS: dict[str, Oid] = {"time-of-day": (*ROOT, 2, 1), "weekday": (*ROOT, 2, 2)}
MAX_VALUE_BYTES = 60_000


def _spelled(text: str) -> Oid:
    """The number of its bytes in UTF-8, and then those, four to an arc."""
    data = text.encode()
    return len(data), *struct.unpack(f"!{(len(data) + 3) // 4}I", data + bytes(-len(data) % 4))


def _texts(arcs: Oid) -> Iterator[str]:
    while arcs:
        end = 1 + (arcs[0] + 3) // 4
        text = b"".join(arc.to_bytes(4) for arc in arcs[1:end])[: arcs[0]].decode(errors="replace")
        if _spelled(text) != arcs[:end] or NOT_XML.search(text):
            raise RpcError("invalid-value", "its arcs spell no text")
        yield text
        arcs = arcs[end:]


def _short_enough(oid: Oid) -> Oid:
    if len(oid) > MAX_ARCS:
        raise TooLong(f"its OID needs {len(oid)} arcs, and {MAX_ARCS} are allowed")
    return oid


def oid_of(steps: Steps) -> Oid:
    """A node's OID is a prefix of those of the nodes within it, and of no others."""
    oid, module = TREE, ""
    for step in steps:
        for text in (step.name if step.module == module else step.member, *step.key):
            oid += _spelled(text)
        module = step.module
    return _short_enough(oid)


def _canonical(schema: Schema, node: SchemaNode, text: str) -> str:
    if NOT_XML.search(text):
        raise RpcError("invalid-value", "it holds a character that YANG does not allow")
    return node.type.parse(text, module_prefixes(schema, node.namespace)) if node.type else text


def steps_at(schema: Schema, oid: Oid) -> Steps:
    node, steps, texts = schema.root, [], _texts(oid[len(TREE) :])
    for name in texts if oid[: len(TREE)] == TREE else ():
        if (child := node.children.get(name if ":" in name else f"{node.module}:{name}")) is None:
            raise RpcError("invalid-value", f"the models have no {name!r} in {node}")
        node, key = child, tuple(islice(texts, len(child.key_names)))
        if len(key) < len(node.key_names):
            raise RpcError("invalid-value", f"{node} needs each of its keys")
        key = tuple(_canonical(schema, leaf, k) for leaf, k in zip(node.keys or (node,), key, strict=False))
        steps.append(node.entry_step(key) if key else node.step)
    if not steps or oid_of(tuple(steps)) != oid:  # one node, one OID: conflicts are judged by it
        raise RpcError("invalid-value", "it is not the OID of a node")
    return tuple(steps)


def epd_of(steps: Steps, value: Entry, position: int | None = None) -> bytes:
    """A leaf's canonical text; an entry's position, where order has meaning; else NULL."""
    if isinstance(value, Node) or steps[-1].key:
        return NULL if position is None else ber.encode_value(str(position))
    if len(value.encode()) > MAX_VALUE_BYTES:
        raise TooLong(f"its value is over {MAX_VALUE_BYTES} bytes long")
    return ber.encode_text(value)


def bindings_of(root: SchemaNode, tree: Node, left_out: Callable[[str], None]) -> dict[Oid, bytes]:
    """Parents come first. Keys and containers without presence are implied by the OIDs."""
    found: dict[Oid, bytes] = {}

    def bind(node: SchemaNode, steps: Steps, value: Entry, position: int | None) -> None:
        try:
            if steps and not node.implicit:
                found[oid_of(steps)] = epd_of(steps, value, position)
        except TooLong as error:
            return left_out(f"{str(Path(steps))[:200]}: {error}")
        for member, inner in value.members.items() if isinstance(value, Node) else ():
            child = node.children[member]
            if isinstance(inner, Entries):
                for number, (key, entry) in enumerate(inner.items(), 1):
                    place = (*steps, child.entry_step(key))
                    bind(child, place, entry, number if child.user_ordered else None)
            elif child not in node.keys:
                bind(child, (*steps, child.step), inner, None)

    bind(root, (), tree, None)
    return found


def _written(schema: Schema, prid: Oid, epd: bytes, owns: Callable[[Steps], bool]) -> tuple[int, Change]:
    """With the entry's position in a list that the user orders, else 0."""
    code = UNKNOWN_CLASS  # what a failure is reported as, at each stage
    try:
        steps = steps_at(schema, prid)
        node, code = schema.root.at(steps), INVALID_INSTANCE
        has_value = node.kind in (Kind.LEAF, Kind.ANYDATA)
        if not node.config or node.implicit or (node.parent and node in node.parent.keys):
            raise RpcError("invalid-value", f"{Path(steps)} cannot be set")
        if node.type and not owns(steps):  # entries on the way to a slice belong to no one
            raise RpcError("invalid-value", f"{Path(steps)} is outside the slice")
        code = INVALID_VALUE
        if has_value:
            return 0, Change(Path(steps), None, _canonical(schema, node, ber.decode_value(epd)))
        if epd != NULL and not ber.is_number(epd):
            raise RpcError("invalid-value", f"{Path(steps)} takes no value")
        entry = steps[-1].key[0] if node.kind is Kind.LEAF_LIST else bare(steps[-1])
        position = 0 if epd == NULL else int(ber.decode_value(epd))
        return position, Change(Path(steps), None, entry)
    except (RpcError, CopsError, TooLong) as error:
        raise Failure(Num.CPERR, code, why=str(error), prid=prid) from None


def changes_of(schema: Schema, bindings: Mapping[Oid, bytes], owns: Callable[[Steps], bool]) -> list[Change]:
    """The nodes that `bindings` stand for, from the top down and in their lists' order."""
    written = (_written(schema, prid, epd, owns) for prid, epd in bindings.items())
    return [change for _, change in sorted(written, key=lambda one: (len(one[1].path.steps), one[0]))]


def tree_of(root: SchemaNode, changes: list[Change]) -> Node:
    tree = EMPTY
    for _, level in groupby(changes, lambda change: len(change.path.steps)):
        tree = patch(root, tree, level)
    return tree


def clock_oid(parameter: Parameter) -> Oid:
    return _short_enough(CLOCKS[parameter.clock] + _spelled(parameter.zone))


def parameter_at(schema: Schema, oid: Oid) -> Parameter:
    """What a MIB parameter reads. It is named by its OID."""
    for clock, prefix in CLOCKS.items():
        if oid[: len(prefix)] == prefix:
            return Parameter(ber.dotted(oid), "", "", clock, next(_texts(oid[len(prefix) :]), "UTC"), 0)
    path = xml_form(Path(steps_at(schema, oid))).replace("{", "{{").replace("}", "}}")
    return Parameter(ber.dotted(oid), "", path, "", "", 0)
