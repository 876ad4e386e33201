"""Reading SQLite's write-ahead log (sqlite.org/fileformat2.html, section 4) without changing it.

SQLite takes the first frame that fails its checksum for the log's end, and silently drops the rest.
"""

from __future__ import annotations

import struct
from typing import NamedTuple

_HEADER, _FRAME_HEADER = 32, 24
_BYTE_ORDERS = {b"\x37\x7f\x06\x82": "<", b"\x37\x7f\x06\x83": ">"}


class _Frame(NamedTuple):
    page: int
    pages_after_commit: int  # 0 unless it ends a transaction
    content: memoryview
    is_current: bool  # and not left from before the log last began anew
    is_valid: bool


def _checksum(order: str, seed: memoryview | bytes, *parts: memoryview) -> bytes:
    a, b = struct.unpack(">II", seed)
    for part in parts:
        for x, y in struct.iter_unpack(f"{order}II", part):
            a = (a + x + b) & 0xFFFFFFFF
            b = (b + y + a) & 0xFFFFFFFF
    return struct.pack(">II", a, b)


def _frames(log: memoryview, order: str, page_size: int) -> list[_Frame]:
    """Each is checked from the checksum that is stored before it, so damage does not hide what follows."""
    frames, before, size = [], log[24:32], _FRAME_HEADER + page_size
    for at in range(_HEADER, len(log) - size + 1, size):
        head, content = log[at : at + _FRAME_HEADER], log[at + _FRAME_HEADER : at + size]
        page, pages = struct.unpack(">II", head[:8])
        is_current = head[8:16] == log[16:24]
        is_valid = is_current and page > 0 and _checksum(order, before, head[:8], content) == head[16:]
        frames.append(_Frame(page, pages, content, is_current, is_valid))
        before = head[16:]
    return frames


def replay(database: bytearray, data: bytes) -> str | None:
    """Apply the transactions that SQLite would. Says what is wrong, if the log shows that there were more."""
    log = memoryview(data)
    if len(log) <= _HEADER:  # the header is synced before any frame is written
        return None
    order = _BYTE_ORDERS.get(data[:4])
    if not order or _checksum(order, bytes(8), log[:24]) != log[24:32]:
        return "the header of its write-ahead log fails its check"
    page_size = int.from_bytes(log[8:12])
    frames = _frames(log, order, page_size)
    end = next((n for n, frame in enumerate(frames) if not frame.is_valid), len(frames))
    if commits := [n for n in range(end) if frames[n].pages_after_commit]:
        size = frames[commits[-1]].pages_after_commit * page_size
        database += bytes(max(0, size - len(database)))
        for frame in frames[: commits[-1] + 1]:
            database[(frame.page - 1) * page_size : frame.page * page_size] = frame.content
        del database[size:]
    # A torn write is the last one. A transaction that another follows was synced, and so was whole.
    for frame, following in zip(frames[end:], frames[end + 1 :], strict=False):
        if frame.is_current and frame.pages_after_commit and following.is_valid:
            return f"frame {end + 1} of its write-ahead log fails its check, and later writes follow it"
    return None
