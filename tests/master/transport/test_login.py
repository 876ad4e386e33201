import re

import paramiko
import pytest

from backplane.netconf.ssh_stream import asyncssh
from tests.harness import Refusal


@pytest.fixture(scope="module")
def master(shared_chassis):
    shared_chassis.master()
    return shared_chassis


@pytest.fixture(scope="module")
def admin(master):
    return master.connect()


def user(operation, name, credentials=""):
    content = f"<name>{name}</name>{credentials}"
    return f'<{operation}-user xmlns="urn:cardcage:yang:chassis">{content}</{operation}-user>'


def assert_refused(master, **login):
    with pytest.raises(paramiko.AuthenticationException):
        master.connect(**login)


def test_there_is_no_default_password(master):
    assert_refused(master, user="admin", password="admin")


def test_a_key_admits_only_its_user_and_only_until_removed(master, admin, tmp_path):
    key, file = asyncssh.generate_private_key("ssh-ed25519"), tmp_path / "key"
    key.write_private_key(file)
    admin.rpc(user("set", "kim", f"<public-key>{key.export_public_key().decode()}</public-key>"))
    kim = master.connect(user="kim", key=file)
    assert "kim" in kim.get("/netconf-state/sessions").itertext()
    assert_refused(master, user="admin", key=file)
    assert_refused(master, user="kim", key=master.endpoints["netconf"]["key"])
    admin.rpc(user("remove", "kim"))
    with pytest.raises(EOFError):
        kim.receive()
    assert_refused(master, user="kim", key=file)


def test_a_password_admits_its_user_and_is_kept_only_as_a_salted_hash(master, admin):
    for name in ("pat", "sam"):
        admin.rpc(user("set", name, "<password>correct horse</password>"))
    assert master.connect(user="pat", password="correct horse").session_id
    assert_refused(master, user="pat", password="wrong")
    assert_refused(master, user="nobody", password="correct horse")
    disk = b"".join(file.read_bytes() for file in master.root.rglob("*") if file.is_file())
    assert b"correct horse" not in disk
    assert len(set(re.findall(rb"scrypt\$\d+\$\d+\$\d+\$[0-9a-f]{32}\$([0-9a-f]{64})", disk))) >= 2


def test_a_password_that_ssh_normalises_still_admits_its_user(master, admin):
    password = "cafe\u0301\u00a0\u00b2"
    admin.rpc(user("set", "zoe", f"<password>{password}</password>"))
    assert master.connect(user="zoe", password=password).session_id


@pytest.mark.parametrize(
    ("credentials", "tag"),
    [
        ("", "missing-element"),
        ("<public-key>ssh-ed25519 é</public-key>", "invalid-value"),
        ("<password/>", "invalid-value"),
        ("<password>a&#9;b</password>", "invalid-value"),
        ("<password>\u00ad</password>", "invalid-value"),
    ],
)
def test_credentials_that_could_not_log_in_are_refused(admin, credentials, tag):
    with pytest.raises(Refusal, match=tag):
        admin.rpc(user("set", "lee", credentials))
