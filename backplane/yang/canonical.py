"""Canonical forms that RFC 6991's typedefs state only in their descriptions."""

from collections.abc import Callable
from ipaddress import IPv6Address, ip_network


def _ipv6(address: IPv6Address) -> str:
    return f"::ffff:{address.ipv4_mapped}" if address.ipv4_mapped else str(address)  # RFC 5952 section 5


def _ipv6_address(text: str) -> str:
    address, mark, zone = text.partition("%")
    return _ipv6(IPv6Address(address)) + mark + zone


def _prefix(text: str) -> str:
    network = ip_network(text, strict=False)
    first = network.network_address
    return f"{_ipv6(first) if isinstance(first, IPv6Address) else first}/{network.prefixlen}"


CANONICAL: dict[str, Callable[[str], str]] = {
    "ietf-inet-types:ipv6-address": _ipv6_address,
    "ietf-inet-types:ipv4-prefix": _prefix,
    "ietf-inet-types:ipv6-prefix": _prefix,
    "ietf-inet-types:domain-name": str.lower,
    "ietf-yang-types:mac-address": str.lower,
    "ietf-yang-types:phys-address": str.lower,
    "ietf-yang-types:hex-string": str.lower,
    "ietf-yang-types:uuid": str.lower,
}
