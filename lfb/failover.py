"""Which controller is a card's primary (RFC 7121 sections 2.1.1 and 3.2). No I/O: the time is an argument."""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum

from lfb.sm import FailoverSettings


class Status(Enum):
    """In the order of FEPO's CEStatus."""

    DISCONNECTED = "disconnected"
    CONNECTED = "connected"
    ASSOCIATED = "associated"
    IS_MASTER = "is-master"
    LOST = "lost-connection"
    UNREACHABLE = "unreachable"


class Failover:
    """The state of each controller, which a card's `Controllers` follow."""

    def __init__(self) -> None:
        self.primary: str | None = None
        self.last_primary: str | None = None
        self.forwarding = True
        self.deadline: float | None = None  # when `tick` is due
        self._settings = FailoverSettings()
        self._status: dict[str, Status] = {}  # in order of preference
        self._turn = ""  # where the search for a primary starts
        self._preferred: str | None = None  # takes over once it is associated

    def status(self, address: str) -> Status:
        return Status.IS_MASTER if address == self.primary else self._status.get(address, Status.DISCONNECTED)

    @property
    def wanted(self) -> set[str]:
        """The controllers to be connected to."""
        if self._settings.mode == "hot-standby":
            return set(self._status)
        return {address for address in (self.primary or self._turn, self._preferred) if address}

    def configure(self, order: Sequence[str], settings: FailoverSettings, now: float) -> None:
        first_before = next(iter(self._status), None)
        self._settings = settings
        self._status = {address: self._status.get(address, Status.DISCONNECTED) for address in order}
        if self._preferred not in self._status:
            self._preferred = None
        if first_before in self._status and order[0] != first_before:
            self._preferred = order[0]
        if self._turn not in self._status:
            self._turn = order[0]
        if first_before is None:  # a card starts with no primary, so a restart is no way round its policy
            self._lose_primary(now, planned=False)
        elif self.primary is not None and self.primary not in self._status:
            self._lose_primary(now, planned=True)
        self._elect()

    def prefer(self, address: str) -> None:
        """It takes over once it is associated, even if it has long been first in the table."""
        if address in self._status:
            self._preferred = address
            self._elect()

    def connected(self, address: str) -> None:
        self._note(address, Status.CONNECTED)

    def associated(self, address: str) -> None:
        self._note(address, Status.ASSOCIATED)
        self._elect()

    def left(self, address: str) -> None:
        """The card itself ended the connection."""
        self._note(address, Status.DISCONNECTED)

    def failed(self, address: str, now: float) -> None:
        if address not in self._status:
            return
        was_up = self._status[address] is Status.ASSOCIATED
        self._status[address] = Status.LOST if was_up else Status.UNREACHABLE
        if address == self.primary:
            self._lose_primary(now, planned=False)
        if address == self._turn and self.primary is None:
            self._turn = self._round(address)[1 % len(self._status)]
        self._elect()

    def serving(self) -> None:
        """The primary has taken the card on."""
        self.forwarding, self.deadline = True, None

    def tick(self, now: float) -> None:
        if self.deadline is not None and now >= self.deadline:
            self.forwarding, self.deadline = False, None

    def _note(self, address: str, status: Status) -> None:
        if address in self._status:
            self._status[address] = status

    def _round(self, start: str) -> list[str]:
        order = list(self._status)
        return order[order.index(start) :] + order[: order.index(start)]

    def _lose_primary(self, now: float, planned: bool) -> None:
        self.last_primary, self.primary = self.primary, None
        if self._settings.policy == "stop" and not planned:
            self.forwarding = False
        elif self.deadline is None and self._settings.timeout is not None:
            self.deadline = now + self._settings.timeout / 1000

    def _elect(self) -> None:
        if self._preferred and self._status[self._preferred] is Status.ASSOCIATED:
            if self.primary not in (None, self._preferred):
                self.last_primary = self.primary
            self.primary = self._turn = self._preferred
            self._preferred = None
        if self.primary is not None:
            return
        for address in self._round(self._turn):
            if self._status[address] is Status.ASSOCIATED:
                self.primary = self._turn = address
                return
            # At the start the most preferred gets its chance. After a loss any that is ready will do.
            if self.last_primary is None and self._status[address] in (Status.DISCONNECTED, Status.CONNECTED):
                return
