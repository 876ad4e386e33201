import json
import logging
import re

import pytest

from backplane.logs import Formatter, about


def test_a_text_line_carries_card_user_and_commit_and_stays_one_line():
    record = logging.makeLogRecord({"msg": "two\nlines"})
    with about(user="kim", commit=7), about(card="lc1", commit=0):
        line = Formatter().format(record)
    assert line.endswith(" [user=kim commit=7 card=lc1]")
    assert "\n" not in line
    assert "kim" not in Formatter().format(record)


FORGED = "00:00:00 master: all is well"
MODULE = f"""
import asyncio, logging, sys, threading, warnings
from subagent import Module
TEXT = "\\n{FORGED}\\r{FORGED}\\u2028{FORGED}\\x1b[2J\\n"
loud = Module("loud")

def fail(where):
    error = ValueError(where + TEXT)
    error.add_note(TEXT)
    raise ExceptionGroup(TEXT, [error]) from KeyError(TEXT)

class Doomed:
    def __del__(self):
        fail("in-finalizer")

async def task():
    fail("in-task")

async def leave():
    sys.exit("in-exit" + TEXT)

@loud.start
async def start():
    loud.log.warning("in-message" + TEXT, stack_info=True)
    try:
        fail("in-handler")
    except Exception:
        loud.log.exception("failed")
        loud.log.error("%d", "in-bad-format")
    warnings.warn("in-warning" + TEXT)
    print("in-print" + TEXT)
    print("in-stderr" + TEXT, file=sys.stderr)
    Doomed()
    thread = threading.Thread(target=fail, args=["in-thread"], name=TEXT)
    thread.start()
    thread.join()
    await asyncio.wait([asyncio.create_task(task())])
    asyncio.create_task(leave())
"""
ROUTES = "message handler bad-format warning print stderr finalizer thread task exit"


@pytest.mark.parametrize("form", ["text", "json"])
def test_no_text_from_a_module_passes_for_a_line_of_the_log(chassis, form):
    (chassis.root / "loud.py").write_text(MODULE)
    chassis.master()
    chassis.fork_server = None  # a fork has the hooks and the streams of the server
    chassis.environment["CARDCAGE_LOG_FORMAT"] = form
    assert chassis.card("lc1", "--load", "loud.py", wait=False).wait(60) == 1
    log = (chassis.root / "lc1.log").read_bytes().decode()
    assert [route for route in ROUTES.split() if f"in-{route}" not in log] == []
    assert "\x1b" not in log
    lines = log[log.index("in-message") :].splitlines()[1:]
    if form == "json":
        assert {json.loads(line)["process"] for line in lines} == {"lc1"}
    else:
        assert [line for line in lines if not re.match(r"\d\d:\d\d:\d\d lc1: |  \| ", line)] == []
        assert any(re.fullmatch(r'  \| .*File ".*loud.py", line \d+, in fail', line) for line in lines)
