import logging

from backplane.logs import Formatter, about


def test_a_text_line_carries_card_user_and_commit_and_stays_one_line():
    record = logging.makeLogRecord({"msg": "two\nlines"})
    with about(user="kim", commit=7), about(card="lc1", commit=0):
        line = Formatter().format(record)
    assert line.endswith(" [user=kim commit=7 card=lc1]")
    assert "\n" not in line
    assert "kim" not in Formatter().format(record)
