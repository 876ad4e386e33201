"""The token that opens the live page. It is kept in a file, so that a bookmark outlives a restart."""

import re
import secrets

from backplane.directory import Directory
from backplane.errors import SetupError
from backplane.files import read_text, write_atomically


def page_token(directory: Directory) -> str:
    """Made if there is none."""
    file = directory.root / "page_token"
    if not file.exists():
        write_atomically(file, f"{secrets.token_urlsafe(24)}\n".encode())
    token = read_text(file).strip()
    if not re.fullmatch(r"[A-Za-z0-9_-]{22,256}", token):
        raise SetupError(f"{file} does not hold a token; remove it, and the master makes a new one")
    return token
