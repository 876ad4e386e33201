"""Changes as JSON that needs no schema to read: the form used in the store and on the card link.

A change is `[steps, value, order]`. A step is `[member, key, key names]`. A value is null, a leaf's text, an
object of members, or for a list an array of `[key, value]`.

A node's annotations are written as the removal of a member `@` beside the node, whose one key name is the
JSON of the node's step and its annotations. A reader that knows no annotations finds nothing to remove.
"""

from collections.abc import Iterable, Iterator
from sys import intern
from typing import Any

import msgspec

from backplane.yang.data.changes import Annotations, Change, is_of_annotations
from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import Node, step_of
from backplane.yang.path import Key, Path, Step, Steps

_DECODER = msgspec.json.Decoder(list[tuple[Steps, Any, tuple[Key, ...] | None]])
_NOTE_DECODER = msgspec.json.Decoder(tuple[Step, dict[str, str]])


def pack(changes: Iterable[Change], *, annotated: bool = True) -> bytes:
    """Cards are given theirs without annotations."""
    has_notes = False

    def plain(value: object) -> object:
        nonlocal has_notes
        if isinstance(value, Node):
            has_notes = has_notes or bool(value.notes)
            return value.members
        assert isinstance(value, Entries)
        return list(value.items())

    changes = list(changes)
    rows = [
        (c.path.steps, None, c.after) if isinstance(c.after, tuple) else (c.path.steps, c.after, None)
        for c in changes
        if type(c.after) is not Annotations
    ]
    packed = msgspec.json.encode(rows, enc_hook=plain)
    if not annotated or not (has_notes or len(rows) < len(changes)):
        return packed
    notes = [(c.path.steps, c.after) for c in changes if is_of_annotations(c)]
    notes += [found for c in changes for found in _notes_in(c.path.steps, c.after)]
    ahead = [
        ((*at[:-1], Step("@", (), (msgspec.json.encode((at[-1], note)).decode(),))), None, None)
        for at, note in notes
    ]
    return msgspec.json.encode([*ahead, *rows], enc_hook=plain)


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
