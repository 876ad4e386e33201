"""The token that opens the live page. It is kept in a file, so that a bookmark outlives a restart."""

import re
import secrets
from functools import cache
from pathlib import Path

from backplane.directory import Directory
from backplane.errors import SetupError
from backplane.files import NoRoom, read_text, write_atomically

_FILE = "page_token"


@cache
def _new_token(directory: Path) -> str:
    return secrets.token_urlsafe(24)


def keep_page_token(directory: Directory) -> None:
    """Make the file, if there is none."""
    if not (file := directory.root / _FILE).exists():
        write_atomically(file, f"{_new_token(directory.root)}\n".encode())


def page_token(directory: Directory) -> str:
    """On a full disk it may be one that is yet to be kept."""
    file = directory.root / _FILE
    try:
        keep_page_token(directory)
    except NoRoom:
        return _new_token(directory.root)
    token = read_text(file).strip()
    if not re.fullmatch(r"[A-Za-z0-9_-]{22,256}", token):
        raise SetupError(f"{file} does not hold a token; remove it, and the master makes a new one")
    return token
