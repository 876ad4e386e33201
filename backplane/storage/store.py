"""A durable tree: the journal's records, replayed. A write costs what it changes.

Beside the tree it keeps facts: JSON values by name, for what is not configuration. The first record is a
snapshot, which is rewritten when the records after it have outgrown it. Writes go on meanwhile.
"""

from __future__ import annotations

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import Context
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from backplane.backoff import Backoff
from backplane.errors import RpcError, SetupError
from backplane.files import RETRY_SECONDS
from backplane.storage.journal import Compaction, Damaged, Journal, NotWritten, SqliteJournal
from backplane.storage.thread import SerialThread
from backplane.yang import path as paths
from backplane.yang.data.changes import Annotations, Change, patch
from backplane.yang.data.tree import EMPTY, Node, step_of
from backplane.yang.encoding.packing import pack, pack_in_pieces, unpack
from backplane.yang.schema.nodes import Schema

log = logging.getLogger(__name__)
T = TypeVar("T")

MIN_BYTES_TO_COMPACT = 1 << 20
_WORK_SECONDS, _REST_SECONDS = 0.0005, 0.0015  # of a compaction, in turn
MALFORMED = (
    msgspec.DecodeError,
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    AssertionError,
    RecursionError,
    RpcError,
)


class _Record(msgspec.Struct):
    changes: msgspec.Raw
    facts: dict[str, Any]  # null removes one


@dataclass
class _Write:
    changes: Sequence[Change]
    facts: dict[str, Any]
    on_stored: Callable[[], None] | None
    done: asyncio.Future[RpcError | None]
    trees: tuple[Node, Node] | None
    size: int = 0  # of its record

    def finish(self, error: RpcError | None = None) -> None:
        if not self.done.cancelled():
            self.done.set_result(error)


class _Pace:
    """Has a thread leave the GIL to others for most of the time, unless someone waits for it to finish."""

    def __init__(self) -> None:
        self.is_awaited = threading.Event()
        self._rested_at = 0.0

    def pause(self) -> None:
        if time.thread_time() - self._rested_at > _WORK_SECONDS:
            self.is_awaited.wait(_REST_SECONDS)
            self._rested_at = time.thread_time()


class Store:
    """Facts can be read at once. The tree is there after `mount`, since the facts may hold its schema."""

    def __init__(self, journal: Path | Journal, *, expendable: bool = False) -> None:
        """An `expendable` file holds what can be had again. If it is damaged, the store begins empty."""
        self._start_afresh: Callable[[str], None] | None = None
        if isinstance(journal, Path):
            journal = SqliteJournal(journal, expendable=expendable)
            self._start_afresh = journal.start_afresh if expendable else None
        self._journal: Journal = journal
        self._deferred: list[bytes] = []
        self._backoff = Backoff(*RETRY_SECONDS)
        self._retry: asyncio.TimerHandle | None = None
        self._thread = SerialThread("store")
        self._compactor = SerialThread("compaction")
        self._compacting: asyncio.Task[None] | None = None
        self._pace = _Pace()
        self._queue: list[_Write] = []
        self._appending: asyncio.Future[None] | None = None
        self._facts: dict[str, Any] = {}
        self.tree = EMPTY
        self.schema = Schema({}, {})
        self.on_broken: Callable[[SetupError], None] = lambda error: None
        self.on_news: Callable[[Mapping[str, Any]], None] = lambda facts: None  # may change `schema`
        self.on_followed: Callable[[Node], None] = lambda before: None
        self._broken: SetupError | None = None
        try:
            with self.decoding():
                self._load(self._journal.read())
        except SetupError:
            self._journal.close()
            raise

    def _load(self, bodies: Sequence[bytes]) -> None:
        self.is_new = not bodies
        self._snapshot_bytes = len(bodies[0]) if bodies else 0
        self._tail_bytes = sum(map(len, bodies[1:]))
        self._unmounted = [msgspec.json.decode(body, type=_Record) for body in bodies]
        self.tree, self._facts = EMPTY, {}
        for record in self._unmounted:
            self._note(record.facts)

    @contextmanager
    def decoding(self) -> Iterator[None]:
        """For the first use of what was read, when a failure means that it is damaged."""
        try:
            yield
        except (Damaged, *MALFORMED) as error:
            self._found_damaged(error)

    def _found_damaged(self, error: Exception) -> None:
        why = f"a record makes no sense ({error!r:.200})"
        if not self._start_afresh:
            raise error if isinstance(error, Damaged) else Damaged(f"{self._journal.name} is damaged: {why}")
        self._start_afresh(why)
        self._load([])

    def mount(self, schema: Schema) -> None:
        self.schema = schema
        with self.decoding():
            for record in self._unmounted:
                self.tree = patch(schema.root, self.tree, unpack(record.changes))
        self._unmounted = []

    def facts(self, kind: str, shape: type[T]) -> dict[str, T]:
        """The facts named `kind/NAME`, by NAME."""
        start = f"{kind}/"
        found = {
            name.removeprefix(start): fact for name, fact in self._facts.items() if name.startswith(start)
        }
        try:
            return {name: msgspec.convert(fact, shape) for name, fact in found.items()}
        except msgspec.ValidationError as error:
            self._found_damaged(error)
            return {}

    def fact(self, name: str, shape: type[T]) -> T | None:
        try:
            return msgspec.convert(self._facts[name], shape) if name in self._facts else None
        except msgspec.ValidationError as error:
            self._found_damaged(error)
            return None

    def _note(self, facts: Mapping[str, Any]) -> None:
        for name, fact in facts.items():
            if fact is None:
                self._facts.pop(name, None)
            else:
                self._facts[name] = fact

    async def write(
        self,
        changes: Sequence[Change] = (),
        facts: Mapping[str, object] | None = None,
        on_stored: Callable[[], None] | None = None,
        trees: tuple[Node, Node] | None = None,
    ) -> None:
        """Sync to disk, then change `tree` and call `on_stored` in one step. Writes share syncs.

        `trees` are a tree and what the changes make of it, which saves working that out again.
        """
        plain = msgspec.to_builtins(dict(facts or {}))
        done: asyncio.Future[RpcError | None] = asyncio.get_running_loop().create_future()
        self._queue.append(_Write(changes, plain, on_stored, done, trees))
        self._write_next()
        if error := await done:  # if the caller is cancelled, the write still goes ahead
            raise error

    def write_soon(self, facts: Mapping[str, object]) -> None:
        """The facts hold at once. They are stored as soon as the disk allows, and before any later write."""
        plain = msgspec.to_builtins(dict(facts))
        self._note(plain)
        self._deferred.append(_encode((), plain))
        self._write_next()

    async def _at_rest(self) -> None:
        while self._appending or self._compacting:
            if self._appending:
                await asyncio.wait([self._appending])
            elif self._compacting:
                self._pace.is_awaited.set()
                await asyncio.shield(self._compacting)

    async def catch_up(self) -> None:
        """Take up what another writer has appended."""
        await self._at_rest()
        bodies, anew = await self._thread.call(self._journal.news)
        if not bodies:
            return
        records, before = [msgspec.json.decode(body, type=_Record) for body in bodies], self.tree
        facts: dict[str, Any] = dict.fromkeys(self._facts) if anew else {}
        for record in records:
            facts |= record.facts
        facts = {name: fact for name, fact in facts.items() if fact != self._facts.get(name)}
        self._note(facts)
        self.on_news(facts)
        if anew:
            self.tree, self._snapshot_bytes, self._tail_bytes = EMPTY, len(bodies[0]), -len(bodies[0])
        self._tail_bytes += sum(map(len, bodies))
        for record in records:
            self.tree = patch(self.schema.root, self.tree, unpack(record.changes))
        self.is_new = False
        self.on_followed(before)

    def _write_next(self) -> None:
        """Hand all that waits to the thread, unless it is busy."""
        if self._appending or not (self._queue or self._deferred):
            return
        if self._broken and self._compacting:  # whose end calls this again
            self._pace.is_awaited.set()
            return
        if self._retry:
            self._retry.cancel()
        batch, self._queue = self._queue, []
        try:
            if self._broken:
                self._mend(self._broken)
            self._appending = self._thread.call(self._append, [*self._deferred], batch)
        except Exception as error:
            self._failed(batch, error)
        else:
            ended = partial(self._appended, len(self._deferred), batch)
            self._appending.add_done_callback(ended, context=Context())  # it is no one commit's

    def _appended(self, deferred: int, batch: list[_Write], appending: asyncio.Future[None]) -> None:
        try:
            if not (error := appending.exception()):
                del self._deferred[:deferred]
                while batch:  # nothing that a writer holds is to stay for the compaction
                    self._publish(batch.pop(0))
        finally:
            self._appending = None
        if error:
            self._failed(batch, error)
            return
        self._compact_if_due()
        self._write_next()

    def _failed(self, batch: Sequence[_Write], error: BaseException) -> None:
        """The writers hold cards, so they must hear of any failure."""
        if not isinstance(error, NotWritten):
            self._break(error)
        for write in batch:
            write.finish(RpcError("resource-denied", f"cannot write the store: {error}"))
        if self._queue:
            self._write_next()
        elif self._deferred:
            self._backoff.failed()
            self._retry = asyncio.get_running_loop().call_later(self._backoff.pause, self._write_next)

    def _append(self, records: list[bytes], batch: Sequence[_Write]) -> None:
        """In the store's thread, since a large write takes long to encode."""
        for write in batch:
            try:
                records.append(_encode(write.changes, write.facts))
            except MALFORMED as error:
                raise NotWritten(f"a change cannot be encoded: {error!r:.200}") from None
            write.size = len(records[-1])
        self._journal.append(records)

    def _publish(self, write: _Write) -> None:
        self._tail_bytes += write.size
        self.is_new = False
        try:
            known = write.trees[1] if write.trees and write.changes and write.trees[0] is self.tree else None
            self.tree = known or patch(self.schema.root, self.tree, write.changes)
            self._note(write.facts)
            if write.on_stored:
                write.on_stored()
        except Exception as error:
            log.exception("a stored write could not be taken up")
            self._break(SetupError(f"memory no longer matches {self._journal.name}: {error!r}"))
        write.finish()

    def _break(self, error: BaseException) -> None:
        """What is on disk is not known to be what is in memory, so nothing more may be written."""
        if not isinstance(error, SetupError):
            error = SetupError(f"a write to {self._journal.name} may not have landed: {error!r}")
        self._broken = error
        self.on_broken(error)

    def _mend(self, broken: SetupError) -> None:
        """An expendable store is written anew, from memory."""
        if not self._start_afresh:
            raise broken
        self._start_afresh(str(broken))
        self._deferred, self._broken = [self.snapshot()()], None

    @property
    def backlog(self) -> int:
        return len(self._queue)

    def snapshot(self) -> Callable[[], bytes]:
        """Gives one record of all that is stored now. It may be called later, and in another thread."""
        return partial(_encode, _whole(self.tree), dict(self._facts))

    def _compact_if_due(self) -> None:
        """Only between appends, when the tree is what the journal holds."""
        is_due = self._tail_bytes > max(self._snapshot_bytes, MIN_BYTES_TO_COMPACT)
        if is_due and not (self._compacting or self._broken):
            self._tail_bytes = 0  # also if it fails, or each later write would try again
            self._pace.is_awaited.clear()
            work = self._compact(self._journal.compaction(), self.tree, dict(self._facts))
            self._compacting = asyncio.create_task(work)

    async def _compact(self, compaction: Compaction, tree: Node, facts: dict[str, Any]) -> None:
        try:
            size = await self._compactor.call(_prepare, compaction, tree, facts, self._pace.pause)
            if not self._broken:
                await self._thread.call(compaction.finish)
                self._snapshot_bytes = size
        except NotWritten as error:
            log.warning("cannot compact %s: %s", self._journal.name, error)
        except Exception as error:
            self._break(error)
        await self._compactor.call(compaction.close)
        self._compacting = None
        if not self._appending:
            self._compact_if_due()
            self._write_next()

    async def close(self) -> None:
        await self._at_rest()
        if self._retry:
            self._retry.cancel()
        self._thread.shutdown()
        self._compactor.shutdown()
        self._journal.close()


def _encode(changes: Sequence[Change], facts: dict[str, Any]) -> bytes:
    return pack(changes, within=lambda rows: _Record(rows, facts))


def _prepare(compaction: Compaction, tree: Node, facts: dict[str, Any], pause: Callable[[], None]) -> int:
    """Gives the snapshot's size."""
    pieces = [b'{"changes":', *pack_in_pieces(_whole(tree), pause), b',"facts":{']
    for number, (name, fact) in enumerate(facts.items()):
        pieces += (b"%b%b:" % (b"," * bool(number), msgspec.json.encode(name)), msgspec.json.encode(fact))
        pause()
    pieces.append(b"}}")
    compaction.prepare(pieces)
    return sum(map(len, pieces))


def decode_record(body: bytes) -> tuple[list[Change], dict[str, Any]]:
    record = msgspec.json.decode(body, type=_Record)
    return unpack(record.changes), record.facts


def merged(bodies: Sequence[bytes]) -> bytes:
    """One snapshot in place of a journal's records."""
    tree, facts = EMPTY, dict[str, Any]()
    for changes, noted in map(decode_record, bodies):
        tree, facts = patch(Schema({}, {}).root, tree, changes), facts | noted
    return _encode(_whole(tree), {name: fact for name, fact in facts.items() if fact is not None})


def _whole(tree: Node) -> list[Change]:
    tops = [(paths.Step(member), value) for member, value in tree.members.items()]
    notes = [(step_of(name), Annotations(note)) for name, note in (tree.notes or {}).items()]
    return [Change(paths.Path((step,)), None, value) for step, value in (*tops, *notes)]
