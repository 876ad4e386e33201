"""Redundant masters, which are one controller. The card is connected to all, and obeys the newest term."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager

from backplane.addresses import join_address
from backplane.background import Background, set_within
from backplane.backoff import Backoff
from backplane.errors import RpcError
from backplane.netconf.channel import Closed
from backplane.netconf.managed import Member, Standing
from lfb.sm import Controller
from subagent.cardlink.master_session import MasterSession
from subagent.transport.controllers import FIRST_RETRY_SECONDS
from subagent.transport.dialling import Rejected

log = logging.getLogger(__name__)

MAX_MEMBERS = 16
TERM_OVER = "its term is over"
SHORTEST_PATIENCE = 10.0  # an election takes a lease's time
_LONGEST_RETRY_SECONDS = 1.0

Opener = Callable[[Controller, Callable[[MasterSession], bool]], AbstractAsyncContextManager[MasterSession]]


def rows_of(members: Sequence[Member], first: Controller) -> dict[str, Controller]:
    """The others are reached in the way that the first was."""
    return {
        m.name: Controller(m.socket)
        if first.address.startswith("/")
        else Controller(join_address(m.host, m.port), m.host_key)
        for m in members[:MAX_MEMBERS]
    }


class MasterGroup:
    """Tells `MasterLinks` which of the masters behind one controller's row to join."""

    def __init__(
        self,
        first: Controller,
        known: dict[str, Controller],
        open_session: Opener,
        remember: Callable[[dict[str, Controller]], None],
        changed: asyncio.Event,
    ) -> None:
        self._first, self._rows, self._open, self._remember = first, dict(known), open_session, remember
        self._changed = changed
        self._sessions: dict[Controller, MasterSession] = {}
        self._kept: set[Controller] = set()
        self._tasks = Background()
        self._term = 0
        self._problem = "none answers"
        self._chosen: MasterSession | None = None
        self._dial_all()

    def _wanted(self) -> set[Controller]:
        """The address in the card's table stays among them, in case all else that it knew has gone."""
        rows = set(self._rows.values())
        return rows if self._sessions.keys() & rows else rows | {self._first}

    def _dial_all(self) -> None:
        for row in self._wanted() - self._kept:
            self._kept.add(row)
            self._tasks.start(self._keep(row))

    async def _keep(self, row: Controller) -> None:
        backoff = Backoff(FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS)
        while row in self._wanted():
            try:
                async with self._open(row, lambda session: session is self._chosen) as session:
                    self._sessions[row] = session
                    backoff.reset()
                    session.on_standing = self._heard
                    self._heard(session)
                    await session.ended.wait()
            except (OSError, Closed, Rejected, RpcError) as error:
                self._problem = f"{row.address}: {str(error) or 'no answer'}"
            finally:
                self._sessions.pop(row, None)
                self._changed.set()
            self._dial_all()
            await backoff.wait_after_failure()
        self._kept.discard(row)

    def _heard(self, session: MasterSession) -> None:
        standing = session.standing
        if not session.is_redundant:  # the chassis has gone back to one master
            standing = session.standing = Standing("", is_active=True, term=self._term, members=())
            if session.address == self._first.address and self._rows:
                self._rows = {}
                self._remember({})
        if standing.term >= self._term:
            self._term = standing.term
            told = rows_of(standing.members, self._first)
            earlier = [(name, row) for name, row in self._rows.items() if name not in told]
            rows = dict([*earlier, *told.items()][-MAX_MEMBERS:])
            if rows != self._rows:
                self._rows = rows
                self._remember(rows)
                self._dial_all()
        if self._chosen and not self._leads(self._chosen):
            self._chosen.link.close(TERM_OVER)
            self._chosen = None
        self._changed.set()

    def _leads(self, session: MasterSession) -> bool:
        return session.standing.is_active and session.standing.term >= self._term and not session.link.closed

    async def active(self, patience: float, is_wanted: Callable[[], bool]) -> MasterSession | None:
        deadline = time.monotonic() + max(patience, SHORTEST_PATIENCE)
        while is_wanted():
            self._chosen = next(filter(self._leads, self._sessions.values()), None)
            if self._chosen:
                return self._chosen
            if time.monotonic() >= deadline:
                raise Closed("no master is active" if self._sessions else self._problem)
            self._changed.clear()
            await set_within(self._changed, deadline - time.monotonic())
        return None

    def close(self) -> None:
        self._tasks.cancel()
