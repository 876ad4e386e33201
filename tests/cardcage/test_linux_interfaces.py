"""Two real cards and their master, each in a network namespace that is made here."""

import ctypes
import json
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from tests.harness import Chassis, Refusal, wait_for

MASTER = "192.0.2.1"
IP = 'xmlns="urn:ietf:params:xml:ns:yang:ietf-ip"'
CONFIRMED = "<commit><confirmed/></commit>"


def namespace(node):
    return f"cardcage-{os.getpid()}-{node}"


def inside(node):
    return ["ip", "netns", "exec", namespace(node)]


def ip(node, command):
    return subprocess.check_output(["ip", "-j", "-n", namespace(node), *command.split()], text=True)


def link(node, name):
    shown = json.loads(ip(node, f"address show dev {name}"))[0]
    return {
        "up": "UP" in shown["flags"],
        "mtu": shown["mtu"],
        "alias": json.loads(ip(node, f"link show dev {name}"))[0].get("ifalias"),
        "addresses": {f"{a['local']}/{a['prefixlen']}" for a in shown["addr_info"] if a["scope"] == "global"},
    }


def pings(address):
    command = [*inside("a"), "ping", "-c1", "-W1", address]
    return subprocess.run(command, capture_output=True).returncode == 0


def interface(name, content):
    return (
        '<interfaces xmlns="urn:ietf:params:xml:ns:yang:ietf-interfaces">'
        f"<interface><name>{name}</name>{content}</interface></interfaces>"
    )


def address(text):
    host, length = text.split("/")
    family = "ipv6" if ":" in host else "ipv4"
    return (
        f"<{family} {IP}><address><ip>{host}</ip><prefix-length>{length}</prefix-length></address></{family}>"
    )


def mtu(value, family="ipv4"):
    return f"<{family} {IP}><mtu>{value}</mtu></{family}>"


def connect(chassis):
    """A socket stays in the namespace of the thread that made it."""

    def dial():
        with open(f"/run/netns/{namespace('master')}") as file:
            assert ctypes.CDLL(None).setns(file.fileno(), 0) == 0
        return chassis.connect()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(dial).result()


def start_card(chassis, node, *arguments):
    own = ["--enrolment", f"{node}.enrolment", "--dir", chassis.root / node]
    chassis.card(node, *own, *arguments, wait=False, namespace=namespace(node))


def await_card(client, node, state="in-sync"):
    path = f"/cardcage/status/sub-agent[name='{node}']"
    wait_for(lambda: client.get(path).findtext(".//{*}state") == state, f"{node} to be {state}")


def linux(links):
    return "--load", "linux-interfaces", "--attribute", f"links={links}"


def cable():
    ip("master", "link set lo up")
    ip("master", "link add plane up type bridge")
    ip("master", f"address add {MASTER}/24 dev plane")
    for number, node in enumerate("ab", 2):
        ip("master", f"link add to-{node} up master plane type veth peer name uplink netns {namespace(node)}")
        ip(node, f"address add 192.0.2.{number}/24 dev uplink")
        ip(node, "link set uplink up")
    ip("a", f"link add a0 type veth peer name b0 netns {namespace('b')}")
    ip("a", "link add a1 up mtu 1400 type veth peer name far")
    ip("a", "link set a1 alias found")
    ip("a", "link set far up")
    ip("a", "address add 203.0.113.1/24 dev a1")
    ip("a", "address add 2001:db8:1::1/64 dev a1")
    ip("b", "link add b1 type bridge")


FOUND = {"up": True, "mtu": 1400, "alias": "found", "addresses": {"203.0.113.1/24", "2001:db8:1::1/64"}}


@pytest.fixture(scope="module")
def rack(tmp_path_factory):
    if os.geteuid() != 0 or not (shutil.which("ip") and shutil.which("ping")):
        pytest.skip("needs root, ip and ping")
    with ExitStack() as stack:
        for node in ("master", "a", "b"):
            made = subprocess.run(["ip", "netns", "add", namespace(node)], capture_output=True, text=True)
            if made.returncode:
                pytest.skip(f"cannot make a network namespace: {made.stderr}")
            stack.callback(subprocess.check_call, ["ip", "netns", "delete", namespace(node)])
        cable()
        chassis = stack.enter_context(Chassis(tmp_path_factory.mktemp("linux")))
        chassis.master("--host", MASTER, namespace=namespace("master"))
        for enrolling in [
            chassis.start(f"enrol-{n}", "enrol", n, namespace=namespace("master")) for n in "ab"
        ]:
            assert enrolling.wait() == 0
        start_card(chassis, "a", *linux("a0,a1"))
        start_card(chassis, "b", *linux("b0"))
        client = connect(chassis)
        for node in "ab":
            await_card(client, node)
        yield chassis


@pytest.fixture
def client(rack):
    client = connect(rack)
    yield client
    client.rpc("<discard-changes/>")
    client.close()


def commit(client, name, content):
    client.edit(interface(name, content), "candidate")
    client.rpc(CONFIRMED)


def test_joining_adopts_the_given_links_and_changes_nothing(client):
    config = client.get_config("/interfaces")
    assert {name.text for name in config.iter("{*}name")} == {"a0", "a1", "b0"}
    assert {found.text for found in config.iter("{*}ip")} == {"203.0.113.1", "2001:db8:1::1"}
    assert link("a", "a1") == FOUND
    assert link("a", "a0") == {"up": False, "mtu": 1500, "alias": None, "addresses": set()}


def test_a_ping_works_after_the_commit_and_stops_after_the_rollback(client):
    others = link("a", "uplink"), link("a", "far")
    assert not pings("198.51.100.2")
    for number, name in enumerate(("a0", "b0"), 1):
        content = (
            f"<enabled>true</enabled><description>cable</description>{address(f'198.51.100.{number}/24')}"
        )
        client.edit(interface(name, content), "candidate")
    client.rpc(CONFIRMED)
    wait_for(lambda: pings("198.51.100.2"), "a ping")
    assert link("b", "b0")["alias"] == "cable"
    path = "/interfaces/interface[name='b0']"
    wait_for(lambda: client.get(path).findtext(".//{*}oper-status") == "up", "b0 to be up")
    state = client.get(path)
    assert state.findtext(".//{*}phys-address") == json.loads(ip("b", "link show b0"))[0]["address"]
    assert int(state.findtext(".//{*}in-octets")) >= 98

    client.rpc("<cancel-commit/>")
    assert not pings("198.51.100.2")
    assert link("b", "b0") == {"up": False, "mtu": 1500, "alias": None, "addresses": set()}
    assert (link("a", "uplink"), link("a", "far")) == others


def test_ipv6_addresses_survive_down_and_up(client):
    commit(client, "a1", "<enabled>false</enabled>")
    assert not link("a", "a1")["up"]
    client.rpc("<cancel-commit/>")
    assert link("a", "a1") == FOUND
    ip("a", "link set a1 down")
    ip("a", "link set a1 up")
    wait_for(lambda: link("a", "a1") == FOUND, "the address to come back")


def test_a_prefix_changes_in_place(client):
    commit(client, "a1", address("2001:db8:1::1/80") + address("203.0.113.1/25"))
    assert link("a", "a1")["addresses"] == {"2001:db8:1::1/80", "203.0.113.1/25"}
    client.rpc("<cancel-commit/>")
    assert link("a", "a1") == FOUND


def test_removing_a_subnets_first_address_keeps_the_others(client):
    commit(client, "a1", address("203.0.113.2/24"))
    commit(client, "a1", f'<ipv4 {IP}><address nc:operation="delete"><ip>203.0.113.1</ip></address></ipv4>')
    assert link("a", "a1")["addresses"] == {"203.0.113.2/24", "2001:db8:1::1/64"}
    client.rpc("<cancel-commit/>")
    assert link("a", "a1") == FOUND


def test_removing_an_mtu_restores_the_earlier_one_even_after_a_restart(rack, client):
    commit(client, "a1", mtu(9000))
    rack.kill("a")
    await_card(client, "a", "absent")
    start_card(rack, "a", *linux("a0,a1"))
    await_card(client, "a")
    assert link("a", "a1") == FOUND | {"mtu": 9000}
    commit(client, "a1", f'<ipv4 {IP}><mtu nc:operation="delete"/></ipv4>')
    assert link("a", "a1") == FOUND
    client.rpc("<cancel-commit/>")


def test_what_was_rolled_back_while_the_card_was_down_goes_even_without_a_saved_copy(rack, client):
    commit(client, "a1", address("2001:db8:7::7/64") + mtu(9000))
    rack.kill("a")
    await_card(client, "a", "absent")
    saved = list((rack.root / "a").rglob("card.db*"))
    assert saved
    for file in saved:
        file.unlink()
    client.rpc("<cancel-commit/>")
    start_card(rack, "a", *linux("a0,a1"))
    await_card(client, "a")
    assert link("a", "a1") == FOUND


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (mtu(1000), "at least 1280"),
        (mtu(70000, "ipv6"), "68 to 65535"),
        (mtu(1300, "ipv6"), "one MTU"),
        (address("224.0.0.5/24"), "cannot be an address"),
        (f"<description>{'é' * 128}</description>", "255 bytes"),
        (f"<ipv4 {IP}><forwarding>true</forwarding></ipv4>", "cannot set"),
        ('<type xmlns:t="urn:ietf:params:xml:ns:yang:iana-if-type">t:atm</type>', "ethernetCsmacd"),
    ],
    ids=["small-mtu", "large-mtu", "two-mtus", "multicast", "description", "forwarding", "type"],
)
def test_what_linux_cannot_do_is_refused(client, content, reason):
    with pytest.raises(Refusal, match=reason):
        client.edit(interface("a1", "<enabled>false</enabled>" + content))
    assert link("a", "a1") == FOUND


def test_a_lost_carrier_is_notified(client):
    path = "/interfaces/interface[name='a1']"
    wait_for(lambda: client.get(path).findtext(".//{*}oper-status") == "up", "a1 to be up")
    client.rpc('<create-subscription xmlns="urn:ietf:params:xml:ns:netconf:notification:1.0"/>')

    def next_event():
        return [leaf.text for leaf in client.next_unasked().iterfind("{*}link-changed/*")]

    ip("a", "link set far down")
    wait_for(lambda: next_event() == ["a1", "true", "lower-layer-down"])
    ip("a", "link set far up")
    wait_for(lambda: next_event() == ["a1", "true", "up"])


def test_a_load_names_its_links_and_an_unknown_one_is_refused(rack, client):
    def load(links):
        arguments = ["module", "load", "c", "linux-interfaces", "--parameter", f"links={links}"]
        return rack.start("load", *arguments, namespace=namespace("master")).wait()

    rack.start("c", "card", "--name", "c", namespace=namespace("b"))
    await_card(client, "c")
    assert load("b1,b7") == 1
    assert "no link b7; the links are: b0, b1, " in rack.log("load")
    assert load("b1") == 0, rack.log("load")
    assert not link("b", "b1")["up"]
    adopted = client.get("/interfaces/interface[name='b1']")
    assert adopted.findtext(".//{*}type").endswith(":bridge") and adopted.findtext(".//{*}enabled") == "false"
    client.edit(interface("b1", "<enabled>true</enabled>"))
    assert link("b", "b1")["up"]
    client.edit(interface("b1", "").replace("<interface>", '<interface nc:operation="delete">'))
    assert not link("b", "b1")["up"]


def test_a_link_that_is_made_again_gets_its_configuration(client):
    ip("a", "link delete a1")
    entry = "/interfaces/interface[name='a1']"
    wait_for(lambda: client.get(entry).findtext(".//{*}oper-status") == "not-present", "the card to notice")
    with pytest.raises(Refusal, match="a1 is not present"):
        client.edit(interface("a1", mtu(2000)))
    ip("a", "link add a1 type veth peer name far")
    ip("a", "link set far up")
    wait_for(lambda: link("a", "a1") == FOUND, "the configuration to come back")
