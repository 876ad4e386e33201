"""Secrets are planted, refusals are provoked about them, and none is found where people look."""

import socket
from contextlib import closing
from http.client import HTTPConnection

import paramiko
import pytest
from lxml import etree

from meta_policy.cops.integrity import Integrity, Key
from meta_policy.cops.wire import Message, Op, pep_id_object
from tests.harness import Refusal, wait_for

MARK = "hush"  # in each secret that the test makes up
MODEL = """module safe { yang-version 1.1; namespace "urn:safe"; prefix s;
  import ietf-netconf-acm { prefix nacm; }
  container safe {
    leaf label { type string; }
    leaf pin { nacm:default-deny-all; type string { length "1..20"; }
      must "not(contains(., 'must'))"; } } }"""
MODULE = """from subagent import Module, Refused
safe = Module("safe", yang="safe.yang", owns=["/safe"])

@safe.check
def check(changes):
    for change in changes:
        if "weak" in str(change.after):
            raise Refused(f"{change.after} is too weak", change.path)
"""
SET_USER = '<set-user xmlns="urn:cardcage:yang:chassis"><name>kim</name>{}</set-user>'
HISTORY = 'xmlns="urn:cardcage:yang:history"'


def safe(pin):
    return f'<safe xmlns="urn:safe"><label>in-the-open</label><pin>{pin}</pin></safe>'


def refused(call, *arguments):
    with pytest.raises(Refusal):
        call(*arguments)


def page(chassis, path, token):
    with closing(HTTPConnection("127.0.0.1", chassis.endpoints["http"]["port"])) as client:
        client.request("GET", path, headers={"Authorization": f"Bearer {token}"})
        return client.getresponse().read().decode()


def test_no_secret_reaches_the_logs_the_history_or_the_page(chassis):
    files = {"safe.yang": MODEL, "safe.py": MODULE, "key": "hush-the-key-of-cops"}
    for name, text in (files | {"m.toml": '[cops]\nkeys = [{ id = 1, file = "key" }]'}).items():
        (chassis.root / name).write_text(text)
    chassis.master("--config", "m.toml")
    chassis.card("lc1", "--load", "safe.py")
    operator = chassis.connect()

    keys = [path.read_text() for path in chassis.directory.rglob("*key") if path.is_file()]
    assert len(keys) >= 2 and all("PRIVATE KEY" in key for key in keys)
    operator.rpc(SET_USER.format("<password>hush-password</password>"))
    refused(operator.rpc, SET_USER.format(f"<password>{'hush' * 300}</password>"))
    refused(operator.rpc, SET_USER.format(f"<public-key>{keys[0][10:]}</public-key>"))
    with pytest.raises(paramiko.AuthenticationException):
        chassis.connect(user="kim", password="hush-wrong")
    refused(chassis.connect(user="kim", password="hush-password").edit, safe("hush-denied"))

    operator.edit(safe("hush-first"))
    for pin in ("hush-weak", "hush-must", "hush" * 6):
        refused(operator.edit, safe(pin))
    operator.edit(safe("hush-second"), "candidate")
    operator.rpc("<commit><confirmed/><persist>hush-persist</persist></commit>")
    refused(operator.rpc, "<commit><persist-id>hush-other</persist-id></commit>")
    operator.rpc("<commit><persist-id>hush-persist</persist-id></commit>")

    key = Key(1, b"hush-not-the-key-of-cops")
    with socket.create_connection(("127.0.0.1", chassis.endpoints["cops"]["port"])) as pep:
        pep.sendall(Integrity([key], 0, key).seal(Message(Op.OPEN, 0, (pep_id_object("edge"),))))
        wait_for(lambda: "the digest is wrong" in chassis.log("master"))

    history = operator.rpc(f"<get-history {HISTORY}/>")
    diffs = [
        operator.rpc(f"<get-diff {HISTORY}><number>{number.text}</number></get-diff>")
        for number in history.iter("{*}number")
    ]
    token = (chassis.directory / "page_token").read_text().strip()
    seen = {"history": "".join(etree.tostring(one, encoding="unicode") for one in (history, *diffs))}
    seen |= {path: page(chassis, path, token) for path in ("/snapshot", "/metrics", "/health")}
    assert "token" in page(chassis, "/snapshot", "hush-token")
    for place in ("history", "/snapshot"):
        assert "in-the-open" in seen[place] and "(secret)" in seen[place]

    wait_for(lambda: any(b"hush" in f.read_bytes() for f in saved_copies(chassis)), "the card's copy")
    chassis.kill("lc1")
    (chassis.root / "safe.yang").write_text(MODEL.replace("1..20", "1..3"))
    chassis.card("lc1", "--load", "safe.py", wait=False)
    wait_for(lambda: "does not fit its models" in chassis.log("lc1"), "the master to refuse the card")

    seen |= {name: chassis.log(name) for name in ("master", "lc1")}
    assert "wrong password" in seen["master"] and "check step failed" in seen["master"]
    secrets = [MARK, *(line for key in keys for line in key.splitlines()[1:-1] if len(line) > 20)]
    for place, text in seen.items():
        assert [line for line in text.splitlines() if any(secret in line for secret in secrets)] == [], place


def saved_copies(chassis):
    return [path for path in chassis.directory.glob("**/lc1/*") if path.is_file() and path.name[0] != "."]
