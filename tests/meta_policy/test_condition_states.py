"""Hold times, and what a change of a parameter costs."""

from unittest.mock import Mock

import pytest

from meta_policy.condition_states import ConditionStates
from meta_policy.condition_text import parse_condition
from meta_policy.conditions import Unknown, evaluate

HOT = parse_condition("t > 85")


@pytest.fixture
def states():
    states = ConditionStates()
    states.set({"t": "90"}, 0)
    states.install("r", HOT, 2, 5, 0)
    return states


def test_a_rule_switches_only_after_an_unbroken_hold_time(states):
    story = [(1, 40, False), (1.5, 90, False), (3, 91, False), (3.5, 91, True), (4, 40, True)]
    for now, value, held in (*story, (8, 90, True), (9, 40, True), (13, 41, True), (14, 41, False)):
        states.set({"t": str(value)}, now)
        assert states.rules["r"].held is held, now


def test_a_lost_value_switches_off_at_once(states):
    states.set({"t": Unknown("gone")}, 3)
    assert (states.rules["r"].held, states.next_due) == (False, None)


def test_a_new_condition_does_not_inherit_the_old_ones_truth(states):
    states.advance(2)
    states.install("r", parse_condition("t > 99"), 2, 5, 3)
    assert not states.rules["r"].held


def test_the_same_condition_keeps_its_running_hold_time(states):
    states.install("r", HOT, 2, 5, 1)
    assert states.next_due == 2
    states.remove("r")
    assert (states.next_due, states.users) == (None, {})


def test_only_the_users_of_a_changed_parameter_are_evaluated(states, monkeypatch):
    for number in range(50):
        states.install(f"r{number}", parse_condition(f"p{number}"), 0, 0, 0)
    evaluating = Mock(wraps=evaluate)
    monkeypatch.setattr("meta_policy.condition_states.evaluate", evaluating)
    states.set({"p7": "1", "t": "90"}, 1)
    assert (evaluating.call_count, states.flipped) == (1, {"r7"})
