"""An SSH channel as the byte stream of a NETCONF session (RFC 6242 section 3)."""

from __future__ import annotations

import asyncio
import sys
import warnings
from functools import lru_cache
from typing import Any

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # it names algorithms that cryptography has deprecated
    import asyncssh as asyncssh

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from backplane.netconf.channel import STALL_SECONDS

KEEPALIVE_SECONDS = 10
KEEPALIVE_MISSES = 3
_MSG_IGNORE = 2  # RFC 4253 section 11.2


def _unlogged(*_: object, **__: object) -> None:
    pass


# asyncssh writes a line for its debug log about each packet, whether or not that log is on.
asyncssh.packet.SSHPacketLogger.log_sent_packet = _unlogged  # type: ignore[method-assign]
asyncssh.packet.SSHPacketLogger.log_received_packet = _unlogged  # type: ignore[method-assign]
# It also prepares the key anew for each packet, which takes longer than encrypting a short one.
vars(asyncssh.crypto.cipher)["AESGCM"] = lru_cache(64)(AESGCM)


def send_no_filler(connection: asyncssh.SSHServerConnection) -> None:
    """asyncssh sends an empty packet ahead of every other, which costs both ends as much as a real one.

    That guards the CBC ciphers alone (RFC 4251 section 9.3.1), and a master offers none of them.
    """
    send = connection.send_packet

    def send_packet(kind: int, *parts: bytes, handler: Any = None) -> None:
        if kind != _MSG_IGNORE:
            send(kind, *parts, handler=handler)

    connection.send_packet = send_packet  # type: ignore[assignment]


class SshStream:
    """The `Stream` of a `Channel` at either end of an SSH connection."""

    def __init__(self, reader: asyncssh.SSHReader[bytes], writer: asyncssh.SSHWriter[bytes]) -> None:
        self._reader, self._writer = reader, writer

    async def read(self, most: int) -> bytes:
        """All that has come, which may be more.

        asyncssh reopens the whole window at each read, so what is left unread would grow without bound.
        """
        while True:
            try:
                return await self._reader.read(sys.maxsize)
            except (asyncssh.TerminalSizeChanged, asyncssh.BreakReceived, asyncssh.SignalReceived):
                continue  # some clients ask for a terminal
            except asyncssh.Error as error:
                raise ConnectionError(error.reason) from None

    def write(self, data: bytes) -> None:
        self._writer.write(data)

    async def drain(self) -> None:
        try:
            await self._writer.drain()
        except asyncssh.Error as error:
            raise ConnectionError(error.reason) from None

    def unsent(self) -> int:
        return self._writer.channel.get_write_buffer_size()

    def close(self, *, flush: bool) -> None:
        channel = self._writer.channel
        if not flush:
            channel.abort()
        elif not channel.is_closing():
            if self.unsent():
                asyncio.get_running_loop().call_later(STALL_SECONDS, channel.abort)
            if isinstance(channel, asyncssh.SSHServerChannel):
                channel.exit(0)
            else:
                channel.close()
