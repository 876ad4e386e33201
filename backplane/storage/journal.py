"""An append-only list of records in SQLite, synced before `append` returns. One process has it at a time."""

from __future__ import annotations

import fcntl
import os
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import NamedTuple, Protocol

from backplane.errors import SetupError, require_format

FORMAT = 1
_ROWS_IN_A_STATEMENT = 64
_APPLICATION = 0x43616765  # "Cage"


class InUse(SetupError):
    """Another process has the journal."""


class NotWritten(Exception):
    """The records are not in the journal, which is otherwise unharmed."""


class News(NamedTuple):
    records: list[bytes]
    anew: bool  # they take the place of all that was read before


class Journal(Protocol):
    """What a store needs of its storage. The calls block, and are made one at a time."""

    name: str

    def read(self) -> list[bytes]: ...
    def news(self) -> News: ...
    def append(self, records: Sequence[bytes], *, replacing_all: bool = False) -> None: ...
    def close(self) -> None: ...


class SqliteJournal:
    def __init__(self, file: Path) -> None:
        self.file, self.name = file, str(file)
        self._lock = _lock(file)
        try:
            self._check_format()
            os.close(os.open(file, os.O_RDONLY | os.O_CREAT, 0o600))  # SQLite would let everyone read it
            self._db = sqlite3.connect(file, isolation_level=None, check_same_thread=False)
            self._db.execute("PRAGMA journal_mode=WAL")
            self._db.execute("PRAGMA synchronous=FULL")
            self._db.execute(f"PRAGMA journal_size_limit={8 << 20}")
            if not self._db.execute("PRAGMA user_version").fetchone()[0]:
                self._db.executescript(
                    "BEGIN; CREATE TABLE records (id INTEGER PRIMARY KEY, crc INTEGER, body BLOB);"
                    f"PRAGMA application_id={_APPLICATION}; PRAGMA user_version={FORMAT}; COMMIT;"
                )
            self._last = self._stored_last()
        except (sqlite3.Error, OSError, SetupError) as error:
            os.close(self._lock)
            raise error if isinstance(error, SetupError) else self._unreadable(error) from None

    def _check_format(self) -> None:
        """Look through a read-only connection, so that a file we refuse stays as it is."""
        if not self.file.exists():
            return
        with closing(sqlite3.connect(f"{self.file.resolve().as_uri()}?mode=ro", uri=True)) as db:
            version, application, tables = (
                db.execute(query).fetchone()[0]
                for query in (
                    "PRAGMA user_version",
                    "PRAGMA application_id",
                    "SELECT count(*) FROM sqlite_master",
                )
            )
        require_format(self.file, version, FORMAT)
        if tables and (application != _APPLICATION or version < 1):
            raise SetupError(f"{self.file} is not a Cardcage store")

    def _unreadable(self, cause: object) -> SetupError:
        return SetupError(
            f"cannot open {self.file}: {cause}; if it is damaged, restore a backup: `cardcage restore FILE`"
        )

    def _stored_last(self) -> int:
        return int(self._db.execute("SELECT coalesce(max(id), 0) FROM records").fetchone()[0])

    def read(self) -> list[bytes]:
        try:
            rows = self._db.execute("SELECT id, crc, body FROM records ORDER BY id").fetchall()
        except sqlite3.Error as error:
            raise self._unreadable(error) from None
        for offset, (number, crc, body) in enumerate(rows):
            if number != rows[0][0] + offset or not isinstance(body, bytes) or zlib.crc32(body) != crc:
                raise self._unreadable(f"record {number} fails its check")
        return [body for _, _, body in rows]

    def news(self) -> News:
        """No one else can write."""
        return News([], anew=False)

    def append(self, records: Sequence[bytes], *, replacing_all: bool = False) -> None:
        """All or nothing. Raises SetupError if it cannot be told which."""
        rows = [(self._last + n, zlib.crc32(body), body) for n, body in enumerate(records, 1)]
        try:
            if replacing_all or len(rows) > _ROWS_IN_A_STATEMENT:
                self._db.execute("BEGIN IMMEDIATE")
                if replacing_all:
                    self._db.execute("DELETE FROM records")
                self._db.executemany("INSERT INTO records VALUES (?, ?, ?)", rows)
                self._db.execute("COMMIT")
            elif rows:
                # One statement is its own transaction, and after each this thread must wait for the GIL.
                values = ", ".join(["(?, ?, ?)"] * len(rows))
                self._db.execute(f"INSERT INTO records VALUES {values}", list(chain.from_iterable(rows)))
        except (sqlite3.Error, OverflowError) as error:
            if getattr(error, "sqlite_errorname", "") == "SQLITE_IOERR_FSYNC":  # only a fresh start can tell
                raise self._unreadable(error) from None
            if not self._landed_anyway():
                raise NotWritten(str(error)) from None
        self._last += len(rows)

    def _landed_anyway(self) -> bool:
        with suppress(sqlite3.Error):
            self._db.rollback()
        try:
            if self._db.in_transaction:
                raise sqlite3.OperationalError("a failed write could not be rolled back")
            return self._stored_last() > self._last
        except sqlite3.Error as error:
            raise self._unreadable(error) from None

    def close(self) -> None:
        self._db.close()
        os.close(self._lock)


@contextmanager
def locked(file: Path, *, shared: bool = False) -> Iterator[None]:
    """Keep any process from opening the journal `file`."""
    descriptor = _lock(file, shared=shared)
    try:
        yield
    finally:
        os.close(descriptor)


def _lock(journal: Path, *, shared: bool = False) -> int:
    file = journal.with_suffix(".lock")
    try:
        descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise SetupError(f"cannot open {file}: {error.strerror}") from None
    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise InUse(f"{file.parent} is in use by another process") from None
    return descriptor
