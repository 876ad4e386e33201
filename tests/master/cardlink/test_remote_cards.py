"""Cards that reach the master by SSH, with the file from `cardcage enrol`."""

import json

import paramiko
import pytest

from tests.harness import REPOSITORY, Refusal, wait_for
from tests.harness.wire import BASE_1_1, SUB_AGENT

FANS = REPOSITORY / "examples" / "fans.py"
REGISTER = '<register-data><filter type="xpath">/users</filter></register-data>'


@pytest.fixture(scope="module")
def master(shared_chassis):
    shared_chassis.master()
    return shared_chassis


def enrol(master, name):
    done = master.run("enrol", name)
    assert done.returncode == 0, done.stderr
    return master.root / f"{name}.enrolment"


@pytest.fixture(scope="module")
def spare(master):
    return json.loads(enrol(master, "spare").read_text())


def log_in(master, enrolment, user, *capabilities):
    key = master.root / "card.key"
    key.write_text(enrolment["private-key"])
    return master.connect(BASE_1_1, *capabilities, user=user, key=key)


def test_an_enrolled_card_serves_until_it_is_forgotten(master):
    file = enrol(master, "tray")
    assert file.stat().st_mode & 0o077 == 0
    arguments = ["--enrolment", file, "--load", FANS, "--dir", master.root / "elsewhere"]
    master.card("tray", *arguments)
    client = master.connect()
    client.rpc('<create-subscription xmlns="urn:ietf:params:xml:ns:netconf:notification:1.0"/>')
    client.edit('<fans xmlns="urn:example:fans"><fan><id>1</id><speed>10</speed></fan></fans>')
    assert client.get("/fans/fan[id='1']").findtext(".//{*}rpm") == "840"
    assert client.rpc('<test-fan xmlns="urn:example:fans"><id>1</id></test-fan>')[0].text == "true"
    wait_for(lambda: client.next_unasked().findtext("{urn:example:fans}fan-tested/{*}id") == "1")
    with pytest.raises(Refusal, match="in-use"):
        client.rpc('<forget-card xmlns="urn:cardcage:yang:chassis"><name>tray</name></forget-card>')

    master.kill("tray")
    master.await_state("tray", "absent")
    assert master.run("forget", "tray").returncode == 0
    master.card("tray", *arguments, wait=False)
    wait_for(lambda: "does not accept this card's key" in master.log("tray"), "the rejection")
    assert master.state("tray") is None
    master.kill("tray")


def test_a_card_refuses_a_master_with_another_host_key(master, spare):
    file = master.root / "wrong.enrolment"
    other = paramiko.PKey.from_path(master.endpoints["netconf"]["key"])
    file.write_text(json.dumps(spare | {"host-key": f"{other.get_name()} {other.get_base64()}"}))
    master.card("spare", "--enrolment", file, wait=False)
    wait_for(lambda: "host key is not the one" in master.log("spare"), "the rejection")
    assert master.state("spare") is None
    master.kill("spare")


@pytest.mark.parametrize("user", ["admin", "spare", "card:tray"])
def test_a_cards_key_opens_no_other_account(master, spare, user):
    with pytest.raises(paramiko.AuthenticationException):
        log_in(master, spare, user, SUB_AGENT)


def test_a_card_cannot_take_another_name(master, spare):
    wire = log_in(master, spare, "card:spare", SUB_AGENT, "urn:cardcage:capability:managed-card:1.0?name=lc1")
    with pytest.raises(Refusal, match="access-denied: this key is spare's"):
        wire.rpc(REGISTER)


def test_a_cards_key_gives_no_operators_session(master, spare):
    with pytest.raises((EOFError, OSError)):
        log_in(master, spare, "card:spare").get()
    with pytest.raises(Refusal, match="access-denied"):
        log_in(master, spare, "card:spare", SUB_AGENT).get()


def test_enrolling_again_ends_the_sessions_of_the_earlier_key(master):
    earlier = json.loads(enrol(master, "twice").read_text())
    wire = log_in(master, earlier, "card:twice", SUB_AGENT)
    wire.rpc(REGISTER)
    enrol(master, "twice")
    with pytest.raises(EOFError):
        wire.receive()
    with pytest.raises(paramiko.AuthenticationException):
        log_in(master, earlier, "card:twice", SUB_AGENT)
