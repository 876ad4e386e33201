"""A store that is older than what its cards have seen rolls none of them back unasked."""

import shutil

import pytest

from tests.harness import Refusal, wait_for
from tests.harness.cued_card import agreed_speeds, ports, start_cards
from tests.harness.etcd import EtcdCluster

OLD, NEW = {"a/1": 1, "a/2": 2}, {"a/1": 1, "a/2": 2, "a/3": 3}


class Rack:
    """The card `a` has a commit that the image of the store lacks, and `b` has none."""

    def __init__(self, chassis, *arguments, etcd=None):
        self.chassis, self._arguments, self._etcd = chassis, arguments, etcd
        self.start()
        self.a, self.b = start_cards(chassis, "a", "b")
        self.operator.edit(ports({"a/2": 2}))
        self.backup("old")
        self.stop()
        self._copy(self._home, chassis.root / "image")
        self.start()
        self.agreed()
        self.operator.edit(ports({"a/3": 3}))
        wait_for(lambda: any(b'"commits":2' in f.read_bytes() for f in self.a.directory.glob("card.db*")))

    @property
    def _home(self):
        return self._etcd.root / "e0" if self._etcd else self.chassis.directory

    def _copy(self, source, target):
        if self._etcd:
            self._etcd.kill(0)
            shutil.rmtree(target, ignore_errors=True)
            shutil.copytree(source, target)
            self._etcd.start(0)
            wait_for(self._etcd.serves, "etcd")
            return
        target.mkdir(exist_ok=True)
        for file in target.glob("store.*"):
            file.unlink()
        for file in source.glob("store.*"):
            shutil.copy2(file, target)

    def start(self, *arguments):
        self.master = self.chassis.master(*self._arguments, *arguments)
        self.operator = self.chassis.connect()

    def stop(self):
        self.master.terminate()
        self.master.wait()

    def run(self, *arguments):
        result = self.chassis.run(*arguments)
        assert result.returncode == 0, result.stderr

    def backup(self, name):
        self.run("backup", name)

    def go_back(self):
        self.stop()
        self._copy(self.chassis.root / "image", self._home)
        self.start()

    def agreed(self):
        return {name: s for name, s in agreed_speeds(self.operator, self.a, self.b).items() if name[0] == "a"}

    def assert_held(self):
        self.chassis.await_state("a", "out-of-sync")
        assert "cardcage store accept" in self.chassis.status("a", "problem")
        with pytest.raises(Refusal, match="store is older"):
            self.operator.edit(ports({"a/4": 4}))
        assert self.a.speeds == NEW


def test_a_card_keeps_its_hardware_until_the_older_store_is_accepted(chassis):
    rack = Rack(chassis)
    rack.go_back()
    rack.assert_held()
    chassis.await_state("b", "in-sync")
    rack.run("store", "accept")
    assert rack.agreed() == OLD
    rack.stop()
    rack.start()
    assert rack.agreed() == OLD


def test_new_commits_of_the_stale_master_and_a_restart_of_the_card_hide_nothing(chassis):
    rack = Rack(chassis)
    rack.a.pull()
    rack.go_back()
    chassis.await_state("b", "in-sync")
    rack.run("pre-provision", "a")
    for speed in range(2, 8):
        rack.operator.edit(ports({"a/1": speed, "b/1": speed}))
    rack.run("pre-provision", "a", "--off")
    rack.a.start(wait=False)
    rack.assert_held()


def test_a_newer_backup_brings_the_card_back_with_nothing_lost(chassis):
    rack = Rack(chassis)
    rack.backup("new")
    rack.go_back()
    rack.assert_held()
    rack.run("restore", "new")
    assert rack.agreed() == NEW
    assert None not in [after for _, changes in rack.a.calls for _, _, after in changes]


@pytest.mark.parametrize("stopped", [False, True])
def test_a_restore_is_meant_and_an_image_from_before_it_is_not(chassis, stopped):
    rack = Rack(chassis)
    if stopped:
        rack.stop()
    rack.run("restore", "old")
    if stopped:
        rack.start()
    assert rack.agreed() == OLD
    rack.operator.edit(ports({"a/3": 3}))
    rack.go_back()
    rack.assert_held()


def test_another_store_is_not_an_older_one(chassis):
    rack = Rack(chassis)
    rack.stop()
    for file in [*chassis.directory.glob("store.*"), chassis.directory / "has_store"]:
        file.unlink()
    rack.start()
    assert rack.agreed() == NEW


def test_an_older_etcd_is_noticed_also_after_a_move_and_the_move_is_not_taken_for_one(chassis):
    with EtcdCluster(chassis.root / "etcd") as cluster:
        rack = Rack(chassis, "--config", cluster.config(), etcd=cluster)
        rack.stop()
        rack.run("store", "from-etcd", "--config", cluster.config())
        rack.master = chassis.master()
        rack.operator = chassis.connect()
        for card in (rack.a, rack.b):  # they know only the redundant master's socket
            chassis.kill(card.name)
            card.start(wait=False)
        assert rack.agreed() == NEW
        rack.stop()
        rack.run("store", "to-etcd", "--replace", "--config", cluster.config())
        rack.start()
        assert rack.agreed() == NEW
        rack.go_back()
        rack.assert_held()
