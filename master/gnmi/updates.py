"""Notifications, with their paths, updates and deletes, as bytes (gNMI sections 2.1 and 2.2).

Serialized protobuf fields can be joined, so a path is its parent's bytes and one more element. That is
several times quicker than building a message for each leaf.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from gnmi_pb import gnmi_pb2 as pb

from backplane.yang.data.tree import as_node
from backplane.yang.path import Key
from master.gnmi.paths import Level, Route
from master.gnmi.snapshots import Trees
from master.gnmi.values import Form

_REMEMBERED_ELEMENTS = 16_384
_REMEMBERED_KEY_CHARACTERS = 256
_UPDATE, _DELETE, _PATH, _VALUE = b"\x22", b"\x2a", b"\x0a", b"\x1a"


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + _varint(number >> 7)


_SIZES = [_varint(size) for size in range(1024)]


def _field(tag: bytes, content: bytes) -> bytes:
    size = len(content)
    return b"".join((tag, _SIZES[size] if size < 1024 else _varint(size), content))


def update(path: bytes, value: bytes) -> bytes:
    if (size := len(path) + len(value) + 4) < 0x80:  # the usual one, whose lengths are one byte each
        return b"\x22%c\x0a%c%b\x1a%c%b" % (size, len(path), path, len(value), value)
    return _field(_UPDATE, _field(_PATH, path) + _field(_VALUE, value))


def delete(path: bytes) -> bytes:
    return _field(_DELETE, path)


def response(prefix: bytes, timestamp: int, content: bytes) -> bytes:
    """A `SubscribeResponse`, or a `GetResponse`, with one notification. `prefix` is from `reply_prefix`."""
    return _field(b"\x0a", b"".join((b"\x08", _varint(timestamp), prefix, content)))


def reply_prefix(given: pb.Path) -> bytes:
    """The request's target and origin. Paths are whole, as pygnmi merges all under one prefix."""
    prefix = pb.Path(target=given.target, origin=given.origin).SerializeToString()
    return prefix and _field(b"\x12", prefix)


class _Elements(dict[tuple[str, tuple[str, ...], Key], bytes]):
    """Serialized elements of paths, by their name, key names and key. Each sample has those of the last."""

    def __missing__(self, named: tuple[str, tuple[str, ...], Key]) -> bytes:
        name, key_names, key = named
        one = pb.PathElem(name=name, key=dict(zip(key_names, key, strict=True)))
        serialized = pb.Path(elem=[one]).SerializeToString(deterministic=True)
        if sum(map(len, key)) <= _REMEMBERED_KEY_CHARACTERS:
            if len(self) >= _REMEMBERED_ELEMENTS:
                self.clear()
            self[named] = serialized
        return serialized


_ELEMENTS = _Elements()


def element(name: str, key_names: tuple[str, ...] = (), key: Key = ()) -> bytes:
    return _ELEMENTS[name, key_names, key]


def entry_elements(level: Level) -> Callable[[Key], bytes]:
    """The element for each key. Keys that the request gave are spelled as it did."""
    name, key_names, spelled = level.name, level.node.key_names if level.node.keys else (), level.spelled
    if any(spelled):
        return lambda key: element(name, key_names, tuple(a or b for a, b in zip(spelled, key, strict=True)))
    return lambda key: _ELEMENTS[name, key_names, key]


def availability(form: Form, cards: Iterable[str], is_available: bool) -> bytes:
    """gNMI has no way to say that data is missing, so it is said in data, below `/meta` as gNMI caches do."""
    word = b"true" if is_available else b"false"
    values: dict[int, pb.TypedValue] = {
        pb.JSON: pb.TypedValue(json_val=word),
        pb.JSON_IETF: pb.TypedValue(json_ietf_val=word),
    }
    value = values.get(form.encoding, pb.TypedValue(bool_val=is_available))
    paths = (element("meta") + element("card", ("name",), (card,)) + element("available") for card in cards)
    return b"".join(update(path, value.SerializeToString()) for path in paths)


def origin_of(route: Route) -> bytes:
    return pb.Path(origin=route.origin).SerializeToString()


def subtrees(form: Form, routes: Iterable[Route], trees: Trees) -> Iterator[bytes]:
    """An update for each node that the routes name, with all that is in it."""
    for route in routes:
        encoders = list(map(entry_elements, route.levels))
        for keys, value in route.found_in(trees.get(route.shelf)):
            if not (route.node.implicit and not as_node(value).members):
                elements = (encode(key) for encode, key in zip(encoders, keys, strict=True))
                yield update(
                    origin_of(route) + b"".join(elements), form.typed(route.schema, route.node, value)
                )
