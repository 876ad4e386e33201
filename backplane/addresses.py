"""`HOST:PORT`, with IPv6 addresses in brackets."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import urlsplit

from backplane.errors import SetupError


def split_address(text: str, default_port: int) -> tuple[str, int] | None:
    """It accepts a name that no host can have, such as `a..b`, since a stored address may hold one."""
    try:
        parts = urlsplit(f"//{text}")
        plain = parts.netloc == text and "@" not in text and not any(map(str.isspace, text))
        return (parts.hostname, parts.port or default_port) if parts.hostname and plain else None
    except ValueError:
        return None


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


@contextmanager
def resolving(host: str) -> Iterator[None]:
    """Around a dial. A name with an empty or overlong label then fails as any unknown name does."""
    try:
        yield
    except UnicodeError:
        raise ConnectionError(f"{host} is not a host name") from None


def reachable(host: str) -> str:
    """Where a client on this host finds a listener."""
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)


def cannot_listen(host: str, port: int, error: OSError, setting: str) -> SetupError:
    why = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or error
    return SetupError(f"cannot listen on {host} port {port}: {why}; choose another with {setting}")
