"""A commit that is never stored leaves nothing through a rule, whatever its hold times."""

import pytest

from tests.harness import Refusal, wait_for
from tests.harness.cued_card import edit_request, ports
from tests.harness.rule_bench import RuleBench

BARE, RULED = {"lc1/1": 1}, {"lc1/1": 1, "lc1/2": 7}
SPEED = "/ports/port[name='lc1/{}']/{}".format
ON, OFF = (f"[parameters.a]\nvalue = {value}\n" for value in ("true", "false"))


def rule(when="a", more=""):
    action = f'set = {{"{SPEED(2, "speed")}" = 7}}'
    return f'[[rule]]\nname = "r"\ncards = ["lc1"]\nwhen = "{when}"\n{more}\n{action}\n'


def sampled(path):
    return f'[parameters.s]\nstate = "{path}"\nevery = "50ms"\n'


@pytest.fixture(scope="module")
def shared(shared_chassis):
    return RuleBench(shared_chassis)


@pytest.fixture
def bench(shared):
    yield shared
    shared.clear()
    assert shared.lc1.speeds == BARE


def held_up(bench, config, speeds):
    """Starts a commit that lc2 does not finish, and waits until it has had its effect on lc1."""
    bench.lc2.cue("apply", "hang")
    bench.operator.ask(edit_request(config))
    bench.lc2.await_cue("apply")
    wait_for(lambda: bench.lc1.speeds == speeds, "the rule to act")


def refused(bench, text):
    bench.lc2.cue("apply", "refuse")
    with pytest.raises(Refusal):
        bench.operator.edit(bench.edit_of(text) + ports({"lc2/9": 1}))


def replace_master(bench, *also):
    for name in ("master", *also):
        bench.chassis.kill(name)
    (bench.lc2.directory / "taken").unlink(missing_ok=True)
    for name in also:
        bench.start_card(name)
    bench.start_master()


def test_an_undo_does_not_wait_for_hold_off(bench):
    bench.apply(OFF, rule(more='hold_off = "1h"'))
    refused(bench, ON)
    assert (bench.lc1.speeds, bench.told("r")) == (BARE, "false")


@pytest.mark.parametrize("text", [OFF, rule("not a", 'hold_on = "1h"')])
def test_an_undo_does_not_wait_for_hold_on(bench, text):
    bench.apply(ON, rule())
    bench.apply(rule(more='hold_on = "1h"'))
    assert bench.lc1.speeds == RULED
    refused(bench, text)
    assert bench.lc1.speeds == RULED


def test_a_hold_time_that_was_running_goes_on(bench):
    bench.apply(ON, rule(more='hold_off = "1h"'))
    bench.apply(OFF)
    refused(bench, rule(more='hold_off = "0s"'))
    assert bench.lc1.speeds == RULED


@pytest.mark.parametrize("also", [(), ("lc1",)])
def test_a_resync_does_not_wait_for_hold_off(bench, also):
    bench.apply(OFF, rule(more='hold_off = "1h"'))
    held_up(bench, bench.edit_of(ON) + ports({"lc2/9": 1, "lc1/unstored": 1}), RULED | {"lc1/unstored": 1})
    if also:
        saved = bench.lc1.directory.glob
        wait_for(lambda: any(b"unstored" in file.read_bytes() for file in saved("card.db*")), "lc1 to save")
    replace_master(bench, *also)
    assert bench.lc1.speeds == BARE


def test_nor_for_a_rule_that_read_the_commit_as_a_parameter(bench):
    bench.apply(sampled(SPEED(1, "speed")), rule("s == 5", 'hold_off = "1h"'))
    held_up(bench, ports({"lc1/1": 5, "lc2/9": 1}), RULED | {"lc1/1": 5})
    replace_master(bench)
    assert bench.lc1.speeds == BARE


def test_nor_for_one_that_saw_its_effect_in_the_state(bench):
    bench.apply(sampled(SPEED(1, "applied-speed")), rule("s == 5", 'hold_off = "1h"'))
    held_up(bench, ports({"lc1/1": 5, "lc2/9": 1}), RULED | {"lc1/1": 5})
    replace_master(bench)
    wait_for(lambda: bench.lc1.speeds == BARE, "the rule to go", 10)


def test_a_rule_that_keeps_itself_true_is_let_go(bench):
    port = "/interfaces/interface[name='eth1/1']"
    latch = rule("a or s == 'down'").replace(" = 7", f' = 7, "{port}/enabled" = false')
    bench.apply(OFF, sampled(f"{port}/oper-status"), latch)
    held_up(bench, bench.edit_of(ON) + ports({"lc2/9": 1}), RULED)
    replace_master(bench)
    wait_for(lambda: bench.told("r") == "false", "the rule to be false", 10)
    assert bench.lc1.speeds == BARE


def test_a_stored_commit_keeps_its_hold_time_through_a_resync(bench):
    bench.apply(ON, rule(more='hold_off = "1h"'))
    bench.apply(OFF)
    replace_master(bench)
    assert bench.lc1.speeds == RULED


def test_a_rule_that_was_active_when_the_card_died_is_taken_off(bench):
    bench.apply(sampled("/hardware/component[name='lc1-temp']/sensor-data/value"), rule("s > 70"))
    bench.heat(bench.lc1, 80)
    wait_for(lambda: bench.lc1.speeds == RULED, "the rule to act")
    bench.lc1.pull()
    bench.heat(bench.lc1, 40)
    bench.start_card("lc1")
    bench.chassis.await_state("lc1", "in-sync")
    assert bench.lc1.speeds == BARE
