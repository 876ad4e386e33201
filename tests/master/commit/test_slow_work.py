"""While slow work is held up in its thread, the master answers, and what lands meanwhile is not lost."""

import asyncio
import threading
from functools import partial

import pytest
from lxml import etree

from backplane.errors import RpcError
from backplane.storage import store
from backplane.yang.data.changes import Change, patch
from backplane.yang.data.edit import Operation
from backplane.yang.data.tree import EMPTY, bare, lookup
from backplane.yang.encoding.json_codec import from_json
from backplane.yang.encoding.xml_reader import XmlEdit
from backplane.yang.operations import Message, find_operation
from backplane.yang.path import Path
from backplane.yang.schema.nodes import Kind
from backplane.yang.validation import incremental
from lfb import sm
from master.access.caller import SYSTEM
from master.cards.agents import Card, CardRecord
from master.commit import confirmed, writer
from master.commit.transaction import Mode, Transaction
from master.datastore.history import Past
from master.management import ConfirmOptions, Datastore, api, history_rpcs
from tests.harness.inner_master import MemoryJournal, inner_master, speeds_edit
from tests.harness.wire import PATIENCE

pytestmark = [pytest.mark.anyio, pytest.mark.parametrize("anyio_backend", ["asyncio"])]


class Gate:
    """Holds up the functions that it wraps until it is opened. On the event loop that would never be."""

    def __init__(self):
        self._reached, self._open = threading.Event(), threading.Event()
        self.open = self._open.set

    def before(self, function):
        def held(*arguments, **named):
            self._reached.set()
            assert threading.current_thread() is not threading.main_thread(), "it runs on the event loop"
            assert self._open.wait(PATIENCE)
            return function(*arguments, **named)

        return held

    async def holding(self, work):
        task = asyncio.create_task(work)
        assert await asyncio.to_thread(self._reached.wait, PATIENCE)
        return task

    def edit(self, speeds):
        members = {"applied": self.before(XmlEdit.applied), "is_tiny": lambda _: False}
        return speeds_edit(speeds, type("Slow", (XmlEdit,), members))


@pytest.fixture
async def master(tmp_path, anyio_backend):
    async with inner_master(tmp_path, MemoryJournal([])) as master:
        await master.take_over()
        await master.edit(speeds_edit({"a": 1}))
        yield master


@pytest.mark.parametrize("target", [Datastore.RUNNING, Datastore.CANDIDATE])
async def test_reads_are_answered_while_an_edit_is_worked_out(master, target):
    gate = Gate()
    editing = await gate.holding(master.edit(gate.edit({"b": 2}), target))
    assert await master.speeds(target) == {"a": 1}
    gate.open()
    await editing
    assert await master.speeds(target) == {"a": 1, "b": 2}


async def test_a_tiny_edit_whose_constraints_scan_leaves_the_event_loop(tmp_path, monkeypatch):
    words = (
        'leaf-list word { type string; must "not(../most < string-length(.))"; } leaf most { type uint8; }'
    )
    (tmp_path / "m.yang").write_text(f'module m {{ namespace "urn:m"; prefix m; {words} }}')

    def edit(name, values):
        inner = "".join(f'<{name} xmlns="urn:m">{value}</{name}>' for value in values)
        return XmlEdit(etree.fromstring(f"<config>{inner}</config>"))

    async with inner_master(tmp_path / "master", MemoryJournal([]), tmp_path / "m.yang") as master:
        await master.take_over()
        await master.edit(edit("word", range(1000)))
        gate = Gate()
        monkeypatch.setattr(incremental, "check_must", gate.before(incremental.check_must))
        editing = await gate.holding(master.edit(edit("most", [2])))
        assert await master.speeds() == {}
        gate.open()
        with pytest.raises(RpcError, match="breaks the condition"):
            await editing


async def test_a_plan_is_made_again_when_another_commit_lands_meanwhile(master, monkeypatch):
    disk, planning = Gate(), Gate()
    monkeypatch.setattr(store, "pack", disk.before(store.pack))
    small = await disk.holding(master.edit(speeds_edit({"a": 2})))
    large = await planning.holding(master.edit(planning.edit({"a": 1, "b": 2})))
    disk.open()
    await small
    assert await master.speeds() == {"a": 2}
    planning.open()
    await large
    assert await master.speeds() == {"a": 1, "b": 2}


async def test_a_replacement_that_is_made_again_spares_a_card_that_joined_meanwhile(master, monkeypatch):
    disk, planning, steps = Gate(), Gate(), sm.entry_steps("lc1")
    monkeypatch.setattr(store, "pack", disk.before(store.pack))
    entry = partial(patch, master.store.schema.root, changes=[Change(Path(steps), None, bare(steps[-1]))])
    joining = await disk.holding(master.commits.commit(Transaction(SYSTEM, entry, Mode.FROM_CARD)))
    replacement = planning.edit({"b": 2})
    replacement.default = Operation.REPLACE
    replacing = await planning.holding(master.edit(replacement))
    master.registry.cards["lc1"] = Card("lc1", CardRecord(()))
    disk.open()
    await joining
    planning.open()
    await replacing
    assert await master.speeds() == {"b": 2} and lookup(master.store.tree, steps)


async def test_a_slow_edit_of_the_candidate_outlasts_its_commit(master):
    gate = Gate()
    await master.edit(speeds_edit({"a": 2}), Datastore.CANDIDATE)
    editing = await gate.holding(master.edit(gate.edit({"a": 1}), Datastore.CANDIDATE))
    await master.management.commit(master.admin(2), None, None)
    gate.open()
    await editing
    assert (await master.speeds(), await master.speeds(Datastore.CANDIDATE)) == ({"a": 2}, {"a": 1})


async def test_reads_are_answered_while_a_confirmed_commits_inverse_is_made(master, monkeypatch):
    gate = Gate()
    monkeypatch.setattr(writer, "_INLINE_CHANGES", 0)
    monkeypatch.setattr(confirmed, "pack", gate.before(confirmed.pack))
    await master.edit(speeds_edit({"a": 2}), Datastore.CANDIDATE)
    committing = await gate.holding(master.management.commit(master.admin(), ConfirmOptions(600, "t"), None))
    assert await master.speeds() == {"a": 1}
    gate.open()
    await committing
    await master.management.cancel_commit(master.admin(), "t")
    assert await master.speeds() == {"a": 1}


async def call(master, name, **given):
    schema = master.store.schema
    node = find_operation(schema, Kind.RPC, name)
    content = from_json(schema, node, given) if given else EMPTY
    return await master.management.call(master.admin(), Message(schema, node, (), content), "")


@pytest.mark.parametrize("step", ["around", "changes"])
@pytest.mark.parametrize(("name", "left"), [("get-diff", {"a": 1}), ("rollback", {})])
async def test_reads_are_answered_while_the_history_is_gone_through(master, monkeypatch, step, name, left):
    gate = Gate()
    holder, step = (
        (history_rpcs, "diff_with_leftovers") if (name, step) == ("get-diff", "changes") else (Past, step)
    )
    monkeypatch.setattr(holder, step, gate.before(getattr(holder, step)))
    asking = await gate.holding(call(master, name, number=1))
    assert await master.speeds() == {"a": 1}
    gate.open()
    await asking
    assert await master.speeds() == left


async def test_reads_are_answered_while_a_backup_is_checked(master, monkeypatch):
    (backup,) = (await call(master, "get-backup")).content.members.values()
    await master.edit(speeds_edit({"a": 2}))
    gate = Gate()
    monkeypatch.setattr(history_rpcs, "check_tree_fits", gate.before(history_rpcs.check_tree_fits))
    restoring = await gate.holding(call(master, "restore", backup=backup))
    assert await master.speeds() == {"a": 2}
    gate.open()
    await restoring
    assert await master.speeds() == {"a": 1}


async def test_an_edit_is_split_for_plain_sub_agents_beside_the_loop(master, monkeypatch):
    gate = Gate()
    monkeypatch.setattr(api, "split_edit", gate.before(lambda *_: []))
    master.registry.plain.append(None)
    editing = await gate.holding(master.edit(speeds_edit({"a": 2})))
    master.registry.plain.clear()
    assert await master.speeds() == {"a": 1}
    gate.open()
    await editing


async def test_a_lock_that_is_taken_while_a_cancel_is_worked_out_stops_it(master, monkeypatch):
    await master.edit(speeds_edit({"a": 2}), Datastore.CANDIDATE)
    await master.management.commit(master.admin(), ConfirmOptions(60, "token"), None)
    gate = Gate()
    monkeypatch.setattr(confirmed, "unpack", gate.before(confirmed.unpack))
    cancelling = await gate.holding(master.management.cancel_commit(master.admin(2), "token"))
    await master.management.lock(master.admin(), Datastore.RUNNING)
    gate.open()
    with pytest.raises(RpcError, match="locked by session 1"):
        await cancelling
    assert await master.speeds() == {"a": 2}
