"""A host key or an admin key works with everything that logs in, or is refused at the start."""

import asyncio

import pytest

from backplane.netconf.ssh_stream import asyncssh
from subagent.proxy.server import ServerLogin
from subagent.transport.ssh_client import ssh_channel
from tests.harness import REPOSITORY, wait_for
from tests.harness.etcd import EtcdCluster

FANS = REPOSITORY / "examples" / "fans.py"


def give_key(chassis, name, kind, form="openssh", **options):
    chassis.directory.mkdir(mode=0o700, exist_ok=True)
    asyncssh.generate_private_key(kind, **options).write_private_key(chassis.directory / name, form)


def succeeds(chassis, *arguments):
    done = chassis.run(*arguments)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


async def greeting_to_a_proxy(login):
    async with ssh_channel((login.host, login.port), login.user, [login.key], login.host_key, 30) as stream:
        return await stream.read(1000)


@pytest.mark.parametrize(
    ("kind", "host_form", "admin_form"),
    [
        ("ssh-rsa", "pkcs8-pem", "pkcs1-der"),
        ("ssh-ed25519", "pkcs8-pem", "pkcs8-pem"),
        ("ecdsa-sha2-nistp256", "pkcs8-der", "pkcs1-pem"),
        ("ecdsa-sha2-nistp384", "pkcs1-pem", "openssh"),
        ("ecdsa-sha2-nistp521", "openssh", "openssh"),
    ],
)
def test_keys_work_with_the_command_line_a_card_and_a_proxy(chassis, kind, host_form, admin_form):
    give_key(chassis, "host_key", kind, host_form)
    give_key(chassis, "admin_key", kind, admin_form)
    chassis.master()
    succeeds(chassis, "enrol", "tray")
    chassis.card("tray", "--enrolment", "tray.enrolment", "--load", FANS, "--dir", "elsewhere", wait=False)
    wait_for(lambda: "in-sync" in succeeds(chassis, "status"), "the card")
    keys = chassis.directory / "admin_key", chassis.directory / "host_key.pub"
    login = ServerLogin.read("admin", "127.0.0.1", chassis.endpoints["netconf"]["port"], *keys)
    assert b"hello" in asyncio.run(greeting_to_a_proxy(login))


def test_an_rsa_host_key_is_checked_against_known_hosts_unless_one_is_given(chassis):
    give_key(chassis, "host_key", "ssh-rsa")
    give_key(chassis, "admin_key", "ssh-rsa")
    chassis.master()
    port, files = chassis.endpoints["netconf"]["port"], chassis.directory
    chassis.environment["HOME"] = str(chassis.root)
    (known := chassis.root / ".ssh/known_hosts").parent.mkdir()
    login = ("--master", f"127.0.0.1:{port}", "--user", "admin", "--key", files / "admin_key")
    known.write_text(f"[127.0.0.1]:{port} {(files / 'admin_key.pub').read_text()}")
    assert "is not in ~/.ssh/known_hosts" in chassis.run(*login, "status").stderr
    known.write_text(f"[127.0.0.1]:{port} {(files / 'host_key.pub').read_text()}")
    succeeds(chassis, *login, "status")
    wrong = chassis.run(*login, "--host-key", files / "admin_key.pub", "status")
    assert wrong.returncode == 1 and "admin_key.pub; give a copy" in wrong.stderr


def test_a_card_follows_redundant_masters_that_have_an_rsa_host_key(chassis):
    give_key(chassis, "host_key", "ssh-rsa")
    with EtcdCluster(chassis.root / "etcd") as cluster:
        first = chassis.master("--config", cluster.config())
        chassis.start("m2", "master", "--name", "m2", "--port", 0, "--config", cluster.config())
        succeeds(chassis, "enrol", "tray")
        chassis.card("tray", "--enrolment", "tray.enrolment", "--load", FANS, "--dir", "elsewhere")
        wait_for(lambda: len(chassis.endpoints["masters"]) == 2, "the standby")
        assert "m2" in succeeds(chassis, "switchover")
        wait_for(lambda: chassis.endpoints["pids"]["master"] != first.pid, "the new endpoints")
        wait_for(lambda: "in-sync" in succeeds(chassis, "status"), "the card to follow")


@pytest.mark.filterwarnings("ignore:DSA")
@pytest.mark.parametrize(
    ("name", "kind", "form"),
    [
        ("host_key", "ssh-ed448", "openssh"),
        ("host_key", "ecdsa-sha2-1.3.132.0.10", "openssh"),
        ("host_key", "ssh-dss", "openssh"),
        ("admin_key", "ssh-ed448", "openssh"),
    ],
)
def test_a_key_that_the_command_line_cannot_use_is_refused_by_name(chassis, name, kind, form):
    give_key(chassis, name, kind, form)
    refused = chassis.run("master", "--port", 0)
    assert refused.returncode == 1 and "Traceback" not in refused.stderr
    assert f"cardcage: {chassis.directory / name} " in refused.stderr
