"""Whether this master is the one that writes, and who the others are. A master on SQLite always is."""

from __future__ import annotations

import logging
from collections.abc import Awaitable, Callable, Mapping

from backplane.addresses import join_address
from backplane.errors import RpcError
from backplane.netconf import managed

log = logging.getLogger(__name__)


async def _alone(wanted: str | None) -> str:
    raise RpcError("operation-not-supported", "this master has no standby")


class Role:
    """Redundancy keeps it current. `Guard` and the listeners ask it."""

    def __init__(self, name: str, is_redundant: bool) -> None:
        self.name, self.is_redundant = name, is_redundant
        self.term = 0
        self.members: Mapping[str, managed.Member] = {}
        self.problem = ""
        self.successor: str | None = None  # while the commits under way finish, before a switchover
        self.holds: Callable[[], bool] = lambda: not is_redundant
        self.switch_over: Callable[[str | None], Awaitable[str]] = _alone
        self.on_change: list[Callable[[], None]] = []
        self._leader = None if is_redundant else name

    @property
    def is_active(self) -> bool:
        return self._leader == self.name and self.holds()

    @property
    def active(self) -> managed.Member | None:
        return (
            None if self._leader == self.name and not self.holds() else self.members.get(self._leader or "")
        )

    @property
    def others(self) -> list[managed.Member]:
        return [member for name, member in self.members.items() if name != self.name]

    def told(self) -> managed.Standing:
        return managed.Standing(self.name, self.is_active, self.term, tuple(self.members.values()))

    def require_active(self) -> None:
        if self.is_active and not self.successor:
            return
        if self.successor:
            why = f"it is handing over to {self.successor}"
        elif active := self.active:
            address = join_address(active.host, active.port)
            why = f"it is a standby; the active master is {active.name} at {address}"
        else:
            why = self.problem or "no master is active just now"
        raise RpcError("resource-denied", f"{self.name} takes no writes: {why}", app_tag="not-active")

    def update(self, leader: str | None, term: int, members: Mapping[str, managed.Member]) -> None:
        self._become(leader, max(term, self.term), members, "")

    def troubled(self, problem: str) -> None:
        if problem != self.problem:
            level = logging.INFO if self.successor else logging.WARNING
            log.log(level, "%s takes no writes: %s", self.name, problem)
        self._become(None, self.term, self.members, problem)

    def _become(
        self, leader: str | None, term: int, members: Mapping[str, managed.Member], problem: str
    ) -> None:
        changed = (leader, term, members) != (self._leader, self.term, self.members)
        self._leader, self.term, self.members, self.problem = leader, term, members, problem
        if changed:
            for listener in list(self.on_change):
                listener()
