"""Looking after a joined card: noticing that it has gone silent, and bringing it back in sync."""

from __future__ import annotations

import asyncio
import logging
from contextlib import suppress

from backplane.background import set_within
from backplane.backoff import Backoff
from backplane.errors import RpcError
from backplane.logs import about
from backplane.netconf import managed
from backplane.netconf.channel import Closed
from backplane.netconf.link import Link
from backplane.netconf.messages import notification
from backplane.storage.store import Store
from master.access.caller import SYSTEM
from master.cards.agents import Card
from master.cards.positions import OLDER_STORE, is_ahead, position_of
from master.commit.commits import Commits
from master.commit.transaction import Mode, Transaction

log = logging.getLogger(__name__)

PING = managed.write(managed.Ping())
LONGEST_PING_INTERVAL = 1.0
POSITION_INTERVAL = 0.05
_REPLY_SECONDS = 0.002  # the operator's reply goes first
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


async def keep_told(card: Card, link: Link, store: Store) -> None:
    """Send the card its position in the store. No commit waits for that, and several share one message."""
    with suppress(Closed):
        while card.seen is not None:
            await card.advanced.wait()
            await asyncio.sleep(_REPLY_SECONDS)
            card.advanced.clear()
            if position := position_of(store, card):
                link.channel.send(notification(managed.write(position)))
            await asyncio.sleep(POSITION_INTERVAL)


async def keep_in_sync(card: Card, commits: Commits, store: Store) -> None:
    with about(card=card.name):
        if is_ahead(store, card):
            log.error("%s is out of sync: %s", card.name, OLDER_STORE)
            card.problem = OLDER_STORE
            await _until_accepted(card, store)
        await _keep_in_sync(card, commits)


async def _until_accepted(card: Card, store: Store) -> None:
    while True:
        await asyncio.sleep(FIRST_RETRY_SECONDS)
        if not is_ahead(store, card):
            card.problem = ""
            return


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
            backoff.failed()
            card.doubted.clear()
            await set_within(card.doubted, backoff.pause)  # a new commit may be the cure
