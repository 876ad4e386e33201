"""What the release stored opens whole."""

import json

import pytest

from backplane.storage.store import Store
from tests.harness import unpack_released

LAST = "only in the write-ahead log"


def texts(data, leaf):
    return [one.text for one in data.iter(f"{{*}}{leaf}")]


def assert_whole(chassis, descriptions):
    running = chassis.connect().get_config()
    assert texts(running.find("{*}interfaces"), "name") == [f"eth1/{n}" for n in (1, 2, 3, 4)]
    assert texts(running.find("{*}interfaces"), "description") == descriptions
    assert running.findtext("{*}nacm/{*}groups/{*}group[{*}name='operator']/{*}user-name") == "alice"
    assert running.findtext("{*}rules/{*}rule/{*}name") == "drain"
    assert running.findtext("{*}rules/{*}parameter/{*}name") == "maintenance"
    assert running.findtext("{*}system/{*}authentication/{*}user/{*}name") == "carol"
    alice = chassis.connect(user="alice", password="alices password")
    assert texts(alice.get_config("/interfaces"), "description") == descriptions
    history = json.loads(chassis.run("history", "--json").stdout)
    first = min(commit["number"] for commit in history if commit.get("user") == "admin")
    assert "uplink" in chassis.run("diff", first).stdout


def test_a_directory_left_by_a_killed_master_opens_whole_and_its_card_joins(chassis):
    unpack_released(chassis.directory)
    chassis.master()
    assert_whole(chassis, ["uplink", LAST])
    assert texts(chassis.connect().get("/opflex/observable"), "uri") == ["/port/1/fault/"]
    chassis.card("lc1", "--load", "sim-card", "--attribute", "ports=4")
    assert_whole(chassis, ["uplink", LAST])


def test_its_backup_restores(chassis, tmp_path):
    restored = chassis.run("restore", unpack_released(tmp_path / "old") / "backup.gz")
    assert restored.returncode == 0, restored.stderr
    chassis.master()
    assert_whole(chassis, ["uplink"])


@pytest.mark.anyio
@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_its_cards_copy_opens(tmp_path, anyio_backend):
    store = Store(unpack_released(tmp_path) / "cards/lc1/card.db")
    store.mount(store.schema)
    assert store.fact("configured", bool) and LAST.encode() in store.snapshot()()
    await store.close()
