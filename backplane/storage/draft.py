"""The file that is to take a journal's place. It is written beside the journal, while that goes on."""

from __future__ import annotations

import os
import sqlite3
import time
import zlib
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path

from backplane.files import sync
from backplane.storage import witness
from backplane.storage.inspection import CREATE, log_of
from backplane.storage.witness import Extent

_FLUSH_BYTES = 1 << 20
_FLUSH_PAUSE_SECONDS = 0.008


class Draft:
    """It counts for nothing until it is renamed, so it keeps no log. Raises OSError or sqlite3.Error."""

    def __init__(self, journal: Path, first: int) -> None:
        self.file = witness.draft_of(journal)
        self.extent = Extent(first, first - 1)

    def _opened(self) -> closing[sqlite3.Connection]:
        db = sqlite3.connect(self.file, isolation_level=None)
        try:
            db.executescript("PRAGMA journal_mode=OFF; PRAGMA synchronous=OFF")
        except sqlite3.Error:
            db.close()
            raise
        return closing(db)

    def begin(self, snapshot: Sequence[bytes]) -> None:
        """Its first record."""
        remove(self.file)
        os.close(os.open(self.file, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600))
        crc, number = 0, self.extent.first
        for piece in snapshot:
            crc = zlib.crc32(piece, crc)
        with self._opened() as db:
            db.executescript(CREATE)
            insert_in_pieces(db, number, crc, snapshot)
        self.extent = self.extent.extended([crc])
        self._flush_gently()

    def _flush_gently(self) -> None:
        """The journal's own syncs would queue behind one large one."""
        with self.file.open("rb") as stream:
            for start in range(
                0, self.file.stat().st_size if hasattr(os, "posix_fadvise") else 0, _FLUSH_BYTES
            ):
                os.posix_fadvise(stream.fileno(), start, _FLUSH_BYTES, os.POSIX_FADV_DONTNEED)
                time.sleep(_FLUSH_PAUSE_SECONDS)
            os.fsync(stream.fileno())

    def extend(self, records: Sequence[bytes], *, is_last: bool = False) -> None:
        """After the last it is a whole journal, with its witness."""
        rows = [(self.extent.last + n, zlib.crc32(body), body) for n, body in enumerate(records, 1)]
        with self._opened() as db:
            db.execute("BEGIN")
            db.executemany("INSERT INTO records VALUES (?, ?, ?)", rows)
            db.execute("COMMIT")
            if is_last:
                db.execute("PRAGMA journal_mode=WAL")
        self.extent = self.extent.extended(crc for _, crc, _ in rows)
        sync(self.file)
        if is_last:
            with open(witness.file_of(self.file), "wb", opener=_private) as stream:
                stream.write(witness.encode(self.extent))
                stream.flush()
                os.fsync(stream.fileno())


def insert_in_pieces(db: sqlite3.Connection, number: int, crc: int, pieces: Sequence[bytes]) -> None:
    """Of a record that is given whole, SQLite makes two copies, and one of them while it holds the GIL."""
    db.execute("INSERT INTO records VALUES (?, ?, zeroblob(?))", (number, crc, sum(map(len, pieces))))
    with db.blobopen("records", "body", number) as body:
        for piece in pieces:
            body.write(piece)


def free_gently(descriptor: int) -> None:
    """Close a file. If that frees it, it goes in steps, since the disk would hold syncs up for it all."""
    with suppress(OSError):
        found = os.fstat(descriptor)
        for size in () if found.st_nlink else reversed(range(0, found.st_size, _FLUSH_BYTES)):
            os.ftruncate(descriptor, size)
            time.sleep(_FLUSH_PAUSE_SECONDS)
    os.close(descriptor)


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def remove(draft: Path) -> None:
    """A witness that outlasted its draft would say that the draft had taken the journal's place."""
    if not draft.exists():
        return
    if (its_witness := witness.file_of(draft)).exists():
        its_witness.unlink()
        sync(draft.parent)
    for file in (log_of(draft), draft.with_name(f"{draft.name}-shm"), draft):
        file.unlink(missing_ok=True)
