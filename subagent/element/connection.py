"""An element's connection to one OpFlex component. Messages end in a NUL, which every known peer takes."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from itertools import count
from typing import Any

from msgspec import Raw, Struct

from backplane.addresses import join_address, resolving, split_address
from backplane.opflex.framing import BadStream, Splitter
from backplane.opflex.messages import (
    DEFAULT_PORT,
    VERSION,
    Envelope,
    OpflexError,
    Role,
    encode,
    read,
    read_envelope,
)
from backplane.tls import is_permitted
from subagent.settings import Address, ElementSettings

MAX_MESSAGE_BYTES = 256 << 20
ANSWER_SECONDS = 10.0


class _Listed(Struct):
    role: str | list[str]
    connectivity_info: str


class Welcome(Struct):
    """The reply to `send_identity`."""

    my_role: list[str]
    peers: list[_Listed] = []

    def address_of(self, role: Role) -> Address | None:
        found = (p for p in self.peers if role.value in ([p.role] if isinstance(p.role, str) else p.role))
        return next(filter(None, (split_address(p.connectivity_info, DEFAULT_PORT) for p in found)), None)


class Connection:
    """Raises OSError when the connection is lost, and OpflexError for a refusal."""

    def __init__(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        on_request: Callable[[str, Raw], None],
    ) -> None:
        self._reader, self._writer, self._on_request = reader, writer, on_request
        self._numbers = count(1)
        self._waiting: dict[int, tuple[asyncio.Future[None], Callable[[Raw], None]]] = {}
        self.reading = asyncio.create_task(self._read())

    @classmethod
    async def dial(
        cls, address: Address, settings: ElementSettings, on_request: Callable[[str, Raw], None]
    ) -> Connection:
        if not is_permitted(address[0], settings.tls, settings.allow_plain):
            raise OpflexError(
                f"{join_address(*address)} is not on loopback; give --opflex-tls or --opflex-plain"
            )
        context = settings.tls.context(server=False) if settings.tls else None
        async with asyncio.timeout(ANSWER_SECONDS):
            with resolving(address[0]):
                return cls(*await asyncio.open_connection(*address, ssl=context), on_request)

    async def identify(self, name: str, domain: str) -> Welcome:
        welcome: list[Welcome] = []
        identity = {"proto_version": VERSION, "name": name, "domain": domain, "my_role": [Role.ELEMENT.value]}
        await self.call("send_identity", [identity], lambda result: welcome.append(read(result, Welcome)))
        return welcome[0]

    async def call(
        self, method: str, params: Any, on_result: Callable[[Raw], None] = lambda result: None
    ) -> None:
        """`on_result` is called before any later message is looked at, so an update never overtakes it."""
        number, done = next(self._numbers), asyncio.get_running_loop().create_future()
        self._waiting[number] = (done, on_result)
        try:
            self._send({"id": number, "method": method, "params": params})
            await asyncio.wait(
                [done, self.reading], timeout=ANSWER_SECONDS, return_when=asyncio.FIRST_COMPLETED
            )
        finally:
            del self._waiting[number]
        if not done.done():
            raise ConnectionError(self.reading.result() if self.reading.done() else f"no answer to {method}")
        done.result()

    def _send(self, message: object) -> None:
        if not self._writer.is_closing():
            self._writer.write(encode(message) + b"\0")

    async def _read(self) -> str:
        splitter = Splitter(MAX_MESSAGE_BYTES)
        try:
            while data := await self._reader.read(1 << 18):
                splitter.feed(data)
                while message := splitter.next():
                    envelope = read_envelope(message)
                    if envelope.method is None:
                        self._take_reply(envelope)
                    else:
                        self._take_request(envelope.method, envelope)
        except (OSError, BadStream) as error:
            return str(error)
        return "the connection was closed"

    def _take_request(self, method: str, request: Envelope) -> None:
        try:
            self._on_request(method, request.params)
        except (OpflexError, ValueError) as error:
            refusal = _refusal(error)
            self._answer(request.id, {"error": {"code": refusal.code, "message": str(refusal)}})
        else:
            # The deployed server, told by its ids, disconnects an element that acknowledges an update.
            if method == "echo" or not isinstance(request.id, list):
                self._answer(request.id, {"result": {}, "error": None})

    def _take_reply(self, reply: Envelope) -> None:
        if not isinstance(reply.id, int) or reply.id not in self._waiting:
            return
        done, on_result = self._waiting[reply.id]
        if done.done():
            return
        if reply.error is not None:
            error = reply.error if isinstance(reply.error, dict) else {"message": reply.error}
            done.set_exception(OpflexError(str(error.get("message")), str(error.get("code", "ERROR"))))
            return
        try:
            on_result(reply.result)
        except (OpflexError, ValueError) as error:
            done.set_exception(_refusal(error))
        else:
            done.set_result(None)

    def _answer(self, request: object, reply: dict[str, object]) -> None:
        if request is not None:  # JSON-RPC 1.0: a notification gets no reply
            self._send({"id": request, **reply})

    def close(self) -> None:
        self.reading.cancel()
        self._writer.transport.abort()


def _refusal(error: OpflexError | ValueError) -> OpflexError:
    return error if isinstance(error, OpflexError) else OpflexError(str(error))
