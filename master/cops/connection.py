"""The PDP's side of one connection (RFC 2748 sections 3 and 4)."""

from __future__ import annotations

import asyncio
import logging
import socket
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from backplane.addresses import resolving
from master.cops.handle import Handle
from master.role import Role
from master.settings import CopsSettings
from meta_policy.cops.objects import FAILURE, SUCCESS, read_abilities, read_errors, read_failure
from meta_policy.cops.stream import LOST, Stream
from meta_policy.cops.wire import (
    CONFIGURATION_REQUEST,
    CNum,
    Code,
    CopsError,
    Message,
    Object,
    Op,
    address_object,
    pep_id,
)

log = logging.getLogger(__name__)

MAX_HANDLES = 8
_HANDLE_BYTES = 256
_OPEN_BYTES, _MESSAGE_BYTES = 4096, 1 << 18
_RESOLVE_SECONDS = 2.0


class Connection:
    """One PEP, from its Client-Open to its end, with a `Handle` for each of its requests."""

    def __init__(
        self,
        role: Role,
        new_handle: Callable[..., Handle],
        options: CopsSettings,
        hello_timeout: float,
        stream: Stream,
        address: str,
    ) -> None:
        self.pep = ""  # once it has opened
        self.handles: dict[Object, Handle] = {}
        self._role, self._new_handle, self._hello_timeout = role, new_handle, hello_timeout
        self._stream, self._address = stream, address
        self._options = options
        self._tasks: dict[Object, asyncio.Task[None]] = {}
        self._client_type = 0
        self._has_state = False  # from an earlier connection
        self._ending: asyncio.Future[BaseException] = asyncio.get_running_loop().create_future()

    def end(self, error: BaseException) -> None:
        if not self._ending.done():
            self._ending.set_result(error)

    def _ended(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled():
            self.end(task.exception() or EOFError())

    async def serve(self) -> None:
        reading = asyncio.create_task(self._read())
        reading.add_done_callback(self._ended)
        try:
            error = await self._ending
            for task in (reading, *self._tasks.values()):
                task.cancel()
            if isinstance(error, CopsError):
                log.info("closing the PEP %s at %s: %s", self.pep or "that is", self._address, error)
                await self._dismiss(error)
            elif not isinstance(error, LOST):
                raise error
        finally:
            for task in (reading, *self._tasks.values()):
                task.cancel()
            self._stream.close()

    async def _dismiss(self, error: CopsError) -> None:
        if error.code is not Code.REDIRECT:
            return self._stream.refuse(error, self._client_type)
        active = self._role.active
        if active and active.cops_port:
            with (
                suppress(OSError),
                resolving(active.host),
            ):  # the object holds an IP address, and never a name
                async with asyncio.timeout(_RESOLVE_SECONDS):
                    loop = asyncio.get_running_loop()
                    found = await loop.getaddrinfo(active.host, None, type=socket.SOCK_STREAM)
                where = address_object(CNum.REDIRECT, (str(found[0][4][0]), active.cops_port))
                return self._send(Op.CLOSE, error.object, where)
        self._send(Op.CLOSE, Object.of_pair(CNum.ERROR, Code.UNABLE_TO_PROCESS, 0))

    def _send(self, op: Op, *objects: Object, solicited: bool = False) -> None:
        self._stream.send(Message(op, self._client_type, objects, solicited))

    def _accept(self) -> None:
        self._send(Op.ACCEPT, Object.of_pair(CNum.KA_TIMER, 0, self._options.keep_alive))

    async def _read(self) -> None:
        while True:
            try:
                async with asyncio.timeout(self._hello_timeout):
                    if self._stream.integrity.keys and not self._stream.integrity.key:
                        await self._secure()
                    self._open(await self._next(None, _OPEN_BYTES))
            except TimeoutError:
                raise CopsError(Code.COMMUNICATION_FAILURE, "it has not opened in time") from None
            while (message := await self._next(self._options.keep_alive, _MESSAGE_BYTES)).op is not Op.CLOSE:
                self._take(message)
            for name in list(self.handles):  # the client has closed, and may open again
                self._delete(name)
            self.pep = ""

    async def _next(self, seconds: float | None, limit: int) -> Message:
        """For the client-type that is served. Each other one is refused by itself (section 2.3)."""
        while True:
            message = await self._stream.receive(seconds, limit)
            if message.op is Op.KEEP_ALIVE:
                self._stream.send(Message(Op.KEEP_ALIVE, 0))
            elif message.client_type == self._options.client_type:
                self._client_type = message.client_type
                return message
            elif message.op is Op.CLOSE:
                if not message.client_type:
                    raise EOFError
            else:
                error = CopsError(
                    Code.UNSUPPORTED_CLIENT_TYPE, f"client-type {message.client_type} is not served"
                )
                if not message.client_type:  # too late for security, which ends the whole connection
                    self._client_type = 0
                    raise error
                self._stream.refuse(error, message.client_type)

    def _name_in(self, message: Message) -> str:
        message.require_known()
        if message.op is not Op.OPEN:
            raise CopsError(Code.MALFORMED, "it did not begin with Client-Open")
        key, name = self._stream.integrity.key, pep_id(message)
        if key and key.pep not in (None, name):
            raise CopsError(Code.AUTHENTICATION_FAILURE, f"key {key.id} is not for {name}")
        return name

    async def _secure(self) -> None:
        message = await self._stream.receive(None, _OPEN_BYTES)
        self._name_in(message)
        if message.client_type:
            raise CopsError(Code.AUTHENTICATION_REQUIRED, "it did not begin with client-type 0")
        self._accept()

    def _open(self, message: Message) -> None:
        name = self._name_in(message)
        if not self._role.is_active:
            raise CopsError(Code.REDIRECT, "this master is not the active one")
        self.pep, self._has_state = name, message.find(CNum.LAST_PDP) is not None
        log.info("the PEP %s has opened from %s", name, self._address)
        self._accept()
        if self._has_state:
            self._send(Op.SYNCHRONISE)

    def _take(self, message: Message) -> None:
        if message.op is Op.REQUEST:
            return self._request(message)
        message.require_known()
        if message.op is Op.REPORT:
            kind, _ = message.need(CNum.REPORT_TYPE).pair()
            handle = self.handles.get(message.need(CNum.HANDLE))
            if handle and kind == FAILURE:
                handle.reported(read_failure(message.objects), (), message.solicited)
            elif handle and kind == SUCCESS:
                handle.reported(None, read_errors(message.objects), message.solicited)
        elif message.op is Op.DELETE:
            self._delete(message.need(CNum.HANDLE))
        elif message.op is Op.OPEN and pep_id(message) == self.pep:  # section 3.6 lets it be repeated
            self._accept()
        elif message.op is not Op.SYNCHRONISED:
            raise CopsError(Code.MALFORMED, f"{message.op.name} is not expected now")

    def _delete(self, name: Object) -> None:
        if self.handles.pop(name, None):
            self._tasks.pop(name).cancel()

    def _request(self, message: Message) -> None:
        name = message.need(CNum.HANDLE)
        if len(name.body) > _HANDLE_BYTES:
            raise CopsError(Code.BAD_HANDLE, f"a handle is over {_HANDLE_BYTES} bytes long")
        try:
            message.require_known()
            if not message.need(CNum.CONTEXT).pair()[0] & CONFIGURATION_REQUEST:
                raise CopsError(Code.UNABLE_TO_PROCESS, "only configuration requests are served")
            if name not in self.handles and len(self.handles) >= MAX_HANDLES:
                raise CopsError(Code.UNABLE_TO_PROCESS, f"it has {MAX_HANDLES} handles")
            abilities = read_abilities(message.objects)
        except CopsError as error:
            if name in self.handles:
                return self.handles[name].requested(error)
            return self._send(Op.DECISION, name, error.object, solicited=True)

        def decide(objects: Sequence[Object], solicited: bool) -> None:
            self._send(Op.DECISION, name, *objects, solicited=solicited)

        if name not in self.handles:
            self.handles[name] = self._new_handle(self.pep, in_doubt=self._has_state)
            self._tasks[name] = asyncio.create_task(self.handles[name].serve(decide))
            self._tasks[name].add_done_callback(self._ended)
        self.handles[name].requested(abilities)

    def described(self) -> dict[str, Any]:
        key = self._stream.integrity.key
        requests = {name.body.hex(): handle.described() for name, handle in self.handles.items()}
        return {
            "pep": self.pep,
            "address": self._address,
            "request": [{"handle": name, **request} for name, request in requests.items()],
        } | ({"key-id": key.id} if key else {})
