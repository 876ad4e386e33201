import subprocess
import sys

import pytest

from tests.harness import REPOSITORY, Refusal

FANS = "urn:example:fans"


def test_the_ncclient_script_counts_the_ports_and_commits_on_two_cards(chassis):
    chassis.lab()
    script = [sys.executable, REPOSITORY / "examples/ncclient_commit.py"]
    result = subprocess.run(script, env=chassis.environment, capture_output=True, text=True, check=True)
    count, down = result.stdout.splitlines()
    assert count == "192 ports"
    assert sorted(down.split()[1:]) == ["eth1/2", "eth2/2"]


def test_the_fan_module_checks_applies_reports_and_notifies(chassis):
    chassis.master()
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
