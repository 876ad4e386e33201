"""A confirmed commit's time-out across a failover, when the masters' wall clocks disagree."""

import asyncio
from types import SimpleNamespace

import pytest

from master.commit import confirmed
from master.management import ConfirmOptions, Datastore
from master.redundancy.following import follow
from tests.harness.inner_master import MemoryJournal, inner_master, speeds_edit

pytestmark = [pytest.mark.anyio, pytest.mark.parametrize("anyio_backend", ["asyncio"])]

SECONDS = 600
SKEWS = pytest.mark.parametrize("skew", [-3600, 0, 3600], ids=["behind", "equal", "ahead"])


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0, skew=0)
    clock.monotonic, clock.time = lambda: clock.now, lambda: 1e9 + clock.now + clock.skew
    monkeypatch.setattr(confirmed, "time", clock)
    monkeypatch.setattr(confirmed, "REFRESH_SECONDS", 0.01)
    return clock


@pytest.fixture
def records():
    return []


@pytest.fixture
async def active(tmp_path, records, clock, anyio_backend):
    async with inner_master(tmp_path, MemoryJournal(records)) as master:
        await master.take_over()
        await master.confirmation.resume(after_failover=True)
        await master.edit(speeds_edit({"a": 1}), Datastore.CANDIDATE)
        yield master


async def commit(active):
    await active.management.commit(active.admin(), ConfirmOptions(SECONDS, "token"), None)


async def refreshed(records):
    """Two, since the first may have been under way."""
    wanted = len(records) + 2
    async with asyncio.timeout(20):
        while len(records) < wanted:
            await asyncio.sleep(0.01)


async def left_after_failover(active, standby, clock, skew):
    active.confirmation.suspend()
    clock.skew = skew
    await standby.confirmation.resume(after_failover=True)
    pending = standby.confirmation._pending
    assert await standby.speeds() == ({"a": 1} if pending else {})
    return pending.ends - clock.now if pending else 0


@SKEWS
@pytest.mark.parametrize("waited", [100, SECONDS + 1])
async def test_a_standby_that_saw_the_commit_times_it_itself(tmp_path, records, active, clock, skew, waited):
    async with inner_master(tmp_path, MemoryJournal(records)) as standby:
        follow(standby)
        standby.schema_served()
        await commit(active)
        await standby.store.catch_up()
        clock.now += waited
        assert await left_after_failover(active, standby, clock, skew) == max(SECONDS - waited, 0)


@SKEWS
@pytest.mark.parametrize("hears", [True, False], ids=["hears a refresh", "hears none"])
async def test_a_standby_that_starts_later_never_adds_time(tmp_path, records, active, clock, skew, hears):
    await commit(active)
    clock.now += 100
    await refreshed(records)
    async with inner_master(tmp_path, MemoryJournal(records)) as standby:
        follow(standby)
        standby.schema_served()
        if hears:
            clock.now += 5
            await refreshed(records)
            await standby.store.catch_up()
        due = SECONDS - clock.now if hears or skew <= 0 else 0  # it has only its clock, and errs early
        assert await left_after_failover(active, standby, clock, skew) == due
