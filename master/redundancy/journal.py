"""The journal in etcd. Every write is fenced by the writer's term.

An entry `log/N` is one append: a line of JSON, then the records, compressed. If they are too long for one
request they go first into `chunks/N/`, and count only once the entry names them.
"""

from __future__ import annotations

import time
import zlib
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import msgspec

from backplane.errors import SetupError, require_format
from backplane.storage.inspection import FORMAT
from backplane.storage.journal import Compaction, News, NotWritten
from master.redundancy.etcd import Declined, Etcd, Item, Json, Unreachable, created_at, delete, get, past, put

CHUNK_BYTES = 1 << 19
SETTLE_SECONDS = 15.0  # to learn whether a write has landed
_PAGE = 64


class WriteRight(NamedTuple):
    """The right to write, which lasts while the leader's `key` is the one that was created in `term`."""

    key: str
    term: int
    is_held: Callable[[], bool]
    give_up: Callable[[str], None]


class _Head(msgspec.Struct):
    format: int
    term: int = 0
    crc: int = 0
    sizes: tuple[int, ...] = ()
    chunks: int = 0
    snapshot: bool = False


class EtcdJournal:
    """The `Journal` of a store that redundant masters share."""

    def __init__(self, etcd: Etcd, prefix: str) -> None:
        self._etcd, self._log, self._chunks = etcd, f"{prefix}log/", f"{prefix}chunks/"
        self.name = f"the log in etcd under {prefix}"
        self.write_right: WriteRight | None = None
        self._last = 0
        self._since: list[bytes] | None = None  # the records since a compaction began

    def _entry_key(self, number: int) -> str:
        return f"{self._log}{number:020}"

    def _chunk_key(self, number: int, term: int, index: int) -> str:
        return f"{self._chunks}{number:020}/{term}/{index}"

    def _damaged(self, why: str) -> SetupError:
        advice = "restore a backup with `cardcage restore FILE`, then `cardcage store to-etcd --replace`"
        return SetupError(f"{self.name} is damaged: {why}; {advice}")

    def read(self) -> list[bytes]:
        self._last = 0
        try:
            return self.news().records
        except Unreachable as error:
            raise SetupError(str(error)) from None

    def news(self) -> News:
        """What has been appended since the last read or write, as of one revision."""
        records: list[bytes] = []
        last, revision, anew = self._last, 0, False
        while True:
            outcome = self._etcd.transact(
                [], [get(self._entry_key(last or 1), past(self._log), _PAGE, revision)]
            )
            revision, items = revision or outcome.revision, outcome.found[0]
            if last and not items:
                raise self._damaged(f"entry {last} and all after it are gone")
            for item in items:
                number = self._number(item)
                if number == last:
                    continue
                head, payload = self._split(item)
                if number != last + 1 and not head.snapshot:
                    raise self._damaged(f"entry {last + 1} is missing")
                if head.snapshot and (number != last + 1 or not last):  # otherwise it says nothing new
                    records, anew = self._records(number, head, payload, revision), True
                elif not head.snapshot:
                    records += self._records(number, head, payload, revision)
                last = number
            if len(items) < _PAGE:
                self._last = last
                return News(records, anew)

    def _number(self, item: Item) -> int:
        digits = item.key.removeprefix(self._log)
        if not digits.isdecimal():
            raise self._damaged(f"{item.key} is not one of our entries")
        return int(digits)

    def _split(self, item: Item) -> tuple[_Head, bytes]:
        line, _, payload = item.value.partition(b"\n")
        try:
            head = msgspec.json.decode(line, type=_Head)
        except msgspec.DecodeError:
            raise self._damaged(f"{item.key} is not one of our entries") from None
        require_format(self.name, head.format, FORMAT)
        return head, payload

    def _records(self, number: int, head: _Head, payload: bytes, revision: int) -> list[bytes]:
        for index in range(head.chunks):
            read = get(self._chunk_key(number, head.term, index), revision=revision)
            payload += b"".join(item.value for item in self._etcd.transact([], [read]).found[0])
        if zlib.crc32(payload) != head.crc:
            raise self._damaged(f"entry {number} fails its check")
        data, starts = zlib.decompress(payload), [0, *accumulate(head.sizes)]
        if starts[-1] != len(data):
            raise self._damaged(f"entry {number} fails its check")
        return [data[start:end] for start, end in pairwise(starts)]

    def append(self, records: Sequence[bytes], *, replacing_all: bool = False) -> None:
        """A write whose fate cannot be learnt ends the term. If it did land, it comes back as news."""
        self._write(zlib.compress(b"".join(records), 1), tuple(map(len, records)), replacing_all)
        if (since := self._since) is not None:
            since += records

    def compaction(self) -> Compaction:
        return _Snapshot(self)

    def _write(self, payload: bytes, sizes: tuple[int, ...], replacing_all: bool) -> None:
        write_right, number = self.write_right, self._last + 1
        if write_right is None or not write_right.is_held():
            raise NotWritten("this master is not the active one")
        starts = range(0, len(payload), CHUNK_BYTES) if len(payload) > CHUNK_BYTES else ()
        head = _Head(FORMAT, write_right.term, zlib.crc32(payload), sizes, len(starts), replacing_all)
        key, entry = self._entry_key(number), msgspec.json.encode(head) + b"\n" + (b"" if starts else payload)
        writes = [put(key, entry)]
        if replacing_all:
            writes += (delete(self._log, key), delete(self._chunks, f"{self._chunks}{number:020}"))
        for index, start in enumerate(starts):
            chunk = put(
                self._chunk_key(number, write_right.term, index), payload[start : start + CHUNK_BYTES]
            )
            self._fenced(write_right, key, [chunk], None)
        self._fenced(write_right, key, writes, entry)
        self._last = number

    def _fenced(self, write_right: WriteRight, key: str, writes: list[Json], entry: bytes | None) -> None:
        # No later entry either: a delayed copy of this request may arrive after compaction has removed `key`.
        conditions = [created_at(write_right.key, write_right.term), created_at(key, 0, past(self._log))]
        deadline, in_doubt = time.monotonic() + SETTLE_SECONDS, False
        while True:
            try:
                landed = self._attempt(conditions, writes, key, entry)
            except Unreachable as error:
                if isinstance(error, Declined) and not in_doubt:
                    raise NotWritten(str(error)) from None
                in_doubt = True
                if not write_right.is_held() or time.monotonic() > deadline:
                    write_right.give_up(str(error))
                    doubt = "; the change may have been stored all the same" if entry else ""
                    raise NotWritten(f"{error}{doubt}") from None
                time.sleep(0.05)
                continue
            if landed:
                return
            write_right.give_up("another master has become the active one")
            raise NotWritten("another master has become the active one")

    def _attempt(self, conditions: list[Json], writes: list[Json], key: str, entry: bytes | None) -> bool:
        try:
            outcome = self._etcd.transact(conditions, writes, [get(key)])
        except Declined:
            # etcd can store the write that takes it over its quota, and report no space all the same.
            if entry is None or self._stored(key) != [entry]:
                raise
            return True
        return outcome.held or [item.value for item in outcome.found[0]] == [entry]

    def _stored(self, key: str) -> list[bytes]:
        try:
            return [item.value for item in self._etcd.transact([], [get(key)]).found[0]]
        except Declined as error:  # which says nothing of the write
            raise Unreachable(str(error)) from None

    def supersede(self, snapshot: bytes) -> None:
        """Replace the whole log. A gap in the numbers tells a standby that this is no mere compaction."""
        found = self._etcd.transact([], [get(self._log, past(self._log), keys_only=True)]).found[0]
        self._last = self._number(found[-1]) + 1 if found else 0
        self.append([snapshot], replacing_all=True)

    def close(self) -> None:
        self.write_right = None


class _Snapshot:
    """The `Compaction` of an `EtcdJournal`: one entry, with the snapshot and the records since."""

    def __init__(self, journal: EtcdJournal) -> None:
        self._journal, self._write_right = journal, journal.write_right
        self._tail = journal._since = list[bytes]()
        self._deflater, self._payload, self._size = zlib.compressobj(1), list[bytes](), 0

    def prepare(self, snapshot: Sequence[bytes]) -> None:
        self._payload, self._size = [*map(self._deflater.compress, snapshot)], sum(map(len, snapshot))

    def finish(self) -> None:
        if self._journal.write_right is not self._write_right:  # another master may have written meanwhile
            raise NotWritten("the term has ended")
        payload = b"".join(
            [*self._payload, *map(self._deflater.compress, self._tail), self._deflater.flush()]
        )
        self._journal._write(payload, (self._size, *map(len, self._tail)), replacing_all=True)

    def close(self) -> None:
        self._journal._since = None
