"""The witness: a small file beside a journal that says which records have been acknowledged.

It is written after the journal's sync and has none of its own. So it is never ahead of the journal, and is
behind only after a loss of power.
"""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from backplane.errors import require_format

FORMAT = 1
_LINE = re.compile(rb"(cardcage witness ([0-9]{1,9}) (.*)) ([0-9a-f]{8})\n")


class Extent(NamedTuple):
    """A run of records: the numbers of its ends, and a checksum of the checksums."""

    first: int = 1
    last: int = 0
    digest: int = 0

    def extended(self, checksums: Iterable[int]) -> Extent:
        packed = b"".join([one.to_bytes(4) for one in checksums])
        return Extent(self.first, self.last + len(packed) // 4, zlib.crc32(packed, self.digest))


def file_of(journal: Path) -> Path:
    return journal.with_suffix(".witness")


def draft_of(journal: Path) -> Path:
    return journal.with_name(f"compacting-{journal.name}")


def current(journal: Path) -> Path:
    """A compaction renames its draft and then the draft's witness, and a crash may come between."""
    draft = draft_of(journal)
    return file_of(draft if file_of(draft).exists() and not draft.exists() else journal)


def encode(extent: Extent) -> bytes:
    """Always of one length, to be overwritten in place. The line is there twice, to outlast a wrong bit."""
    line = b"cardcage witness %d %019d %019d %010d" % (FORMAT, *extent)
    return b"%b %08x\n" % (line, zlib.crc32(line)) * 2


def decode(file: Path, data: bytes) -> Extent | None:
    """None if it is damaged."""
    for line in (data[: len(data) // 2], data[len(data) // 2 :]):
        if (found := _LINE.fullmatch(line)) and zlib.crc32(found[1]) == int(found[4], 16):
            require_format(file, int(found[2]), FORMAT)
            return Extent(*map(int, found[3].split()))
    return None
