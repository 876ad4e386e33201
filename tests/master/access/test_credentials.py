"""Revoked credentials, logged denials, and passwords that arrive in clear."""

import logging

import paramiko
import pytest
from lxml import etree

from backplane.netconf.ssh_stream import asyncssh
from master.access import denials
from master.access.passwords import MAX_PASSWORDS, sha512_crypt
from tests.harness import Refusal, wait_for

CHASSIS, HISTORY = (f'xmlns="urn:cardcage:yang:{name}"' for name in ("chassis", "history"))
MODEL = """module m { yang-version 1.1; namespace "urn:m"; prefix m;
  import iana-crypt-hash { prefix ch; }
  typedef word { type ch:crypt-hash; }
  container top {
    list login { key name; leaf name { type string; } leaf word { type word; } }
    leaf either { type union { type uint8; type ch:crypt-hash; } }
    leaf-list many { type ch:crypt-hash; ordered-by user; }
    list keyed { key word; leaf word { type ch:crypt-hash; } }
    leaf note { type string; }
  }
}"""
CLEAR = "not-for-the-disk"


def top(content):
    return f'<top xmlns="urn:m">{content}</top>'


def set_user(session, name, credentials):
    session.rpc(f"<set-user {CHASSIS}><name>{name}</name>{credentials}</set-user>")


def with_key(master, session, name):
    key, file = asyncssh.generate_private_key("ssh-ed25519"), master.root / "key"
    key.write_private_key(file)
    set_user(session, name, f"<public-key>{key.export_public_key().decode()}</public-key>")
    return master.connect(user=name, key=file)


def with_password(master, session, name):
    set_user(session, name, "<password>pw</password>")
    return master.connect(user=name, password="pw")


@pytest.mark.parametrize("log_in", [with_key, with_password])
@pytest.mark.parametrize("how", ["replaced", "removed", "restored"])
def test_a_credential_that_is_gone_ends_its_connection(master, session, log_in, how):
    name = f"{log_in.__name__}-{how}"
    log_in(master, session, name)
    backup = session.rpc(f"<get-backup {HISTORY}/>").findtext("{*}backup")
    old = log_in(master, session, name)
    if how == "removed":
        session.rpc(f"<remove-user {CHASSIS}><name>{name}</name></remove-user>")
    if how == "restored":
        session.rpc(f"<restore {HISTORY}><backup>{backup}</backup></restore>")
    else:
        assert log_in(master, session, name).get("/top") is not None
    wait_for(lambda: not old.transport.is_active(), "the connection to end")
    with pytest.raises(paramiko.SSHException):
        old.transport.open_session()


def test_a_new_password_leaves_a_connection_by_key_alone(master, session):
    by_key = with_key(master, session, "both")
    with_password(master, session, "both")
    assert by_key.get("/top") is not None


def test_who_changes_their_own_password_gets_the_reply_first(master, session):
    own = with_password(master, session, "admin")
    set_user(own, "admin", "<password>new</password>")
    wait_for(lambda: not own.transport.is_active(), "the connection to end")


def test_a_denial_is_logged_with_its_user_and_node(master, session):
    kim = with_password(master, session, "kim")
    for request in (lambda: kim.edit(top("<note>x</note>")), lambda: kim.rpc(f"<get-backup {HISTORY}/>")):
        with pytest.raises(Refusal):
            request()
    log = master.log("master")
    assert "kim may not create /top/note" in log and "kim may not run get-backup" in log


def test_one_user_can_neither_flood_the_log_nor_hide_another(caplog, monkeypatch):
    monkeypatch.setattr(denials, "WINDOW_SECONDS", 3600)
    record = denials.Denials()
    with caplog.at_level(logging.WARNING):
        for user in ["noisy"] * 500 + ["quiet"]:
            record.note("denied-operations", user, "run get")
    assert len(caplog.messages) == denials.LINES + 1 and "quiet" in caplog.messages[-1]
    assert "only counted" in caplog.messages[-2] and record.counts["denied-operations"] == 501


@pytest.mark.parametrize(
    ("password", "salt", "digest"),
    [  # as `openssl passwd -6` gives them
        ("a", "s", "OLVXgZEq4nUOMQHgvkWpsQlLxqSDvtVeUHgTshlKB5dG54bRawyIsWYkx6goXnC06BU0/38CkjhM1OkKDZRFK0"),
        (
            "pässword",
            "sixteen.letters/",
            "3S6IK5o4ulZs1ba5GRmzGWYMCYCC5jHplvx5IjIkoGt/9NbfbODEJirwbRwqVa/8QGZX9P10Ov1IJ7tYMLHjz/",
        ),
        (
            "long " * 30,
            "saltstring",
            "b8lIXUSDooM.pd0d.jL8jmryRQ2o7iwOpnGCQP8jKI50TkLQEYBkK.Q.TaJrqpLKchCdnFyuGIWl9z3UOLYqq.",
        ),
    ],
)
def test_the_hash_is_that_of_crypt(password, salt, digest):
    assert sha512_crypt(password.encode(), salt) == f"$6${salt}${digest}"


@pytest.mark.parametrize("target", ["running", "candidate"])
@pytest.mark.parametrize(
    "content",
    [
        "<login><name>pat</name><word>{}</word></login>",
        "<either>{}</either>",
        "<many>{}</many>",
        "<keyed><word>{}</word></keyed>",
    ],
)
def test_a_clear_password_is_stored_only_as_its_hash(master, session, content, target):
    session.edit(top(content.format(f"$0${CLEAR}")), target)
    (stored,) = (text for text in session.get_config("/top", target).itertext() if text.startswith("$"))
    assert stored == sha512_crypt(CLEAR.encode(), stored.split("$")[2])
    session.rpc("<commit/>")
    assert stored in etree.tostring(session.get_config("/top"), encoding="unicode")
    assert not [
        file for file in master.root.rglob("*") if file.is_file() and CLEAR.encode() in file.read_bytes()
    ]
    session.edit('<top xmlns="urn:m" nc:operation="remove"/>')


def test_too_many_clear_passwords_are_refused_before_any_is_hashed(session):
    with pytest.raises(Refusal, match=r"too-big.*give their hashes"):
        session.edit(top("".join(f"<many>$0${n}</many>" for n in range(MAX_PASSWORDS + 1))))


def test_a_diff_shows_no_hash_from_a_union_either(session):
    session.edit(top("<either>$0$x</either>"))
    last = session.rpc(f"<get-history {HISTORY}/>").findtext("{*}commit/{*}number")
    diff = session.rpc(f"<get-diff {HISTORY}><number>{last}</number></get-diff>")
    assert diff.findtext("{*}change/{*}after") == "(secret)"
    session.edit('<top xmlns="urn:m" nc:operation="remove"/>')


def test_a_rule_may_not_carry_a_clear_password_but_other_text_may_look_like_one(session):
    rule = "<rule><name>r</name><when>true</when><set><path>{}</path><value>$0$x</value></set></rule>"
    rules = f'<rules xmlns="urn:cardcage:yang:rules">{rule}</rules>'.format
    with pytest.raises(Refusal, match="give its hash"):
        session.edit(rules("/top/login[name='{card}']/word"))
    session.edit(rules("/top/note") + top("<note>$0$x</note>"))
    assert session.get_config("/top/note").findtext(".//{*}note") == "$0$x"
    session.edit('<top xmlns="urn:m" nc:operation="remove"/>')
