import itertools
import signal

import pytest

from tests.harness import Chassis, Refusal
from tests.harness.cued_card import agreed_speeds, edit_request, ports, start_cards, stored_speeds

PORT = "/ports/port[name='a/1']/speed"
speeds = itertools.count(10)


@pytest.fixture(scope="module")
def cards(shared_chassis):
    shared_chassis.master("--card-timeout", 2)
    return start_cards(shared_chassis, "a", "b")


@pytest.fixture
def operator(shared_chassis, cards):
    yield shared_chassis.connect()
    for card in cards:
        card.recover()


def refused_edit(operator):
    with pytest.raises(Refusal) as caught:
        operator.edit(ports({"a/1": next(speeds), "b/1": next(speeds), "b/new": 1}))
    return caught.value


@pytest.mark.parametrize("action", ["refuse", "raise", "hang", "stop", "die"])
@pytest.mark.parametrize("step", ["check", "apply"])
def test_a_card_that_fails_a_step_is_named_and_nothing_changes(operator, cards, step, action):
    a, b = cards
    before, calls = agreed_speeds(operator, a, b), len(b.calls)
    a.cue(step, action)
    error = refused_edit(operator)
    assert (error.info["card"], error.info["step"]) == ("a", step)
    assert error.message.startswith("a ") and PORT in error.message and step in error.message
    assert error.path.endswith("speed") and "'a/1'" in error.path
    assert error.tag == ("invalid-value" if action == "refuse" else "operation-failed")
    assert agreed_speeds(operator, b) == before
    written = [call for call, _ in b.calls[calls:] if call != "check"]
    assert written == ([] if step == "check" else ["apply", "undo"])
    if step == "apply" and action in ("hang", "stop", "die"):
        assert a.chassis.state("a") != "in-sync"
    if action == "die":
        a.process.wait()
    a.recover()
    assert agreed_speeds(operator, a, b) == before


@pytest.mark.parametrize(
    ("step", "action"), [("check", "refuse"), ("check", "stop"), ("apply", "raise"), ("apply", "hang")]
)
def test_a_lone_card_that_fails_a_step_is_named_and_nothing_changes(operator, cards, step, action):
    a, _ = cards
    before, calls, speed = agreed_speeds(operator, a), len(a.calls), next(speeds)
    a.cue(step, action)
    with pytest.raises(Refusal) as caught:
        operator.edit(ports({"a/1": speed}))
    assert (caught.value.info["card"], caught.value.info["step"]) == ("a", step)
    a.recover()
    assert agreed_speeds(operator, a) == before
    written = [changes[0][2] for call, changes in a.calls[calls:] if call != "check"]
    assert written == ([] if step == "check" else [speed, before["a/1"]])


def test_a_card_that_was_frozen_never_applies_the_edit_that_failed_meanwhile(operator, cards):
    a, _ = cards
    before, calls = agreed_speeds(operator, a), len(a.calls)
    a.process.send_signal(signal.SIGSTOP)
    with pytest.raises(Refusal, match="no answer"):
        operator.edit(ports({"a/1": next(speeds)}))
    a.recover()
    assert agreed_speeds(operator, a) == before
    assert "apply" not in [call for call, _ in a.calls[calls:]]


@pytest.mark.parametrize("action", ["refuse", "raise", "hang", "stop", "die"])
def test_a_card_that_fails_to_undo_is_named_and_then_resynced(operator, cards, action):
    a, b = cards
    before = agreed_speeds(operator, a, b)
    b.cue("apply", "raise")
    a.cue("undo", action)
    error = refused_edit(operator)
    assert (error.info["card"], error.info["step"]) == ("b", "apply")
    assert error.message.endswith("not known to be undone on a")
    if action in ("hang", "stop", "die"):
        assert a.chassis.state("a") != "in-sync"
    if action == "die":
        a.process.wait()
    a.recover()
    assert agreed_speeds(operator, a, b) == before


def test_undo_is_the_inverse_of_what_was_applied(operator, cards):
    a, b = cards
    a.cue("apply", "raise")
    refused_edit(operator)
    (_, applied), (_, undone) = b.calls[-2:]
    assert sorted([path, after, before] for path, before, after in undone) == sorted(applied)


def test_a_dry_run_asks_the_cards_and_applies_nothing(operator, cards):
    before = agreed_speeds(operator, *cards)
    operator.edit(ports({"a/1": next(speeds)}), options="<test-option>test-only</test-option>")
    assert cards[0].calls[-1][0] == "check"
    assert agreed_speeds(operator, *cards) == before


@pytest.mark.parametrize(("step", "action"), [("check", "hang"), ("apply", "hang"), ("apply", "stop")])
def test_a_hung_card_delays_no_request_that_does_not_touch_it(patient, step, action):
    chassis, (a, b) = patient
    stuck, queued, other = chassis.connect(), chassis.connect(), chassis.connect()
    before, speed = agreed_speeds(other, a, b), next(speeds)
    a.cue(step, action)
    stuck.ask(edit_request(ports({"a/1": speed, f"a/{speed}": 1})))
    a.await_cue(step)
    queued.ask(edit_request(ports({"a/2": speed, "b/2": speed})))
    unrelated = {"b/1": speed, f"b/{speed}": 1, f"unowned/{speed}": 1}
    other.edit(ports(unrelated))
    other.edit(ports({f"b/{speed}": None}))
    del unrelated[f"b/{speed}"]
    assert other.get("/ports/port[name='b/1']").findtext(".//{*}applied-speed") == str(speed)
    assert stored_speeds(other) == before | unrelated
    a.recover()
    stuck.reply()
    queued.reply()
    late = {"a/1": speed, f"a/{speed}": 1, "a/2": speed, "b/2": speed}
    assert agreed_speeds(other, a, b) == before | unrelated | late


@pytest.fixture(scope="module")
def patient(tmp_path_factory):
    """No deadline passes here, so a request that waits for the hung card never ends."""
    with Chassis(tmp_path_factory.mktemp("patient")) as chassis:
        chassis.master("--card-timeout", 300)
        yield chassis, start_cards(chassis, "a", "b")
