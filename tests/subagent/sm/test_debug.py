import pytest

from backplane.errors import Refused
from lfb import Module
from lfb.sm import Debug
from subagent.sm.debug import DebugTable


def test_a_row_sets_the_level_and_file_of_every_logger_of_its_name_until_it_goes(tmp_path):
    table, old, new = DebugTable(tmp_path / "logs"), Module("fans").log, Module("fans").log
    loggers = [("fans", old), ("fans", new)]
    table.apply([Debug(module="fans", level="err", file="fans.log")], loggers)
    old.warning("too low")
    old.error("old")
    new.error("new")
    table.apply([Debug(module="fans", level="off", file="fans.log")], loggers)
    old.critical("off")
    table.apply([], loggers)
    old.error("elsewhere")
    assert [line.split()[-1] for line in (tmp_path / "logs/fans.log").read_text().splitlines()] == [
        "old",
        "new",
    ]


def test_a_file_that_is_a_link_is_refused(tmp_path):
    (tmp_path / "out").symlink_to(tmp_path / "other")
    with pytest.raises(Refused, match="out is a link"):
        DebugTable(tmp_path).check([Debug(module="fans", file="out")], {"fans": Module("fans").log})


def test_the_lines_of_a_traceback_are_set_off_in_a_modules_file(tmp_path):
    table, log = DebugTable(tmp_path), Module("fans").log
    table.apply([Debug(module="fans", level="err", file="fans.log")], [("fans", log)])
    log.error("bad \udc80", exc_info=ValueError("one\ntwo"))
    table.apply([], [])
    first, *rest = (tmp_path / "fans.log").read_text().splitlines()
    assert first.endswith("bad \\udc80") and rest == ["  | ValueError: one", "  | two"]
