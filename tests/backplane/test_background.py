import asyncio

import pytest

from backplane.background import Background
from backplane.errors import RpcError

pytestmark = pytest.mark.anyio


@pytest.fixture
def anyio_backend():
    return "asyncio"


async def fail(error):
    raise error


@pytest.mark.parametrize(("error", "logged"), [(RpcError("in-use", "busy"), 0), (KeyError("fault"), 1)])
async def test_a_failure_reaches_the_caller_and_is_logged_unless_it_is_a_refusal(caplog, error, logged):
    with pytest.raises(type(error)):
        await Background().shielded(fail(error))
    assert len(caplog.records) == logged


async def test_work_runs_to_its_end_although_its_outcome_is_cancelled(caplog):
    background, go, ended = Background(), asyncio.Event(), []

    async def work():
        ended.append(await go.wait())

    background.outcome(work()).cancel()
    await asyncio.sleep(0)
    go.set()
    await background.wait()
    assert ended and not caplog.records


async def test_cancelling_the_work_releases_whoever_waits_for_it():
    background = Background()
    outcome = background.outcome(asyncio.Event().wait())
    await asyncio.sleep(0)
    background.cancel()
    await background.wait()
    assert outcome.cancelled()
