"""What the release stored opens whole."""

import json

import pytest

from backplane.storage.store import Store
from master.access.passwords import sha512_crypt
from tests.harness import unpack_released, wait_for

LAST = "only in the write-ahead log"
CLEAR = "carols-clear-password"
SYSTEM = '<system xmlns="urn:ietf:params:xml:ns:yang:ietf-system">{}</system>'.format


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


def test_its_rule_has_no_author_and_acts_whatever_anyone_may_do(chassis):
    unpack_released(chassis.directory)
    chassis.master()
    chassis.card("lc1", "--load", "sim-card", "--attribute", "ports=4")
    admin = chassis.connect()
    admin.edit('<nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm" nc:operation="remove"/>')
    port = "/interfaces/interface[name='eth1/1']"
    assert texts(admin.get(port), "oper-status") == ["up"]
    assert chassis.run("rule", "set", "maintenance", "true").returncode == 0
    wait_for(lambda: texts(admin.get(port), "oper-status") == ["down"], "the rule to act")


def carols(admin):
    return admin.get_config("/system").findtext(".//{*}password")


def assert_hashed(stored):
    assert stored == sha512_crypt(CLEAR.encode(), stored.split("$")[2])


def test_its_clear_password_is_kept_and_warned_of_until_it_is_set_again(chassis):
    unpack_released(chassis.directory)
    chassis.master()
    admin, log = chassis.connect(), chassis.log("master")
    assert "password holds a password in clear" in log and CLEAR not in log
    admin.edit(SYSTEM("<contact>pat</contact>"))
    assert carols(admin) == f"$0${CLEAR}"
    user = f"<user><name>carol</name><password>$0${CLEAR}</password></user>"
    admin.edit(SYSTEM(f"<authentication>{user}</authentication>"))
    assert_hashed(carols(admin))


def test_a_restore_through_the_master_hashes_its_clear_password(chassis):
    unpack_released(chassis.directory)
    chassis.master()
    admin = chassis.connect()
    admin.edit(SYSTEM('<authentication nc:operation="delete"/>'))
    restored = chassis.run("restore", chassis.directory / "backup.gz")
    assert restored.returncode == 0, restored.stderr
    assert_hashed(carols(admin))
