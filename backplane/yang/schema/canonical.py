"""Canonical forms that typedefs, most of them RFC 6991's, state only in their descriptions."""

import re
from collections.abc import Callable
from ipaddress import IPv6Address, ip_network
from itertools import accumulate

import msgspec

NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
MAX_JSON_DEPTH = 64


def _ipv6(address: IPv6Address) -> str:
    return f"::ffff:{address.ipv4_mapped}" if address.ipv4_mapped else str(address)  # RFC 5952 section 5


def _ipv6_address(text: str) -> str:
    address, mark, zone = text.partition("%")
    return _ipv6(IPv6Address(address)) + mark + zone


def _prefix(text: str) -> str:
    network = ip_network(text, strict=False)
    first = network.network_address
    return f"{_ipv6(first) if isinstance(first, IPv6Address) else first}/{network.prefixlen}"


def _json(text: str) -> str:
    depths = accumulate(
        (mark in "[{") - (mark in "]}") for mark in re.findall(r'"(?:[^"\\]|\\.)*+"|[][{}]', text)
    )
    if max(depths, default=0) > MAX_JSON_DEPTH:
        raise ValueError(f"it is nested deeper than {MAX_JSON_DEPTH}")
    try:
        return json_text(msgspec.json.decode(text))
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from None


def json_text(value: object) -> str:
    """Compact JSON that XML can carry."""
    return NOT_XML.sub(lambda match: f"\\u{ord(match[0]):04x}", msgspec.json.encode(value).decode())


CANONICAL: dict[str, Callable[[str], str]] = {
    "cardcage-opflex:json": _json,
    "ietf-inet-types:ipv6-address": _ipv6_address,
    "ietf-inet-types:ipv4-prefix": _prefix,
    "ietf-inet-types:ipv6-prefix": _prefix,
    "ietf-inet-types:domain-name": str.lower,
    "ietf-yang-types:mac-address": str.lower,
    "ietf-yang-types:phys-address": str.lower,
    "ietf-yang-types:hex-string": str.lower,
    "ietf-yang-types:uuid": str.lower,
}
