"""Who changed what, and when. A commit stores its inverse in the same write as itself."""

from __future__ import annotations

from bisect import insort
from collections.abc import Mapping, Sequence
from functools import lru_cache
from hashlib import blake2b
from typing import NamedTuple

from msgspec import Struct

from backplane.errors import RpcError
from backplane.netconf.messages import timestamp
from backplane.storage.store import Store
from backplane.yang.data.changes import Change, holder_of, inverse, patch, whole_diff
from backplane.yang.data.tree import Node
from backplane.yang.encoding.listing import redacted_path
from backplane.yang.encoding.packing import pack, unpack
from backplane.yang.schema.nodes import SchemaNode
from master.access.caller import Caller

MAX_COMMITS = 200
MAX_BYTES = 32 << 20


class Entry(Struct, frozen=True, omit_defaults=True):
    """One commit, as the history stores it and the page shows it."""

    time: str
    user: str
    session: int
    host: str
    cards: tuple[str, ...]
    changes: int
    summary: str
    inverse: str  # packed; empty if it was too large to keep
    comment: str = ""


class Version(NamedTuple):
    """Tells one state of running from every other, also after a restart and on another master."""

    tag: int
    time: str  # of the latest commit; empty if there has been none


@lru_cache(2 * MAX_COMMITS)
def _mark(number: int, time: str) -> int:
    return int.from_bytes(blake2b(f"{number} {time}".encode(), digest_size=8).digest())


class Past(NamedTuple):
    """A commit, with all that leads back to it from running. Any thread may work its changes out."""

    root: SchemaNode
    number: int
    running: Node
    inverses: Sequence[str]  # the newest first

    def around(self) -> tuple[Node, Node]:
        """Running as it was before the commit, and after it."""
        before = after = self.running
        for packed in self.inverses:
            before, after = patch(self.root, before, unpack(packed)), before
        return before, after

    def changes(self, start: Node, end: Node) -> list[Change]:
        """From one of the trees around it to the other."""
        try:
            return whole_diff(self.root, start, end)
        except KeyError as error:
            message = f"commit {self.number} changed {error}, which no model has now"
            raise RpcError("invalid-value", message) from None


class History:
    """Commits that overlap commute, so the order of their numbers is as good as that of their writes."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self.reload()

    def reload(self) -> None:
        self.entries = {int(n): entry for n, entry in self._store.facts("history", Entry).items()}
        self._numbers = sorted(self.entries)
        self._last = max(self.entries, default=0)
        self._bytes = sum(len(entry.inverse) for entry in self.entries.values())
        self.version = Version(0, "")
        for number, entry in self.entries.items():
            self._toggle(number, entry)

    def _toggle(self, number: int, entry: Entry) -> None:
        """Commits may land out of order, so the version is made of all the entries, not of the last."""
        self.version = Version(
            self.version.tag ^ _mark(number, entry.time), max(self.version.time, entry.time)
        )

    def next_number(self) -> int:
        """A commit that fails uses its number up, since the logs have it."""
        self._last += 1
        return self._last

    def entry(
        self, caller: Caller, cards: list[str], changes: Sequence[Change], before: Node, after: Node
    ) -> Entry:
        packed = pack(inverse(self._store.schema.root, before, after, changes))
        return Entry(
            timestamp(),
            caller.user,
            caller.session_id,
            caller.host or "",
            tuple(cards),
            len(changes),
            redacted_path(self._store.schema.root, holder_of(changes))[:200],
            packed.decode() if len(packed) <= MAX_BYTES else "",
            caller.comment,
        )

    def facts(self, number: int, entry: Entry) -> Mapping[str, Entry | None]:
        """With the removal of the oldest, to keep within the bounds."""
        facts: dict[str, Entry | None] = {f"history/{number}": entry}
        count, size = len(self.entries) + 1, self._bytes + len(entry.inverse)
        for old in self._numbers:
            if count <= MAX_COMMITS and size <= MAX_BYTES:
                break
            facts[f"history/{old}"] = None
            count, size = count - 1, size - len(self.entries[old].inverse)
        return facts

    def stored(self, facts: Mapping[str, Entry | None]) -> None:
        for name, entry in facts.items():
            number = int(name.removeprefix("history/"))
            if gone := self.entries.pop(number, None):
                self._numbers.remove(number)
                self._bytes -= len(gone.inverse)
                self._toggle(number, gone)
            if entry:
                self.entries[number] = entry
                insort(self._numbers, number)
                self._bytes += len(entry.inverse)
                self._toggle(number, entry)

    def past(self, number: int) -> Past:
        if number not in self.entries:
            kept = f"it has {min(self.entries)} to {max(self.entries)}" if self.entries else "it is empty"
            if self.entries and min(self.entries) < number < max(self.entries):
                kept += ", with gaps such as a refused commit leaves"
            raise RpcError("invalid-value", f"there is no commit {number} in the history; {kept}")
        numbers = sorted((n for n in self.entries if n >= number), reverse=True)
        for later in numbers:
            if not self.entries[later].inverse:
                raise RpcError("too-big", f"commit {later} was too large for the history to keep its changes")
        return Past(
            self._store.schema.root, number, self._store.tree, [self.entries[n].inverse for n in numbers]
        )
