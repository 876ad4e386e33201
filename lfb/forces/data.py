"""Typed values in FULLDATA and SPARSEDATA (RFC 5810 sections 7.1.1 and 7.1.8, appendix C).

A struct's value is a dict by field name, and an array's a dict by index.
"""

from __future__ import annotations

import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from lfb.forces.messages import ForcesError, Result, Tag, Tlv, padded, read_tlv, read_tlvs, write_tlv


@dataclass(frozen=True)
class Number:
    """An integer type."""

    size: int
    signed: bool = False


@dataclass(frozen=True)
class Octets:
    """A string, or bytes."""

    is_text: bool = False


@dataclass(frozen=True)
class Array:
    """A table, whose rows have indices."""

    row: Type


@dataclass(frozen=True)
class Struct:
    """A record, whose fields have component ids."""

    fields: Mapping[int, tuple[str, Type]]


Type = Number | Octets | Array | Struct
Key = int | str
CHAR, UCHAR, UINT32, UINT64 = Number(1, signed=True), Number(1), Number(4), Number(8)
STRING, OCTETS = Octets(is_text=True), Octets()


def struct_of(**fields: Type) -> Struct:
    return Struct(dict(enumerate(fields.items(), 1)))


def follow(kind: Type, ids: Sequence[int]) -> tuple[tuple[Key, ...], Type]:
    """The keys that lead to a path's value, and its type."""
    keys: list[Key] = []
    for one in ids:
        key: Key
        if isinstance(kind, Array):
            key, kind = one, kind.row
        elif isinstance(kind, Struct) and one in kind.fields:
            key, kind = kind.fields[one]
        else:
            raise ForcesError(Result.INVALID_PATH)
        keys.append(key)
    return tuple(keys), kind


def pack(kind: Type, value: Any) -> Tlv:
    """FULLDATA if every field is present, else SPARSEDATA."""
    if all_present(kind, value):
        return Tlv(Tag.FULL, _full(kind, value))
    return Tlv(Tag.SPARSE, _sparse(kind, value))


def unpack(kind: Type, data: Tlv) -> Any:
    if data.tag == Tag.FULL:
        return _read_full(kind, data.value)
    if data.tag == Tag.SPARSE and isinstance(kind, Array | Struct):
        return _read_sparse(kind, data.value)
    raise ForcesError(Result.INVALID_TLV, "this is not data for that path")


def _members(kind: Array | Struct, value: Any) -> list[tuple[int, Type, Any]]:
    if isinstance(kind, Array):
        return [(index, kind.row, row) for index, row in sorted(value.items())]
    return [(one, field, value[name]) for one, (name, field) in kind.fields.items() if name in value]


def all_present(kind: Type, value: Any) -> bool:
    if isinstance(kind, Number | Octets):
        return True
    members = _members(kind, value)
    whole = isinstance(kind, Array) or len(members) == len(kind.fields)
    return whole and all(all_present(field, member) for _, field, member in members)


def _full(kind: Type, value: Any, out: bytes = b"") -> bytes:
    if isinstance(kind, Number):
        return out + int(value).to_bytes(kind.size, signed=kind.signed)
    if isinstance(kind, Octets):
        return out + (str(value).encode() if kind.is_text else bytes(value))
    for index, field, member in _members(kind, value):
        out += index.to_bytes(4) if isinstance(kind, Array) else b""
        if isinstance(field, Octets | Array):
            out = padded(out) + write_tlv(Tag.FULL, _full(field, member))
        else:
            out = _full(field, member, out)
    return out


def _sparse(kind: Type, value: Any) -> bytes:
    if isinstance(kind, Number | Octets):
        return _full(kind, value)
    parts = ((index, _sparse(field, member)) for index, field, member in _members(kind, value))
    return b"".join(padded(struct.pack("!II", index, len(data) + 8) + data) for index, data in parts)


def _read_full(kind: Type, data: bytes) -> Any:
    if isinstance(kind, Octets):
        try:
            return data.decode() if kind.is_text else data
        except UnicodeDecodeError:
            raise ForcesError(Result.INVALID_PARAMETERS, "a string is not UTF-8") from None
    value: Any
    if isinstance(kind, Array):
        value, at = {}, 0
        while at < len(data) and not _is_padding(data, at):
            index, at = _read_member(UINT32, data, at)
            value[index], at = _read_member(kind.row, data, at)
        return value
    value, at = _read_member(kind, data, 0)
    if at < len(data) and (isinstance(kind, Number) or not _is_padding(data, at)):
        raise ForcesError(Result.INVALID_PARAMETERS, "the data is longer than its type")
    return value


def _is_padding(data: bytes, at: int) -> bool:
    """Whatever its bits are (section 7.1.8)."""
    return len(data) - at == -at % 4


def _read_member(kind: Type, data: bytes, at: int) -> tuple[Any, int]:
    if isinstance(kind, Number):
        if at + kind.size > len(data):
            raise ForcesError(Result.INVALID_PARAMETERS, "the data is shorter than its type")
        return int.from_bytes(data[at : at + kind.size], signed=kind.signed), at + kind.size
    if isinstance(kind, Struct):
        value = {}
        for name, field in kind.fields.values():
            value[name], at = _read_member(field, data, at)
        return value, at
    tag, inner, at = read_tlv(data, at + -at % 4)
    if tag != Tag.FULL:
        raise ForcesError(Result.INVALID_TLV, "a field of variable size needs its own FULLDATA")
    return _read_full(kind, inner), at


def _read_sparse(kind: Type, data: bytes) -> Any:
    if isinstance(kind, Number | Octets):
        return _read_full(kind, data)
    value = {}
    for one, inner in read_tlvs(data, width=4):
        (key,), field = follow(kind, (one,))
        value[key] = _read_sparse(field, inner)
    return value
