"""HTTP/1.1 connections (RFC 9112) for requests without a body, bounded in number, size and time."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus

import h11

from backplane.background import Background

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 128
MAX_HEADER_BYTES = 16 << 10
PATIENCE_SECONDS = 10.0

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)
_ALWAYS = (
    ("Content-Security-Policy", _POLICY),
    ("X-Content-Type-Options", "nosniff"),
    ("Cross-Origin-Resource-Policy", "same-origin"),
    ("Referrer-Policy", "no-referrer"),
    ("Cache-Control", "no-store"),
)


@dataclass(frozen=True)
class Request:
    """The head of a request, as a site is given it."""

    method: str
    path: str
    headers: Mapping[str, str]  # by lower-case name


@dataclass(frozen=True)
class Response:
    """What a site answers."""

    status: int
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    headers: tuple[tuple[str, str], ...] = ()


class HttpServer:
    """Reads requests from each connection, and sends what its site answers."""

    def __init__(
        self, answer: Callable[[Request], Awaitable[Response]], patience: float = PATIENCE_SECONDS
    ) -> None:
        self._answer = answer
        self._patience = patience
        self._connections = Background()

    def accept(self) -> asyncio.Protocol:
        return asyncio.StreamReaderProtocol(asyncio.StreamReader(MAX_HEADER_BYTES), self._connected)

    def close(self) -> None:
        self._connections.cancel()

    def _connected(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._connections) >= MAX_CONNECTIONS:
            writer.transport.abort()
        else:
            serving = self._connections.start(self._serve(reader, writer))
            serving.add_done_callback(lambda _: writer.transport.abort())

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connection = h11.Connection(h11.SERVER, MAX_HEADER_BYTES - 1)
        with suppress(OSError):  # which a time-out is too
            try:
                while request := await self._receive(connection, reader):
                    response = await self._respond(request)
                    await self._send(connection, writer, response, with_body=request.method != "HEAD")
                    if connection.our_state is not h11.DONE:
                        break
                    connection.start_next_cycle()
            except h11.RemoteProtocolError as error:
                refusal = Response(error.error_status_hint, b"", headers=(("Connection", "close"),))
                await self._send(connection, writer, refusal, with_body=False)
            writer.close()
            async with asyncio.timeout(self._patience):
                await writer.wait_closed()

    async def _receive(self, connection: h11.Connection, reader: asyncio.StreamReader) -> Request | None:
        async with asyncio.timeout(self._patience):
            while (event := connection.next_event()) is h11.NEED_DATA:
                room = MAX_HEADER_BYTES - len(connection.trailing_data[0])
                connection.receive_data(await reader.read(room))
        if not isinstance(event, h11.Request):
            return None
        if not isinstance(connection.next_event(), h11.EndOfMessage):
            raise h11.RemoteProtocolError("no request has a body", HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
        headers = {name.decode(): value.decode("latin-1") for name, value in event.headers}
        return Request(event.method.decode(), event.target.decode("latin-1").partition("?")[0], headers)

    async def _respond(self, request: Request) -> Response:
        try:
            return await self._answer(request)
        except Exception:
            log.exception("cannot answer an HTTP request for %r", request.path)
            return Response(500, b"The master failed to answer; its log says why.\n")

    async def _send(
        self, connection: h11.Connection, writer: asyncio.StreamWriter, response: Response, *, with_body: bool
    ) -> None:
        about = (("Content-Type", response.content_type), ("Content-Length", str(len(response.body))))
        head = h11.Response(
            status_code=response.status,
            reason=HTTPStatus(response.status).phrase,
            headers=[*about, *_ALWAYS, *response.headers],
        )
        events: list[h11.Event] = [head, h11.Data(response.body)] if with_body else [head]
        writer.write(b"".join(connection.send(event) or b"" for event in (*events, h11.EndOfMessage())))
        async with asyncio.timeout(self._patience):
            await writer.drain()
