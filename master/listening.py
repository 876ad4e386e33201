"""Opening a TCP listener beside NETCONF's, by one rule for choosing its port."""

from __future__ import annotations

import asyncio
import errno
from collections.abc import Callable
from ssl import SSLContext

from backplane.addresses import cannot_listen
from backplane.netconf.names import DEFAULT_PORT as NETCONF_PORT
from master.settings import Settings


async def listen(
    settings: Settings,
    accept: Callable[[], asyncio.BaseProtocol],
    *,
    table: str,
    host: str,
    port: int | None,
    usual_port: int,
    tls: SSLContext | None,
) -> asyncio.Server:
    """`port` is the one that the settings' `table` names, if it names one."""
    ports = [usual_port if port is None else port]
    if port is None and settings.port != NETCONF_PORT:  # a second chassis on this host needs no more said
        ports = [0] if settings.port == 0 else [usual_port, 0]
    while True:
        try:
            return await asyncio.get_running_loop().create_server(
                accept,
                host,
                ports[0],
                ssl=tls,
                backlog=1024,
                ssl_handshake_timeout=settings.hello_timeout if tls else None,
            )
        except OSError as error:
            if error.errno != errno.EADDRINUSE or len(ports) == 1:
                raise cannot_listen(host, ports[0], error, f"--port 0, or {table}.port") from None
            del ports[0]
