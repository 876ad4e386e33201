"""Reading files as people save them, and writing ours so that no reader sees half of one."""

import codecs
import errno
import fcntl
import logging
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from decimal import Decimal
from pathlib import Path
from typing import Any

from backplane.background import Background
from backplane.backoff import Backoff
from backplane.errors import SetupError

log = logging.getLogger(__name__)

MAX_FILE_BYTES = 64 << 20
STANDARD_INPUT = Path("/dev/stdin")  # it is never opened, since a socket cannot be
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
RETRY_SECONDS = (0.5, 5.0)  # the first and the longest pause before a write is tried again

_TURN_SECONDS = 0.5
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
        if file == STANDARD_INPUT and sys.stdin is None:
            raise SetupError("standard input is closed")
        with nullcontext(sys.stdin.buffer) if file == STANDARD_INPUT else file.open("rb") as stream:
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
    import tomllib  # most starts read no TOML

    try:
        return tomllib.loads(read_text(file), parse_float=fraction)
    except (ValueError, RecursionError) as error:
        raise SetupError(f"{file} is not TOML: {error}") from None


class NoRoom(SetupError):
    """A write has failed for want of space, and may be tried again."""


def write_failure(file: Path, error: OSError) -> SetupError:
    if error.errno in NO_ROOM:
        return NoRoom(f"cannot write {file}: {error.strerror}; free some space")
    return SetupError(f"cannot write {file}: {error.strerror}")


def write_atomically(
    file: Path, data: bytes, *, withdrawn: bool = False, only_if: Callable[[], bool] | None = None
) -> None:
    """Replace `file` with a synced copy that only its owner can read.

    With `withdrawn`, it takes the room that `withdraw` kept. `only_if` is asked last, and writers that give
    one take turns from then on.
    """
    try:
        draft = file.with_name(f".{file.name}.{os.urandom(6).hex()}")
        with suppress(OSError):
            if withdrawn:
                _spare(file).rename(draft)
        try:
            with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600), "wb") as stream:
                stream.write(data)
                stream.truncate()
                os.fsync(stream.fileno())
            with _turn_in(file.parent) if only_if else nullcontext():
                if only_if is None or only_if():
                    draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise write_failure(file, error) from None


@contextmanager
def _turn_in(directory: Path) -> Iterator[None]:
    """A process that is frozen in its turn is waited for only briefly."""
    descriptor, deadline = os.open(directory, os.O_RDONLY), time.monotonic() + _TURN_SECONDS
    try:
        while time.monotonic() < deadline:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                time.sleep(0.001)
        yield
    finally:
        os.close(descriptor)


def _spare(file: Path) -> Path:
    return file.with_name(f".{file.name}.spare")


def withdraw(file: Path) -> None:
    """Remove it, but keep its room for the next `write_atomically`, in case the disk is full by then."""
    try:
        file.replace(_spare(file))
    except OSError:
        file.unlink(missing_ok=True)


def sync(path: Path) -> None:
    """Of a file or a directory."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_when_there_is_room(write: Callable[[], object], later: Background) -> None:
    """Call `write` now and, for as long as it raises NoRoom, again in `later`."""

    async def keep_trying() -> None:
        backoff = Backoff(*RETRY_SECONDS)
        while True:
            await backoff.wait_after_failure()
            with suppress(NoRoom):
                write()
                return

    try:
        write()
    except NoRoom as error:
        log.warning("%s; will keep trying", error)
        later.start(keep_trying())
