import json

import pytest

from tests.backplane.yang.bench import module
from tests.harness import Refusal
from tests.harness.cued_card import CuedCard

WHY = "{urn:n}why"
PORTS = '<ports xmlns="urn:example:ports"/>'


def port(on_port="", on_speed="", speed=2):
    entry = f"<port {on_port}><name>a/1</name><speed {on_speed}>{speed}</speed></port>"
    return f'<ports xmlns="urn:example:ports" xmlns:n="urn:n">{entry}</ports>'


def notes(operator, source="running"):
    found = operator.get_config(PORTS, source).iter()
    return {element.tag.rpartition("}")[2]: element.get(WHY) for element in found if element.get(WHY)}


@pytest.fixture
def operator(chassis):
    body = "import ietf-yang-metadata { prefix md; } md:annotation why { type string; }"
    (file := chassis.root / "n.yang").write_text(module("n", body).text)
    chassis.master("--module", file)
    chassis.a = CuedCard(chassis, "a").start()
    operator = chassis.connect()
    operator.edit(port('n:why="uplink"', 'n:why="slow"'))
    return operator


def test_annotations_last_through_the_candidate_an_undo_a_restart_and_a_backup(chassis, operator):
    calls = len(chassis.a.calls)
    operator.edit(port(on_speed='n:why="fixed"'), "candidate")
    assert (notes(operator)["speed"], notes(operator, "candidate")["speed"]) == ("slow", "fixed")
    operator.rpc("<commit/>")
    assert notes(operator) == {"port": "uplink", "speed": "fixed"}
    assert len(chassis.a.calls) == calls
    assert chassis.run("backup", "saved.gz").returncode == 0

    newest = max(commit["number"] for commit in json.loads(chassis.run("history", "--json").stdout))
    assert chassis.run("rollback", newest).returncode == 0
    chassis.kill("master")
    chassis.master()
    chassis.await_state("a", "in-sync")
    assert notes(chassis.connect()) == {"port": "uplink", "speed": "slow"}

    chassis.kill("master")
    assert chassis.run("restore", "saved.gz").returncode == 0
    chassis.master()
    (entry,) = json.loads(chassis.run("get", "/ports", "--json").stdout)["example-ports:ports"]["port"]
    assert (entry["@"], entry["@speed"]) == ({"n:why": "uplink"}, {"n:why": "fixed"})


def test_a_cancelled_commit_puts_them_back(operator):
    operator.edit(port('n:why="spare"'), "candidate")
    operator.rpc("<commit><confirmed/></commit>")
    assert notes(operator)["port"] == "spare"
    operator.rpc("<cancel-commit/>")
    assert notes(operator)["port"] == "uplink"


def test_they_need_the_rights_of_their_node(chassis, operator):
    rule = "<rule><name>{}</name><path xmlns:p='urn:example:ports'>{}</path><action>{}</action></rule>".format
    rules = rule("speed", "/p:ports/p:port/p:speed", "permit") + rule("rest", "/p:ports", "deny")
    operator.edit(f"""<nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm">
        <groups><group><name>g</name><user-name>eve</user-name></group></groups>
        <rule-list><name>l</name><group>g</group>{rules}</rule-list></nacm>""")
    assert (
        chassis.run("user", "add", "eve", "--password", "--role", "none", input="a long secret\n").returncode
        == 0
    )
    eve = chassis.connect(user="eve", password="a long secret")
    eve.edit(port(on_speed='n:why="mine"'))
    assert notes(eve) == {"speed": "mine"}
    for target in ("running", "candidate"):
        for config in (port('n:why="mine"'), port().replace("<ports ", '<ports n:why="mine" ')):
            with pytest.raises(Refusal, match="access-denied"):
                eve.edit(config, target)
