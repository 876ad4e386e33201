"""Samples on a beat, read once for all who want the same (RFC 8641 section 4.2)."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Hashable, Iterable

from backplane.background import Background
from backplane.errors import RpcError
from backplane.memory import collector_put_off
from master.subscriptions.sources import Sources
from master.subscriptions.subscription import Subscription
from master.subscriptions.terms import SN, Periodic
from master.subscriptions.updates import Notice, Turn

log = logging.getLogger(__name__)

LONGEST_FIRST_WAIT = 1.0  # a newcomer gets a sample of its own if the next beat is further off
LEAST_PATIENCE = 1.0  # a card is waited for one period, or this many seconds


class Beat:
    """The subscribers of one selection and period. Those with no anchor keep the beat of the first."""

    def __init__(self, sources: Sources, terms: Periodic) -> None:
        self._sources, self._terms = sources, terms
        self._subscribers: dict[Subscription, None] = {}
        self._tasks = Background()
        wait = (terms.anchor.timestamp() - time.time()) % terms.period if terms.anchor else 0.0
        self._next = time.monotonic() + wait
        self._tasks.start(self._run())

    def add(self, subscription: Subscription) -> None:
        if self._terms.anchor is None and self._next - time.monotonic() > LONGEST_FIRST_WAIT:
            self._tasks.start(self._sample([subscription]))
        self._subscribers[subscription] = None

    def remove(self, subscription: Subscription) -> bool:
        """Whether it was the last."""
        del self._subscribers[subscription]
        if not self._subscribers:
            self._tasks.cancel()
        return not self._subscribers

    async def _run(self) -> None:
        period = self._terms.period
        while True:
            await asyncio.sleep(self._next - time.monotonic())
            if (missed := int((time.monotonic() - self._next) // period)) > 0:
                why = f"{missed} samples were missed, since one took longer than the period"
                for one in list(self._subscribers):  # RFC 8641 section 3.11.1
                    one.put(Notice(Turn.SUSPENDED, f"{SN}:insufficient-resources", why))
                    one.put(Notice(Turn.RESUMED))
            self._next += period * (1 + max(missed, 0))
            await self._sample([one for one in self._subscribers if not one.is_suspended])

    async def _sample(self, subscribers: Iterable[Subscription]) -> None:
        groups: dict[Hashable, list[Subscription]] = {}
        for one in subscribers:
            groups.setdefault(self._sources.access(one.who).rights, []).append(one)
        # Together, so that they share the cards' answers.
        await asyncio.gather(*map(self._serve, groups.values()))

    async def _serve(self, group: list[Subscription]) -> None:
        terms, sources = self._terms, self._sources
        rights, patience = sources.access(group[0].who).rights, max(terms.period, LEAST_PATIENCE)
        try:
            with collector_put_off():
                sample = await sources.sample(group[0].who, terms.query, patience)
        except Exception as error:
            if not isinstance(error, RpcError):
                log.exception("a sample failed")
            for one in filter(self._subscribers.__contains__, group):
                one.terminate(f"{SN}:filter-unavailable", f"its data cannot be read: {error}")
            return
        present = [one for one in group if one in self._subscribers]
        overtaken = [one for one in present if sources.access(one.who).rights != rights]
        for one in present:
            if one not in overtaken:
                one.put(sample)
        await self._sample(overtaken)  # their rights changed during the read
