"""Reading files as people save them, and writing ours so that no reader sees half of one."""

import codecs
import os
import tempfile
import tomllib
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Any

from backplane.errors import SetupError

MAX_FILE_BYTES = 64 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(file: Path) -> bytes:
    try:
        with file.open("rb") as stream:
            data = stream.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise SetupError(f"cannot read {file}: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise SetupError(f"{file} is larger than {MAX_FILE_BYTES >> 20} MiB")
    return data


def decode(data: bytes, file: Path, declared: str = "utf-8") -> str:
    """Decode by the byte-order mark, else as `declared`. Line ends become LF."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:  # our formats all start with an ASCII character
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    encoding = encoding or declared
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except LookupError:
        raise SetupError(f"{file}: unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise SetupError(f"{file}:{line}: this is not {encoding} text; save the file as UTF-8") from None


def read_text(file: Path) -> str:
    return decode(read_bytes(file), file)


def read_toml(file: Path, fraction: Callable[[str], object] = Decimal) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(file), parse_float=fraction)
    except (ValueError, RecursionError) as error:
        raise SetupError(f"{file} is not TOML: {error}") from None


def write_atomically(file: Path, data: bytes) -> None:
    """Replace `file` with a synced copy that only its owner can read."""
    try:
        descriptor, draft = tempfile.mkstemp(dir=file.parent, prefix=f".{file.name}.")
        try:
            with os.fdopen(descriptor, "wb") as stream:
                stream.write(data)
                stream.flush()
                os.fsync(descriptor)
            os.replace(draft, file)
        except OSError:
            os.unlink(draft)
            raise
    except OSError as error:
        raise SetupError(f"cannot write {file}: {error.strerror}") from None
