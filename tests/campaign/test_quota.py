"""An etcd that has run out of space."""

from contextlib import closing, suppress

import pytest

from master.redundancy.election import Election
from master.redundancy.etcd import Declined, Etcd, delete, put
from master.redundancy.journal import EtcdJournal, WriteRight
from master.redundancy.lease import Lease
from tests.campaign.rig import running
from tests.harness import Refusal, wait_for
from tests.harness.cued_card import ports, stored_speeds
from tests.harness.etcd import EtcdCluster


def make_room(etcd):
    revision = etcd.call("kv/deleterange", delete("/ballast")["request_delete_range"])["header"]["revision"]
    etcd.call("kv/compaction", {"revision": revision, "physical": True}, 30)
    etcd.call("maintenance/defragment", {}, 30)
    for alarm in etcd.call("maintenance/alarm", {"action": "GET"})["alarms"]:
        etcd.call("maintenance/alarm", alarm | {"action": "DEACTIVATE"})


def test_an_etcd_over_its_quota_refuses_commits_until_there_is_room(tmp_path):
    def commits():
        with rig.connect(rig.roles()[0]) as wire, suppress(Refusal):
            wire.edit(ports({"a/room": 1}))
            return stored_speeds(wire)

    with running(tmp_path, members=1, cards=["a"], etcd_options=[f"--quota-backend-bytes={4 << 20}"]) as rig:
        with pytest.raises(Declined, match="space exceeded"):
            wait_for(lambda: not rig.etcd.transact([], [put("/ballast", bytes(1 << 19))]))
        with rig.connect(rig.roles()[0]) as wire:
            with pytest.raises(Refusal, match=r"resource-denied: cannot write the store.*space exceeded"):
                wire.edit(ports({"a/failed": 1}))
            assert stored_speeds(wire) == rig.cards["a"].speeds == {"a/1": 1}
        make_room(rig.etcd)
        assert wait_for(commits) == rig.cards["a"].speeds == {"a/1": 1, "a/room": 1}


def test_a_write_that_etcd_stores_while_reporting_no_space_counts_as_stored(tmp_path, monkeypatch):
    with EtcdCluster(tmp_path) as cluster, closing(Etcd(cluster.settings())) as etcd:
        election, journal, lease = Election(etcd, "/c/"), EtcdJournal(etcd, "/c/"), Lease(etcd, 60)
        journal.write_right = WriteRight(
            election.leader_key, election.stand("m", lease), lambda: True, lease.drop
        )
        transact = etcd.transact

        def crossing_the_quota(*request):
            monkeypatch.undo()
            transact(*request)
            raise Declined("database space exceeded")

        monkeypatch.setattr(etcd, "transact", crossing_the_quota)
        journal.append([b"first"])
        journal.append([b"second"])
        assert journal.read() == [b"first", b"second"]
        lease.revoke()
