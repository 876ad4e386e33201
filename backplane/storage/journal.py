"""An append-only list of records in SQLite, synced before `append` returns. One process has it at a time."""

from __future__ import annotations

import fcntl
import logging
import os
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import NamedTuple, Protocol

from backplane.errors import SetupError
from backplane.files import NO_ROOM, NoRoom, sync, write_atomically, write_failure
from backplane.storage import witness
from backplane.storage.inspection import APPLICATION, FORMAT, TABLE, Findings, inspect, log_of, read_records
from backplane.storage.witness import Extent

log = logging.getLogger(__name__)

_ROWS_IN_A_STATEMENT = 64


class InUse(SetupError):
    """Another process has the journal."""


class Damaged(SetupError):
    """What is stored cannot be trusted. The message says what is lost; its catcher knows what to do."""


class NotWritten(Exception):
    """The records are not in the journal, which is otherwise unharmed."""


class News(NamedTuple):
    """What other writers have appended."""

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
    """The journal of one master, or of a card. Opening it needs no room on the disk."""

    def __init__(self, file: Path, *, expendable: bool = False) -> None:
        """Files that are damaged are refused untouched or, if they are `expendable`, set aside."""
        self.file, self.name = file, str(file)
        self._db: sqlite3.Connection | None = None
        self._witness = -1  # open whenever `_db` is
        self._lock = _lock(file)
        try:
            found = inspect(file)
            self._extent = found.extent
            if found.damage and not expendable:
                raise Damaged(f"{file} is damaged: {found.damage}; {found.loss}")
            if found.damage:
                self.start_afresh(found.damage)
            try:
                self._connected()
            except NotWritten as error:
                log.warning("cannot write %s for now: %s", file, error)
        except SetupError:
            self.close()
            raise

    def _connected(self) -> sqlite3.Connection:
        if self._db is None:
            try:
                self._connect()
            except (sqlite3.Error, OSError, NoRoom) as error:
                self._disconnect()
                if isinstance(error, OSError) and error.errno not in NO_ROOM:
                    raise SetupError(f"cannot open {self.file}: {error.strerror}") from None
                raise NotWritten(_cause(error)) from None
        assert self._db
        return self._db

    def _connect(self) -> None:
        witness_file = witness.file_of(self.file)
        if not self._extent.last:  # it would tell of a journal that has been removed
            witness_file.unlink(missing_ok=True)
        os.close(os.open(self.file, os.O_RDWR | os.O_CREAT, 0o600))  # SQLite would let everyone read it
        with suppress(FileNotFoundError):  # the last process may have been killed before its sync
            sync(log_of(self.file))
        if not witness_file.exists():
            write_atomically(witness_file, witness.encode(self._extent))
        self._witness = os.open(witness_file, os.O_WRONLY)
        db = self._db = sqlite3.connect(self.file, isolation_level=None, check_same_thread=False)
        db.execute("PRAGMA journal_mode=WAL")
        db.execute("PRAGMA synchronous=FULL")
        db.execute(f"PRAGMA journal_size_limit={8 << 20}")
        if not db.execute("PRAGMA user_version").fetchone()[0]:
            db.executescript(
                f"BEGIN; {TABLE}; PRAGMA application_id={APPLICATION}; PRAGMA user_version={FORMAT}; COMMIT;"
            )
        self._testify(synced=True)

    def _disconnect(self) -> None:
        if self._db:
            self._db.close()
        if self._witness >= 0:
            with suppress(OSError):
                os.fsync(self._witness)
            os.close(self._witness)
        self._db, self._witness = None, -1

    def _testify(self, *, synced: bool) -> None:
        os.pwrite(self._witness, witness.encode(self._extent), 0)
        if synced:
            os.fsync(self._witness)

    def start_afresh(self, why: str) -> None:
        """The files take the place of any that were set aside before. Renaming needs no room."""
        self._disconnect()
        kept = self.file.with_name(f"damaged-{self.file.name}")
        try:
            for part, place in zip(parts_of(self.file), parts_of(kept), strict=True):
                place.unlink(missing_ok=True)
                with suppress(FileNotFoundError):
                    part.rename(place)
        except OSError as error:
            raise SetupError(f"cannot set the damaged {self.file} aside: {error.strerror}") from None
        self._extent = Extent()
        log.warning("%s is damaged: %s; it is set aside as %s", self.file, why, kept.name)

    def read(self) -> list[bytes]:
        found = Findings() if self._db else inspect(self.file)
        try:
            damage = read_records(self._db, found) if self._db else found.damage
        except sqlite3.Error as error:
            damage = str(error)
        if damage or found.extent != self._extent:
            raise Damaged(f"{self.file} is damaged: {damage or 'it has changed since it was checked'}")
        return found.records

    def news(self) -> News:
        """No one else can write."""
        return News([], anew=False)

    def append(self, records: Sequence[bytes], *, replacing_all: bool = False) -> None:
        """All or nothing. Raises SetupError if it cannot be told which."""
        db, last = self._connected(), self._extent.last
        rows = [(last + n, zlib.crc32(body), body) for n, body in enumerate(records, 1)]
        try:
            if replacing_all:  # a witness that lagged could not tell the new first record from a stranger's
                self._testify(synced=True)
            if replacing_all or len(rows) > _ROWS_IN_A_STATEMENT:
                db.execute("BEGIN IMMEDIATE")
                if replacing_all:
                    db.execute("DELETE FROM records")
                db.executemany("INSERT INTO records VALUES (?, ?, ?)", rows)
                db.execute("COMMIT")
            elif rows:
                # One statement is its own transaction, and after each this thread must wait for the GIL.
                values = ", ".join(["(?, ?, ?)"] * len(rows))
                db.execute(f"INSERT INTO records VALUES {values}", list(chain.from_iterable(rows)))
        except (sqlite3.Error, OverflowError, OSError) as error:
            if getattr(error, "sqlite_errorname", "") == "SQLITE_IOERR_FSYNC":  # only a fresh start can tell
                raise self._in_doubt(error) from None
            if not self._landed_anyway(db):
                raise NotWritten(_cause(error)) from None
        before = Extent(last + 1, last) if replacing_all else self._extent
        self._extent = before.extended(crc for _, crc, _ in rows)
        try:
            self._testify(synced=False)
        except OSError as error:  # the records are safe, and the next write makes up for it
            log.warning("cannot write %s: %s", witness.file_of(self.file), error.strerror)

    def _landed_anyway(self, db: sqlite3.Connection) -> bool:
        with suppress(sqlite3.Error):
            db.rollback()
        try:
            if db.in_transaction:
                raise sqlite3.OperationalError("a failed write could not be rolled back")
            (last,) = db.execute("SELECT coalesce(max(id), 0) FROM records").fetchone()
        except sqlite3.Error as error:
            raise self._in_doubt(error) from None
        return bool(last > self._extent.last)

    def _in_doubt(self, cause: Exception) -> SetupError:
        return SetupError(
            f"a write to {self.file} may not have landed: {cause}; "
            "see that the disk is sound and has room, then start again"
        )

    def close(self) -> None:
        self._disconnect()
        os.close(self._lock)


def _cause(error: Exception) -> str:
    name = getattr(error, "sqlite_errorname", "")
    if isinstance(error, NoRoom) or name == "SQLITE_FULL" or getattr(error, "errno", 0) in NO_ROOM:
        return "the disk is full; free some space"
    if name.startswith(("SQLITE_IOERR", "SQLITE_CANTOPEN")):  # SQLite does not pass on the system's reason
        return f"{error}; if the disk is full, free some space"
    return str(error)


def parts_of(file: Path) -> list[Path]:
    """All the files that a journal may have, its own first."""
    return [file, log_of(file), file.with_name(f"{file.name}-shm"), witness.file_of(file)]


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
        raise write_failure(file, error) from None
    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise InUse(f"{file.parent} is in use by another process") from None
    return descriptor
