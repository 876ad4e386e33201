"""Values in the encodings JSON, JSON_IETF and PROTO, in both directions (gNMI sections 2.2.3 and 2.3)."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from functools import partial
from typing import Any, NamedTuple

import msgspec
from gnmi_pb import gnmi_pb2 as pb

from backplane.errors import RpcError
from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import Node, Value
from backplane.yang.encoding.json_codec import to_json
from backplane.yang.schema.nodes import Schema, SchemaNode, per_node
from backplane.yang.schema.reference_types import module_prefixes
from backplane.yang.schema.types import Integer, Type
from master.gnmi.paths import canonical, short_name
from master.gnmi.status import Code, Status, invalid

ENCODINGS = (pb.JSON, pb.JSON_IETF, pb.PROTO)
_JSON_VAL, _JSON_IETF_VAL = 0x52, 0x5A  # the tags of those fields
_encode = msgspec.json.Encoder(decimal_format="number").encode
_decode = msgspec.json.Decoder(float_hook=Decimal).decode


class Form(NamedTuple):
    """How a client wants its data: the encoding, and the modules to keep to, if it names any."""

    encoding: int
    used: frozenset[str] = frozenset()

    @classmethod
    def of(cls, request: pb.GetRequest | pb.SubscriptionList) -> Form:
        if request.encoding not in ENCODINGS:
            raise Status(Code.UNIMPLEMENTED, "that encoding is unsupported; use JSON, JSON_IETF or PROTO")
        return cls(request.encoding, frozenset(model.name for model in request.use_models))

    def shows(self, node: SchemaNode) -> bool:
        return not self.used or node.module in self.used

    def encoder(self, schema: Schema, node: SchemaNode) -> Callable[[Any], bytes]:
        """`typed` for one node. Most of telemetry is unsigned numbers, so those have a short cut."""
        type_ = node.type
        if node.has_entries or not isinstance(type_, Integer) or type_.name[0] != "u":
            return partial(self.typed, schema, node)
        if self.encoding == pb.PROTO:
            return _unsigned()
        tag = _JSON_VAL if self.encoding == pb.JSON else _JSON_IETF_VAL
        if self.encoding == pb.JSON_IETF and type_.name == "uint64":
            return lambda text: b'%c%c"%b"' % (tag, len(text) + 2, text.encode())
        return lambda text: b"%c%c%b" % (tag, len(text), text.encode())

    def typed(self, schema: Schema, node: SchemaNode, value: Value) -> bytes:
        """A serialized `TypedValue`. What PROTO has no scalars for is given as JSON_IETF."""
        if self.encoding == pb.JSON:
            typed = pb.TypedValue(json_val=_encode(self._json(schema, node, value, "")))
        elif self.encoding == pb.JSON_IETF or node.type is None:
            typed = pb.TypedValue(json_ietf_val=_encode(self._json(schema, node, value, "")))
        elif isinstance(value, Entries):
            elements = [_scalar(node.type, str(text)) for text in value.values()]
            typed = pb.TypedValue(leaflist_val=pb.ScalarArray(element=elements))
        else:
            typed = _scalar(node.type, str(value))
        return typed.SerializeToString()

    def _json(self, schema: Schema, node: SchemaNode, value: Value, module: str) -> object:
        """Plain JSON has all numbers as numbers, and a module's name only where names would clash."""
        is_plain = self.encoding == pb.JSON
        if isinstance(value, str):
            if node.type is None:
                assert node.parent
                return next(iter(to_json(schema, node.parent, Node({node.member: value})).values()))
            if is_plain and type(number := node.type.to_python(value)) in (int, Decimal):
                return number
            return node.type.to_json(value)
        if isinstance(value, Entries):
            return [self._json(schema, node, entry, module) for entry in value.values()]
        members = {}
        for member, inner in value.members.items():
            if (child := node.children.get(member)) and self.shows(child):
                name = short_name(child) if is_plain else child.name if child.module == module else member
                members[name] = self._json(schema, child, inner, child.module)
        return members


def _unsigned() -> Callable[[str], bytes]:
    """For one thread. Making a message takes longer than filling and serializing it."""
    typed = pb.TypedValue()
    serialized = typed.SerializeToString

    def encode(text: str) -> bytes:
        typed.uint_val = int(text)
        return serialized()

    return encode


def _scalar(type_: Type, text: str) -> pb.TypedValue:
    value = type_.to_python(text)
    if isinstance(value, bool):
        return pb.TypedValue(bool_val=value)
    if isinstance(value, int):
        actual = type_.actual(text)
        is_signed = isinstance(actual, Integer) and actual.name[0] != "u"
        return pb.TypedValue(int_val=value) if is_signed else pb.TypedValue(uint_val=value)
    if isinstance(value, Decimal):
        return pb.TypedValue(double_val=float(value))
    if isinstance(value, bytes):
        return pb.TypedValue(bytes_val=value)
    return pb.TypedValue(string_val=str(type_.to_json(text)))


def decoded(schema: Schema, node: SchemaNode, typed: pb.TypedValue, is_entry: bool) -> Any:
    """The value of an update as the editor takes it, which is RFC 7951's."""
    kind = typed.WhichOneof("value")
    if kind not in ("json_val", "json_ietf_val"):
        value = _from_scalar(typed)
        if node.type is None:
            raise invalid("it is no leaf, so its value must be JSON")
        return _leaf_values(schema, node, value, None)
    try:
        text = (typed.json_val or typed.json_ietf_val).decode()
        value = _decode(text)
    except (UnicodeDecodeError, RecursionError, ArithmeticError):
        raise invalid(
            "the value is not UTF-8, or is nested too deeply, or holds too large a number"
        ) from None
    except msgspec.DecodeError as error:
        if node.type is None or node.has_entries:
            raise invalid(f"the value is not JSON: {error}") from None
        value = text  # pygnmi sends a string without its quotes
    if value is None:
        raise invalid("null is no value; use delete")
    is_bare = node.type or (node.has_entries and not is_entry)
    if is_bare and isinstance(value, dict) and len(value) == 1 and value.keys() <= {node.name, node.member}:
        (value,) = value.values()  # some clients wrap a leaf or a list in its own name
        text = ""
    return _leaf_values(schema, node, value, text) if node.type else _qualified(schema, node, value)


@per_node
def _holds_identities(node: SchemaNode) -> bool:
    return node.config and (
        node.type.prefixed if node.type else any(map(_holds_identities, node.children.values()))
    )


def _qualified(schema: Schema, node: SchemaNode, value: object) -> object:
    """Gives bare identities their modules. What is wrong otherwise is left for the editor to refuse."""
    if not _holds_identities(node):
        return value
    if isinstance(value, list) and node.has_entries:
        return [one if isinstance(one, list) else _qualified(schema, node, one) for one in value]
    if isinstance(value, dict):
        for name, inner in value.items():
            module, _, own = name.rpartition(":")
            found = [child for child in node.named(None, own) if module in ("", child.module)]
            for child in found if len(found) == 1 else (one for one in found if one.module == node.module):
                value[name] = _qualified(schema, child, inner)
    elif isinstance(value, str) and node.type and ":" not in value:
        with suppress(RpcError):
            return _leaf_value(schema, node, value, None)
    return value


def _from_scalar(typed: pb.TypedValue) -> object:
    match kind := typed.WhichOneof("value"):
        case None:
            raise invalid("the update has no `val`")
        case "leaflist_val":
            return [_from_scalar(element) for element in typed.leaflist_val.element]
        case "decimal_val" if typed.decimal_val.precision <= 18:
            return Decimal(typed.decimal_val.digits).scaleb(-typed.decimal_val.precision)
        case "string_val" | "int_val" | "uint_val" | "bool_val" | "bytes_val" | "double_val" | "float_val":
            return getattr(typed, kind)
    raise Status(Code.UNIMPLEMENTED, f"a value in `{kind}` is unsupported; use JSON, JSON_IETF or a scalar")


def _leaf_values(schema: Schema, node: SchemaNode, value: object, written: str | None) -> object:
    if not node.has_entries:
        return _leaf_value(schema, node, value, written)
    return [_leaf_value(schema, node, one, None) for one in (value if isinstance(value, list) else [value])]


def _leaf_value(schema: Schema, leaf: SchemaNode, value: object, written: str | None) -> object:
    """What is not of the leaf's type may be an unquoted string that looks like JSON, or a bare identity."""
    assert leaf.type
    try:
        leaf.type.as_written().from_json(
            value, module_prefixes(schema, leaf.namespace) if leaf.type.prefixed else {}
        )
    except RpcError as error:
        if isinstance(value, str) and leaf.type.prefixed:
            written = value
        if not written or isinstance(value, dict | list) or (written[0] == '"' and written != value):
            raise
        try:
            return leaf.type.to_json(canonical(schema, leaf, written))
        except RpcError:
            raise error from None
    return value
