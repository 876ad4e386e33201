"""A beat whose subscribers change while it reads."""

import asyncio
from types import SimpleNamespace

from backplane.errors import RpcError
from master.access.caller import SYSTEM
from master.datastore.locks import Datastore
from master.read.presentation import Query
from master.subscriptions.periodic import Beat
from master.subscriptions.subscription import Subscription
from master.subscriptions.terms import Periodic
from master.subscriptions.updates import Notice, Turn


def test_a_read_that_fails_does_not_end_a_subscription_that_has_other_terms_by_then():
    terms = Periodic(Datastore.RUNNING, Query(), 0.1)

    async def turns():
        stays, leaves = (Subscription(n, SYSTEM, terms, None, lambda _: None, None) for n in (1, 2))

        async def sample(*_):
            beat.remove(leaves)
            raise RpcError("resource-denied", "the filter takes too long")

        beat = Beat(SimpleNamespace(access=lambda who: who.access, sample=sample), terms)
        beat.add(stays)
        beat.add(leaves)
        ended = await asyncio.wait_for(anext(stays), 10)
        beat.remove(stays)
        leaves.put(Notice(Turn.MODIFIED))
        return ended.turn, (await anext(leaves)).turn

    assert asyncio.run(turns()) == (Turn.TERMINATED, Turn.MODIFIED)
