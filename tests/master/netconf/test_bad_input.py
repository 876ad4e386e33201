import socket
from contextlib import suppress

import pytest

from tests.harness import NETCONF, Refusal
from tests.harness.wire import BASE_1_0, BASE_1_1

RPC = f'<rpc xmlns="{NETCONF}" message-id="7">'
EDIT = f'{RPC}<edit-config><target><running/></target><config><top xmlns="urn:m">'
END = "</top></config></edit-config></rpc>"
HELLO = f'<hello xmlns="{NETCONF}"><capabilities><capability>{{}}</capability></capabilities>{{}}</hello>'


@pytest.fixture(scope="module")
def master(shared_chassis):
    model = 'module m { namespace "urn:m"; prefix m; leaf top { type string; } }'
    (shared_chassis.root / "m.yang").write_text(model)
    (shared_chassis.root / "settings.toml").write_text("hello-timeout = 2")
    shared_chassis.master("--module", "m.yang", "--config", "settings.toml")
    return shared_chassis


@pytest.fixture(scope="module")
def bystander(master):
    bystander = master.connect()
    bystander.edit('<top xmlns="urn:m">kept</top>')
    return bystander


@pytest.fixture(scope="module")
def client(master):
    return master.connect()


@pytest.fixture(autouse=True)
def nothing_is_changed_or_disturbed(master, bystander):
    yield
    assert bystander.get_config("/top").findtext("*") == "kept"
    assert "Traceback" not in master.log("master")


def refusal(client):
    with pytest.raises(Refusal) as caught:
        client.reply()
    return caught.value


def assert_closed(client):
    with pytest.raises(EOFError):
        client.receive()


MALFORMED = {
    "unclosed": (f"{EDIT}x", "7"),
    "text after the root": (f"{EDIT}x{END}x", "7"),
    "not UTF-8": (EDIT.encode() + b"\xff" + END.encode(), "7"),
    "entity": (f"{EDIT}&e;{END}", "7"),
    "DTD": (f'<!DOCTYPE rpc [<!ENTITY e "x">]>{EDIT}&e;{END}', None),
    "control character in the root": ("<rpc\x01/>", None),
    "undeclared prefix": (f'{RPC[:-1]} p:a="1"><get>{"<a/>" * 300}</get></rpc>', "7"),
    "long after the fault": (f"{EDIT}</wrong>{'x' * 300_000}{END}", "7"),
}


@pytest.mark.parametrize("case", MALFORMED)
def test_malformed_xml_is_refused_and_the_session_goes_on(client, case):
    message, identifier = MALFORMED[case]
    client.send(message)
    error = refusal(client)
    assert (error.tag, error.reply.get("message-id")) == ("malformed-message", identifier)
    assert client.rpc("<discard-changes/>", "next").get("message-id") == "next"


def test_malformed_xml_ends_a_session_of_netconf_1_0(master):
    old = master.connect(BASE_1_0)
    old.send(f"{EDIT}x")
    assert refusal(old).tag == "operation-failed"
    assert_closed(old)


def test_broken_framing_ends_the_session(master):
    broken = master.connect()
    broken.connection.sendall(f"{EDIT}x{END}]]>]]>".encode())
    assert_closed(broken)


def test_nesting_of_256_is_accepted_and_257_refused(client):
    assert len(client.get("<a>" * 253 + "</a>" * 253)) == 0
    client.ask(f"<get><filter>{'<a>' * 254}{'</a>' * 254}</filter></get>")
    assert refusal(client).tag == "too-big"


def test_a_flood_of_attributes_is_refused_and_not_echoed(client):
    client.send(RPC[:-1] + "".join(f' a{n}=""' for n in range(5000)) + "><get/></rpc>")
    error = refusal(client)
    assert error.tag == "too-big" and error.reply.get("a1") is None


@pytest.mark.parametrize("base", [BASE_1_0, BASE_1_1])
def test_a_message_above_64_mib_is_refused_before_it_ends(master, base):
    big = master.connect(base)
    if big.chunked:
        big.connection.sendall(f"\n#{len(EDIT)}\n{EDIT}\n#{64 << 20}\n".encode())
    else:
        with suppress(OSError):
            big.connection.sendall(EDIT.encode())
            for _ in range(65):
                big.connection.sendall(b"x" * (1 << 20))
    assert refusal(big).tag == "too-big"
    assert_closed(big)


@pytest.mark.parametrize(
    "hello",
    [
        HELLO.format("urn:other", ""),
        HELLO.format(BASE_1_0, "<session-id>1</session-id>"),
        f"{EDIT}x{END}",
        "<hello",
    ],
    ids=["no common version", "session-id", "request", "malformed"],
)
def test_a_bad_hello_ends_the_session(master, hello):
    rude = master.connect(greet=False)
    rude.receive()
    rude.send(f"{hello}]]>]]>{EDIT}x{END}")
    assert_closed(rude)


def test_a_slow_hello_or_login_is_cut_off(master):
    netconf = master.endpoints["netconf"]
    with socket.create_connection((netconf["host"], netconf["port"]), 20) as silent:
        slow = master.connect(greet=False)
        slow.connection.settimeout(20)  # less than the default of hello-timeout
        slow.receive()
        slow.connection.sendall(b"<hello")
        assert_closed(slow)
        assert silent.makefile("rb").read().startswith(b"SSH-2.0")
