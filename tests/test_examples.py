import subprocess
import sys

import pytest

from tests.harness import REPOSITORY, Refusal, wait_for

FANS = "urn:example:fans"


@pytest.fixture(scope="module")
def chassis(shared_chassis):
    """The lab that `make lab` starts. Each example keeps to ports or models of its own."""
    shared_chassis.lab()
    return shared_chassis


def test_the_ncclient_script_counts_the_ports_and_commits_on_two_cards(chassis):
    script = [sys.executable, REPOSITORY / "examples/ncclient_commit.py"]
    result = subprocess.run(script, env=chassis.environment, capture_output=True, text=True, check=True)
    count, down = result.stdout.splitlines()
    assert count == "192 ports"
    assert sorted(down.split()[1:]) == ["eth1/2", "eth2/2"]


def test_the_fan_module_checks_applies_reports_and_notifies(chassis):
    operator = chassis.connect()
    operator.rpc('<create-subscription xmlns="urn:ietf:params:xml:ns:netconf:notification:1.0"/>')
    chassis.card("tray", "--load", REPOSITORY / "examples/fans.py")

    operator.edit(f'<fans xmlns="{FANS}"><fan><id>1</id><speed>100</speed></fan></fans>')
    assert [rpm.text for rpm in operator.get("/fans").iter("{*}rpm")] == ["8400", "4200"]
    with pytest.raises(Refusal, match=r"tray refused /fans/fan\[id='2'\]/speed: a fan may not be stopped"):
        operator.edit(f'<fans xmlns="{FANS}"><fan><id>2</id><speed>0</speed></fan></fans>')

    assert operator.rpc(f'<test-fan xmlns="{FANS}"><id>2</id></test-fan>').findtext("{*}passed") == "true"
    while (event := operator.next_unasked().find(f"{{{FANS}}}fan-tested")) is None:
        pass
    assert event.findtext("{*}id") == "2"


def test_a_hosts_policy_shapes_its_port_and_reaches_no_other_card(chassis):
    operator = chassis.connect()

    def port(leaf):
        return operator.get("/interfaces/interface[name='eth1/1']").findtext(f".//{{*}}{leaf}")

    def set_property(name, xml):
        group = "/PolicyUniverse/PolicySpace/lab/GbpEpGroup/hosts/"
        entry = f"<uri>{group}</uri><property><name>{name}</name>{xml}</property>"
        operator.edit(f'<policy xmlns="urn:cardcage:yang:opflex"><object>{entry}</object></policy>')

    assert chassis.run("policy", "import", REPOSITORY / "examples/policy.json").returncode == 0
    assert chassis.run("sim", "lc1", "attach", "eth1/1", "02:00:00:00:00:01").returncode == 0
    wait_for(lambda: (port("description"), port("mtu")) == ("group hosts vlan 100", "9000"), "the rendering")
    assert operator.get("/opflex/endpoint/declared-by").findtext(".//{*}declared-by") == "lc1"
    assert operator.get_config("//description").find(".//{*}description") is None

    set_property("adminState", "<string>disabled</string>")
    wait_for(lambda: port("oper-status") == "down", "the port to follow its policy")
    told = {e.findtext("{*}name"): e.findtext("{*}updates-sent") for e in operator.get("/opflex/element")[0]}
    assert told == {"lc1": "1", "lc2": "0", "lc3": "0", "lc4": "0"}

    assert chassis.run("sim", "lc1", "detach", "eth1/1", "02:00:00:00:00:01").returncode == 0
    wait_for(lambda: (port("oper-status"), port("description")) == ("up", None), "the port to be as it was")
