import asyncio

from backplane.backoff import Backoff


def test_the_pause_doubles_up_to_its_bound_and_starts_again_after_a_success():
    backoff, pauses = Backoff(0.25, 1.5), []
    for _ in range(5):
        backoff.failed()
        pauses.append(backoff.pause)
    assert pauses == [0.25, 0.5, 1, 1.5, 1.5]
    backoff.reset()
    backoff.failed()
    assert backoff.pause == 0.25


def test_waits_are_spread_below_the_pause_and_there_is_none_before_a_failure(monkeypatch):
    slept = []

    async def sleep(seconds):
        slept.append(seconds)

    async def retry():
        backoff = Backoff(2, 2)
        await backoff.wait()
        for _ in range(50):
            await backoff.wait_after_failure()

    monkeypatch.setattr(asyncio, "sleep", sleep)
    asyncio.run(retry())
    assert len(set(slept)) == len(slept) == 50
    assert 1 <= min(slept) <= max(slept) <= 2
