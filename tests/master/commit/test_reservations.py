import asyncio

import pytest

from backplane.errors import RpcError
from backplane.yang.validation.incremental import Footprint
from master.commit.reservations import Reservation, Reservations


def on(*cards):
    return lambda: Reservation(Footprint(set(cards), set(cards)))


async def turns():
    for _ in range(10):
        await asyncio.sleep(0)


async def overtake_three_times(reservations):
    """Leaves a commit on both cards waiting, and one on `a` holding."""
    holder = await reservations.take(on("a"))
    both = asyncio.create_task(reservations.take(on("a", "b")))
    for card in "ba":
        await turns()
        following = await reservations.take(on(card))
        reservations.release(holder)
        holder = following
    await turns()
    return both, holder


def test_a_commit_that_is_overtaken_again_and_again_gets_its_turn():
    async def scenario():
        reservations = Reservations(60)
        both, holder = await overtake_three_times(reservations)
        younger = asyncio.create_task(reservations.take(on("b")))
        await turns()
        reservations.release(holder)
        await both
        assert not younger.done()

    asyncio.run(scenario())


def test_precedence_does_not_let_a_hung_card_hold_up_another():
    async def scenario():
        reservations = Reservations(60)
        both, _ = await overtake_three_times(reservations)
        await reservations.take(on("b"))
        assert not both.done()

    asyncio.run(scenario())


def test_the_wait_is_bounded():
    async def scenario():
        reservations = Reservations(0.01)
        await reservations.take(on("a"))
        with pytest.raises(RpcError, match="waiting"):
            await reservations.take(on("a"))

    asyncio.run(scenario())


def test_a_waiter_that_is_cancelled_just_as_its_turn_comes_takes_nothing():
    async def scenario():
        reservations = Reservations(60)
        holder = await reservations.take(on("a"))
        waiter = asyncio.create_task(reservations.take(on("a")))
        await turns()
        reservations.release(holder)
        await asyncio.sleep(0)
        held = list(reservations.held)
        if waiter.cancel():
            await turns()
            assert waiter.cancelled()
        assert reservations.held == held

    asyncio.run(scenario())
