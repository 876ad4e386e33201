"""ForCES messages, to and from bytes (RFC 5810 sections 6 and 7, appendix A). No I/O."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

VERSION = 1
HEADER = struct.Struct("!BBHIIQI")
MAX_DEPTH = 16
FE_IDS, CE_IDS = range(0x40000000), range(0x40000000, 0x80000000)
ALL_CES, ALL_FES, EVERYONE = 0xFFFFFFFD, 0xFFFFFFFE, 0xFFFFFFFF


class Kind(IntEnum):
    """The type of a message."""

    SETUP = 0x01
    TEARDOWN = 0x02
    CONFIG = 0x03
    QUERY = 0x04
    EVENT = 0x05
    HEARTBEAT = 0x0F
    SETUP_RESPONSE = 0x11
    CONFIG_RESPONSE = 0x13
    QUERY_RESPONSE = 0x14


class Tag(IntEnum):
    """The types of the TLVs that are not operations."""

    SETUP_RESULT = 0x0010
    TEARDOWN_REASON = 0x0011
    PATH = 0x0110
    FULL = 0x0112
    SPARSE = 0x0113
    RESULT = 0x0114
    SELECT = 0x1000


class Op(IntEnum):
    """The types of the operation TLVs."""

    SET = 1
    SET_PROP = 2
    SET_RESPONSE = 3
    SET_PROP_RESPONSE = 4
    DEL = 5
    DEL_RESPONSE = 6
    GET = 7
    GET_PROP = 8
    GET_RESPONSE = 9
    GET_PROP_RESPONSE = 10
    REPORT = 11
    COMMIT = 12
    COMMIT_RESPONSE = 13
    TRCOMP = 14


class Result(IntEnum):
    """The codes of a RESULT-TLV."""

    SUCCESS = 0x00
    INVALID_HEADER = 0x01
    LENGTH_MISMATCH = 0x02
    VERSION_MISMATCH = 0x03
    INVALID_DESTINATION_PID = 0x04
    LFB_UNKNOWN = 0x05
    LFB_NOT_FOUND = 0x06
    LFB_INSTANCE_ID_NOT_FOUND = 0x07
    INVALID_PATH = 0x08
    COMPONENT_DOES_NOT_EXIST = 0x09
    EXISTS = 0x0A
    NOT_FOUND = 0x0B
    READ_ONLY = 0x0C
    INVALID_ARRAY_CREATION = 0x0D
    VALUE_OUT_OF_RANGE = 0x0E
    CONTENTS_TOO_LONG = 0x0F
    INVALID_PARAMETERS = 0x10
    INVALID_MESSAGE_TYPE = 0x11
    INVALID_FLAGS = 0x12
    INVALID_TLV = 0x13
    EVENT_ERROR = 0x14
    NOT_SUPPORTED = 0x15
    MEMORY_ERROR = 0x16
    INTERNAL_ERROR = 0x17
    UNSPECIFIED_ERROR = 0xFF


class Ack(IntEnum):
    """When the sender of a Config wants a response."""

    NEVER = 0
    ON_SUCCESS = 1
    ON_FAILURE = 2
    ALWAYS = 3


class Mode(IntEnum):
    """What a Config does after one of its operations has failed."""

    RESERVED = 0
    ALL_OR_NONE = 1
    UNTIL_FAILURE = 2
    CONTINUE = 3


class Reason(IntEnum):
    """Why an association is torn down."""

    NORMAL = 0
    LOSS_OF_HEARTBEATS = 1
    UNSPECIFIED = 255


class ForcesError(Exception):
    """A refusal, with its `Result`."""

    def __init__(self, result: Result, why: str = "") -> None:
        super().__init__(f"E_{result.name}: {why}" if why else f"E_{result.name}")
        self.result = result


@dataclass(frozen=True)
class Tlv:
    """One whose value is not taken apart here."""

    tag: int
    value: bytes

    @classmethod
    def word(cls, tag: Tag, number: int) -> Tlv:
        return cls(tag, number.to_bytes(4))

    @classmethod
    def result(cls, result: Result) -> Tlv:
        return cls.word(Tag.RESULT, result << 24)


@dataclass(frozen=True)
class PathData:
    """A PATH-DATA-TLV: component ids, and the data or further paths below them."""

    ids: tuple[int, ...]
    parts: tuple[PathData | Tlv, ...] = ()
    flags: int = 0


@dataclass(frozen=True)
class Operation:
    """One operation on some paths of an LFB instance."""

    op: int
    parts: tuple[PathData | Tlv, ...] = ()


@dataclass(frozen=True)
class Select:
    """An LFBselect-TLV: an LFB instance, and the operations on it."""

    class_id: int
    instance: int
    operations: tuple[Operation, ...]


def flags(ack: Ack = Ack.NEVER, mode: Mode = Mode.RESERVED, priority: int = 7) -> int:
    return ack << 30 | priority << 27 | mode << 22


@dataclass(frozen=True)
class Message:
    """A whole message, for a CE or a card."""

    kind: int
    source: int
    destination: int
    correlator: int = 0
    flags: int = flags()
    body: tuple[Select | Tlv, ...] = ()

    @property
    def ack(self) -> Ack:
        return Ack(self.flags >> 30)

    @property
    def mode(self) -> Mode:
        return Mode(self.flags >> 22 & 3)

    @property
    def is_in_transaction(self) -> bool:
        return bool(self.flags >> 21 & 1)

    def word(self, tag: Tag) -> int | None:
        found = (part for part in self.body if isinstance(part, Tlv) and part.tag == tag)
        return next((int.from_bytes(part.value) for part in found if len(part.value) == 4), None)


def padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)


def write_tlv(tag: int, value: bytes) -> bytes:
    if len(value) + 4 > 0xFFFF:
        raise ForcesError(Result.CONTENTS_TOO_LONG, "a TLV holds less than 64 KiB")
    return padded(struct.pack("!HH", tag, len(value) + 4) + value)


def read_tlv(data: bytes, at: int, width: int = 2) -> tuple[int, bytes, int]:
    """Its tag, its value and where the next starts. With a width of 4 it is an ILV."""
    start = at + 2 * width
    end = at + int.from_bytes(data[at + width : start])
    if not start <= end <= len(data):
        raise ForcesError(Result.INVALID_TLV, "a length does not fit what holds it")
    return int.from_bytes(data[at : at + width]), data[start:end], end + -end % 4


def read_tlvs(data: bytes, at: int = 0, width: int = 2) -> Iterator[tuple[int, bytes]]:
    while at < len(data):
        tag, value, at = read_tlv(data, at, width)
        yield tag, value


def _write(part: Select | Operation | PathData | Tlv) -> bytes:
    match part:
        case Select(class_id, instance, operations):
            start = struct.pack("!II", class_id, instance)
            return write_tlv(Tag.SELECT, start + b"".join(map(_write, operations)))
        case Operation(op, parts):
            return write_tlv(op, b"".join(map(_write, parts)))
        case PathData(ids, parts, path_flags):
            start = struct.pack(f"!HH{len(ids)}I", path_flags, len(ids), *ids)
            return write_tlv(Tag.PATH, start + b"".join(map(_write, parts)))
        case Tlv(tag, value):
            return write_tlv(tag, value)


def encode(message: Message) -> bytes:
    body = b"".join(map(_write, message.body))
    if (words := (HEADER.size + len(body)) // 4) > 0xFFFF:
        raise ForcesError(Result.CONTENTS_TOO_LONG, "a message holds less than 256 KiB")
    ends = message.source, message.destination
    return HEADER.pack(VERSION << 4, message.kind, words, *ends, message.correlator, message.flags) + body


def size_of(start: bytes) -> int:
    """Of a whole message, from its first four bytes."""
    if len(start) < 4 or (size := 4 * int.from_bytes(start[2:4])) < HEADER.size:
        raise ForcesError(Result.INVALID_HEADER, "the message is shorter than a header")
    if start[0] >> 4 != VERSION:
        raise ForcesError(Result.VERSION_MISMATCH, f"its version is {start[0] >> 4}, not {VERSION}")
    return size


def decode(data: bytes) -> Message:
    if size_of(data) != len(data):
        raise ForcesError(Result.LENGTH_MISMATCH)
    _, kind, _, source, destination, correlator, header_flags = HEADER.unpack_from(data)
    found = read_tlvs(data, HEADER.size)
    body = tuple(_select(value) if tag == Tag.SELECT else Tlv(tag, value) for tag, value in found)
    return Message(kind, source, destination, correlator, header_flags, body)


def _select(data: bytes) -> Select:
    if len(data) < 8:
        raise ForcesError(Result.INVALID_TLV, "an LFBselect names no instance")
    operations = tuple(Operation(op, _parts(value, 0, 1)) for op, value in read_tlvs(data, 8))
    return Select(int.from_bytes(data[:4]), int.from_bytes(data[4:8]), operations)


def _parts(data: bytes, at: int, depth: int) -> tuple[PathData | Tlv, ...]:
    return tuple(_path(v, depth) if tag == Tag.PATH else Tlv(tag, v) for tag, v in read_tlvs(data, at))


def _path(data: bytes, depth: int) -> PathData:
    count = int.from_bytes(data[2:4])
    if depth > MAX_DEPTH:
        raise ForcesError(Result.INVALID_TLV, f"paths are nested more than {MAX_DEPTH} deep")
    if len(data) < 4 + 4 * count:
        raise ForcesError(Result.INVALID_TLV, "a path is shorter than its count of ids")
    ids = struct.unpack_from(f"!{count}I", data, 4)
    return PathData(ids, _parts(data, 4 + 4 * count, depth + 1), int.from_bytes(data[:2]))
