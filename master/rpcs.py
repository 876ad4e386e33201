"""RPCs that a YANG module defines: the chassis's own, and those that go to the sub-agent that has them."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Any

from lxml.etree import _Element as Element

from backplane.errors import RpcError, shown
from backplane.netconf.messages import OK, serialize
from backplane.netconf.names import CARD_LOGIN, CHASSIS, NETCONF
from backplane.yang.json_codec import from_json, to_python
from backplane.yang.operations import checked, find_operation, operation_xml, read_content
from backplane.yang.schema import Kind, SchemaNode
from backplane.yang.xml_reader import split_tag
from backplane.yang.xml_writer import write_xml
from master.accounts import ADMIN
from master.agents import Origin, PlainAgent, SubAgent
from master.chassis import Chassis
from master.sessions import Peer

_Input = dict[str, Any]


class Rpcs:
    def __init__(self, chassis: Chassis) -> None:
        self._chassis = chassis
        self._own: dict[str, Callable[[_Input], Awaitable[_Input | None]]] = {
            "enrol-card": self._enrol_card,
            "forget-card": self._forget_card,
            "set-user": self._set_user,
            "remove-user": self._remove_user,
        }

    async def call(self, origin: Origin, operation: Element) -> str:
        store = self._chassis.store
        schema = store.schema
        namespace, name = split_tag(operation)
        node = schema.root.operations.get(str(operation.tag))
        if namespace in ("", NETCONF):
            node = find_operation(schema, Kind.RPC, name)
        if node and node.output and node.namespace == CHASSIS:
            given = checked(schema, node, read_content(schema, node, operation), store.tree)
            output = await self._own[name](to_python(node, given))
            return write_xml(schema, node.output, from_json(schema, node.output, output or {})) or OK
        agent = self._handler(operation, node)
        (label,) = origin.labels(1)
        timeout = self._chassis.settings.card_timeout
        if isinstance(agent, PlainAgent) or node is None or node.output is None:
            return (
                "".join(map(serialize, await agent.ask(serialize(operation), timeout, schema, name, label)))
                or OK
            )
        given = checked(schema, node, read_content(schema, node, operation), store.tree)
        answer = await agent.ask(operation_xml(schema, node, given), timeout, schema, name, label)
        if answer.find(f"{{{NETCONF}}}ok") is not None:
            return OK
        return write_xml(schema, node.output, read_content(schema, node.output, answer)) or OK

    def _handler(self, operation: Element, node: SchemaNode | None) -> SubAgent:
        """Where several sub-agents have the RPC, its attribute `card` chooses."""
        registry = self._chassis.registry
        namespace, name = split_tag(operation)
        agents: list[SubAgent] = [
            c for c in registry.cards.values() if node and c.record and node.tag in c.record.rpcs
        ]
        if (
            not agents
            and namespace  # without one it may be a base operation, which would get past the locks
            and self._chassis.store.schema.module_of.get(namespace) not in self._chassis.models.own_modules
        ):
            agents = [agent for agent in registry.plain if agent.may_answer(namespace)]
        if not agents:
            message = f"there is no operation {shown(name)} in the namespace {shown(namespace)}"
            raise RpcError(
                "operation-not-supported", f"no card handles {name}" if node else message, layer="protocol"
            )
        chosen = operation.attrib.pop("card", "")
        found = [agent for agent in agents if chosen in ("", agent.name)]
        if len(found) != 1:
            message = (
                f'choose who runs {name} with the attribute card="...": {", ".join(a.name for a in agents)}'
            )
            info = [("bad-attribute", "card"), ("bad-element", name)]
            raise RpcError("bad-attribute" if chosen else "missing-attribute", message, info=info)
        return found[0]

    def _end_sessions(self, of: Callable[[Peer], bool], reason: str) -> None:
        sessions = self._chassis.sessions
        for session in [session for session in sessions.open.values() if of(session.peer)]:
            sessions.end(session, reason)

    async def _enrol_card(self, given: _Input) -> _Input:
        await self._chassis.accounts.enrol(given["name"], given["public-key"])
        self._end_sessions(lambda peer: peer.card == given["name"], "its key was replaced")
        return {"host-key": self._chassis.accounts.public_host_key}

    async def _forget_card(self, given: _Input) -> None:
        chassis, name = self._chassis, given["name"]
        card = chassis.registry.cards.get(name)
        if card is None and chassis.accounts.get(CARD_LOGIN + name) is None:
            known = ", ".join(chassis.registry.cards) or "none"
            raise RpcError("invalid-value", f"there is no card {name}; the cards are: {known}")
        if card and card.reachable:
            raise RpcError("in-use", f"{name} is connected; stop it first")

        def forgotten() -> None:
            self._end_sessions(lambda peer: peer.card == name, "it was forgotten")
            if gone := chassis.registry.cards.pop(name, None):
                if gone.link:
                    gone.link.close("it was forgotten")
                chassis.registry.reroute()

        facts = dict.fromkeys([f"card/{name}", f"pending/{name}", f"account/{CARD_LOGIN}{name}"])
        await chassis.store.write(facts=facts, on_stored=forgotten)

    async def _set_user(self, given: _Input) -> None:
        await self._chassis.accounts.set_user(
            given["name"], given.get("public-key", []), given.get("password")
        )

    async def _remove_user(self, given: _Input) -> None:
        name = given["name"]
        if self._chassis.accounts.get(name) is None:
            raise RpcError("invalid-value", f"no credentials are stored for {name}")
        await self._chassis.accounts.remove(name)
        if name != ADMIN:  # whose key in the chassis directory still holds
            self._end_sessions(lambda peer: peer.user == name, "its user was removed")
