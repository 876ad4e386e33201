"""A line card that forwards packets. It owns its ports, and follows the chassis's VLANs and static routes.

A VLAN is a Linux bridge on every card, and a VXLAN link joins those bridges across the fabric.
Each step can be done twice, since a card that restarts is given everything again.
"""

import errno
import socket
from pathlib import Path

from pyroute2 import IPRoute, NetlinkError

from subagent import Module, Refused

PROTOCOLS = "/routing/control-plane-protocols"
ROUTES = f"{PROTOCOLS}/control-plane-protocol/static-routes/ipv4/route"
MAIN = {"type": "ietf-routing:static", "name": "main"}
STATIC = 4  # the kernel's mark on our routes: RTPROT_STATIC


def create(card):
    switch = Module(
        "switch",
        yang=["example-bridging.yang", "ietf-routing", "ietf-ipv4-unicast-routing"],
        owns=f"/ports/port[starts-with(name,'{card.name}-')]",
        follows=["/vlans", PROTOCOLS],
    )

    @switch.start
    def start():
        if not index("fabric"):
            raise Refused("there is no link named fabric; run the card in a namespace from namespaces.sh")
        Path("/proc/sys/net/ipv4/ip_forward").write_text("1")

    @switch.check
    def check(changes):
        for change in (change for change in changes if change.after is not None):
            match change.path.names:
                case ("ports", "port", "vlan") if not index(change.path.keys["name"]):
                    raise Refused("this card has no such link", change.path)
                case (*_, "control-plane-protocol") if change.path.keys != MAIN:
                    raise Refused("this switch has one protocol, of type static and named main", change.path)
                case (*_, "special-next-hop" | "outgoing-interface") | (*_, "next-hop-list", _):
                    raise Refused("this switch takes only a next-hop-address", change.path)

    @switch.apply
    def apply(changes):
        # The order comes from the model: a VLAN is made before a port joins it, and goes after the port left.
        for change in changes:
            keys = change.path.keys
            match change.path.names:
                case ("vlans", "vlan") if change.after is None:
                    remove_vlan(keys["id"])
                case ("vlans", "vlan"):
                    make_vlan(keys["id"])
                case ("vlans", "vlan", "gateway", _):
                    set_gateway(keys["id"], switch.config(change.path.parent))
                case ("ports", "port", "vlan"):
                    set_port(keys["name"], change.after)
        # The kernel drops a route with the address that led to its next hop, so a VLAN's change counts too.
        if any(change.path.names[0] != "ports" for change in changes):
            set_routes(switch.config(ROUTES) or [])

    return switch


def index(name):
    """Of a link; 0 if there is none."""
    try:
        return socket.if_nametoindex(name)
    except OSError:
        return 0


def make_vlan(vlan):
    bridge, trunk = f"vlan{vlan}", f"trunk{vlan}"
    with IPRoute() as kernel:
        if not index(bridge):  # with an address that does not change, so that hosts' ARP caches stay right
            mac = kernel.get_links(index("fabric"))[0].get("address")
            kernel.link("add", ifname=bridge, kind="bridge", address=mac)
        if not index(trunk):
            tunnel = {"vxlan_id": int(vlan), "vxlan_link": index("fabric"), "vxlan_group": "239.0.0.1"}
            kernel.link("add", ifname=trunk, kind="vxlan", **tunnel)
        kernel.link("set", index=index(trunk), master=index(bridge), state="up")
        kernel.link("set", index=index(bridge), state="up")


def remove_vlan(vlan):
    with IPRoute() as kernel:
        for link in filter(None, (index(f"trunk{vlan}"), index(f"vlan{vlan}"))):
            kernel.link("del", index=link)


def set_port(name, vlan):
    if index(name):
        with IPRoute() as kernel:
            kernel.link("set", index=index(name), master=index(f"vlan{vlan}") if vlan else 0, state="up")


def set_gateway(vlan, gateway):
    if not (bridge := index(f"vlan{vlan}")):
        return
    wanted = {(gateway["address"], gateway["prefix-length"])} if gateway else set()
    with IPRoute() as kernel:
        found = {(a.get("address"), a["prefixlen"]) for a in kernel.get_addr(socket.AF_INET, index=bridge)}
        for command, addresses in (("del", found - wanted), ("add", wanted - found)):
            for address, length in addresses:
                kernel.addr(command, index=bridge, address=address, prefixlen=length)


def set_routes(routes):
    wanted = {r["destination-prefix"]: r["next-hop"]["next-hop-address"] for r in routes if "next-hop" in r}
    with IPRoute() as kernel:
        found = {
            f"{r.get('dst') or '0.0.0.0'}/{r['dst_len']}": r.get("gateway")
            for r in kernel.get_routes(socket.AF_INET, proto=STATIC)
        }
        for prefix, _ in found.items() - wanted.items():
            kernel.route("del", dst=prefix, proto=STATIC)
        for prefix, hop in wanted.items() - found.items():
            try:
                kernel.route("add", dst=prefix, gateway=hop, proto=STATIC, priority=1)
            except NetlinkError as error:
                if error.code != errno.ENETUNREACH:  # such a route waits for a VLAN that leads to its hop
                    raise
