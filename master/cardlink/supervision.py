"""Looking after a joined card: noticing that it has gone silent, and bringing it back in sync."""

from __future__ import annotations

import asyncio
import logging
from contextlib import suppress

from backplane.backoff import Backoff
from backplane.errors import RpcError
from backplane.logs import about
from backplane.netconf import managed
from backplane.netconf.channel import Closed
from backplane.netconf.link import Link
from master.access.caller import SYSTEM
from master.cards.agents import Card
from master.commit.commits import Commits
from master.commit.transaction import Mode, Transaction

log = logging.getLogger(__name__)

PING = managed.write(managed.Ping())
LONGEST_PING_INTERVAL = 1.0
FIRST_RETRY_SECONDS = 0.1
LONGEST_RETRY_SECONDS = 10.0


async def keepalive(card: Card, link: Link, timeout: float) -> None:
    """One keep-alive is open at a time, however long the card takes over it."""

    def silent() -> None:
        card.silent = True
        card.timeouts["ping"] += 1
        log.warning("%s is silent: no answer to a keep-alive within %g s", card.name, timeout)

    with suppress(Closed):
        while True:
            await asyncio.sleep(min(LONGEST_PING_INTERVAL, timeout / 4))
            await link.call(PING, timeout, when_late=silent)
            if card.silent:
                card.silent = False
                log.warning("%s answers again", card.name)


async def keep_in_sync(card: Card, commits: Commits) -> None:
    with about(card=card.name):
        await _keep_in_sync(card, commits)


async def _keep_in_sync(card: Card, commits: Commits) -> None:
    backoff = Backoff(FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS)
    while True:
        await card.needs_sync.wait()
        if card.silent:
            await asyncio.sleep(FIRST_RETRY_SECONDS)
            continue
        try:
            await commits.commit(Transaction(SYSTEM, lambda tree: tree, Mode.RESYNC, card))
            log.info("%s is in sync", card.name)
            backoff.reset()
        except RpcError as error:
            if card.reachable and card.needs_sync.is_set():
                if error.message != card.problem:
                    log.warning("%s is out of sync: %s", card.name, error.message)
                card.problem = error.message
            await backoff.wait_after_failure()
