"""The tables of one card's SM LFB (RFC 7729 section 4), which are its entry in cardcage-sm."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, Literal

import msgspec

from backplane.yang.data.tree import Node, as_entries, as_node, lookup
from backplane.yang.encoding.json_codec import from_json, to_python
from backplane.yang.path import Step, Steps
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.region import Match, Region, Selector

MODULE = "cardcage-sm"
NAMESPACE = "urn:cardcage:yang:sm"
TOP = f"{MODULE}:sm"
_INTERFACES = "urn:ietf:params:xml:ns:yang:ietf-interfaces"


class Row(msgspec.Struct, frozen=True, omit_defaults=True, rename="kebab"):
    """What the rows of all the tables share."""

    def plain(self) -> dict[str, Any]:
        members: dict[str, Any] = msgspec.to_builtins(self)
        return members


class Load(Row, frozen=True):
    """A module that the card is to run."""

    name: str
    version: str = "1.0"
    parameters: str = ""
    at_start: bool = False


class Controller(Row, frozen=True):
    """A master or a CE that the card is to connect to."""

    address: str
    host_key: str = ""
    ce_id: int = 0


class FailoverSettings(Row, frozen=True):
    """Times are in milliseconds."""

    mode: Literal["cold-standby", "hot-standby"] = "cold-standby"
    policy: Literal["stop", "keep-forwarding"] = "keep-forwarding"
    timeout: int | None = None
    dead_interval: int = 30_000
    heartbeat_interval: int | None = None


class Debug(Row, frozen=True):
    """The log level and file of one module."""

    module: str
    level: str = "info"
    file: str = ""


class Attribute(Row, frozen=True):
    """A value that modules and rules can read."""

    name: str
    value: str


class VirtualCard(Row, frozen=True):
    """A card that runs inside this one, and borrows some of its ports."""

    name: str
    port: tuple[str, ...] = ()

    @property
    def regions(self) -> tuple[Region, ...]:
        top = Selector(_INTERFACES, "interfaces")
        return tuple(
            Region((top, Selector(_INTERFACES, "interface", (Match("name", port),)))) for port in self.port
        )


class Tables(Row, frozen=True):
    """All of one card's tables, for the card and for the master that stores them."""

    name: str
    lfb_load: tuple[Load, ...] = ()
    controller: tuple[Controller, ...] = ()
    failover: FailoverSettings = FailoverSettings()
    debug: tuple[Debug, ...] = ()
    attribute: tuple[Attribute, ...] = ()
    virtual_card: tuple[VirtualCard, ...] = ()

    @classmethod
    def of(cls, card: str, schema: Schema, tree: Node) -> Tables | None:
        entry = lookup(tree, steps := entry_steps(card))
        return None if entry is None else msgspec.convert(to_python(schema.root.at(steps), entry), cls)

    def entry(self, schema: Schema) -> Node:
        """Raises RpcError for a value that the model does not allow."""
        return as_node(
            lookup(from_json(schema, schema.root, {TOP: {"card": [self.plain()]}}), entry_steps(self.name))
        )


def entry_steps(card: str) -> Steps:
    return (Step(TOP), Step(f"{MODULE}:card", (card,), ("name",)))


def entry_region(card: str) -> Region:
    return Region((Selector(NAMESPACE, "sm"), Selector(NAMESPACE, "card", (Match("name", card),))))


def events(before: Tables, after: Tables) -> Iterator[tuple[str, Load | Controller]]:
    """RFC 7729 section 4.4.4. A row that changes is deleted and then added."""
    yield from (("ce-deleted", row) for row in before.controller if row not in after.controller)
    yield from (("ce-added", row) for row in after.controller if row not in before.controller)
    yield from (("lfb-unloaded", row) for row in before.lfb_load if row not in after.lfb_load)
    yield from (("lfb-loaded", row) for row in after.lfb_load if row not in before.lfb_load)


def attributes(card: str, at_start: Mapping[str, str], tree: Node) -> dict[str, str]:
    """Those that the card was started with, those that are set in `tree`, and its name as `card`."""
    rows = as_entries(as_node(lookup(tree, entry_steps(card))).members.get(f"{MODULE}:attribute"))
    values = {key: str(as_node(row).members.get(f"{MODULE}:value", "")) for (key,), row in rows.items()}
    return {**at_start, **values, "card": card}
