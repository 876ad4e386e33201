import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.campaign.faults import KINDS, campaign
from tests.campaign.load import broken_promises
from tests.campaign.table import broken_table_promises
from tests.harness import REPOSITORY, wait_for
from tests.harness.etcd import etcd_program


def test_every_promise_holds_through_each_kind_of_fault(tmp_path):
    outcome = campaign(tmp_path, seed=1, faults=len(KINDS))
    assert outcome.broken == []
    assert len(outcome.pauses) == len(KINDS)
    assert outcome.calm_changes


def test_the_checker_finds_a_dangling_reference_between_faults_and_a_follower_that_is_behind():
    changes = [("c", "c", "v1"), ("a", "v1", "v1")]
    behind = "card b differs from its part of the table"
    assert broken_table_promises(changes, {1}, {"v1": "v1", "c": "v1"}) == [behind]
    assert broken_table_promises([*changes, ("b", "v1", "v1")], {0, 1}, {"v1": "v1", "c": "v1"}) == [
        "the trunk of c had v1 while a lacked it"
    ]


def test_the_checker_finds_each_broken_promise():
    stored = {"a/c1": 1, "b/c1": 1, "a/c2": 1}
    assert broken_promises(["1", "3"], stored, {"a": {"a/c1": 1, "a/c2": 1}, "b": {}}) == [
        "commit 3 was acknowledged and is lost",
        "commit 2 is stored in part",
        "card b differs from its slice",
    ]


@pytest.mark.skipif(not Path("/proc/self/cmdline").exists(), reason="needs Linux's /proc")
def test_a_terminated_campaign_leaves_no_process_and_no_file(tmp_path):
    def started():
        found = []
        for file in Path("/proc").glob("[0-9]*/cmdline"):
            with suppress(OSError):
                if bytes(tmp_path) in file.read_bytes():
                    found.append(file)
        return found

    etcd_program()
    command, environment = [sys.executable, "-m", "tests.campaign"], os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(command, cwd=REPOSITORY, env=environment, stderr=subprocess.PIPE) as process:
        try:
            wait_for(lambda: len(started()) > 3, "etcd and a master")
        finally:
            process.terminate()
        assert b"stopped by SIGTERM" in process.communicate()[1]
    assert (started(), list(tmp_path.iterdir())) == ([], [])
