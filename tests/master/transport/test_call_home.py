"""Call home over SSH and TLS. The tests are the clients that listen."""

import asyncio
import json
import socket
import ssl
import threading
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest
from ncclient import manager

from backplane.netconf.managed import Member
from master.access.sessions import Sessions
from master.role import Role
from master.settings import Settings
from master.transport.call_home import CallHome
from master.transport.calls import CallState, calls_in
from tests.harness import Wire, wait_for
from tests.harness.wire import PATIENCE

MUTE = ("ssh-mute", "tls-mute")


def bound():
    """Calls are refused until it listens."""
    listener = socket.socket()
    listener.bind(("127.0.0.1", 0))
    listener.settimeout(PATIENCE)
    return listener


def url(transport, listener):
    return f"{transport}://127.0.0.1:{listener.getsockname()[1]}"


@pytest.fixture(scope="module")
def home(shared_chassis):
    with ExitStack() as stack:
        clients = {name: stack.enter_context(bound()) for name in ("ssh-own", "ssh", "tls", *MUTE)}
        urls = {name: url(name[:3], listener) for name, listener in clients.items()}
        for name in MUTE:  # their deadlines pass during the other tests
            clients[name].listen()
        first, *others = urls.values()
        settings = f"hello-timeout = 2\n[call-home]\nkeep-alive = 1\nclients = {json.dumps(others)}"
        (shared_chassis.root / "master.toml").write_text(settings)
        shared_chassis.master("--config", "master.toml", "--call-home", first)
        observer = shared_chassis.connect()

        def state(name, leaf):
            return observer.get(f"/cardcage/status/call-home[client='{urls[name]}']").findtext(
                f".//{{*}}{leaf}", ""
            )

        def answer(name):
            clients[name].listen()
            connection = stack.enter_context(clients[name].accept()[0])
            connection.settimeout(PATIENCE)
            return connection

        key = shared_chassis.endpoints["netconf"]["key"]
        login = {"host": "127.0.0.1", "username": "admin", "key_filename": key}
        login |= {"allow_agent": False, "look_for_keys": False, "hostkey_verify": False}
        yield SimpleNamespace(
            chassis=shared_chassis, clients=clients, urls=urls, state=state, answer=answer, login=login
        )
        assert "Traceback" not in shared_chassis.log("master")


def test_ncclient_is_called_and_status_shows_it(home):
    wait_for(lambda: home.state("ssh-own", "problem") == "cannot connect: Connection refused")
    port = home.clients["ssh-own"].getsockname()[1]
    home.clients["ssh-own"].close()
    with manager.call_home(port=port, timeout=PATIENCE, **home.login) as client:
        assert client.get_config("running").ok
        assert [home.urls["ssh-own"], "connected", "admin"] in map(
            str.split, home.chassis.run("status").stdout.splitlines()
        )
    wait_for(lambda: home.state("ssh-own", "state") != "connected")


def test_tls_is_dialled_again_after_a_refusal_and_after_a_session(home):
    files = home.chassis.endpoints["tls"]
    context = ssl.create_default_context(cafile=files["ca"])
    with context.wrap_socket(home.answer("tls"), server_hostname="localhost"):
        wait_for(lambda: "did not return a certificate" in home.state("tls", "problem"))
    context.load_cert_chain(files["cert"], files["key"])
    for end in (lambda wire: wire.rpc("<close-session/>"), Wire.close, Wire.close):
        with closing(
            Wire(context.wrap_socket(home.answer("tls"), server_hostname="localhost")).greet()
        ) as wire:
            assert [home.state("tls", leaf) for leaf in ("state", "user", "problem")] == [
                "connected",
                "admin",
                "",
            ]
            end(wire)


def test_a_client_that_says_nothing_is_dropped_and_dialled_again(home):
    for name in MUTE:
        first = home.answer(name)
        while first.recv(4096):
            pass
        wait_for(lambda name=name: home.state(name, "problem").startswith("no one logged in"))
        home.answer(name)


def test_keep_alives_find_a_client_that_has_hung_and_free_its_lock(home):
    client = manager.connect_ssh(sock=home.answer("ssh"), **home.login)
    client.lock("running")
    transport, thawed = client._session._transport, threading.Event()

    def hang():
        thawed.wait(PATIENCE)
        raise EOFError

    transport.packetizer.read_message = hang
    try:
        wait_for(lambda: "not responding to keepalive" in home.state("ssh", "problem"))
        home.chassis.connect().rpc("<lock><target><running/></target></lock>")
        home.answer("ssh")
    finally:
        thawed.set()


def test_only_the_active_master_dials():
    async def until(condition):
        async with asyncio.timeout(PATIENCE):
            while not condition():
                await asyncio.sleep(0.01)

    async def serve_dialled(dialled, keep_alive, logged_in):
        with dialled:
            served.append(dialled)
            logged_in("kim")
            await asyncio.Future()

    async def run():
        settings, role = Settings().calling_home([url("ssh", client)] * 2), Role("m1", is_redundant=True)
        members = {
            name: Member(
                name=name, host="h", port=1, host_key="", socket="", pid=1, opflex_port=0, cops_port=0
            )
            for name in ("m1", "m2")
        }
        role.holds = lambda: True
        role.update("m2", 1, members)
        (call,) = calls_in(settings)
        ssh = SimpleNamespace(sessions=Sessions(), serve_dialled=serve_dialled)
        with closing(CallHome([call], settings, role, ssh, None)):
            for _ in range(10):
                await asyncio.sleep(0)
            assert call.state is CallState.STANDBY
            for term in (1, 2):
                role.update("m1", 2 * term, members)
                await until(lambda: call.state is CallState.CONNECTED)
                role.update("m2", 2 * term + 1, members)
                await until(lambda: call.state is CallState.STANDBY)
                assert [one.fileno() for one in served] == [-1] * term

    served = []
    with bound() as client:
        client.listen()
        asyncio.run(run())
