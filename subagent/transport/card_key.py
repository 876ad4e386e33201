"""The card's own SSH key, for masters that it is given at run time. It is made when first needed."""

from functools import cached_property
from pathlib import Path

from backplane.errors import SetupError
from backplane.files import read_text, write_atomically


class CardKey:
    """Kept in the card's directory. The SM LFB shows the public half."""

    def __init__(self, directory: Path) -> None:
        self._file = directory / "card_key"

    @cached_property
    def _pair(self) -> tuple[str, str]:
        from cryptography.hazmat.primitives import serialization as form  # slow to import
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

        if not self._file.exists():
            made = Ed25519PrivateKey.generate()
            write_atomically(
                self._file,
                made.private_bytes(form.Encoding.PEM, form.PrivateFormat.OpenSSH, form.NoEncryption()),
            )
        private = read_text(self._file)
        try:
            public = form.load_ssh_private_key(private.encode(), None).public_key()
        except (ValueError, TypeError):
            raise SetupError(f"{self._file} is damaged; delete it, and enrol the card again") from None
        return private, public.public_bytes(form.Encoding.OpenSSH, form.PublicFormat.OpenSSH).decode()

    @property
    def private(self) -> str:
        return self._pair[0]

    @property
    def public(self) -> str:
        return self._pair[1]
