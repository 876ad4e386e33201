"""Running the HTTP side of a master: its listener, and its ties to the chassis."""

from __future__ import annotations

import ssl
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

import msgspec

from backplane.directory import Directory
from backplane.errors import SetupError
from backplane.tls import is_loopback
from master.chassis import Chassis
from master.settings import HttpSettings
from master.transport.http import HttpServer, Response
from master.transport.listening import listen
from master.web.site import Site
from master.web.snapshot import Snapshots
from master.web.token import page_token

DEFAULT_PORT = 8380
_JSON = "application/json"
_PROMETHEUS = "text/plain; version=0.0.4; charset=utf-8"


@asynccontextmanager
async def serving_http(chassis: Chassis, directory: Directory) -> AsyncIterator[int]:
    """Gives the port."""
    options, snapshots = chassis.settings.http, Snapshots(chassis)

    async def snapshot() -> Response:
        return Response(200, await snapshots.latest(), _JSON)

    async def metrics() -> Response:
        return Response(200, chassis.commits.metrics.exposition(), _PROMETHEUS)

    async def health() -> Response:
        known = chassis.registry.cards.values()
        cards = Counter(card.state.value for card in known if card.record and not card.record.is_service)
        code, status = _health(chassis)
        return Response(code, msgspec.json.encode({"status": status, "cards": cards}), _JSON)

    routes = {"/snapshot": snapshot, "/metrics": metrics, "/health": health}
    http = HttpServer(Site(routes, page_token(directory), on_loopback=is_loopback(options.host)).answer)
    server = await listen(
        chassis.settings,
        http.accept,
        table="http",
        host=options.host,
        port=options.port,
        usual_port=DEFAULT_PORT,
        tls=tls_context(options),
    )
    with closing(snapshots), closing(http), closing(server):
        yield server.sockets[0].getsockname()[1]


def _health(chassis: Chassis) -> tuple[int, str]:
    if chassis.stopping:
        return 503, "stopping"
    if chassis.role.is_active:
        return 200, "ok"
    return (200, "standby") if chassis.role.active else (503, "no-active-master")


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
