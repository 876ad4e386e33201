"""A master's status, as `cardcage status --json` shows it: its cards, its peers and whom it dials."""

from __future__ import annotations

from collections.abc import Container
from typing import Any

from lxml.etree import _Element as Element

from backplane.netconf.names import CHASSIS
from cardcage.client.session import Client


def read_status(client: Client) -> dict[str, Any]:
    data = client.get(f'<filter><cardcage xmlns="{CHASSIS}"/></filter>', state=True)
    pre_provisioned = {
        c.findtext("{*}name")
        for c in data.iterfind("{*}cardcage/{*}card")
        if c.findtext("{*}pre-provision") == "true"
    }

    def listed(name: str) -> list[Element]:
        return data.findall("{*}cardcage/{*}status/{*}" + name)

    return {
        "domain": data.findtext("{*}cardcage/{*}status/{*}domain"),
        "masters": [_leaves(one, "name", "address", "role", "problem") for one in listed("master")],
        "call-home": [_leaves(c, "client", "state", "user", "since", "problem") for c in listed("call-home")],
        "sub-agents": [_sub_agent(one, pre_provisioned) for one in listed("sub-agent")],
    }


def _leaves(entry: Element, *names: str) -> dict[str, str]:
    return {name: entry.findtext("{*}" + name, "") for name in names}


def _sub_agent(status: Element, pre_provisioned: Container[str | None]) -> dict[str, Any]:
    return {
        **_leaves(status, "name", "kind", "state", "problem"),
        "service": status.findtext("{*}service") == "true",
        "host": status.findtext("{*}host"),
        "pending": status.findtext("{*}pending") == "true",
        "pre-provision": status.findtext("{*}name") in pre_provisioned,
        "session-id": int(status.findtext("{*}session-id", "0")) or None,
        **{
            verb: [one.text for one in status.iterfind(f"{{*}}{verb}")]
            for verb in ("owns", "follows", "reports")
        },
        "modules": [module.text for module in status.iterfind("{*}module")],
        "attributes": {
            a.findtext("{*}name"): a.findtext("{*}value") for a in status.iterfind("{*}attribute")
        },
    }
