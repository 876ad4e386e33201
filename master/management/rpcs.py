"""RPCs and actions that a YANG module defines: validated, and sent to the sub-agent that has them."""

from __future__ import annotations

from collections.abc import Sequence

from lxml.etree import _Element as Element

from backplane.errors import RpcError, quoted
from backplane.netconf.element_place import ElementPlace
from backplane.netconf.messages import OK, bad_element, serialize
from backplane.netconf.names import NETCONF
from backplane.yang.data.tree import EMPTY, lookup
from backplane.yang.encoding.json_codec import from_json, to_python
from backplane.yang.encoding.xml_reader import read_xml, split_tag
from backplane.yang.operations import Message, find_operation, locate, read_message
from backplane.yang.path import Path
from backplane.yang.schema.nodes import Kind, SchemaNode
from backplane.yang.schema.region import Match, Region, Selector
from master.access.caller import Caller
from master.cards.agents import PlainAgent, SubAgent
from master.chassis import Chassis
from master.management.chassis_rpcs import ChassisRpcs
from master.management.history_rpcs import HistoryRpcs


class Rpcs:
    def __init__(self, chassis: Chassis) -> None:
        self._chassis = chassis
        self._own = ChassisRpcs(chassis).handlers | HistoryRpcs(chassis).handlers

    async def call(self, caller: Caller, operation: Element) -> str:
        schema = self._chassis.store.schema
        namespace, name = split_tag(operation)
        node = schema.root.operations.get(str(operation.tag))
        if namespace in ("", NETCONF):
            node = find_operation(schema, Kind.RPC, name)
        node = node if node and node.output else None
        caller.access.check_rpc(node.namespace if node else namespace, name)
        if node and node.member in self._own:
            if not name.startswith("get-"):
                self._chassis.role.require_active()
            given = await self._valid(caller, read_message(schema, (), node, operation))
            output = await self._own[node.member](caller, to_python(node, given.content))
            return given.output(from_json(schema, node.output or node, output or {})).inner_xml() or OK
        agent = self._handler(operation, node)
        if isinstance(agent, PlainAgent) or node is None:
            return await self._forward(caller, agent, operation)
        return await self._delegate(
            caller, agent, await self._valid(caller, read_message(schema, (), node, operation))
        )

    async def act(self, caller: Caller, operation: Element) -> str:
        """RFC 7950 section 7.15.2. The action goes to the owner of the node that it is on."""
        schema, registry = self._chassis.store.schema, self._chassis.registry
        if len(operation) != 1:
            raise bad_element("action", "an action holds one path", "bad-element")
        for agent in registry.plain:
            for owned in (
                place for region in agent.regions for place in region.find(ElementPlace(operation))
            ):
                caller.access.check_action(owned)
                return await self._forward(caller, agent, operation)
        given = read_message(schema, *locate(schema, operation[0]))
        caller.access.check_action(given.cursor())
        card = registry.slices.owner(given.at)
        if given.node.kind is not Kind.ACTION or card is None:
            raise RpcError("operation-not-supported", f"no card handles {given.path}", layer="protocol")
        await self._require_instance(caller, given)
        return await self._delegate(caller, card, await self._valid(caller, given))

    async def _require_instance(self, caller: Caller, action: Message) -> None:
        at = action.at
        while at and action.node.lineage[len(at) - 1].implicit:
            at = at[:-1]
        if lookup(self._chassis.store.tree, at) is not None:
            return
        selectors = (
            Selector(node.namespace, node.name, tuple(map(Match, step.key_names, step.key)))
            for node, step in zip(action.node.lineage, at, strict=False)
        )
        if lookup(await self._chassis.reads.with_state(caller, [Region(tuple(selectors))]), at) is None:
            raise RpcError("data-missing", f"{Path(at)} does not exist", Path(at))

    async def _valid(self, caller: Caller, given: Message) -> Message:
        """Constraints on input see state too. It is fetched only if configuration does not settle them."""
        consulted = given.consulted()
        if all(node.config for node in consulted):
            try:
                return given.checked(self._chassis.store.tree)
            except RpcError:
                if not consulted:
                    raise
        regions = [Region(tuple(Selector(n.namespace, n.name) for n in node.lineage)) for node in consulted]
        return given.checked(await self._chassis.reads.with_state(caller, regions))

    async def _ask(self, caller: Caller, agent: SubAgent, body: str, name: str) -> Element:
        (label,) = caller.labels(1)
        return await agent.ask(
            body, self._chassis.settings.card_timeout, self._chassis.store.schema, name, label
        )

    async def _forward(self, caller: Caller, agent: SubAgent, operation: Element) -> str:
        answer = await self._ask(caller, agent, serialize(operation), split_tag(operation)[1])
        return "".join(map(serialize, answer)) or OK

    async def _delegate(self, caller: Caller, card: SubAgent, given: Message) -> str:
        answer = await self._ask(caller, card, given.xml(), given.node.name)
        output = given.output(EMPTY)
        try:
            if answer.find(f"{{{NETCONF}}}ok") is None:
                output = given.output(read_xml(given.schema, output.node, answer))
            output.checked()
        except RpcError as error:
            raise card.blame(
                RpcError("operation-failed", str(error)), given.node.name, "sent bad output", None
            ) from None
        return output.inner_xml() or OK

    def _handler(self, operation: Element, node: SchemaNode | None) -> SubAgent:
        """Where several sub-agents have the RPC, its attribute `card` chooses."""
        registry, schema = self._chassis.registry, self._chassis.store.schema
        namespace, name = split_tag(operation)
        agents: Sequence[SubAgent] = [
            c for c in registry.cards.values() if node and c.record and node.tag in c.record.rpcs
        ]
        # With no namespace it may be a base operation, which would get past the locks.
        if (
            not agents
            and namespace
            and schema.module_of.get(namespace) not in self._chassis.models.own_modules
        ):
            agents = [agent for agent in registry.plain if agent.may_answer(namespace)]
        if not agents:
            message = f"there is no operation {quoted(name)} in the namespace {quoted(namespace)}"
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
