import gc
import sys

import pytest

from backplane.memory import collector_put_off, leave_out


def test_uses_that_overlap_leave_the_collector_as_it_was():
    usual, first, second = gc.get_threshold(), collector_put_off(), collector_put_off()
    first.__enter__()
    second.__enter__()
    assert gc.get_threshold()[0] > usual[0]
    first.__exit__(None, None, None)
    second.__exit__(None, None, None)
    assert gc.get_threshold() == usual


def test_a_module_that_is_left_out_can_be_imported_from_and_says_so_if_it_is_used(monkeypatch):
    monkeypatch.setitem(sys.modules, "wave", None)
    del sys.modules["wave"]
    leave_out("wave", "gc")
    from wave import Wave_read

    with pytest.raises(NotImplementedError, match="wave has been left out"):
        Wave_read("sound.wav")
    assert sys.modules["gc"] is gc
