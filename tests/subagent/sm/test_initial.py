"""The `initial` configuration of a module that is loaded into a card that the master knows."""

import pytest

from tests.harness import wait_for

YANG = """module {0} {{ namespace "urn:{0}"; prefix {0};
  container {0} {{ leaf speed {{ type uint8; must ". < 100"; }} }} }}"""
CODE = """import os, signal
from subagent import Module
module = Module("{0}", "{0}.yang", "/{0}", initial={{"{0}": {{"speed": {1}}}}})

@module.check
def check(changes):
    if os.path.exists("victim") and any(change.after == {1} for change in changes):
        victim = int(open("victim").read())
        os.remove("victim")
        os.kill(victim, signal.SIGKILL)
"""
ROW = (
    '<sm xmlns="urn:cardcage:yang:sm"><card><name>lc1</name><lfb-load><name>{}</name></lfb-load></card></sm>'
)


class Bench:
    def __init__(self, chassis):
        self.chassis, self.modules = chassis, chassis.root / "modules"
        self.modules.mkdir()
        for name, speed in {"fan": 7, "pump": 8, "bad": 200}.items():
            (self.modules / f"{name}.yang").write_text(YANG.format(name))
            (self.modules / f"{name}.py").write_text(CODE.format(name, speed))
        chassis.master()
        self.operator = chassis.connect()
        self.start()

    def start(self, *modules):
        loads = [word for name in modules for word in ("--load", self.modules / f"{name}.py")]
        self.chassis.card("lc1", "--module-dir", self.modules, *loads)

    def restart(self, *modules):
        self.chassis.kill("lc1")
        self.chassis.await_state("lc1", "absent")
        self.start(*modules)

    def speed(self, name):
        return self.operator.get_config(f'<{name} xmlns="urn:{name}"/>').findtext(".//{*}speed")

    def delete(self, name):
        self.operator.edit(f'<{name} xmlns="urn:{name}" nc:operation="delete"/>')


@pytest.fixture
def bench(chassis):
    return Bench(chassis)


def test_it_comes_with_a_load_or_a_restart_and_never_again(bench):
    bench.operator.edit(ROW.format("fan"), options="<test-option>test-only</test-option>")
    bench.operator.rpc("<lock><target><running/></target></lock>")
    bench.operator.edit(ROW.format("fan"))
    assert bench.speed("fan") == "7"
    bench.operator.rpc("<unlock><target><running/></target></unlock>")
    bench.delete("fan")
    bench.restart("pump")
    assert (bench.speed("fan"), bench.speed("pump")) == (None, "8")
    bench.delete("pump")
    for command in ("unload", "load"):
        assert bench.chassis.run("module", command, "lc1", "fan").returncode == 0
    bench.restart()
    bench.restart("pump")
    assert (bench.speed("fan"), bench.speed("pump")) == (None, None)


@pytest.mark.parametrize("victim", ["master", "lc1"])
def test_a_crash_after_the_load_does_not_lose_it(bench, victim):
    chassis = bench.chassis
    (chassis.root / "victim").write_text(str(chassis.processes[victim].pid))
    chassis.run("module", "load", "lc1", "fan")
    chassis.processes[victim].wait(10)
    chassis.master() if victim == "master" else bench.start()
    bench.operator = chassis.connect()
    wait_for(lambda: bench.speed("fan") == "7")


def test_a_cancelled_commit_takes_it_back_with_the_module(bench):
    bench.operator.edit(ROW.format("fan"), target="candidate")
    bench.operator.rpc("<commit><confirmed/></commit>")
    assert bench.speed("fan") == "7"
    bench.operator.rpc("<cancel-commit/>")
    assert (bench.speed("fan"), bench.chassis.state("lc1")) == (None, "in-sync")


def test_one_that_is_invalid_is_told_once_and_keeps_nothing_out(bench):
    bench.operator.edit(ROW.format("bad"))
    assert "lc1 has loaded bad, but not the initial configuration" in bench.chassis.status("lc1", "problem")
    bench.restart()
    assert (bench.speed("bad"), bench.chassis.status("lc1", "module")) == (None, "bad")


def test_a_lock_only_delays_it(bench):
    bench.operator.rpc("<lock><target><running/></target></lock>")
    bench.chassis.kill("lc1")
    bench.chassis.card("lc1", "--load", bench.modules / "pump.py", wait=False)
    wait_for(lambda: bench.chassis.status("lc1", "module") == "pump")
    assert bench.speed("pump") is None
    bench.operator.rpc("<unlock><target><running/></target></unlock>")
    wait_for(lambda: bench.speed("pump") == "8")
