"""End-of-message and chunked framing (RFC 6242 section 4). No I/O: bytes in, pieces of messages out."""

from __future__ import annotations

import re
from typing import NamedTuple

MAX_MESSAGE_BYTES = 64 << 20
END_OF_MESSAGE = b"]]>]]>"

_SPACE = re.compile(rb"[ \t\r\n]*")
_HEADER = re.compile(rb"#(#|[1-9][0-9]{0,9})\r?\n")
_FIRST_HEADER = re.compile(rb"\n#([1-9][0-9]{0,9})\n")
_END_OF_CHUNKS = b"\n##\n"
_PARTIAL_HEADER = re.compile(rb"#(#|[1-9][0-9]{0,9})?\r?")


class FramingError(Exception):
    """The peer broke the framing, so the session cannot go on."""


class TooBig(FramingError):
    """A message is longer than the `Deframer`'s limit."""

    def __init__(self, limit: int) -> None:
        super().__init__(f"the message is larger than {limit >> 20} MiB")


class Piece(NamedTuple):
    """As much of a message as has arrived, which the `Deframer` gives to a `Channel`."""

    data: bytes
    last: bool


class Deframer:
    """`chunked` may change between messages. While it is None, a message's first byte decides."""

    def __init__(self, limit: int = MAX_MESSAGE_BYTES) -> None:
        self.chunked: bool | None = None
        self.limit = limit
        self._buffer = b""
        self._at = 0
        self._size = 0  # of the message so far, with all of the chunk that has begun
        self._chunk_left = 0

    def feed(self, data: bytes) -> None:
        self._buffer, self._at = self._buffer[self._at :] + data, 0

    def next(self) -> Piece | None:
        """What has arrived of the current message, or None if more bytes are needed."""
        if self._at == len(self._buffer):
            return None
        if not self._size:
            if self.chunked and (whole := self._single_chunk()):
                return whole
            self._skip_space()
            if self._at == len(self._buffer):
                return None
            if self.chunked is None:
                self.chunked = self._buffer.startswith(b"#", self._at)
        piece = self._chunks() if self.chunked else self._until_marker()
        if piece.last:
            self._size = 0
        return piece if piece.data or piece.last else None

    def _single_chunk(self) -> Piece | None:
        """The usual message, which has arrived whole."""
        if (header := _FIRST_HEADER.match(self._buffer, self._at)) and (size := int(header[1])) <= self.limit:
            start = header.end()
            if self._buffer.startswith(_END_OF_CHUNKS, start + size):
                self._at = start + size + len(_END_OF_CHUNKS)
                return Piece(self._buffer[start : start + size], True)
        return None

    def _skip_space(self) -> None:
        """Clients put spare newlines before messages and between chunks, or leave one out."""
        space = _SPACE.match(self._buffer, self._at)
        self._at = space.end() if space else self._at

    def _count(self, size: int) -> None:
        self._size += size
        if self._size > self.limit:
            raise TooBig(self.limit)

    def _until_marker(self) -> Piece:
        start, marker = self._at, self._buffer.find(END_OF_MESSAGE, self._at)
        end = marker if marker >= 0 else max(start, len(self._buffer) - len(END_OF_MESSAGE) + 1)
        self._count(end - start)
        self._at = end + len(END_OF_MESSAGE) if marker >= 0 else end
        return Piece(self._buffer[start:end], marker >= 0)

    def _chunks(self) -> Piece:
        parts = []
        while self._at < len(self._buffer):
            if self._chunk_left:
                parts.append(self._buffer[self._at : self._at + self._chunk_left])
                self._at += len(parts[-1])
                self._chunk_left -= len(parts[-1])
                continue
            self._skip_space()
            header = _HEADER.match(self._buffer, self._at)
            if not header:
                if self._at < len(self._buffer) and not _PARTIAL_HEADER.fullmatch(self._buffer, self._at):
                    raise FramingError(f"bad chunk header {self._buffer[self._at : self._at + 16]!r}")
                break
            self._at = header.end()
            if header[1] == b"#":
                if not self._size:
                    raise FramingError("a message has no chunks")
                return Piece(b"".join(parts), True)
            self._chunk_left = int(header[1])
            self._count(self._chunk_left)
        return Piece(b"".join(parts), False)


def frame(data: bytes, chunked: bool, last: bool = True) -> bytes:
    """A whole message, or with `last` false a part of one."""
    if not chunked:
        return data + END_OF_MESSAGE if last else data
    return (b"\n#%d\n%b" % (len(data), data) if data else b"") + (_END_OF_CHUNKS if last else b"")
