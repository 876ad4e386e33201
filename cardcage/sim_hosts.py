"""Hosts on a simulated card's ports: each is an OpFlex endpoint, and its group's policy shapes its port."""

from __future__ import annotations

from collections.abc import Container
from typing import Any
from urllib.parse import quote

from subagent import Module, Policy, Refused

MAX_HOSTS = 4096


def add_hosts(module: Module, ports: Container[str]) -> None:
    hosts: dict[str, tuple[str, str]] = {}  # port and group, by MAC

    def release(group: str) -> None:
        if all(other != group for _, other in hosts.values()):
            module.policy.unresolve("GbpEpGroup", group)

    @module.rpc("sim-attach")
    async def attach(given: dict[str, Any]) -> None:
        port, mac, group = given["port"], given["mac"].lower(), given["group"]
        if port not in ports:
            raise Refused(f"this card has no port {port}")
        if mac not in hosts and len(hosts) >= MAX_HOSTS:
            raise Refused(f"this card has room for {MAX_HOSTS} hosts")
        try:
            module.policy.resolve("GbpEpGroup", group)
        except ValueError:
            raise Refused("a group is named by its URI, which starts with /") from None
        before, hosts[mac] = hosts.get(mac), (port, group)
        module.policy.declare("EprL2Ep", _uri(mac), {"mac": mac, "interfaceName": port, "group": group})
        if before:
            release(before[1])

    @module.rpc("sim-detach")
    async def detach(given: dict[str, Any]) -> None:
        port, mac = given["port"], given["mac"].lower()
        if mac not in hosts or hosts[mac][0] != port:
            raise Refused(f"{mac} is not attached to {port}")
        release(hosts.pop(mac)[1])
        module.policy.undeclare(_uri(mac))

    @module.render
    async def render(policy: Policy) -> dict[str, Any]:
        """The first host on a port decides."""
        groups = {
            port: group for port, group in reversed(hosts.values()) if group in policy and port in ports
        }
        return {"interfaces": {"interface": [_port(port, group, policy) for port, group in groups.items()]}}


def _uri(mac: str) -> str:
    return f"/EprL2Universe/EprL2Ep/{quote(mac, safe='').lower()}/"


def _port(name: str, group: str, policy: Policy) -> dict[str, Any]:
    """Of the objects that the group leads to, the nearest one with a property gives it."""
    settings = {prop.name: prop.data for one in reversed(policy.reachable(group)) for prop in one.properties}
    vlan = f" vlan {settings['encapId']}" if "encapId" in settings else ""
    port = {"name": name, "description": f"group {policy[group].get('name', group)}{vlan}"}
    if "adminState" in settings:
        port["enabled"] = settings["adminState"] != "disabled"
    return port | ({"ipv4": {"mtu": settings["mtu"]}} if "mtu" in settings else {})
