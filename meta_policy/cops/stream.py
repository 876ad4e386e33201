"""Whole, authenticated COPS messages over a stream, for either end."""

from __future__ import annotations

import asyncio
import secrets
from collections.abc import Sequence

from backplane.budget import UNFINISHED, Share
from meta_policy.cops.integrity import Integrity, Key
from meta_policy.cops.wire import HEADER_BYTES, MAX_MESSAGE, Code, CopsError, Message, Op, message_length

LOST = (OSError, EOFError)
_LINGER_SECONDS = 1.0


class Stream:
    """One connection of a PEP or a PDP."""

    def __init__(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        keys: Sequence[Key],
        key: Key | None = None,
    ) -> None:
        self.integrity = Integrity(keys, secrets.randbits(32), key)
        self._reader, self._writer = reader, writer

    async def receive(self, seconds: float | None, limit: int = MAX_MESSAGE) -> Message:
        """Nothing more is read from a peer that does not read its answers."""
        await asyncio.sleep(0)  # a flood of messages must leave others their turn
        try:
            async with asyncio.timeout(seconds):
                await self._writer.drain()
                header = await self._reader.readexactly(HEADER_BYTES)
                message = await self._rest(header, message_length(header, limit))
        except TimeoutError:
            raise CopsError(Code.COMMUNICATION_FAILURE, "it has been silent for too long") from None
        return self.integrity.open(message)

    async def _rest(self, header: bytes, length: int) -> bytes:
        data = bytearray(header)

        def drop() -> None:
            data.clear()
            self._reader.set_exception(CopsError(Code.UNABLE_TO_PROCESS, UNFINISHED.refusal))

        share = Share("COPS", drop)
        try:
            while len(data) < length:
                UNFINISHED.hold(share, len(data), asyncio.get_running_loop().time())
                if not (more := await self._reader.read(length - len(data))):
                    raise EOFError("the connection was closed within a message")
                data += more
            return bytes(data)
        finally:
            UNFINISHED.release(share)
            data.clear()  # an exception would keep it, with this frame

    def send(self, message: Message) -> None:
        if self._writer.transport.get_write_buffer_size() > 2 * MAX_MESSAGE:
            self._writer.transport.abort()
        if not self._writer.is_closing():
            self._writer.write(self.integrity.seal(message))

    def refuse(self, error: CopsError, client_type: int) -> None:
        of_connection = error.code in (Code.AUTHENTICATION_FAILURE, Code.AUTHENTICATION_REQUIRED)
        self.send(Message(Op.CLOSE, 0 if of_connection else client_type, (error.object,)))

    def close(self) -> None:
        self._writer.close()
        asyncio.get_running_loop().call_later(_LINGER_SECONDS, self._writer.transport.abort)
