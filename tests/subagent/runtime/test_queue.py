"""What a module is given, and what becomes of its failures."""

import asyncio
import itertools
import math
import time
from decimal import Decimal
from types import SimpleNamespace

import msgspec
import pytest

from backplane.errors import RpcError
from backplane.netconf.managed import Apply, Check, Undo
from backplane.yang.data.changes import diff
from backplane.yang.data.tree import EMPTY
from backplane.yang.encoding.json_codec import from_json
from backplane.yang.encoding.packing import pack
from subagent import Module
from subagent.modules.handlers import HandlerRunner
from subagent.modules.module_set import bind
from subagent.runtime.applier import Applier
from subagent.runtime.queue import CommitQueue

pytestmark = pytest.mark.anyio

MODEL = """module t { yang-version 1.1; namespace "urn:t"; prefix t;
  container tray {
    leaf mode { type string; default "auto"; }
    leaf on { type boolean; }
    leaf gain { type decimal64 { fraction-digits 2; } }
    leaf big { type uint64; }
    list fan { key id; leaf id { type uint8; } leaf speed { type uint8; default 50; } }
  }
}"""
FAN = "/tray/fan[id='1']"


class Tray:
    """A card's steps, driven as a master does it."""

    def __init__(self, file):
        self.module = Module("tray", yang=file, owns="/tray")
        self.module.apply(self.record)
        self.batches, self.saved, self.failures = [], [], 0
        module_set = bind([self.module])
        self.schema = module_set.schema
        self.queue = CommitQueue(module_set, Applier(module_set, HandlerRunner()), self.saved.append)
        self.numbers = itertools.count(1)

    def record(self, changes):
        self.batches.append([(str(change.path), change.before, change.after) for change in changes])
        if self.failures:
            self.failures -= 1
            raise OSError("the bus is stuck")

    def tree(self, **tray):
        return from_json(self.schema, self.schema.root, {"tray": tray})

    async def check(self, apply_by=None, **tray):
        self.number = next(self.numbers)
        whole = pack(diff(self.schema.root, EMPTY, self.tree(**tray)))
        self.step = Check(self.number, 30, True, msgspec.Raw(whole), apply_by=apply_by)
        await self.queue.check(self.step)

    async def commit(self, **tray):
        await self.check(**tray)
        await self.queue.write(Apply(self.number))
        return self.batches[-1] if self.batches else None

    async def undo(self):
        await self.queue.write(Undo(self.number))


@pytest.fixture
def tray(tmp_path):
    (tmp_path / "t.yang").write_text(MODEL)
    return Tray(tmp_path / "t.yang")


async def test_defaults_are_applied_at_first_and_again_when_a_value_is_removed(tray):
    assert await tray.commit() == [("/tray/mode", None, "auto")]
    await tray.commit(mode="auto")
    assert len(tray.batches) == 1
    assert await tray.commit(mode="quiet") == [("/tray/mode", "auto", "quiet")]
    assert await tray.commit() == [("/tray/mode", "quiet", "auto")]


async def test_parents_are_created_first_and_deleted_last(tray):
    await tray.commit()
    created = await tray.commit(fan=[{"id": 1}])
    assert created[0] == (FAN, None, {"id": 1, "speed": 50})
    assert sorted(created[1:]) == [(f"{FAN}/id", None, 1), (f"{FAN}/speed", None, 50)]
    assert await tray.commit() == [(path, after, None) for path, _, after in reversed(created)]


async def test_values_are_python_values(tray):
    await tray.commit()
    batch = await tray.commit(on=False, gain="1.50", big=str(2**63))
    assert [(type(after), after) for _, _, after in batch] == [(bool, False), (Decimal, 1.5), (int, 2**63)]


async def test_parents_still_come_first_after_a_failed_undo(tray):
    await tray.commit(fan=[{"id": 1}])
    await tray.commit()
    tray.failures = 1
    with pytest.raises(RpcError):
        await tray.undo()
    paths = [path for path, _, _ in await tray.commit(fan=[{"id": 1, "speed": 9}])]
    assert paths[0] == FAN and sorted(paths[1:]) == [f"{FAN}/id", f"{FAN}/speed"]


async def test_a_leaf_that_may_be_left_over_is_deleted_before_its_parent(tray):
    await tray.commit(fan=[{"id": 1}], on=True)
    tray.failures = 1
    with pytest.raises(RpcError):
        await tray.commit(fan=[{"id": 1}, {"id": 2}])
    paths = [path for path, _, after in await tray.commit() if after is None]
    assert paths.index(f"{FAN}/speed") < paths.index(FAN)
    assert {"/tray/on", "/tray/fan[id='2']"} < set(paths)


async def test_undo_keeps_a_saved_configuration_that_could_not_be_applied_at_the_start(tray):
    tray.failures = 2
    await tray.queue.restore(saved := tray.tree(fan=[{"id": 1}]))
    with pytest.raises(RpcError):
        await tray.commit(fan=[{"id": 1}])
    await tray.undo()
    assert all(after is not None for _, _, after in tray.batches[-1])
    assert tray.saved == [saved]


async def test_a_step_of_an_overtaken_commit_or_an_old_link_is_void(tray):
    await tray.check(mode="first")
    await tray.check(mode="second")
    with pytest.raises(RpcError, match="overtaken"):
        await tray.queue.write(Apply(1))
    tray.queue.new_link()
    with pytest.raises(RpcError, match="overtaken"):
        await tray.queue.write(Apply(2))
    assert tray.batches == []


@pytest.mark.parametrize("failure", [ValueError, SystemExit, TimeoutError, asyncio.CancelledError])
@pytest.mark.parametrize("step", ["check", "apply"])
@pytest.mark.parametrize("is_async", [False, True])
async def test_an_exception_in_a_handler_fails_only_that_step(tray, is_async, step, failure):
    calls = []

    def plain(changes):
        calls.append(changes)
        if len(calls) == 1:
            raise failure("oops")

    async def awaited(changes):
        plain(changes)

    getattr(tray.module, step)(awaited if is_async else plain)
    async with asyncio.timeout(5):
        with pytest.raises(RpcError, match=f"module tray raised {failure.__name__}: oops"):
            await tray.commit(mode="quiet")
        await tray.commit(mode="quiet")
    assert len(calls) == 2 and len(tray.saved) == 1


async def test_what_is_applied_ahead_is_not_applied_again_and_can_be_undone(tray):
    await tray.commit()
    await tray.check(math.inf, mode="quiet")
    await tray.queue.apply_ahead(tray.step, allowed=True)
    await tray.queue.evaluate_rules()
    assert tray.batches[1:] == [[("/tray/mode", "auto", "quiet")]]
    await tray.queue.write(Apply(tray.number))
    await tray.undo()
    assert tray.batches[2:] == [[("/tray/mode", "quiet", "auto")]]


async def test_the_apply_step_tells_of_a_failure_ahead(tray):
    await tray.check(math.inf, mode="quiet")
    tray.failures = 1
    assert (await tray.queue.apply_ahead(tray.step, allowed=True)).applied is None
    with pytest.raises(RpcError, match="the bus is stuck"):
        await tray.queue.write(Apply(tray.number))
    assert len(tray.batches) == 1


@pytest.mark.parametrize(("seconds", "allowed"), [(-1, True), (None, True), (1000, False)])
async def test_nothing_is_applied_ahead_late_or_unasked(tray, seconds, allowed):
    await tray.check(seconds and time.monotonic() + seconds, mode="quiet")
    assert (await tray.queue.apply_ahead(tray.step, allowed=allowed)).applied is None
    await tray.queue.evaluate_rules()
    assert tray.batches == []


async def test_an_apply_ahead_that_the_queue_holds_up_too_long_waits_to_be_asked_for(tray, monkeypatch):
    clock, released = SimpleNamespace(monotonic=lambda: 0), asyncio.Event()
    monkeypatch.setattr("subagent.runtime.queue.time", clock)
    await tray.check(apply_by=1, mode="quiet")
    other_work = asyncio.create_task(tray.queue.correct(tray.module, released.wait))
    assert (await tray.queue.apply_ahead(tray.step, allowed=True)).applied is None
    clock.monotonic = lambda: 2
    released.set()
    await other_work
    await tray.queue.evaluate_rules()
    assert tray.batches == []
    await tray.queue.write(Apply(tray.number))
    assert tray.batches == [[("/tray/mode", None, "quiet")]]
