"""A master never takes a lost store for a new one."""

import shutil

import pytest

from master.redundancy.etcd import Etcd, delete, past
from tests.harness import Chassis
from tests.harness.etcd import EtcdCluster

HARMS = {
    "damaged": lambda file, data: file.write_bytes(data[:4096] + b"\xff" * (len(data) - 4096)),
    "truncated": lambda file, data: file.write_bytes(data[: len(data) // 2]),
    "emptied": lambda file, data: file.write_bytes(b""),
    "missing": lambda file, data: file.unlink(),
}


def serve_once(chassis, *arguments):
    master = chassis.master(*arguments)
    chassis.connect().rpc(
        '<set-user xmlns="urn:cardcage:yang:chassis"><name>kim</name><password>secret</password></set-user>'
    )
    master.terminate()
    master.wait()


def assert_refused(chassis, *arguments):
    result = chassis.run("master", "--port", 0, *arguments)
    assert result.returncode == 1
    assert "cardcage restore FILE" in result.stderr and "Traceback" not in result.stderr


@pytest.fixture(scope="module")
def used(tmp_path_factory):
    with Chassis(tmp_path_factory.mktemp("used")) as chassis:
        serve_once(chassis)
    return chassis.directory


@pytest.mark.parametrize("harm", HARMS)
def test_a_master_refuses_a_harmed_store_and_says_how_to_restore(used, chassis, harm):
    shutil.copytree(used, chassis.directory)
    store = chassis.directory / "store.db"
    HARMS[harm](store, store.read_bytes())
    assert_refused(chassis)


def test_a_master_refuses_a_wiped_prefix_until_told_to_start_empty(chassis):
    with EtcdCluster(chassis.root / "etcd") as cluster:
        serve_once(chassis, "--config", cluster.config())
        etcd = Etcd(cluster.settings())
        etcd.transact([], [delete("/cardcage/", past("/cardcage/"))])
        etcd.close()
        assert_refused(chassis, "--config", cluster.config())
        (chassis.directory / "has_store").unlink()
        serve_once(chassis, "--config", cluster.config())
