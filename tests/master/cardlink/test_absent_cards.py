import signal

import pytest

from tests.harness import Refusal
from tests.harness.cued_card import agreed_speeds, ports, start_cards, stored_speeds
from tests.harness.cued_module import TOO_FAST

CHASSIS = "urn:cardcage:yang:chassis"


@pytest.fixture(scope="module")
def present(shared_chassis):
    shared_chassis.master("--card-timeout", 2)
    return start_cards(shared_chassis, "present")[0]


@pytest.fixture
def operator(shared_chassis, present):
    return shared_chassis.connect()


def pre_provision(operator, name):
    entry = f"<card><name>{name}</name><pre-provision>true</pre-provision></card>"
    operator.edit(f'<cardcage xmlns="{CHASSIS}">{entry}</cardcage>')


def forget(operator, name):
    operator.rpc(f'<forget-card xmlns="{CHASSIS}"><name>{name}</name></forget-card>')


def test_an_absent_card_is_never_silently_skipped(shared_chassis, operator, present):
    [card] = start_cards(shared_chassis, "pulled")
    operator.edit(ports({"pulled/1": 5}))
    card.pull()
    before = stored_speeds(operator)
    with pytest.raises(Refusal, match=r"pulled .*/ports/port\[name='pulled/1'\]/speed.*absent"):
        operator.edit(ports({"present/1": 6, "pulled/1": 6}))
    assert agreed_speeds(operator, present) == before

    with pytest.raises(Refusal, match=r"pulled .*absent"):
        operator.get("/ports/port[name='pulled/1']")
    found = {port.findtext("{*}name"): port for port in operator.get("/ports").iter("{*}port")}
    assert found["pulled/1"].get(f"{{{CHASSIS}}}unavailable") == "pulled"
    assert found["present/1"].get(f"{{{CHASSIS}}}unavailable") is None
    assert found["present/1"].findtext("{*}applied-speed") == str(before["present/1"])

    for file in card.directory.glob("card.db*"):  # as a spare from the shelf
        file.unlink()
    assert agreed_speeds(operator, card.start()) == before


def test_a_pre_provisioned_edit_is_pending_until_the_card_takes_it(shared_chassis, operator):
    [card] = start_cards(shared_chassis, "later")
    card.pull()
    pre_provision(operator, "later")
    assert shared_chassis.status("later", "pending") == "false"
    operator.edit(ports({"later/1": None, "later/2": 7}))
    assert shared_chassis.status("later", "pending") == "true"
    agreed_speeds(operator, card.start())
    assert card.speeds == {"later/2": 7}
    assert shared_chassis.status("later", "pending") == "false"


def test_a_pre_provisioned_value_that_the_card_refuses_is_put_right_by_an_edit(shared_chassis, operator):
    [card] = start_cards(shared_chassis, "picky")
    card.pull()
    pre_provision(operator, "picky")
    operator.edit(ports({"picky/1": TOO_FAST, "picky/2": 2}))
    card.start(wait=False)
    shared_chassis.await_state("picky", "out-of-sync")
    assert "/ports/port[name='picky/1']/speed: that is too fast" in shared_chassis.status("picky", "problem")
    assert shared_chassis.status("picky", "pending") == "true"
    with pytest.raises(Refusal, match=r"picky/1.*too fast"):
        operator.edit(ports({"picky/2": 3}))
    operator.edit(ports({"picky/1": 8}))
    assert card.speeds == {"picky/1": 8, "picky/2": 2}
    assert [shared_chassis.status("picky", leaf) for leaf in ("state", "pending", "problem")] == [
        "in-sync",
        "false",
        None,
    ]


def test_a_silent_card_counts_as_absent_and_catches_up_when_it_answers(shared_chassis, operator):
    [card] = start_cards(shared_chassis, "quiet")
    card.process.send_signal(signal.SIGSTOP)
    shared_chassis.await_state("quiet", "silent")
    with pytest.raises(Refusal, match=r"quiet .*silent"):
        operator.edit(ports({"quiet/1": 4}))
    pre_provision(operator, "quiet")
    operator.edit(ports({"quiet/1": 4}))
    card.recover()
    assert agreed_speeds(operator, card)["quiet/1"] == 4


def test_a_forgotten_card_leaves_its_configuration_to_the_master(shared_chassis, operator):
    [card] = start_cards(shared_chassis, "gone")
    with pytest.raises(Refusal, match="gone is connected"):
        forget(operator, "gone")
    card.pull()
    forget(operator, "gone")
    assert shared_chassis.state("gone") is None
    assert stored_speeds(operator)["gone/1"] == 1
    operator.edit(ports({"gone/1": 9}))
    assert agreed_speeds(operator, card.start())["gone/1"] == 9
