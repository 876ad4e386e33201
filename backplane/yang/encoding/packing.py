"""Changes as JSON that needs no schema to read: the form used in the store and on the card link.

A change is `[steps, value, order]`. A step is `[member, key, key names]`. A value is null, a leaf's text, an
object of members, or for a list an array of `[key, value]`.

A node's annotations are written as the removal of a member `@` beside the node, whose one key name is the
JSON of the node's step and its annotations. A reader that knows no annotations finds nothing to remove.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from sys import intern
from typing import Any

import msgspec

from backplane.yang.data.changes import Annotations, Change, is_of_annotations
from backplane.yang.data.entries import PAGE, Entries
from backplane.yang.data.tree import Node, step_of
from backplane.yang.path import Key, Path, Step, Steps

_DECODER = msgspec.json.Decoder(list[tuple[Steps, Any, tuple[Key, ...] | None]])
_NOTE_DECODER = msgspec.json.Decoder(tuple[Step, dict[str, str]])


class _Plain:
    """The `enc_hook` for trees. It raises `_Long` for a list of over `most` entries."""

    def __init__(self, most: float = math.inf) -> None:
        self._most, self.has_notes = most, False

    def of(self, value: object) -> object:
        if isinstance(value, Node):
            if value.notes:
                self.has_notes = True
            return value.members
        assert isinstance(value, Entries)
        if len(value) > self._most:
            raise _Long
        return list(value.items())


def pack(
    changes: Iterable[Change], *, annotated: bool = True, within: Callable[[Any], object] = lambda rows: rows
) -> bytes:
    """Cards are given theirs without annotations. `within` puts them in a larger value, to save a copy."""
    changes, plain = list(changes), _Plain()
    rows = [
        (c.path.steps, None, c.after) if isinstance(c.after, tuple) else (c.path.steps, c.after, None)
        for c in changes
        if type(c.after) is not Annotations
    ]
    packed = msgspec.json.encode(within(rows), enc_hook=plain.of)
    if not annotated or not (plain.has_notes or len(rows) < len(changes)):
        return packed
    return msgspec.json.encode(within([*_note_rows(changes), *rows]), enc_hook=plain.of)


def _note_rows(changes: Sequence[Change]) -> list[tuple[Steps, None, None]]:
    notes = [(c.path.steps, c.after) for c in changes if is_of_annotations(c)]
    notes += [found for c in changes for found in _notes_in(c.path.steps, c.after)]
    return [
        ((*at[:-1], Step("@", (), (msgspec.json.encode((at[-1], note)).decode(),))), None, None)
        for at, note in notes
    ]


class _Long(Exception):
    """A value holds a list that is too long for one piece."""


def pack_in_pieces(changes: Sequence[Change], pause: Callable[[], None]) -> list[bytes]:
    """What `pack` gives, for changes that are no new orders. It calls `pause` after each page of a list."""
    plain = _Plain(PAGE)
    encode, pieces = msgspec.json.Encoder(enc_hook=plain.of).encode, list[bytes]()

    def add(before: bytes, value: Any, after: bytes = b"") -> None:
        try:
            pieces.append(b"%b%b%b" % (before, encode(value), after))
            return
        except _Long:
            pieces.append(before)
        if isinstance(value, Node):
            for number, (member, inner) in enumerate(value.members.items()):
                add(b"%b%b:" % (b"," if number else b"{", encode(member)), inner)
        else:
            add_entries(value.items())
        pieces.append((b"}" if isinstance(value, Node) else b"]") + after)

    def add_entries(items: Iterator[tuple[Key, object]]) -> None:
        start = b"["
        while page := list(islice(items, PAGE)):
            try:
                pieces.append(start + encode(page)[1:-1])
            except _Long:
                for number, (key, entry) in enumerate(page):
                    add(b"%b[%b," % (b"," if number else start, encode(key)), entry, b"]")
            start = b","
            pause()

    for change in changes:
        if not is_of_annotations(change):
            add(b"%b[%b," % (b"," if pieces else b"", encode(change.path.steps)), change.after, b",null]")
    has_notes = plain.has_notes or any(map(is_of_annotations, changes))
    ahead = encode(_note_rows(changes))[1:-1] if has_notes else b""
    return [b"[%b%b" % (ahead, b"," if ahead and pieces else b""), *pieces, b"]"]


def _notes_in(steps: Steps, value: object) -> Iterator[tuple[Steps, object]]:
    """With no schema, the keys of an entry have no names."""
    if isinstance(value, Entries):
        for key, entry in value.items():
            yield from _notes_in((*steps[:-1], Step(steps[-1].member, key)), entry)
    elif isinstance(value, Node):
        for name, note in (value.notes or {}).items():
            yield (*steps, step_of(name)) if name else steps, note
        for member, inner in value.members.items():
            if type(inner) is not str:
                yield from _notes_in((*steps, Step(member)), inner)


def unpack(data: bytes | str | msgspec.Raw) -> list[Change]:
    """The changes, without their `before` values."""
    return [
        _note(steps)
        if steps[-1].member == "@"
        else Change(Path(steps), None, _value(value) if order is None else order)
        for steps, value, order in _DECODER.decode(data)
    ]


def _note(steps: Steps) -> Change:
    step, note = _NOTE_DECODER.decode(steps[-1].key_names[0])
    return Change(Path((*steps[:-1], step)), None, Annotations(note))


def _value(plain: Any) -> Any:
    if isinstance(plain, dict):
        return Node({intern(member): v if type(v) is str else _value(v) for member, v in plain.items()})
    if isinstance(plain, list):
        return Entries({tuple(key): _value(entry) for key, entry in plain})
    return plain
