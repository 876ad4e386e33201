"""Hardware outlives a card's process, and holds just its slice once the card is shown in sync."""

import pytest

from tests.harness import Refusal, wait_for
from tests.harness.cued_card import agreed_speeds, edit_request, ports, start_cards

SAVED_COPY, ALL_IT_KNOWS = ("card.db*",), ("card.db*", "footprint")


@pytest.fixture
def rack(chassis):
    chassis.master()
    return chassis.connect(), *start_cards(chassis, "a", "b")


@pytest.mark.parametrize("lost", [(), SAVED_COPY, ALL_IT_KNOWS])
def test_a_commit_in_which_the_card_died_is_taken_off(rack, lost):
    operator, a, b = rack
    a.cue("apply", "die")
    with pytest.raises(Refusal):
        operator.edit(ports({"a/1": 5, "a/2": 5}))
    a.process.wait()
    assert a.speeds == {"a/1": 5, "a/2": 5}
    a.lose(*lost)
    assert agreed_speeds(operator, a.start(), b) == {"a/1": 1, "b/1": 1}


def test_so_is_one_in_whose_undo_it_died(rack):
    operator, a, b = rack
    a.cue("undo", "die")
    b.cue("apply", "refuse")
    with pytest.raises(Refusal):
        operator.edit(ports({"a/2": 5, "b/2": 5}))
    a.process.wait()
    assert agreed_speeds(operator, a.start(), b) == {"a/1": 1, "b/1": 1}


def test_so_is_one_of_which_the_master_knows_nothing(chassis, rack):
    operator, a, b = rack
    a.cue("apply", "stop")
    operator.ask(edit_request(ports({"a/2": 5})))
    a.await_cue("apply")
    chassis.kill("master")
    chassis.kill("a")
    assert "a/2" in a.speeds
    chassis.master()
    assert agreed_speeds(chassis.connect(), a.start(), b) == {"a/1": 1, "b/1": 1}


@pytest.mark.parametrize("lost", [SAVED_COPY, ALL_IT_KNOWS])
def test_what_was_deleted_while_the_card_was_away_goes_and_nothing_else(chassis, rack, lost):
    operator, a, b = rack
    assert chassis.run("pre-provision", "a").returncode == 0
    operator.edit(ports({"a/2": 2, "a/3": 3}))
    a.pull()
    a.lose(*lost, "calls")
    operator.edit(ports({"a/2": None}))
    assert agreed_speeds(operator, a.start(), b) == {"a/1": 1, "a/3": 3, "b/1": 1}
    deleted = [path for _, changes in a.calls for path, _, after in changes if after is None]
    assert deleted and all("a/2" in path for path in deleted)


def test_an_old_saved_copy_deletes_nothing_while_the_master_is_away(chassis, rack):
    operator, a, b = rack
    a.process.terminate()
    a.process.wait()
    old = {file: file.read_bytes() for file in a.directory.glob("card.db*")}
    a.start()
    operator.edit(ports({"a/2": 2}))
    chassis.kill("master")
    chassis.kill("a")
    a.lose(*SAVED_COPY, "calls")
    for file, content in old.items():
        file.write_bytes(content)
    a.start(wait=False)
    wait_for((a.directory / "calls").exists, "the saved copy to be applied")
    chassis.master()
    assert agreed_speeds(chassis.connect(), a, b) == {"a/1": 1, "a/2": 2, "b/1": 1}
    assert None not in [after for _, changes in a.calls for _, _, after in changes]
