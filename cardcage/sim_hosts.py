"""Hosts on a simulated card's ports: each is an OpFlex endpoint, and its group's policy shapes its port."""

from __future__ import annotations

from collections.abc import Container
from typing import Any
from urllib.parse import quote

from subagent import Module, Policy, Refused

MAX_HOSTS = 4096


def add_hosts(module: Module, ports: Container[str]) -> None:
    hosts: dict[str, tuple[str, str]] = {}  # port and group, by MAC

    def forget(mac: str) -> None:
        _, group = hosts.pop(mac)
        if all(other != group for _, other in hosts.values()):
            module.policy.unresolve("GbpEpGroup", group)

    @module.rpc("sim-attach")
    async def attach(given: dict[str, Any]) -> None:
        port, mac, group = given["port"], given["mac"], given["group"]
        if port not in ports:
            raise Refused(f"this card has no port {port}")
        if mac in hosts:
            forget(mac)
        if len(hosts) >= MAX_HOSTS:
            raise Refused(f"this card has room for {MAX_HOSTS} hosts")
        hosts[mac] = (port, group)
        module.policy.declare("EprL2Ep", _uri(mac), {"mac": mac, "interfaceName": port, "group": group})
        module.policy.resolve("GbpEpGroup", group)

    @module.rpc("sim-detach")
    async def detach(given: dict[str, Any]) -> None:
        if hosts.get(given["mac"], ("",))[0] != given["port"]:
            raise Refused(f"{given['mac']} is not attached to {given['port']}")
        forget(given["mac"])
        module.policy.undeclare(_uri(given["mac"]))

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
