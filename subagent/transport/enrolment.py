"""The file that lets a card on another host in: its key, and the master's address and host key."""

from __future__ import annotations

from pathlib import Path

import msgspec

from backplane.errors import SetupError, require_format
from backplane.files import read_text, write_atomically

FORMAT = 1


class _Versioned(msgspec.Struct):
    format: int


class Enrolment(msgspec.Struct, frozen=True, kw_only=True, rename="kebab"):
    """`cardcage enrol` writes it, and the card on the other host reads it."""

    format: int = FORMAT
    name: str
    master: str
    host_key: str
    private_key: str

    @classmethod
    def read(cls, file: Path) -> Enrolment:
        text = read_text(file)
        try:
            version = msgspec.json.decode(text, type=_Versioned).format
            require_format(file, version, FORMAT)
            return msgspec.json.decode(text, type=cls)
        except (msgspec.DecodeError, RecursionError) as error:
            raise SetupError(f"{file} is not a file from `cardcage enrol`: {error}") from None

    def write(self, file: Path) -> None:
        write_atomically(file, msgspec.json.format(msgspec.json.encode(self)) + b"\n")
