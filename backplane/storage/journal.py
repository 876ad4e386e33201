"""An append-only list of records in SQLite, synced before `append` returns. One process has it at a time."""

from __future__ import annotations

import fcntl
import logging
import os
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import NamedTuple, Protocol

from backplane.errors import SetupError
from backplane.files import NO_ROOM, NoRoom, sync, write_atomically, write_failure
from backplane.storage import draft, witness
from backplane.storage.inspection import CREATE, Findings, inspect, log_of, read_records
from backplane.storage.witness import Extent

log = logging.getLogger(__name__)

_ROWS_IN_A_STATEMENT, _BYTES_IN_A_STATEMENT = 64, 8 << 20
_LOG_PAGES = 128  # then the log is written over, and a file that does not grow is synced in half the time
_CATCH_UP_ROUNDS = 4
_SHORT_TAIL = (16, 1 << 16)  # records and bytes, that writes may have to wait for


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


class Compaction(Protocol):
    """Puts a snapshot in the place of the records that a journal had when it began. Raises as `append` does.

    Only `finish` counts as a call of the journal. The others take long, and are made in another thread.
    """

    def prepare(self, snapshot: Sequence[bytes]) -> None:
        """One record, in pieces."""

    def finish(self) -> None: ...
    def close(self) -> None: ...


class Journal(Protocol):
    """What a store needs of its storage. The calls block, and are made one at a time."""

    name: str

    def read(self) -> list[bytes]: ...
    def news(self) -> News: ...
    def append(self, records: Sequence[bytes]) -> None: ...
    def compaction(self) -> Compaction:
        """Does not block. One is under way at a time."""

    def close(self) -> None: ...


class SqliteJournal:
    """The journal of one master, or of a card. Opening it needs no room on the disk."""

    def __init__(self, file: Path, *, expendable: bool = False) -> None:
        """Files that are damaged are refused untouched or, if they are `expendable`, set aside."""
        self.file, self.name = file, str(file)
        self._db: sqlite3.Connection | None = None
        self._witness = -1  # open whenever `_db` is
        self._since: list[bytes] | None = None  # the records since a compaction began
        self._lock = _lock(file)
        try:
            found = inspect(file)
            self._extent = found.extent
            if found.damage and not expendable:
                raise Damaged(f"{file} is damaged: {found.damage}; {found.loss}")
            if found.damage:
                self.start_afresh(found.damage)
            with suppress(OSError):
                draft.remove(witness.draft_of(file))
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
        if (current := witness.current(self.file)) != witness_file:
            current.rename(witness_file)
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
        db.execute("PRAGMA cache_size=16")  # pages; nothing is read twice
        db.execute(f"PRAGMA wal_autocheckpoint={_LOG_PAGES}")
        if not db.execute("PRAGMA user_version").fetchone()[0]:
            db.executescript(CREATE)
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
        self._extent, self._since = Extent(), None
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

    def append(self, records: Sequence[bytes]) -> None:
        """All or nothing. Raises SetupError if it cannot be told which."""
        db, last = self._connected(), self._extent.last
        rows = [(last + n, zlib.crc32(body), body) for n, body in enumerate(records, 1)]
        try:
            if len(rows) > _ROWS_IN_A_STATEMENT or sum(map(len, records)) > _BYTES_IN_A_STATEMENT:
                db.execute("BEGIN IMMEDIATE")
                for number, crc, body in rows:
                    draft.insert_in_pieces(db, number, crc, [body])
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
        self._extent = self._extent.extended([crc for _, crc, _ in rows])
        if (since := self._since) is not None:
            since += records
        try:
            self._testify(synced=False)
        except OSError as error:  # the records are safe, and the next write makes up for it
            log.warning("cannot write %s: %s", witness.file_of(self.file), error.strerror)

    def compaction(self) -> Compaction:
        return _Replacement(self)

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
        self._since = None  # so no compaction will finish
        return SetupError(
            f"a write to {self.file} may not have landed: {cause}; "
            "see that the disk is sound and has room, then start again"
        )

    def close(self) -> None:
        self._disconnect()
        os.close(self._lock)


class _Replacement:
    """The `Compaction` of a `SqliteJournal`. Deleting records would take as long as writing them did."""

    def __init__(self, journal: SqliteJournal) -> None:
        self._journal, self._draft = journal, draft.Draft(journal.file, journal._extent.last)
        self._tail = journal._since = list[bytes]()
        self._replaced = ExitStack()  # files are kept open, since freeing a large one takes long too

    def prepare(self, snapshot: Sequence[bytes]) -> None:
        with _as_not_written():
            if witness.current(self._journal.file) != witness.file_of(self._journal.file):
                raise NotWritten("the witness of the last compaction is not yet in its place")
            self._draft.begin(snapshot)
            for _ in range(_CATCH_UP_ROUNDS):
                records = self._tail[:]
                if len(records) <= _SHORT_TAIL[0] and sum(map(len, records)) <= _SHORT_TAIL[1]:
                    break
                self._draft.extend(records)
                del self._tail[: len(records)]
        # Closing the journal empties its log into it, and that is not to be left for writes to wait for.
        uri = f"{self._journal.file.absolute().as_uri()}?mode=rw"
        with suppress(sqlite3.Error), closing(sqlite3.connect(uri, uri=True, timeout=0)) as db:
            db.execute("PRAGMA wal_checkpoint(PASSIVE)")

    def finish(self) -> None:
        journal, file = self._journal, self._journal.file
        if journal._since is not self._tail:
            raise NotWritten("a write has failed meanwhile")
        with _as_not_written():
            self._draft.extend(self._tail, is_last=True)
            with suppress(FileNotFoundError):
                self._replaced.callback(draft.free_gently, os.open(log_of(file), os.O_RDWR))
            journal._disconnect()
            if log_of(file).exists():  # it would be taken for the new file's
                raise NotWritten("another program has it open, or the disk is full")
            sync(file.parent)
            with file.open("r+b") as old:  # if it is not replaced, a later close would drop SQLite's locks
                self._draft.file.rename(file)
                with suppress(OSError):
                    self._replaced.callback(draft.free_gently, os.dup(old.fileno()))
        journal._extent, journal._since = self._draft.extent, None
        try:
            sync(file.parent)
        except OSError as error:
            raise journal._in_doubt(error) from None
        with suppress(NotWritten):  # the next write tries again
            journal._connected()

    def close(self) -> None:
        self._journal._since = None
        with suppress(OSError):
            draft.remove(self._draft.file)
        self._replaced.close()


@contextmanager
def _as_not_written() -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OverflowError, OSError) as error:
        raise NotWritten(_cause(error)) from None


def _cause(error: Exception) -> str:
    name = getattr(error, "sqlite_errorname", "")
    if isinstance(error, NoRoom) or name == "SQLITE_FULL" or getattr(error, "errno", 0) in NO_ROOM:
        return "the disk is full; free some space"
    if name.startswith(("SQLITE_IOERR", "SQLITE_CANTOPEN")):  # SQLite does not pass on the system's reason
        return f"{error}; if the disk is full, free some space"
    return str(error)


def parts_of(file: Path) -> list[Path]:
    """All the files that a journal may have, its own first."""
    return [file, log_of(file), file.with_name(f"{file.name}-shm"), witness.current(file)]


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
