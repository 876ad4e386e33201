"""examples/switch, with real packets, in network namespaces that are made here."""

import json
import os
import shutil
import subprocess

import pytest

from tests.harness import REPOSITORY, Chassis, Refusal, wait_for

EXAMPLE = REPOSITORY / "examples/switch"
PREFIX = f"cardcage-{os.getpid()}-sw"
CARDS = ("lc1", "lc2")
IN_THE_VLAN, IN_THE_OTHER_VLAN, BEHIND_THE_ROUTE = "10.0.10.2", "10.0.20.3", "203.0.113.1"
ROUTING = 'xmlns="urn:ietf:params:xml:ns:yang:ietf-routing"'
BRIDGING = 'xmlns="urn:example:bridging"'


def inside(node):
    return ["ip", "netns", "exec", f"{PREFIX}-{node}"]


def ip(node, command):
    shown = subprocess.check_output(["ip", "-j", "-n", f"{PREFIX}-{node}", *command.split()], text=True)
    return json.loads(shown or "[]")


def made_links(card):
    """Their indexes, by name."""
    return {x["ifname"]: x["ifindex"] for x in ip(card, "link") if x["ifname"].startswith(("vlan", "trunk"))}


def routes(card):
    return {route["dst"]: route["gateway"] for route in ip(card, "route show proto static")}


def pings(address):
    """From h1, with a frame of full size."""
    command = [*inside("h1"), "ping", "-c1", "-W0.3", "-s1472", "-Mdo", address]
    return subprocess.run(command, capture_output=True).returncode == 0


def await_pings(*addresses):
    for address in addresses:
        wait_for(lambda to=address: pings(to), f"a ping to {address}", 20)


def start(chassis, *cards):
    for card in cards:
        chassis.card(card, "--load", EXAMPLE / "switch.py", namespace=f"{PREFIX}-{card}", wait=False)
    for card in cards:
        chassis.await_state(card, "in-sync")


def kill(chassis, card):
    chassis.kill(card)
    chassis.await_state(card, "absent")


def run(chassis, *arguments):
    result = chassis.run(*arguments)
    assert result.returncode == 0, result.stderr


def route(hop, prefix="203.0.113.0/24", name="main"):
    return (
        f"<routing {ROUTING}><control-plane-protocols><control-plane-protocol>"
        f"<type>static</type><name>{name}</name><static-routes>"
        '<ipv4 xmlns="urn:ietf:params:xml:ns:yang:ietf-ipv4-unicast-routing">'
        f'<route nc:operation="{"replace" if hop else "delete"}">'
        f"<destination-prefix>{prefix}</destination-prefix><next-hop>{hop}</next-hop></route>"
        "</ipv4></static-routes></control-plane-protocol></control-plane-protocols></routing>"
    )


def via(address):
    return f"<next-hop-address>{address}</next-hop-address>"


def vlan(number, gateway="", operation="replace"):
    gateway = gateway and f"<gateway><address>{gateway}</address></gateway>"
    return f'<vlan nc:operation="{operation}"><id>{number}</id>{gateway}</vlan>'


def vlans(*entries):
    return f"<vlans {BRIDGING}>{''.join(entries)}</vlans>"


def ports(vlans_by_port):
    entries = (f"<port><name>{name}</name><vlan>{n}</vlan></port>" for name, n in vlans_by_port.items())
    return f"<ports {BRIDGING}>{''.join(entries)}</ports>"


@pytest.fixture(scope="module")
def rack(tmp_path_factory):
    if os.geteuid() != 0 or not (shutil.which("ip") and shutil.which("ping")):
        pytest.skip("needs root, ip and ping")
    script = EXAMPLE / "namespaces.sh"
    try:
        made = subprocess.run([script, "up", PREFIX], capture_output=True, text=True)
        if made.returncode:
            pytest.skip(f"cannot make the network namespaces: {made.stderr}")
        with Chassis(tmp_path_factory.mktemp("switch")) as chassis:
            chassis.master()
            start(chassis, *CARDS)
            yield chassis
    finally:
        subprocess.check_call([script, "down", PREFIX])
        assert PREFIX not in subprocess.check_output(["ip", "netns", "list"], text=True)


@pytest.fixture
def operator(rack):
    """Of a switch that has just been given network.xml."""
    operator = rack.connect()
    run(rack, "edit", EXAMPLE / "network.xml")
    yield operator
    tops = (f"ports {BRIDGING}", f"vlans {BRIDGING}", f"routing {ROUTING}")
    operator.edit("".join(f'<{top} nc:operation="remove"/>' for top in tops))
    assert [(made_links(card), routes(card)) for card in CARDS] == [({}, {})] * 2


def test_one_commit_joins_hosts_on_two_cards_and_a_rollback_cuts_them_off(rack):
    everyone = IN_THE_VLAN, IN_THE_OTHER_VLAN, BEHIND_THE_ROUTE
    assert not pings(IN_THE_VLAN)
    run(rack, "edit", EXAMPLE / "network.xml")
    await_pings(*everyone)
    run(rack, "rollback", max(one["number"] for one in json.loads(rack.run("history", "--json").stdout)))
    assert not any(map(pings, everyone))
    assert [(made_links(card), routes(card)) for card in CARDS] == [({}, {})] * 2


def test_it_is_the_route_and_the_vlan_that_carry_the_pings(operator):
    await_pings(IN_THE_VLAN, BEHIND_THE_ROUTE)
    operator.edit(route("") + ports({"lc2-1": 20}))
    assert not pings(IN_THE_VLAN) and not pings(BEHIND_THE_ROUTE)
    await_pings(IN_THE_OTHER_VLAN)
    operator.edit(route(via("10.0.20.3"), "0.0.0.0/0"))
    await_pings(BEHIND_THE_ROUTE)


def test_a_card_that_is_killed_leaves_its_bridges_forwarding_and_takes_them_over_again(rack, operator):
    links = made_links("lc1")
    kill(rack, "lc1")
    await_pings(IN_THE_VLAN, BEHIND_THE_ROUTE)
    start(rack, "lc1")
    await_pings(IN_THE_VLAN, BEHIND_THE_ROUTE)
    assert made_links("lc1") == links


def test_a_card_whose_bridges_were_wiped_forwards_again_with_no_edit(rack, operator):
    await_pings(IN_THE_VLAN, BEHIND_THE_ROUTE)
    kill(rack, "lc2")
    for name in made_links("lc2"):
        ip("lc2", f"link delete {name}")
    assert not pings(IN_THE_VLAN) and not pings(BEHIND_THE_ROUTE)
    start(rack, "lc2")
    await_pings(IN_THE_VLAN, BEHIND_THE_ROUTE)
    assert routes("lc2") == {"203.0.113.0/24": "10.0.20.3"}


def test_a_card_catches_up_with_the_tables_that_changed_while_it_was_away(rack, operator):
    operator.edit(vlans(vlan(30, "10.0.30.254")) + route(via("10.0.30.1"), "198.51.100.0/24"))
    kill(rack, "lc1")
    operator.edit(vlans(vlan(30, operation="delete"), vlan(40)) + route("", "198.51.100.0/24"))
    assert rack.status("lc1", "pending") == "true"
    start(rack, "lc1")
    assert made_links("lc1").keys() == made_links("lc2").keys() >= {"vlan40"}
    assert routes("lc1") == {"203.0.113.0/24": "10.0.20.3"}
    await_pings(IN_THE_VLAN, BEHIND_THE_ROUTE)


def test_ports_and_gateways_move_to_new_vlans_in_one_commit(operator):
    old = vlan(10, operation="delete"), vlan(20, operation="delete")
    new = vlan(11, "10.0.10.254"), vlan(21, "10.0.20.254")
    operator.edit(vlans(*old, *new) + ports({"lc1-1": 11, "lc2-1": 11, "lc2-2": 21}))
    assert made_links("lc1").keys() == {"vlan11", "trunk11", "vlan21", "trunk21"}
    await_pings(IN_THE_VLAN, BEHIND_THE_ROUTE)


def test_a_route_waits_while_no_vlan_leads_to_its_next_hop(operator):
    operator.edit(vlans(vlan(20)))
    assert routes("lc1") == {} and not pings(BEHIND_THE_ROUTE)
    operator.edit(vlans(vlan(20, "10.0.20.254")))
    await_pings(BEHIND_THE_ROUTE)


def test_what_the_switch_cannot_do_changes_no_card(operator):
    for edit, reason in [
        (ports({"lc2-9": 30}), "lc2 refused .*no such link"),
        (route("<special-next-hop>blackhole</special-next-hop>"), "only a next-hop-address"),
        (route(via("10.0.20.3"), name="second"), "one protocol"),
        (route(via("10.0.20.255")), "NetlinkError"),  # which passes the check, and is undone
    ]:
        with pytest.raises(Refusal, match=reason):
            operator.edit(vlans(vlan(30)) + edit)
        for card in CARDS:
            assert "vlan30" not in made_links(card) and routes(card) == {"203.0.113.0/24": "10.0.20.3"}
    await_pings(IN_THE_VLAN, BEHIND_THE_ROUTE)
