"""A backup: a store's whole content, as a gzip file of a line that names the format and one snapshot."""

from __future__ import annotations

import gzip
import os
import re
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec

from backplane.errors import RpcError, SetupError, require_format
from backplane.storage.journal import NotWritten, SqliteJournal, locked
from backplane.storage.store import decode_record
from backplane.yang.data.changes import Change
from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import Node

FORMAT = 1
MAX_BYTES = 1 << 30  # unpacked


def write(snapshot: Callable[[], bytes]) -> bytes:
    return gzip.compress(b"cardcage backup %d\n%b" % (FORMAT, snapshot()), 6)


def _snapshot(data: bytes) -> bytes:
    inflater = zlib.decompressobj(wbits=31)
    try:
        head, _, snapshot = inflater.decompress(data, MAX_BYTES).partition(b"\n")
    except zlib.error:
        raise SetupError("this is not a Cardcage backup, or it is damaged") from None
    named = re.fullmatch(rb"cardcage backup ([0-9]{1,9})", head)
    if not named or not inflater.eof:
        raise SetupError("this is not a whole Cardcage backup")
    require_format("the backup", int(named[1]), FORMAT)
    return snapshot


def contents(data: bytes) -> tuple[list[Change], dict[str, Any]]:
    try:
        changes, facts = decode_record(_snapshot(data))
    except (msgspec.DecodeError, ValueError, TypeError, RecursionError, RpcError) as error:
        raise SetupError(f"the backup is damaged: {error}") from None
    if any(len(c.path.steps) != 1 or not isinstance(c.after, Node | Entries | str) for c in changes):
        raise SetupError("the backup is damaged: it does not hold a whole tree")
    return changes, facts


def restore_offline(data: bytes, file: Path) -> Path | None:
    contents(data)
    return install(_snapshot(data), file)


def install(snapshot: bytes, file: Path) -> Path | None:
    """Make `file` a store of the snapshot. One that was there is kept, in the directory that is returned."""
    draft = file.with_name(f"restoring-{file.name}")
    with locked(file):
        for leftover in _parts(draft):
            leftover.unlink()
        journal = SqliteJournal(draft)
        try:
            journal.append([snapshot])
        except NotWritten as error:
            raise SetupError(f"cannot write {draft}: {error}") from None
        finally:
            journal.close()
            draft.with_suffix(".lock").unlink()
        try:
            kept = set_aside(file)
            draft.rename(file)
            _sync(file.parent)
        except OSError as error:
            raise SetupError(f"cannot move {draft} to {file}: {error.strerror}") from None
        return kept


def _sync(directory: Path) -> None:
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _parts(file: Path) -> list[Path]:
    return [part for end in ("", "-wal", "-shm") if (part := file.with_name(file.name + end)).exists()]


def set_aside(file: Path) -> Path | None:
    if not (parts := _parts(file)):
        return None
    kept = Path(tempfile.mkdtemp(prefix="replaced-", dir=file.parent))
    for part in parts:
        part.rename(kept / part.name)
    return kept
