"""Keeping conflicting commits apart while all others overlap.

A commit takes all that it needs at once or nothing, so there is no deadlock, and one that waits for a slow
card keeps no other card from its users.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from backplane.background import set_within
from backplane.errors import RpcError
from backplane.yang.data.changes import Change
from backplane.yang.validation.incremental import Footprint

SCHEMA = "schema"  # every commit reads it
_LOSSES_BEFORE_PRECEDENCE = 3
_PRECEDENCE_SECONDS = 0.5


@dataclass(eq=False)
class Reservation:
    """What one commit reads and writes, held until it ends."""

    footprint: Footprint
    changes: Sequence[Change] = ()
    forwards: bool = False  # edits to plain sub-agents, which are not among `changes`
    released: asyncio.Event = field(default_factory=asyncio.Event)


R = TypeVar("R", bound=Reservation)


class Reservations:
    """Makes a commit wait while another that conflicts with it is under way. `Commits` asks it."""

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self.held: list[Reservation] = []
        self.waiting = 0
        # Commits that were overtaken too often, oldest first. Younger ones that conflict wait behind them.
        self._starved: dict[object, Reservation] = {}

    async def take(self, work_out: Callable[[], R | Awaitable[R]]) -> R:
        """Reserve what `work_out` gives. It is called afresh after each wait."""
        ticket, losses = object(), 0
        deadline = asyncio.get_running_loop().time() + self._patience
        self.waiting += 1
        try:
            while True:
                made = work_out()
                wanted = made if isinstance(made, Reservation) else await made
                blocker = self._blocker(wanted, ticket)
                if blocker is None:
                    self.held.append(wanted)
                    return wanted
                losses += 1
                if losses >= _LOSSES_BEFORE_PRECEDENCE:
                    self._starved.setdefault(
                        ticket, Reservation(wanted.footprint)
                    ).footprint = wanted.footprint
                async with asyncio.timeout_at(deadline):
                    # A card may be hung, and must not hold up the others.
                    if not await set_within(blocker.released, _PRECEDENCE_SECONDS):
                        self._give_way(ticket)
                        await blocker.released.wait()
        except TimeoutError:
            raise RpcError(
                "in-use", f"other commits kept this one waiting for {self._patience:g} s"
            ) from None
        finally:
            self.waiting -= 1
            self._give_way(ticket)

    def _give_way(self, ticket: object) -> None:
        if place := self._starved.pop(ticket, None):
            place.released.set()

    def _blocker(self, wanted: Reservation, ticket: object) -> Reservation | None:
        ahead = list(self.held)
        for other, place in self._starved.items():
            if other is ticket:
                break
            ahead.append(place)
        # The last in line, so that a queue moves up one by one and is not all woken each time.
        return next((other for other in reversed(ahead) if wanted.footprint.conflicts(other.footprint)), None)

    def release(self, reservation: Reservation) -> None:
        self.held.remove(reservation)
        reservation.released.set()

    async def drain(self) -> None:
        """Wait for the changes to running that are under way now."""
        for reservation in [held for held in self.held if held.changes or held.forwards]:
            await reservation.released.wait()
