"""Changes as JSON that needs no schema to read: the form used in the store and on the card link.

A change is `[steps, value, order]`. A step is `[member, key, key names]`. A value is null, a leaf's text, an
object of members, or for a list an array of `[key, value]`.
"""

from collections.abc import Iterable
from sys import intern
from typing import Any

import msgspec

from backplane.yang.data.changes import Change
from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import Node
from backplane.yang.path import Key, Path, Steps


def _plain(value: object) -> object:
    if isinstance(value, Node):
        return value.members
    assert isinstance(value, Entries)
    return list(value.items())


_ENCODER = msgspec.json.Encoder(enc_hook=_plain)
_DECODER = msgspec.json.Decoder(list[tuple[Steps, Any, tuple[Key, ...] | None]])


def pack(changes: Iterable[Change]) -> bytes:
    return _ENCODER.encode(
        [
            (c.path.steps, None, c.after) if isinstance(c.after, tuple) else (c.path.steps, c.after, None)
            for c in changes
        ]
    )


def unpack(data: bytes | str | msgspec.Raw) -> list[Change]:
    """The changes, without their `before` values."""
    return [
        Change(Path(steps), None, _value(value) if order is None else order)
        for steps, value, order in _DECODER.decode(data)
    ]


def _value(plain: Any) -> Any:
    if isinstance(plain, dict):
        return Node({intern(member): v if type(v) is str else _value(v) for member, v in plain.items()})
    if isinstance(plain, list):
        return Entries({tuple(key): _value(entry) for key, entry in plain})
    return plain
