"""History, rollback, backup and restore, as an operator meets them. The tests share one chassis."""

import gzip
import json
from base64 import b64decode, b64encode
from datetime import UTC, datetime

import pytest
from lxml import etree

from backplane.errors import SetupError
from backplane.storage import backup
from tests.harness import Refusal, wait_for
from tests.harness.cued_card import agreed_speeds, ports, start_cards, stored_speeds

CHASSIS = "urn:cardcage:yang:chassis"
MODEL = """module vault { yang-version 1.1; namespace "urn:vault"; prefix v;
  import ietf-netconf-acm { prefix nacm; }
  container vault {
    leaf pin { type string; nacm:default-deny-all; }
    leaf adminPassword { type string; }
    container secret { leaf value { type string; } }
    leaf-list psk { type string; ordered-by user; }
    list login { key password; leaf password { type string; } leaf level { type uint8; } }
    leaf-list step { type string; ordered-by user; } } }"""
FIRST = 'xmlns:y="urn:ietf:params:xml:ns:yang:1" y:insert="first"'
DAMAGED = [
    (b"", "not a whole"),
    (b"hello", "not a Cardcage backup"),
    (gzip.compress(b'cardcage backup 1\n{"changes":[],"facts":{}}')[:-4], "not a whole"),
    (gzip.compress(b"cardcage backup 2\n{}"), "format 2.*upgrade"),
    (gzip.compress(b"cardcage backup 1\n{"), "damaged"),
    (gzip.compress(b'cardcage backup 1\n{"changes":[[[],"x",null]],"facts":{}}'), "damaged"),
    (gzip.compress(b'cardcage backup 1\n{"changes":[[[["a:b",[],[]]],[1],null]],"facts":{}}'), "damaged"),
]


@pytest.fixture(scope="module")
def cards(shared_chassis):
    (shared_chassis.root / "vault.yang").write_text(MODEL)
    shared_chassis.environment["CARDCAGE_LOG_FORMAT"] = "json"
    shared_chassis.master("--module", "vault.yang")
    return start_cards(shared_chassis, "a", "b")


@pytest.fixture
def operator(shared_chassis, cards):
    return shared_chassis.connect()


def call(wire, name, **given):
    leaves = "".join(f"<{leaf}>{value}</{leaf}>".replace("_", "-") for leaf, value in given.items())
    return wire.rpc(f'<{name} xmlns="urn:cardcage:yang:history">{leaves}</{name}>')


def commit(wire, config):
    wire.edit(config)
    return call(wire, "get-history").findtext("{*}commit/{*}number")


def vault(content):
    return f'<vault xmlns="urn:vault">{content}</vault>'


def add_user(chassis, operator, name):
    operator.rpc(f'<set-user xmlns="{CHASSIS}"><name>{name}</name><password>letmein</password></set-user>')
    return chassis.connect(user=name, password="letmein")


def test_the_history_says_who_changed_what_and_when(shared_chassis, operator):
    operator.edit(ports({"a/1": 2, "b/1": 2}))
    start, number = datetime.now(UTC), commit(operator, ports({"a/1": 3, "b/1": 4}))
    told = call(operator, "get-diff", number=number)
    assert start <= datetime.fromisoformat(told.findtext("{*}time")) <= datetime.now(UTC)
    assert (told.findtext("{*}user"), told.findtext("{*}session-id")) == ("admin", operator.session_id)
    assert [card.text for card in told.iterfind("{*}card")] == ["a", "b"]
    assert "~ /ports/port[name='b/1']/speed: 2 -> 4" in shared_chassis.run("diff", number).stdout
    with pytest.raises(Refusal, match="there is no commit 999"):
        call(operator, "get-diff", number=999)


def test_a_gap_in_the_numbers_is_explained(operator, cards):
    number = int(commit(operator, ports({"a/1": 5})))
    cards[0].cue("check", "refuse")
    with pytest.raises(Refusal, match="refused on cue"):
        operator.edit(ports({"a/1": 6}))
    commit(operator, ports({"a/1": 6}))
    with pytest.raises(Refusal, match=f"there is no commit {number + 1} .*with gaps"):
        call(operator, "get-diff", number=number + 1)


def test_an_overtaken_commit_is_undone_only_with_the_later_ones(operator, cards):
    before = stored_speeds(operator)
    number = commit(operator, ports({"a/1": 10, "b/2": 10}))
    operator.edit(ports({"b/2": 11}))
    with pytest.raises(Refusal, match="changed again"):
        call(operator, "rollback", number=number)
    assert agreed_speeds(operator, *cards) == before | {"a/1": 10, "b/2": 11}
    call(operator, "rollback", number=number, with_later="true")
    assert agreed_speeds(operator, *cards) == before


def test_a_rollback_does_not_undo_a_later_order(operator):
    operator.edit(vault("<step>x</step><step>y</step>"))
    number = commit(operator, vault(f"<step {FIRST}>y</step>"))
    later = commit(operator, vault(f"<step {FIRST}>z</step>"))
    with pytest.raises(Refusal, match="/vault/step has changed again"):
        call(operator, "rollback", number=number)
    call(operator, "rollback", number=later)
    operator.edit(vault("<step>last</step>"))
    call(operator, "rollback", number=number)
    assert [step.text for step in operator.get_config("/vault").iter("{*}step")] == ["x", "y", "last"]


def test_a_rollback_spans_cards_and_waits_for_an_absent_one(operator, cards):
    before = stored_speeds(operator)
    number = commit(operator, ports({"a/1": 20, "b/1": 20}))
    operator.edit(ports({"a/5": 5}))
    cards[1].pull()
    assert call(operator, "rollback", number=number).findtext("{*}pending") == "b"
    assert agreed_speeds(operator, cards[0], cards[1].start()) == before | {"a/5": 5}


def test_secrets_are_in_neither_diff_nor_summary(operator):
    edits = [
        "<pin>hush</pin><adminPassword>hush</adminPassword><secret><value>hush</value></secret>",
        "<psk>hush1</psk>",
        f"<psk {FIRST}>hush2</psk>",
        "<login><password>hush</password><level>1</level></login>",
    ]
    for edit in edits:
        told = etree.tostring(call(operator, "get-diff", number=commit(operator, vault(edit))))
        assert b"(secret)" in told
        assert b"hush" not in told


def test_each_operation_needs_a_rule_and_a_rollback_the_right_to_write(shared_chassis, operator):
    number, guest = commit(operator, ports({"a/1": 30})), add_user(shared_chassis, operator, "guest")
    calls = {"get-history": {}, "get-backup": {}, "restore": {"backup": ""}}
    for name, given in (calls | {name: {"number": number} for name in ("get-diff", "rollback")}).items():
        with pytest.raises(Refusal, match="access-denied"):
            call(guest, name, **given)
    operator.edit(
        '<nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm"><groups><group><name>g</name>'
        "<user-name>guest</user-name></group></groups><rule-list><name>g</name><group>g</group><rule>"
        "<name>r</name><rpc-name>*</rpc-name><action>permit</action></rule></rule-list></nacm>"
    )
    call(guest, "get-diff", number=number)
    with pytest.raises(Refusal, match="access-denied"):
        call(guest, "rollback", number=number)


def test_a_running_master_restores_configuration_and_accounts(shared_chassis, operator, cards):
    before, saved = stored_speeds(operator), call(operator, "get-backup").findtext("{*}backup")
    operator.edit(ports({"a/1": 40, "b/9": 9}))
    late = add_user(shared_chassis, operator, "late")
    call(operator, "restore", backup=saved)
    assert agreed_speeds(operator, *cards) == before
    with pytest.raises((EOFError, OSError)):
        late.get_config()


def test_no_backup_or_restore_is_part_of_a_confirmed_commit(operator):
    saved = call(operator, "get-backup").findtext("{*}backup")
    operator.edit(ports({"a/1": 45}), target="candidate")
    operator.rpc("<commit><confirmed/></commit>")
    for name, given in (("get-backup", {}), ("restore", {"backup": saved})):
        with pytest.raises(Refusal, match="confirmed commit is pending"):
            call(operator, name, **given)
    operator.rpc("<cancel-commit/>")


def test_a_newer_or_damaged_backup_changes_nothing(operator, tmp_path):
    before = etree.tostring(operator.get_config())
    (store := tmp_path / "store.db").write_bytes(b"as it was")
    for data, why in DAMAGED:
        with pytest.raises(Refusal, match=f"invalid-value.*{why}"):
            call(operator, "restore", backup=b64encode(data).decode())
        with pytest.raises(SetupError, match=why):
            backup.restore_offline(data, store)
    assert etree.tostring(operator.get_config()) == before
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"as it was"]


def test_json_logs_carry_card_user_and_commit(shared_chassis, operator, cards):
    number = int(commit(operator, ports({"a/1": 50})))
    cards[0].cue("check", "raise")
    with pytest.raises(Refusal):
        operator.edit(ports({"a/1": 51}))

    def about(process, number):
        lines = [json.loads(line) for line in shared_chassis.log(process).splitlines() if line[:1] == "{"]
        return [(line.get("user"), line.get("card")) for line in lines if line.get("commit") == number]

    assert wait_for(lambda: about("master", number)) == [("admin", None)]
    assert about("master", number + 1) == [("admin", "a")]
    assert about("a", number + 1) == [("admin", "a")]


def test_rolling_a_load_back_unloads_the_module(shared_chassis, operator):
    def loaded():
        return [one.text for one in operator.get("/cardcage/status/sub-agent[name='c']").iter("{*}module")]

    (modules := shared_chassis.root / "modules").mkdir()
    (modules / "extra.py").write_text('import subagent\nextra = subagent.Module("extra")')
    shared_chassis.card("c", "--module-dir", modules)
    before = loaded()
    row = "<card><name>c</name><lfb-load><name>extra</name></lfb-load></card>"
    number = commit(operator, f'<sm xmlns="urn:cardcage:yang:sm">{row}</sm>')
    assert loaded() != before
    call(operator, "rollback", number=number)
    assert loaded() == before


def test_history_outlives_sigterm_and_a_backup_replaces_a_damaged_store(shared_chassis, operator, cards):
    def stop(name):
        shared_chassis.processes[name].terminate()
        assert shared_chassis.processes[name].wait(60) == 0

    before, number = stored_speeds(operator), commit(operator, ports({"a/1": 60}))
    (shared_chassis.root / "saved").write_bytes(b64decode(call(operator, "get-backup").findtext("{*}backup")))
    stop("b")
    stop("master")
    shared_chassis.master()
    call(operator := shared_chassis.connect(), "rollback", number=number)
    assert agreed_speeds(operator, cards[0]) == before

    stop("master")
    (shared_chassis.directory / "store.db").write_bytes(b"rubbish" * 1000)
    told = json.loads(shared_chassis.run("restore", "saved", "--json").stdout)
    assert (shared_chassis.directory / told["replaced"] / "store.db").read_bytes() == b"rubbish" * 1000
    shared_chassis.master()
    operator = shared_chassis.connect()
    assert agreed_speeds(operator, cards[0]) == before | {"a/1": 60}
    assert call(operator, "get-diff", number=number).findtext("{*}change/{*}after") == "60"
