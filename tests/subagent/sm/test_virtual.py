import asyncio
from unittest import mock

import pytest

from lfb import sm
from subagent.sm.virtual import VirtualCards
from tests.harness import Refusal, wait_for

RECORDER = """
import os, signal
from subagent import Module

def create(card):
    initial = [{"name": f"p{n}", "type": "iana-if-type:ethernetCsmacd", "description": "x"} for n in range(4)]
    module = Module(
        "recorder",
        yang=["ietf-interfaces", "iana-if-type"],
        owns="/interfaces/interface[starts-with(name,'p')]",
        initial={"interfaces": {"interface": initial}},
    )

    @module.apply
    def apply(changes):
        with open("applied", "a") as applied:
            applied.writelines(f"{change.path} {change.after}\\n" for change in changes)
        if os.path.exists("die"):
            os.remove("die")
            signal.raise_signal(signal.SIGKILL)

    return module
"""


class Host:
    def __init__(self, chassis):
        self.chassis = chassis
        (chassis.root / "recorder.py").write_text(RECORDER)
        chassis.master()
        self.operator = chassis.connect()
        self.start()

    def start(self):
        self.chassis.card("host", "--load", "recorder.py")

    def sm(self, content, card="host"):
        self.operator.edit(f'<sm xmlns="urn:cardcage:yang:sm"><card><name>{card}</name>{content}</card></sm>')

    def assign(self, **cards):
        """In one commit, and then waits until each owns its ports. None deletes a card."""
        self.sm(
            "".join(
                f'<virtual-card nc:operation="{"remove" if ports is None else "replace"}"><name>{name}</name>'
                f"{''.join(f'<port>{port}</port>' for port in ports or ())}</virtual-card>"
                for name, ports in cards.items()
            )
        )
        for name, ports in cards.items():
            wait_for(lambda name=name, ports=ports: self.has(name, ports), f"{name} to have {ports}")
        self.chassis.await_state("host", "in-sync")

    def has(self, name, ports):
        if ports is None:
            return self.chassis.state(name) is None
        text = " ".join(self.operator.get(f"/cardcage/status/sub-agent[name='{name}']").itertext())
        return "in-sync" in text and [f"p{n}" for n in range(10) if f"'p{n}'" in text] == ports

    def describe(self, port, text, more=""):
        entry = f"<interface><name>{port}</name><description>{text}</description>{more}</interface>"
        self.operator.edit(
            f'<interfaces xmlns="urn:ietf:params:xml:ns:yang:ietf-interfaces">{entry}</interfaces>'
        )

    @property
    def applied(self):
        return (self.chassis.root / "applied").read_text().splitlines()


@pytest.fixture(scope="module")
def running(shared_chassis):
    return Host(shared_chassis)


@pytest.fixture
def host(running):
    yield running
    running.assign(v1=None, v2=None)


def test_ports_change_hands_undisturbed(host):
    before = host.applied
    host.assign(v1=["p0", "p1"], v2=["p2"])
    host.assign(v1=["p1", "p3"])
    host.assign(v1=["p2", "p3"], v2=["p1"])
    host.assign(v1=None, v2=None)
    assert host.applied == before


def test_an_edit_of_a_lent_port_is_applied_once_and_outlives_the_virtual_card(host):
    host.assign(v1=["p0"])
    before = host.applied
    host.describe("p0", "lent")
    host.assign(v1=None)
    host.describe("p0", "back")
    assert [line.split()[-1] for line in host.applied[len(before) :]] == ["lent", "back"]


def test_each_virtual_card_has_an_sm_of_its_own_which_goes_with_it(host):
    host.assign(v1=["p0"], v2=["p1"])
    host.sm("<attribute><name>role</name><value>spine</value></attribute>", "v1")
    roles = {
        card.findtext("{*}name"): card.findtext("{*}attribute/{*}value")
        for card in host.operator.get("/sm/card").iter("{*}card")
        if card.findtext("{*}controller/{*}status") == "is-master"
    }
    assert roles == {"host": None, "v1": "spine", "v2": None}
    host.assign(v1=None)
    assert len(host.operator.get_config("/sm/card[name='v1']")) == 0


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"v1": ["eth9"]}, "eth9 is not one of this card's ports"),
        ({"v1": ["p0"], "v2": ["p0"]}, "p0 is assigned to both"),
        ({"host": ["p0"]}, "there is a card host already"),
    ],
)
def test_a_bad_assignment_is_refused_by_name(host, cards, message):
    with pytest.raises(Refusal, match=message):
        host.assign(**cards)
    assert len(host.operator.get_config("/sm/card/virtual-card")) == 0


def test_virtual_cards_come_back_with_their_host(host):
    assert host.chassis.run("virtual", "set", "host", "v1", "p0").returncode == 0
    wait_for(lambda: host.has("v1", ["p0"]))
    host.chassis.kill("host")
    host.chassis.await_state("v1", "absent")
    host.start()
    wait_for(lambda: host.has("v1", ["p0"]))
    host.describe("p0", "again")
    assert host.applied[-1].endswith("again")


def test_a_virtual_card_sets_a_damaged_copy_aside(host):
    host.assign(v1=["p0"])
    host.chassis.kill("host")
    host.chassis.await_state("v1", "absent")
    directory = host.chassis.directory / "cards/host/virtual/v1"
    (directory / "card.db-wal").write_bytes(rubbish := b"rubbish" * 1000)
    host.start()
    wait_for(lambda: host.has("v1", ["p0"]))
    assert (directory / "damaged-card.db-wal").read_bytes() == rubbish


def test_a_restart_of_the_host_takes_nothing_off_a_lent_port(host):
    host.assign(v1=["p0"])
    host.chassis.kill("host")
    host.chassis.await_state("v1", "absent")
    before = host.applied
    host.start()
    wait_for(lambda: host.has("v1", ["p0"]))
    assert [line for line in host.applied[len(before) :] if line.endswith("None")] == []


def test_a_commit_on_a_lent_port_in_which_the_host_died_is_taken_off(host):
    host.assign(v1=["p9"])  # it has no configuration, so the virtual card has nothing to apply
    (host.chassis.root / "die").touch()
    with pytest.raises(Refusal):
        host.describe(
            "p9", "stray", '<type xmlns:t="urn:ietf:params:xml:ns:yang:iana-if-type">t:other</type>'
        )
    host.chassis.processes["host"].wait()
    host.chassis.await_state("v1", "absent")
    host.start()
    host.chassis.await_state("v1", "in-sync")
    assert [line for line in host.applied if "'p9'" in line][-1] == "/interfaces/interface[name='p9'] None"


@pytest.mark.anyio
@pytest.mark.parametrize("between", [[None], [("p1",), None], [None, ("p1",), None]])
async def test_a_card_that_is_deleted_and_made_again_at_once_starts_afresh(tmp_path, between):
    started, found, running = asyncio.Queue(), [], []

    async def run(name, ports, directory, *, restore):
        found.append((len(running), [file.name for file in directory.iterdir()]))
        running.append(name)
        (directory / "card.db").touch()
        started.put_nowait(name)
        try:
            await asyncio.Future()
        finally:
            await asyncio.sleep(0)  # a card takes a while to stop
            running.pop()

    def assign(ports):
        cards.follow(mock.Mock(virtual_card=[sm.VirtualCard("v", ports)] if ports else []))

    cards = VirtualCards("host", tmp_path, mock.Mock(), mock.Mock(), run)
    async with asyncio.timeout(30):
        assign(("p0",))
        await started.get()
        for ports in (*between, ("p0",)):
            assign(ports)
        await started.get()
        await cards.close()
    assert found == [(0, []), (0, [])]
    assert (tmp_path / "v/card.db").exists()
