import re
import shutil
import subprocess
from contextlib import suppress

import paramiko
import pytest

from tests.harness import NETCONF, Wire
from tests.harness.wire import BASE_1_0, BASE_1_1, PATIENCE

PORT = """<interfaces xmlns="urn:ietf:params:xml:ns:yang:ietf-interfaces"><interface><name>eth1</name>
<type xmlns:t="urn:ietf:params:xml:ns:yang:iana-if-type">t:ethernetCsmacd</type>
<description>before</description></interface></interfaces>"""
HELLO = f'<hello xmlns="{NETCONF}"><capabilities><capability>{{}}</capability></capabilities></hello>'
CLIENTS = [
    "ncclient",
    "netconf-client",
    "netconf-console2",
    "netopeer2-cli",
    "scrapli",
    "scrapli-netconf",
    "yangcli",
]


@pytest.fixture(scope="module")
def master(shared_chassis):
    shared_chassis.master("--module", "ietf-interfaces", "--module", "iana-if-type")
    return shared_chassis


@pytest.fixture(scope="module")
def admin(master):
    return master.connect()


@pytest.mark.parametrize("name", CLIENTS)
def test_a_recorded_conversation_succeeds(master, admin, peer_data, name):
    admin.edit(PORT)
    recording = (peer_data / "netconf-clients" / f"{name}.bytes").read_text(encoding="utf-8")
    client = master.connect(greet=False)
    client.connection.sendall(recording.encode())
    client.receive()
    client.chunked = True
    for identifier in re.findall(r'message-id="(.*?)"', recording):
        assert client.reply().get("message-id") == identifier
    wanted = re.findall(r">([^<>]*)</description>", recording)[-1]
    assert admin.get_config("/interfaces").findtext(".//{*}description") == wanted


def test_a_hello_may_come_in_chunks(master):
    client = master.connect(greet=False)
    client.receive()
    client.chunked = True
    client.send(HELLO.format(BASE_1_1))
    assert client.get("/modules-state").find(".//{*}module") is not None


def test_a_terminal_neither_echoes_nor_translates(admin):
    channel = admin.transport.open_session()
    channel.get_pty()
    channel.invoke_subsystem("netconf")
    client = Wire(channel).greet()
    channel.resize_pty(100, 40)
    client.edit(PORT.replace("before", "two\nlines"))
    assert client.get_config("/interfaces").findtext(".//{*}description") == "two\nlines"


def test_there_is_no_shell(admin):
    channel = admin.transport.open_session()
    channel.settimeout(PATIENCE)
    with suppress(paramiko.SSHException):  # the channel may close before paramiko has seen the answer
        channel.invoke_shell()
    assert b"ssh -s netconf" in channel.makefile_stderr().read()
    assert channel.recv_exit_status() == 1


@pytest.mark.skipif(not shutil.which("ssh"), reason="OpenSSH's client is not installed")
def test_openssh_gets_its_replies_after_its_input_has_ended(master):
    netconf = master.endpoints["netconf"]
    options = [
        "BatchMode=yes",
        "StrictHostKeyChecking=no",
        "IdentityAgent=none",
        f"UserKnownHostsFile={master.root}/hosts",
    ]
    command = ["ssh", "-F", "none", *(f"-o{option}" for option in options), "-i", netconf["key"]]
    command += ["-p", str(netconf["port"]), f"{netconf['user']}@{netconf['host']}", "-s", "netconf"]
    sent = f'{HELLO.format(BASE_1_0)}]]>]]>\n<rpc xmlns="{NETCONF}" message-id="1"><get/></rpc>]]>]]>\n'
    done = subprocess.run(command, input=sent, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stderr
    assert done.stdout.endswith("</data></rpc-reply>]]>]]>")
