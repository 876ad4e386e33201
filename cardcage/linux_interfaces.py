"""A real card: the Linux links that it is given, as interfaces (RFC 8343) with addresses (RFC 8344)."""

from __future__ import annotations

import json
import threading
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from ipaddress import ip_address, ip_interface
from pathlib import Path
from typing import Any

from backplane.errors import SetupError
from backplane.files import write_atomically
from backplane.netconf.messages import timestamp
from backplane.yang.path import literal
from cardcage import netlink
from cardcage.netlink import Address, Link
from subagent import CardInfo, Change, Module, Refused

MAX_DESCRIPTION = 255  # bytes of an alias
MIN_IPV6_MTU = 1280
_IPV4_MTUS = range(68, 2**16)

# Defaults come as changes like any other value. These are let through, and left to the kernel.
_DEFAULTS = {
    "ipv4/enabled": True,
    "ipv4/forwarding": False,
    "ipv6/enabled": True,
    "ipv6/forwarding": False,
    "ipv6/dup-addr-detect-transmits": 1,
    "ipv6/autoconf/create-global-addresses": True,
    "ipv6/autoconf/create-temporary-addresses": False,
    "ipv6/autoconf/temporary-valid-lifetime": 604800,
    "ipv6/autoconf/temporary-preferred-lifetime": 86400,
}
_APPLIED = {"", "name", "type", "enabled", "description"} | {
    family + below
    for family in ("ipv4", "ipv6")
    for below in ("", "/mtu", "/address", "/address/ip", "/address/prefix-length")
}
_COUNTERS = {  # the kernel's name, and the width in bits
    "in-octets": ("rx_bytes", 64),
    "in-multicast-pkts": ("multicast", 64),
    "in-discards": ("rx_dropped", 32),
    "in-errors": ("rx_errors", 32),
    "out-octets": ("tx_bytes", 64),
    "out-discards": ("tx_dropped", 32),
    "out-errors": ("tx_errors", 32),
}


def _place(change: Change) -> str:
    """Its path below the interface, without keys."""
    return "/".join(change.path.names[2:])


@dataclass(frozen=True)
class Goal:
    """What is configured for one link."""

    enabled: bool | None = None
    description: str | None = None
    mtus: Mapping[str, int] = field(default_factory=dict)  # by address family
    prefixes: Mapping[str, int] = field(default_factory=dict)  # by address

    @property
    def mtu(self) -> int | None:
        return max(self.mtus.values(), default=None)

    @property
    def addresses(self) -> set[Address]:
        return {ip_interface(pair) for pair in self.prefixes.items()}

    def after(self, changes: list[Change]) -> Goal:
        leaves: dict[str, Any] = {}
        mtus, prefixes = dict(self.mtus), dict(self.prefixes)
        for change in changes:
            if _place(change) in ("enabled", "description"):
                leaves[change.path.name] = change.after
            elif change.path.name == "mtu":
                mtus[change.path.parent.name] = change.after
            elif change.path.name == "prefix-length":
                prefixes[change.path.keys["ip"]] = change.after
        return replace(self, **leaves, mtus=_present(mtus), prefixes=_present(prefixes))


def _present(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _by_link(changes: list[Change]) -> dict[str, list[Change]]:
    batches: dict[str, list[Change]] = {}
    for change in changes:
        batches.setdefault(change.path.keys["name"], []).append(change)
    return batches


class Originals:
    """What links had before they were configured. It is in a file because a restart finds them changed."""

    def __init__(self, file: Path) -> None:
        self._file = file

    def _read(self) -> dict[str, int]:
        return json.loads(self._file.read_text()) if self._file.exists() else {}

    def _write(self, values: dict[str, int]) -> None:
        write_atomically(self._file, json.dumps(values).encode())

    def choose(self, link: Link, setting: str, wanted: int | None) -> int:
        """The value to give the link: the one wanted, else the one that it had before any was."""
        values, key = self._read(), f"{link.name}/{setting}"
        present: int = getattr(link, setting)
        if wanted is None:
            return values.get(key, present)
        if key not in values:
            self._write(values | {key: present})
        return wanted

    def forget(self, link: Link, setting: str) -> None:
        values = self._read()
        if values.pop(f"{link.name}/{setting}", None) is not None:
            self._write(values)


def _given_links(card: CardInfo) -> list[Link]:
    text = card.parameters.get("links", card.attributes.get("links", ""))
    names = dict.fromkeys(name.strip() for name in text.split(",") if name.strip())
    links = netlink.links()
    choices = ", ".join(sorted(links))
    if not names:
        raise SetupError(f"linux-interfaces needs the parameter or attribute links=A,B, out of: {choices}")
    if unknown := [name for name in names if name not in links]:
        raise SetupError(f"there is no link {', '.join(unknown)}; the links are: {choices}")
    return [links[name] for name in names]


def _as_it_is(link: Link) -> dict[str, Any]:
    entry: dict[str, Any] = {"name": link.name, "type": link.type, "enabled": link.enabled}
    if link.description:
        entry["description"] = link.description
    if link.mtu in _IPV4_MTUS:
        entry["ipv4"] = {"mtu": link.mtu}
    for ip, address in {a.ip: a for a in sorted(netlink.addresses(link), key=str)}.items():
        if not (ip.version == 6 and ip.is_link_local):  # the kernel's own
            listed = entry.setdefault(f"ipv{ip.version}", {}).setdefault("address", [])
            listed.append({"ip": str(ip), "prefix-length": address.network.prefixlen})
    return entry


def _has_ipv6(link: Link) -> bool:
    with suppress(FileNotFoundError):
        return Path("/proc/sys/net/ipv6/conf", link.name, "disable_ipv6").read_text().strip() == "0"
    return link.mtu < MIN_IPV6_MTU  # it comes back with a larger MTU


def _objection(change: Change, link: Link, goal: Goal) -> str | None:
    place, value = _place(change), change.after
    if place not in _APPLIED:
        return None if _DEFAULTS.get(place) == value else "linux-interfaces cannot set this"
    if place == "type" and value != link.type:
        return f"{link.name} is of type {link.type}"
    if place == "description" and len(value.encode()) > MAX_DESCRIPTION:
        return f"Linux keeps at most {MAX_DESCRIPTION} bytes of a description"
    if change.path.name == "mtu":
        if value not in link.mtus:
            return f"{value} is outside this link's range of {link.mtus[0]} to {link.mtus[-1]}"
        if len(set(goal.mtus.values())) > 1:
            return "a link has one MTU, so give ipv4 and ipv6 the same, or only one of them"
    if change.path.name == "prefix-length":
        ip = ip_address(change.path.keys["ip"])
        if ip.is_multicast or ip.is_unspecified or (ip.version == 6 and ip.is_loopback and link.name != "lo"):
            return f"{ip} cannot be an address of {link.name}"
        if ip.version == 6 and not _has_ipv6(link):
            return f"IPv6 is turned off on {link.name}"
    sizes = place in ("ipv4/mtu", "ipv6/address")
    if sizes and (goal.mtu or link.mtu) < MIN_IPV6_MTU and any(a.version == 6 for a in goal.addresses):
        return f"IPv6 addresses need an MTU of at least {MIN_IPV6_MTU}"
    return None


def _add_addresses(link: Link, goal: Goal) -> None:
    for address in sorted(goal.addresses - netlink.addresses(link), key=str):
        netlink.add_address(link, address)


def _settle(link: Link, old: Goal, goal: Goal, originals: Originals) -> None:
    """Only what differs is set, so a replayed change disturbs nothing."""
    if (mtu := originals.choose(link, "mtu", goal.mtu)) != link.mtu:
        netlink.set_link(link, mtu=mtu)
    if (enabled := originals.choose(link, "enabled", goal.enabled)) != link.enabled:
        netlink.set_link(link, state="up" if enabled else "down")
    if (old.description or goal.description is not None) and (goal.description or "") != link.description:
        netlink.set_link(link, ifalias=goal.description or "")
    held = netlink.addresses(link)
    # The kernel holds an IPv6 address with one prefix only.
    stale = {a for a in held if a in old.addresses or str(a.ip) in goal.prefixes} - goal.addresses
    for address in stale:
        netlink.remove_address(link, address)
    # Going down takes IPv6 addresses off, and a subnet's first IPv4 address takes the others with it.
    for address in held - stale - netlink.addresses(link):
        netlink.add_address(link, address)
    _add_addresses(link, goal)
    for setting in ("mtu", "enabled"):
        if getattr(goal, setting) is None:
            originals.forget(link, setting)


def _status(link: Link | None) -> dict[str, Any]:
    if link is None:
        return {"oper-status": "not-present"}
    return {"enabled": link.enabled, "oper-status": link.oper_status}


def create(card: CardInfo) -> Module:
    # pyroute2 runs an event loop of its own, which it cannot do in the thread of the card's.
    with ThreadPoolExecutor(1) as thread:
        given = thread.submit(_given_links, card).result()
        found = list(thread.map(_as_it_is, given))
    module = Module(
        "linux-interfaces",
        yang=["ietf-interfaces", "ietf-ip", "iana-if-type", "yang/cardcage-linux.yang"],
        owns=[f"/interfaces/interface[name={literal(link.name)}]" for link in given],
        features={"ietf-interfaces": ["arbitrary-names", "pre-provisioning"], "ietf-ip": []},
        initial={"interfaces": {"interface": found}},
        parameters=["links"],
    )
    goals = {link.name: Goal() for link in given}
    counting_since = dict.fromkeys(goals, timestamp())
    originals = Originals(card.directory / "linux-interfaces.json")
    writing = threading.Lock()  # the monitor writes too
    monitors: list[netlink.Monitor] = []

    def restore(name: str, *, is_new: bool) -> None:
        with writing:
            if (link := netlink.links().get(name)) and is_new:
                _settle(link, Goal(), goals[name], originals)
            elif link:
                _add_addresses(link, goals[name])

    def publish(name: str, link: Link | None, since: str | None = None) -> None:
        state = {"oper-status": _status(link)["oper-status"], "last-change": since}
        module.publish(f"/interfaces/interface[name={literal(name)}]", _present(state))

    def changed(before: dict[str, Link], after: dict[str, Link]) -> None:
        for name in goals:
            old, new = before.get(name), after.get(name)
            if _status(old) == _status(new):
                continue
            if _status(old)["oper-status"] != _status(new)["oper-status"]:
                publish(name, new, timestamp())
            if old is None:
                counting_since[name] = timestamp()
            try:
                if new and (old is None or new.enabled > old.enabled):
                    restore(name, is_new=old is None)
            except Exception:  # the monitor must outlive it
                module.log.exception("cannot put the configuration back on %s", name)
            module.notify("link-changed", {"name": name, **_status(new)})

    def first(links: dict[str, Link]) -> None:
        for name in goals:
            publish(name, links.get(name))

    @module.start
    def start() -> None:
        monitors.append(netlink.Monitor(changed, first))

    @module.stop
    def stop() -> None:
        while monitors:
            monitors.pop().close()

    @module.check
    def check(changes: list[Change]) -> None:
        links = netlink.links()
        for name, batch in _by_link(changes).items():
            goal = goals[name].after(batch)
            for change in (change for change in batch if change.after is not None):
                if name not in links:
                    raise Refused(f"the link {name} is not present", change.path)
                if reason := _objection(change, links[name], goal):
                    raise Refused(reason, change.path)

    @module.apply
    def apply(changes: list[Change]) -> None:
        with writing:
            batches = _by_link(changes)
            # All goals move before any link does, so that the undo of a failure finds what to take off.
            # After a restart, only a deletion's `before` tells of what an earlier process has set.
            before = {
                name: goals[name].after([Change(c.path, None, c.before) for c in batch if c.after is None])
                for name, batch in batches.items()
            }
            goals.update({name: goals[name].after(batch) for name, batch in batches.items()})
            for name in batches:
                if link := netlink.links().get(name):
                    _settle(link, before[name], goals[name], originals)

    @module.state
    def state() -> dict[str, Any]:
        links = netlink.links()
        interfaces = []
        for name in goals:
            link = links.get(name)
            counters = {leaf: link.counters[key] % 2**bits for leaf, (key, bits) in _COUNTERS.items() if link}
            entry = {
                "name": name,
                "phys-address": link.phys_address if link else None,
                "statistics": {"discontinuity-time": counting_since[name], **counters},
            }
            interfaces.append(_present(entry))
        return {"interfaces": {"interface": interfaces}}

    return module
