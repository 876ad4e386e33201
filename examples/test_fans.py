"""Tests of fans.py. The fixture `cardcage` comes with the package: pytest examples/test_fans.py"""

import pytest

from subagent import Refused


def test_a_fan_turns_at_the_speed_that_is_set(cardcage):
    cardcage.load("fans.py")
    cardcage.edit({"fans": {"fan": [{"id": 1, "speed": 100}]}})
    assert cardcage.state("/fans/fan[id='1']/rpm") == {"fans": {"fan": [{"id": 1, "rpm": 8400}]}}


def test_a_fan_may_not_be_stopped(cardcage):
    cardcage.load("fans.py")
    with pytest.raises(Refused, match="may not be stopped"):
        cardcage.edit({"fans": {"fan": [{"id": 1, "speed": 0}]}})
    assert cardcage.get() == {"fans": {"fan": [{"id": 1}, {"id": 2}]}}


def test_testing_a_fan_is_announced(cardcage):
    cardcage.load("fans.py")
    assert cardcage.rpc("test-fan", {"id": 2}) == {"passed": True}
    assert cardcage.notification("fan-tested") == {"id": 2}
