"""Reading files as people save them, and writing ours so that no reader sees half of one."""

import codecs
import os
import re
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
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_CODING_COMMENT = re.compile(rb"\s*(?:#![^\n]*\n)?(?:#|//|/\*)[^\n]{0,200}?coding[:=][ \t]*([\w.-]+)")


def read_bytes(file: Path) -> bytes:
    try:
        with file.open("rb") as stream:
            data = stream.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise SetupError(f"cannot read {file}: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise SetupError(f"{file} is larger than {MAX_FILE_BYTES >> 20} MiB")
    return data


def _encoding(data: bytes) -> str:
    if marked := next((name for mark, name in _MARKS if data.startswith(mark)), None):
        return marked
    if b"\0" in data[:2]:  # our formats all start with an ASCII character
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    if declared := _XML_ENCODING.match(data):
        name = declared[1].decode()
        # Windows tools declare UTF-16 in files that they then save as UTF-8. This one was legible as ASCII.
        return "utf-8" if re.match("utf-?(16|32)", name, re.IGNORECASE) else name
    if comment := _CODING_COMMENT.match(data):
        try:
            data.decode()  # a comment may be stale, or mere prose, so it never overrules valid UTF-8
        except UnicodeDecodeError:
            return comment[1].decode()
    return "utf-8"


def read_text(file: Path) -> str:
    """Decoded by its byte-order mark, else as it declares, else as UTF-8. Line ends become LF."""
    data = read_bytes(file)
    encoding = _encoding(data)
    try:
        return _with_line_feeds(data.decode(encoding).lstrip("\ufeff"))
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(encoding if b"\0" in data else "latin-1", "replace")
        line = _with_line_feeds(before).count("\n") + 1
        raise SetupError(f"{file}:{line}: this is not {encoding} text; save the file as UTF-8") from None
    except (LookupError, UnicodeError):
        raise SetupError(f"{file}: unknown encoding {encoding!r}; save the file as UTF-8") from None


def _with_line_feeds(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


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
