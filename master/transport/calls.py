"""The clients that the master calls home to, and how each call stands."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from enum import Enum

from backplane.addresses import join_address
from backplane.netconf.messages import timestamp
from master.settings import Settings, call_home_address

log = logging.getLogger(__name__)


class CallState(Enum):
    """As `cardcage-chassis` names them."""

    STANDBY = "standby"
    DIALLING = "dialling"
    LOGGING_IN = "logging-in"
    CONNECTED = "connected"
    WAITING = "waiting"


@dataclass(eq=False)
class Call:
    """One client, and how the connection to it stands. `CallHome` keeps it current."""

    transport: str
    host: str
    port: int
    state: CallState = CallState.STANDBY
    since: str = field(default_factory=timestamp)
    user: str = ""
    problem: str = ""  # why the last attempt or connection ended, until the next login

    @property
    def url(self) -> str:
        return f"{self.transport}://{join_address(self.host, self.port)}"

    def become(self, state: CallState, user: str = "") -> None:
        self.state, self.since, self.user = state, timestamp(), user

    def logged_in(self, user: str) -> None:
        log.info("call home to %s: %s has logged in", self.url, user)
        self.become(CallState.CONNECTED, user)
        self.problem = ""


def calls_in(settings: Settings) -> list[Call]:
    return [Call(*address) for address in dict.fromkeys(map(call_home_address, settings.call_home.clients))]
