"""Which store this is, through every copy and move, so that an older copy can be told from another store."""

from __future__ import annotations

import secrets
import time

from msgspec import Struct

FACT = "identity"


class Identity(Struct, frozen=True):
    """`accepted` grows each time that an operator puts the store above all that its cards have seen."""

    name: str
    accepted: int = 0

    @classmethod
    def new(cls) -> Identity:
        return cls(secrets.token_hex(8))

    def accepted_now(self, after: int = 0) -> Identity:
        """It goes by the clock, since an older copy does not know how often a newer one was accepted."""
        return Identity(self.name, max(int(time.time() * 1000), self.accepted + 1, after + 1))
