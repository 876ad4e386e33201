"""Every node that may be on the card's hardware, kept in a file because hardware outlives the card's process.

A node is added before a module is told to make it, and dropped once a module has deleted it. The file is a
log that is not synced: what a process has written outlasts it. After a line that names the format, each line
is a CRC-32 and packed changes.
"""

from __future__ import annotations

import logging
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from backplane.errors import SetupError, require_format
from backplane.files import write_atomically
from backplane.yang.data.changes import Change, patch
from backplane.yang.data.tree import EMPTY, Node, lookup, overlay
from backplane.yang.encoding.packing import pack, unpack
from backplane.yang.path import Path as DataPath
from backplane.yang.path import Step
from backplane.yang.schema.nodes import Schema

log = logging.getLogger(__name__)

FORMAT = 1
MIN_BYTES_TO_COMPACT = 1 << 20
_HEAD = b"cardcage footprint %d" % FORMAT


def additions(changes: Iterable[Change]) -> bytes:
    """The line that adds what `changes` make or set."""
    return _line([c for c in changes if c.after is not None and not isinstance(c.after, tuple)])


def removals(changes: Iterable[Change]) -> bytes:
    """The line that drops what `changes` delete."""
    return _line([change for change in changes if change.after is None])


def _line(changes: list[Change]) -> bytes:
    if not changes:
        return b""
    packed = pack(changes)
    return b"\n%08x %b" % (zlib.crc32(packed), packed)  # the break comes first, to end a line that was torn


class Footprint:
    """The log that an `Applier` keeps. Without a file, or while the disk is full, it is kept in memory."""

    def __init__(self, file: Path | None = None) -> None:
        self._file = file
        self._descriptor: int | None = None
        self._unwritten = bytearray()
        stored = self._stored()
        if named := re.match(rb"cardcage footprint ([0-9]{1,9})(\n|$)", stored):
            require_format(file, int(named[1]), FORMAT)
        self._size = len(stored)
        self._needed = 0  # the size of the last snapshot, or of the longest line since

    def _stored(self) -> bytes:
        try:
            return self._file.read_bytes() if self._file else b""
        except FileNotFoundError:
            return b""
        except OSError as error:
            raise SetupError(f"cannot read {self._file}: {error.strerror}") from None

    def append(self, lines: bytes) -> None:
        if not lines:
            return
        self._size += len(lines)
        self._needed = max(self._needed, len(lines))
        was_failing = bool(self._unwritten)
        self._unwritten += lines
        if self._file is None:
            return
        try:
            if self._descriptor is None:
                self._descriptor = os.open(self._file, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
                if not os.fstat(self._descriptor).st_size:
                    os.write(self._descriptor, _HEAD)
            while self._unwritten:  # after a failure it goes on from the very byte
                del self._unwritten[: os.write(self._descriptor, self._unwritten)]
        except OSError as error:
            if not was_failing:
                risk = "until it can, a crash may leave on the hardware what is applied from now on"
                log.warning("cannot write %s: %s; %s", self._file, error.strerror, risk)

    def _records(self) -> Iterator[list[Change]]:
        for line in (self._stored() + self._unwritten).split(b"\n"):
            checksum, _, packed = line.partition(b" ")
            if checksum == b"%08x" % zlib.crc32(packed):
                yield unpack(packed)
            elif line not in (b"", _HEAD):
                log.warning("skipped a torn or damaged line of %s", self._file)

    def read(self, schema: Schema) -> Node:
        """Each leaf has the value that it was last given."""
        tree = EMPTY
        for changes in self._records():
            tree = patch(schema.root, tree, [_keeping(tree, change) for change in changes])
        return tree

    @property
    def is_overgrown(self) -> bool:
        return self._size > MIN_BYTES_TO_COMPACT + 3 * self._needed

    def compact(self, schema: Schema) -> None:
        tops = self.read(schema).members.items()
        snapshot = additions(Change(DataPath((Step(top),)), None, value) for top, value in tops)
        self._size = self._needed = len(snapshot)  # also after a failure, or each apply would try again
        if self._file is None:
            self._unwritten = bytearray(snapshot)
            return
        try:
            write_atomically(self._file, _HEAD + snapshot)
        except SetupError as error:
            log.warning("%s", error)
            return
        self._unwritten.clear()
        self.close()

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def _keeping(tree: Node, change: Change) -> Change:
    """Making a node again takes nothing away from under it."""
    if isinstance(change.after, Node) and isinstance(held := lookup(tree, change.path.steps), Node):
        return Change(change.path, None, overlay(change.after, held))
    return change
