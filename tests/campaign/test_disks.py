"""Masters and cards, as real processes, on files that are damaged and on a disk that is full."""

import itertools
import os
import re
import shutil
import subprocess
from contextlib import suppress

import pytest

from backplane.storage.inspection import inspect
from tests.harness import Chassis, Refusal, Wire, unpack_released, wait_for
from tests.harness.cued_card import MODULE, CuedCard, ports, stored_speeds

CARD = ("lc1", "--load", "sim-card", "--attribute", "ports=4")


def add_group(wire, name):
    group = f"<groups><group><name>{name}</name></group></groups>"
    wire.edit(f'<nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm">{group}</nacm>')


def groups(wire):
    return [name.text for name in wire.get_config("/nacm/groups").iterfind(".//{*}group/{*}name")]


def describe(wire, text):
    port = f"<interface><name>eth1/1</name><description>{text}</description></interface>"
    wire.edit(f'<interfaces xmlns="urn:ietf:params:xml:ns:yang:ietf-interfaces">{port}</interfaces>')


def holds(file, text):
    return any(text.encode() in record for record in inspect(file).records)


def flip(file, text):
    data = bytearray(file.read_bytes())
    data[data.index(text.encode())] ^= 4
    file.write_bytes(data)


def stop(process):
    process.terminate()
    assert process.wait() == 0


def test_a_master_refuses_a_damaged_log_each_time_until_the_loss_is_accepted(chassis):
    def store_files():
        return {file: file.read_bytes() for file in chassis.directory.glob("store.*")}

    chassis.master()
    admin, names = chassis.connect(), [f"group-{n}" for n in range(8)]
    for name in names:
        add_group(admin, name)
    chassis.kill("master")
    flip(log := chassis.directory / "store.db-wal", "group-5")
    damaged = store_files()
    for _ in range(2):
        refused = chassis.run("master", "--port", 0)
        assert refused.returncode == 1 and store_files() == damaged
        assert re.search("the last 3 of .* lost.*cardcage restore FILE.*store accept-loss", refused.stderr)
    assert "the last 3 of" in chassis.run("store", "accept-loss").stdout
    assert next(chassis.directory.glob("replaced-*/store.db-wal")).read_bytes() == damaged[log]
    assert chassis.run("store", "accept-loss").returncode == 1
    chassis.master()
    assert groups(chassis.connect()) == names[:5]


def test_a_backup_restores_over_a_store_whose_log_is_gone(chassis):
    chassis.master()
    add_group(chassis.connect(), "saved")
    assert chassis.run("backup", "saved.gz").returncode == 0
    add_group(chassis.connect(), "later")
    chassis.kill("master")
    (chassis.directory / "store.db-wal").unlink()
    assert "none of it can be read" in chassis.run("master", "--port", 0).stderr
    assert "cardcage restore FILE" in chassis.run("store", "accept-loss").stderr
    assert chassis.run("restore", "saved.gz").returncode == 0
    chassis.master()
    assert groups(chassis.connect()) == ["saved"]


def test_a_damaged_observer_and_a_damaged_cards_copy_are_set_aside(chassis):
    unpack_released(chassis.directory)
    flip(observer := chassis.directory / "observer.db", "PortFault")
    flip(copy := chassis.directory / "cards/lc1/card.db", "uplink")
    damaged = {file: file.read_bytes() for file in (observer, copy)}
    chassis.master()
    chassis.card(*CARD)
    assert {file: file.with_name(f"damaged-{file.name}").read_bytes() for file in damaged} == damaged
    assert "set aside" in chassis.log("master") and "set aside" in chassis.log("lc1")
    wait_for(lambda: holds(copy, "uplink"), "a new copy")


class SmallDisk:
    """A chassis whose directory is a file system of its own."""

    def __init__(self, chassis):
        self.chassis, self._filler = chassis, chassis.directory / "filler"

    def fill(self, *, names=False):
        """With `names`, not even an empty file can be made."""
        self._filler.mkdir()
        with suppress(OSError), (self._filler / "bytes").open("wb", buffering=0) as file:
            while file.write(bytes(4096)):
                pass
        with suppress(OSError):
            for number in itertools.count() if names else ():
                (self._filler / str(number)).touch()

    def free(self):
        shutil.rmtree(self._filler)


@pytest.fixture
def disk(tmp_path):
    (directory := tmp_path / "chassis").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=8m,nr_inodes=100,mode=0700", "tmpfs", directory]
    if os.geteuid() or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("a full disk needs the right to mount a tmpfs")
    try:
        with Chassis(tmp_path) as chassis:
            yield SmallDisk(chassis)
    finally:
        subprocess.run(["umount", "--lazy", directory], check=True)


def assert_commits_wait_for_room(disk, admin):
    with pytest.raises(Refusal, match=r"resource-denied.*free some space"):
        add_group(admin, "refused")
    disk.free()
    add_group(admin, "later")
    assert groups(admin)[-1] == "later"


@pytest.mark.parametrize("killed", [False, True])
def test_a_master_starts_on_a_full_disk_and_the_command_line_finds_it(disk, killed):
    chassis = disk.chassis
    master = chassis.master()
    chassis.card(*CARD)
    add_group(chassis.connect(), "kept")
    chassis.kill("master") if killed else stop(master)
    disk.fill()
    master = chassis.start("master", "master", "--port", 0, "--module", "ietf-system")
    wait_for(lambda: "kept" in chassis.run("get", "/nacm").stdout, "the master")
    wait_for(lambda: "in-sync" in chassis.run("status").stdout, "the card", 20)
    assert_commits_wait_for_room(disk, chassis.connect())
    chassis.kill("master")
    chassis.master()
    assert groups(chassis.connect()) == ["kept", "later"]
    assert "ietf-system" in "".join(chassis.connect().capabilities), "the module given on the full disk"


def test_what_a_start_could_not_write_is_written_once_there_is_room(disk):
    chassis, directory = disk.chassis, unpack_released(disk.chassis.directory)
    stop(chassis.master())
    missing = ("store.witness", "page_token", "has_store", "observer.db", ".endpoints.json.spare")
    for name in missing:
        (directory / name).unlink()
    disk.fill(names=True)
    master = chassis.start("full", "master", "--port", 0)
    said = wait_for(
        lambda: master.poll() or re.search(r"port (\d+).*#token=(\S+)", chassis.log("full"), re.S)
    )
    assert master.poll() is None, chassis.log("full")
    admin = Wire.ssh("127.0.0.1", int(said[1]), "admin", directory / "admin_key").greet()
    assert groups(admin) == ["operator"]
    assert_commits_wait_for_room(disk, admin)
    admin.close()
    for name in (*missing[:3], "endpoints.json", "cards.sock"):
        wait_for((directory / name).exists, name)
    assert (directory / "page_token").read_text().strip() == said[2]
    chassis.card(*CARD)


def test_a_first_start_on_a_full_disk_asks_for_room(disk):
    disk.fill()
    refused = disk.chassis.run("master", "--port", 0)
    assert refused.returncode == 1 and "free some space" in refused.stderr and "backup" not in refused.stderr
    disk.free()
    disk.chassis.master()


def test_a_card_saves_its_copy_once_there_is_room(disk, tmp_path_factory):
    with Chassis(tmp_path_factory.mktemp("master")) as elsewhere:
        elsewhere.master()
        disk.chassis.card(*CARD, "--master", elsewhere.endpoints["cards"]["socket"], wait=False)
        copy = disk.chassis.directory / "cards/lc1/card.db"
        wait_for(lambda: holds(copy, "configured"), "the first save")
        disk.fill()
        describe(elsewhere.connect(), "on a full disk")
        wait_for(lambda: "cannot save" in disk.chassis.log("lc1"), "the save to fail")
        disk.free()
        wait_for(lambda: holds(copy, "on a full disk"), "the save to be tried again")


class Hardware:
    """A card of the master on `disk`, with a directory of its own that stays writable."""

    def __init__(self, disk, elsewhere):
        self.master, self.card = disk.chassis, CuedCard(elsewhere, "lc1")
        self.master.master()
        self.admin, self.socket = self.master.connect(), self.master.endpoints["cards"]["socket"]
        self.start()

    def start(self):
        self.card.chassis.card("lc1", "--load", MODULE, "--master", self.socket, wait=False)
        self.master.await_state("lc1", "in-sync")

    def moves(self):
        """Each speed that was applied, since the first."""
        applied = (change for step, changes in self.card.calls if step != "check" for change in changes)
        speeds = (after for path, _, after in applied if path.endswith("/speed"))
        return [speed for speed, _ in itertools.groupby(speeds)][1:]

    def await_rollback(self, disk):
        def failures():
            return self.master.log("master").count("step failed with resource-denied")

        before = failures()
        wait_for(lambda: failures() >= before + 2, "two tries at the rollback")
        assert self.moves() == [2] and stored_speeds(self.master.connect()) == {"lc1/1": 2}
        disk.free()
        wait_for(lambda: self.card.speeds == {"lc1/1": 1}, "the rollback")
        assert self.moves() == [2, 1]


@pytest.fixture
def hardware(disk, tmp_path_factory):
    with Chassis(tmp_path_factory.mktemp("card")) as elsewhere:
        yield Hardware(disk, elsewhere)


def test_only_the_first_of_many_edits_on_a_full_disk_moves_the_hardware(disk, hardware):
    disk.fill()
    for speed in (2, 3, 4):
        with pytest.raises(Refusal, match="resource-denied"):
            hardware.admin.edit(ports({"lc1/1": speed}))
    disk.free()
    hardware.admin.edit(ports({"lc1/1": 5}))
    assert hardware.moves() == [2, 1, 5]


def test_a_confirmed_commit_that_expires_on_a_full_disk_waits_for_room(disk, hardware):
    hardware.admin.edit(ports({"lc1/1": 2}), "candidate")
    hardware.admin.rpc("<commit><confirmed/><confirm-timeout>1</confirm-timeout></commit>")
    disk.fill()
    hardware.await_rollback(disk)


def test_a_rollback_that_is_due_at_a_start_on_a_full_disk_waits_for_room(disk, hardware):
    hardware.admin.edit(ports({"lc1/1": 2}), "candidate")
    hardware.admin.rpc("<commit><confirmed/></commit>")
    disk.chassis.kill("master")
    disk.fill()
    disk.chassis.start("master", "master", "--port", 0)
    wait_for(lambda: "in-sync" in disk.chassis.run("status").stdout, "the card", 20)
    hardware.await_rollback(disk)


def test_a_resync_stands_although_its_pending_mark_cannot_be_cleared(disk, hardware):
    assert disk.chassis.run("pre-provision", "lc1").returncode == 0
    hardware.card.chassis.kill("lc1")
    disk.chassis.await_state("lc1", "absent")
    hardware.admin.edit(ports({"lc1/1": 2}))
    disk.fill()
    hardware.start()
    assert hardware.moves() == [2]
