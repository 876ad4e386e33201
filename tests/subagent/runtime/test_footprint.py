"""The footprint's file, and what an applier makes of it after a restart."""

import pytest

from backplane.errors import RpcError, SetupError
from backplane.yang.encoding.json_codec import from_json
from subagent import Module
from subagent.modules.handlers import HandlerRunner
from subagent.modules.module_set import bind
from subagent.runtime import footprint
from subagent.runtime.applier import Applier
from subagent.runtime.footprint import Footprint

pytestmark = pytest.mark.anyio

MODEL = """module t { yang-version 1.1; namespace "urn:t"; prefix t;
  container tray {
    container lamp { presence "lit"; leaf colour { type string; } }
    choice drive { default pwm; leaf pwm { type uint8; default 3; } leaf volts { type uint8; } }
    leaf-list tag { type string; }
    list fan { key id; leaf id { type uint16; } leaf speed { type uint8; default 50; } }
  }
}"""
BARE = {"/tray/pwm": 3}


class Tray:
    def __init__(self, root):
        (root / "t.yang").write_text(MODEL)
        self.module = Module("tray", yang=root / "t.yang", owns="/tray")
        self.module.apply(self.write)
        self.modules, self.file = bind([self.module]), root / "footprint"
        self.hardware, self.batch, self.fault, self.log = {}, [], None, None
        self.restart()

    async def write(self, changes):
        self.batch = changes
        for change in () if self.fault == "before" else changes:
            self.hardware[str(change.path)] = change.after
            if change.after is None:
                del self.hardware[str(change.path)]
        if self.fault:
            raise RpcError("operation-failed", "the bus is stuck")

    def restart(self):
        if self.log:
            self.log.close()
        self.log = Footprint(self.file)
        self.applier = Applier(self.modules, HandlerRunner(), self.log)

    async def move(self, modules=None, decided=True, **tray):
        schema = self.modules.schema
        target = from_json(schema, schema.root, {"tray": tray})
        await self.applier.apply(self.applier.plan(target, modules or self.modules, lambda _: decided))

    async def fail(self, fault, **tray):
        self.fault = fault
        with pytest.raises(RpcError):
            await self.move(**tray)
        self.fault = None


@pytest.fixture
def tray(tmp_path):
    tray = Tray(tmp_path)
    yield tray
    tray.log.close()


@pytest.mark.parametrize(
    "made", [{"fan": [{"id": 1}]}, {"lamp": {}}, {"lamp": {"colour": "red"}}, {"volts": 9}, {"tag": ["x"]}]
)
async def test_each_kind_of_node_is_deleted_once_after_a_restart(tray, made):
    await tray.move()
    await tray.fail("after", **made)
    tray.restart()
    await tray.move()
    assert tray.hardware == BARE
    tray.restart()
    await tray.move()
    assert [str(change.path) for change in tray.batch] == list(BARE)


async def test_a_default_that_is_no_longer_in_use_is_deleted(tray):
    await tray.move()
    tray.restart()
    await tray.move(volts=9)
    assert tray.hardware == {"/tray/volts": 9}


async def test_a_stray_waits_until_it_is_known_to_be_unwanted_or_its_parent_goes(tray):
    await tray.move(lamp={"colour": "red"}, tag=["x"])
    await tray.move(lamp={"colour": "blue"}, tag=["x"])
    tray.restart()
    await tray.move(decided=False, lamp={})
    assert "/tray/lamp/colour" in tray.hardware
    await tray.move(decided=False)
    assert [(change.path.name, change.before) for change in tray.batch] == [("colour", "blue"), ("lamp", {})]
    assert tray.hardware != BARE
    await tray.move()
    assert tray.hardware == BARE


async def test_a_failed_commit_is_not_forgotten_after_many_failed_resyncs(tray):
    await tray.move(fan=[{"id": 1}])
    wanted = dict(tray.hardware)
    await tray.fail("after", fan=[{"id": 1, "speed": 9}, {"id": 2}])
    for _ in range(20):
        await tray.fail("before", fan=[{"id": 1}])
    await tray.move(fan=[{"id": 1}])
    assert tray.hardware.keys() == wanted.keys()
    assert tray.hardware["/tray/fan[id='1']/speed"] == 50


async def test_a_module_deletes_its_strays_as_it_is_unloaded(tray, caplog):
    await tray.move(tag=["x"])
    tray.restart()
    await tray.move(decided=False)
    await tray.move(bind([]))
    assert (tray.hardware, caplog.text) == (BARE, "")


async def test_strays_of_a_module_that_is_not_loaded_are_named_and_kept_for_it(tray, caplog):
    await tray.move(tag=["x"])
    tray.restart()
    tray.applier = Applier(nothing := bind([]), HandlerRunner(), tray.log)
    await tray.move(nothing)
    assert "/tray, of a module that is not loaded" in caplog.text
    await tray.move()
    assert tray.hardware == BARE


async def test_the_file_stays_small_and_loses_nothing_by_it(tray, monkeypatch):
    monkeypatch.setattr(footprint, "MIN_BYTES_TO_COMPACT", 0)
    for number in range(100):
        await tray.move(tag=["x"], fan=[{"id": number}])
    assert tray.file.stat().st_size < 2000
    tray.restart()
    await tray.move()
    assert tray.hardware == BARE


async def test_a_torn_line_costs_no_other(tray, caplog):
    await tray.move(tag=["x"])
    with tray.file.open("ab") as file:
        file.write(b'\n1234abcd [[[["t:tr')
    tray.restart()
    await tray.move(decided=False, lamp={})
    tray.restart()
    await tray.move()
    assert tray.hardware == BARE
    assert "torn or damaged" in caplog.text


async def test_a_file_that_cannot_be_written_fails_no_commit_and_catches_up(tray, caplog):
    tray.file = tray.file.parent / "later/footprint"
    tray.restart()
    await tray.move(tag=["x"])
    assert "cannot write" in caplog.text
    tray.file.parent.mkdir()
    await tray.move(tag=["x", "y"])
    tray.restart()
    await tray.move()
    assert tray.hardware == BARE


def test_a_newer_format_is_refused_untouched(tmp_path):
    (file := tmp_path / "footprint").write_bytes(b"cardcage footprint 2\nnew")
    with pytest.raises(SetupError, match="format 2"):
        Footprint(file)
    assert file.read_bytes() == b"cardcage footprint 2\nnew"
