"""A CE as a row of a card's controller table: `forces://HOST:PORT`."""

from backplane.addresses import join_address, split_address

SCHEME = "forces://"
DEFAULT_PORT = 6704  # RFC 5811's high-priority channel


def ce_address(address: str) -> tuple[str, int] | None:
    return split_address(address.removeprefix(SCHEME), DEFAULT_PORT) if address.startswith(SCHEME) else None


def address_of(host: str, port: int) -> str:
    return SCHEME + join_address(host, port)
