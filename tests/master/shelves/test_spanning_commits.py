"""An edit of several shelves and a card is all or nothing, whatever each shelf can do and whoever dies."""

import signal
import sys
from contextlib import ExitStack, closing

import pytest

from tests.harness import Chassis, Refusal, wait_for
from tests.harness.netconfd import TOOLS, running_netconfd
from tests.harness.shelves import PORTS_MODEL, mount_chassis, mount_netconfd, on, texts

GATE = f"""import pathlib, time
from subagent import Module, Refused
ports = Module("ports", yang={str(PORTS_MODEL)!r}, owns=["/ports"])
@ports.apply
def apply(changes):
    while any(change.after is not None for change in changes) and pathlib.Path("shut").exists():
        time.sleep(0.01)
    if any("13" in str(change.after) for change in changes):
        raise Refused("unlucky")
"""
SHELVES = ("inner", "confirming", "staging", "direct")
# A proxy that does not tell the master of its server's confirmed commits.
WITHOUT_CONFIRMED = """import runpy, sys
from subagent.proxy import shelf
Mount = shelf.Mount
shelf.Mount = lambda name, offered, sources: Mount(name, [c for c in offered if "confirm" not in c], sources)
del sys.argv[1:4]
runpy.run_module("cardcage", run_name="__main__")
"""


def port(speed, name="p", operation="merge"):
    entry = f'<port nc:operation="{operation}"><name>{name}</name><speed>{speed}</speed></port>'
    return f'<ports xmlns="urn:example:ports">{entry}</ports>'


class Rack:
    """A master with a card, and as shelves another master and netconfd with three sets of capabilities."""

    def __init__(self, outer, inner, stack):
        self.outer, self.inner, self.direct = outer, inner, {}
        outer.master("--card-timeout", 30)
        (outer.root / "gate.py").write_text(GATE)
        outer.card("gate", "--load", outer.root / "gate.py")
        inner.master("--module", PORTS_MODEL)
        mount_chassis(outer, "inner", inner)
        self.direct["inner"] = inner.connect()
        for name, target in (("confirming", "candidate"), ("staging", "candidate"), ("direct", "running")):
            peer = stack.enter_context(running_netconfd(f"--module={PORTS_MODEL}", f"--target={target}"))
            prefix = (sys.executable, "-c", WITHOUT_CONFIRMED) if name == "staging" else ()
            self.direct[name] = stack.enter_context(closing(mount_netconfd(outer, name, peer, prefix=prefix)))

    def speeds(self):
        wanted = '<ports xmlns="urn:example:ports"/>'
        return [texts(self.direct[name].get_config(wanted), "speed") for name in SHELVES]

    def half_way(self, config):
        """Every shelf has applied it, and the card has not."""
        before, operator = self.speeds(), self.outer.connect()
        (self.outer.root / "shut").touch()
        config = "".join(on(name, config) for name in SHELVES) + config
        namespace = 'xmlns:nc="urn:ietf:params:xml:ns:netconf:base:1.0"'
        operator.ask(
            f"<edit-config><target><running/></target><config {namespace}>{config}</config></edit-config>"
        )
        wait_for(
            lambda: all(was != now for was, now in zip(before, self.speeds(), strict=True)), "the applies"
        )
        return operator

    def go_on(self):
        (self.outer.root / "shut").unlink(missing_ok=True)

    def settled(self):
        for name in ("gate", *SHELVES):
            self.outer.await_state(name, "in-sync")


@pytest.fixture(scope="module")
def mounted(shared_chassis, tmp_path_factory):
    if not all(TOOLS):
        pytest.skip("netconfd or sshd is not installed")
    with Chassis(tmp_path_factory.mktemp("inner")) as inner, ExitStack() as stack:
        yield Rack(shared_chassis, inner, stack)


@pytest.fixture
def rack(mounted):
    mounted.go_on()
    mounted.settled()
    config = port(1).replace("<ports ", '<ports nc:operation="replace" ').replace(' nc:operation="merge"', "")
    mounted.outer.connect().edit("".join(on(name, config) for name in SHELVES) + config)
    assert mounted.speeds() == [["1"]] * len(SHELVES)
    return mounted


def test_a_card_that_fails_late_takes_every_shelf_back(rack):
    operator = rack.half_way(port(13, "new"))
    rack.go_on()
    with pytest.raises(Refusal, match="unlucky"):
        operator.reply()
    assert rack.speeds() == [["1"]] * len(SHELVES)


@pytest.mark.parametrize("refusing", SHELVES)
def test_a_shelf_that_refuses_leaves_the_others_alone(rack, refusing):
    config = "".join(
        on(name, port(2, operation="create" if name == refusing else "merge")) for name in SHELVES
    )
    with pytest.raises(Refusal, match=refusing) as refusal:
        rack.outer.connect().edit(config)
    assert refusal.value.tag == "data-exists"
    assert rack.speeds() == [["1"]] * len(SHELVES)


def test_anothers_changes_in_a_shelfs_candidate_are_neither_committed_nor_lost(rack):
    direct = rack.direct["confirming"]
    direct.edit(port(5), "candidate")
    with pytest.raises(Refusal):
        rack.outer.connect().edit("".join(on(name, port(2)) for name in SHELVES))
    assert texts(direct.get_config(source="candidate"), "speed") == ["5"]
    direct.rpc("<discard-changes/>")
    assert rack.speeds() == [["1"]] * len(SHELVES)


def test_a_master_that_dies_half_way_leaves_nothing(rack):
    rack.half_way(port(2, "new"))
    rack.outer.kill("master")
    rack.go_on()
    wait_for(lambda: rack.speeds()[:2] == [["1"]] * 2, "the confirmed commits to be undone")
    rack.outer.master("--card-timeout", 30)
    rack.settled()
    assert rack.speeds() == [["1"]] * len(SHELVES)
    assert texts(rack.outer.connect().get_config("/ports"), "speed") == ["1"]


def test_a_shelf_that_dies_before_its_confirmation_is_marked_and_then_given_the_edit(rack):
    operator, port_number = rack.half_way(port(2, "q", "create")), rack.inner.endpoints["netconf"]["port"]
    rack.inner.kill("master")
    rack.outer.await_state("inner", "absent")
    rack.go_on()
    operator.reply()
    rack.outer.kill("master")
    rack.outer.master("--card-timeout", 30)
    operator = rack.outer.connect()
    for data in (operator.get("//speed"), operator.get_config(on("inner", "<ports/>"))):
        root = data.find(".//{*}shelf[{*}name='inner']/{*}root")
        assert root.get("{urn:cardcage:yang:chassis}unavailable") == "inner"
    assert (
        "cardcage-chassis:unavailable"
        in rack.outer.run("get", "/shelves/shelf[name='inner']", "--json").stdout
    )
    with pytest.raises(Refusal, match="absent"):
        operator.edit(on("inner", port(3)) + port(3))
    rack.inner.master("--module", PORTS_MODEL, "--port", port_number)
    rack.direct["inner"] = rack.inner.connect()
    rack.settled()
    assert rack.speeds() == [["1", "2"]] * len(SHELVES)


def test_a_proxy_that_is_frozen_while_a_commit_fails_still_undoes_it(rack):
    operator = rack.half_way(port(13))
    rack.outer.processes["direct"].send_signal(signal.SIGSTOP)
    rack.go_on()
    wait_for(lambda: rack.speeds()[:2] == [["1"]] * 2)
    rack.outer.kill("master")
    operator.close()
    rack.outer.processes["direct"].send_signal(signal.SIGCONT)
    rack.outer.master("--card-timeout", 30)
    rack.settled()
    assert rack.speeds() == [["1"]] * len(SHELVES)


def test_a_name_is_taken_until_its_shelf_is_forgotten(rack):
    outer = rack.outer
    for name, words in (("inner", "connected already"), ("gate", "a card is named")):
        earlier = outer.processes[name]
        assert mount_chassis(outer, name, rack.inner, wait=False).wait(60) == 1
        outer.processes[name] = earlier
        assert words in outer.log(name)
    assert "stop it first" in outer.run("forget", "inner").stderr
    outer.kill("inner")
    outer.await_state("inner", "absent")
    assert outer.run("forget", "inner").returncode == 0
    assert texts(outer.connect().get("/shelves/shelf/name"), "name") == ["direct", "staging", "confirming"]
    mount_chassis(outer, "inner", rack.inner)
