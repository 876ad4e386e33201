"""OIDs and simple values in BER (RFC 3084 section 4). Nothing constructed is read, so nothing nests."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import Any

from pyasn1.codec.ber import decoder, encoder
from pyasn1.error import PyAsn1Error
from pyasn1.type import univ

from meta_policy.cops.wire import Code, CopsError

MAX_ARCS = 128  # RFC 2578 section 3.5, which also keeps an arc to 32 bits
NULL = b"\x05\x00"

Oid = tuple[int, ...]

_BOOLEAN, _INTEGER, _OCTETS, _OID = b"\x01", b"\x02", b"\x04", b"\x06"
_SMI_INTEGERS = b"\x41\x42\x43\x46\x4a\x4b"  # counters, gauges, ticks, and RFC 3159's 64-bit types
_NUMBER_BYTES = 24


def _decoded(data: bytes, spec: Any) -> Any:
    try:
        value, rest = decoder.decode(data, asn1Spec=spec)
    except (PyAsn1Error, OverflowError, MemoryError):  # the last two, from a length that is absurd
        raise CopsError(Code.MALFORMED, "a value is not valid BER") from None
    if rest.strip(b"\0"):
        raise CopsError(Code.MALFORMED, "bytes follow a BER value")
    return value


def encode_oid(oid: Oid) -> bytes:
    return bytes(encoder.encode(univ.ObjectIdentifier(oid)))


def decode_oid(data: bytes) -> Oid:
    if data[:1] == _OID and len(data) <= 5 * MAX_ARCS + 4:
        oid: Oid = _decoded(data, univ.ObjectIdentifier()).asTuple()
        if len(oid) <= MAX_ARCS and max(oid) < 2**32:
            return oid
    raise CopsError(Code.MALFORMED, f"an OID has up to {MAX_ARCS} arcs of 32 bits")


@lru_cache(maxsize=1024)
def encode_text(text: str) -> bytes:
    return bytes(encoder.encode(univ.OctetString(text.encode())))


def encode_value(text: str) -> bytes:
    """A parameter's value, as the type that gives the same text back."""
    if text in ("true", "false"):
        return bytes(encoder.encode(univ.Boolean(text == "true")))
    if re.fullmatch("0|-?[1-9][0-9]{0,39}", text):
        return bytes(encoder.encode(univ.Integer(int(text))))
    return encode_text(text)


def is_number(data: bytes) -> bool:
    return bool(data) and data[0] in _INTEGER + _SMI_INTEGERS


def decode_value(data: bytes) -> str:
    if is_number(data) and len(data) <= _NUMBER_BYTES:
        return str(int(_decoded(_INTEGER + data[1:], univ.Integer())))
    if data[:1] == _BOOLEAN and len(data) <= _NUMBER_BYTES:
        return "true" if _decoded(data, univ.Boolean()) else "false"
    if data[:1] == _OCTETS and data[1:2] != b"\x80":
        try:
            return bytes(_decoded(data, univ.OctetString())).decode()
        except UnicodeDecodeError:
            pass
    raise CopsError(Code.MALFORMED, "a value is not a number, a boolean or UTF-8 text")


def dotted(oid: Oid) -> str:
    return ".".join(map(str, oid))
