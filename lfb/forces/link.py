"""ForCES messages back to back on a TCP stream, which stands in for RFC 5811's SCTP channels."""

from __future__ import annotations

import asyncio
import time
from collections import Counter

from lfb.forces.messages import ForcesError, Message, decode, encode, size_of

MAX_UNSENT_BYTES = 4 << 20


class Link:
    """One connection, for a CE or a card."""

    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, counters: Counter[str] | None = None
    ) -> None:
        self._reader, self._writer = reader, writer
        self._counters = Counter[str]() if counters is None else counters  # by the names of RFC 7121
        self.heard_at = time.monotonic()

    async def receive(self) -> tuple[Message, int]:
        """With its size. Raises ForcesError for a damaged message, and OSError at the end."""
        data = b""
        try:
            data = await self._reader.readexactly(4)
            data += await self._reader.readexactly(size_of(data) - 4)
            self._counters.update({"recv-packets": 1, "recv-bytes": len(data)})
            self.heard_at = time.monotonic()
            return decode(data), len(data)
        except asyncio.IncompleteReadError:
            raise ConnectionError("it closed the connection") from None
        except ForcesError:
            self.count_error(len(data))
            raise

    def count_error(self, size: int) -> None:
        self._counters.update({"recv-err-packets": 1, "recv-err-bytes": size})

    def send(self, message: Message) -> None:
        data, transport = encode(message), self._writer.transport
        self._counters.update({"txmit-packets": 1, "txmit-bytes": len(data)})
        if transport.is_closing() or transport.get_write_buffer_size() > MAX_UNSENT_BYTES:
            self._counters.update({"txmit-err-packets": 1, "txmit-err-bytes": len(data)})
            transport.abort()
        else:
            self._writer.write(data)

    def close(self) -> None:
        """A peer that reads nothing is not waited for."""
        transport = self._writer.transport
        if transport.is_closing():
            return
        if transport.get_write_buffer_size():
            transport.abort()
        else:
            transport.close()
