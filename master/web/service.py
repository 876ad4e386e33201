"""Running the HTTP side of a master: its listener, and its ties to the chassis."""

from __future__ import annotations

import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

import msgspec

from backplane.directory import Directory
from backplane.errors import SetupError
from backplane.tls import is_loopback
from master.management import Overview
from master.metrics import Metrics
from master.settings import HttpSettings, Settings
from master.transport.http import HttpServer, Response
from master.transport.listening import listen
from master.web.site import Site
from master.web.snapshot import Snapshots
from master.web.token import page_token

DEFAULT_PORT = 8380
_JSON = "application/json"
_PROMETHEUS = "text/plain; version=0.0.4; charset=utf-8"


@asynccontextmanager
async def serving_http(
    overview: Overview, measured: Metrics, settings: Settings, directory: Directory
) -> AsyncIterator[int]:
    """Gives the port."""
    options, snapshots = settings.http, Snapshots(overview)

    async def snapshot() -> Response:
        return Response(200, await snapshots.latest(), _JSON)

    async def metrics() -> Response:
        return Response(200, measured.exposition(), _PROMETHEUS)

    async def health() -> Response:
        status, cards = overview.health()
        code = 200 if status in ("ok", "standby") else 503
        return Response(code, msgspec.json.encode({"status": status, "cards": cards}), _JSON)

    routes = {"/snapshot": snapshot, "/metrics": metrics, "/health": health}
    http = HttpServer(Site(routes, page_token(directory), on_loopback=is_loopback(options.host)).answer)
    server = await listen(
        settings,
        http.accept,
        table="http",
        host=options.host,
        port=options.port,
        usual_port=DEFAULT_PORT,
        tls=tls_context(options),
    )
    with closing(snapshots), closing(http), closing(server):
        yield server.sockets[0].getsockname()[1]


def tls_context(options: HttpSettings) -> ssl.SSLContext | None:
    if not (tls := options.tls):
        if options.allow_plain or is_loopback(options.host):
            return None
        raise SetupError(f"HTTP on {options.host} needs http.tls, or http.allow-plain = true")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(tls.certificate, tls.key, password=b"")
    except OSError as error:
        raise SetupError(f"cannot use {tls.certificate} and {tls.key} for TLS: {error}") from None
    return context
