"""Whose request the master is working on."""

from __future__ import annotations

from collections.abc import Iterator

from msgspec import Struct

from backplane.netconf.link import Label
from master.access.nacm import UNRESTRICTED, Access


class Caller(Struct, frozen=True):
    """Who asks, and with what rights. `Management.caller` makes one for each request.

    A protocol without sessions takes a new `session` number each time.
    """

    user: str
    session: int
    host: str | None
    message_id: str | None
    access: Access

    def labels(self, count: int) -> Iterator[Label | None]:
        """For the parts of one request: `sequenceid` is added only when it is split (draft section 1.5)."""
        for number in range(1, count + 1):
            sequence = str(number) if count > 1 else None
            yield None if self.message_id is None else Label(self.message_id, str(self.session), sequence)


SYSTEM = Caller("", 0, None, None, UNRESTRICTED)  # the master's own work; locks hold for it too
