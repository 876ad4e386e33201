"""RPCs and actions that a YANG module defines: validated, and sent to the sub-agent that has them."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from lxml.etree import _Element as Element
from msgspec import Struct

from backplane.errors import RpcError
from backplane.netconf.element_place import ElementPlace
from backplane.netconf.link import Label
from backplane.netconf.messages import serialize
from backplane.netconf.names import CHASSIS, NETCONF
from backplane.storage.store import Store
from backplane.yang.data.spellings import steps_in
from backplane.yang.data.tree import EMPTY, lookup
from backplane.yang.encoding.json_codec import from_json, to_python
from backplane.yang.encoding.xml_reader import read_written, split_tag
from backplane.yang.encoding.xml_text import escape
from backplane.yang.operations import ACTION, Message
from backplane.yang.path import Path
from backplane.yang.schema.nodes import Kind, SchemaNode
from backplane.yang.schema.region import region_at, region_of
from lfb.module import MAX_CALL_SECONDS
from master.access.caller import Caller
from master.access.passwords import hashed, leading_to_passwords
from master.cards.agents import Card, SubAgent
from master.cards.registry import Registry
from master.read.reads import Reads

Agent = TypeVar("Agent", bound=SubAgent)
Members = dict[str, Any]  # of an RPC's input or output
OwnRpc = Callable[[Caller, Members], Awaitable[Members | None]]


ALL_CARDS = "*"
_GRACE_SECONDS = 1.0  # beyond a handler's own time-out, so that the card can say which module was late


class Answers(Struct, frozen=True):
    """The reply to an RPC that went to every card that handles it."""

    by_card: Mapping[str, Message | RpcError]

    def inner_xml(self) -> str:
        def content(answer: Message | RpcError) -> str:
            if isinstance(answer, Message):
                return f"<output>{answer.inner_xml()}</output>"
            fields = {
                "tag": answer.tag,
                "app-tag": answer.app_tag,
                "path": answer.path,
                "message": answer.message,
            }
            leaves = (f"<error-{k}>{escape(str(text))}</error-{k}>" for k, text in fields.items() if text)
            return f"<error>{''.join(leaves)}</error>"

        return "".join(
            f'<card xmlns="{CHASSIS}"><name>{name}</name>{content(answer)}</card>'
            for name, answer in self.by_card.items()
        )


@dataclass(eq=False)
class Rpcs:
    """Finds who answers an RPC or action, for `Management`. `_own` has the master's own, by member."""

    _store: Store
    _registry: Registry
    _reads: Reads
    _own: Mapping[str, OwnRpc]
    _timeout: float

    async def call(self, caller: Caller, given: Message, chosen: str) -> Message | Answers:
        node = given.node
        if given.at or node.kind is not Kind.RPC:
            return await self._act(caller, given)
        caller.access.check_rpc(node.namespace, node.name)
        if own := self._own.get(node.member):
            output = await own(caller, to_python(node, (await self._valid(caller, given)).content))
            return given.output(from_json(given.schema, node.output or node, output or {}))
        if not (cards := self._cards_with(node)):
            raise RpcError("operation-not-supported", f"no card handles {node.name}", layer="protocol")
        if chosen == ALL_CARDS:
            return await self._call_all(caller, cards, await self._valid(caller, given))
        card = _chosen(cards, chosen, node.name)
        return await self._delegate(caller, card, await self._valid(caller, given), *caller.labels(1))

    async def _call_all(self, caller: Caller, cards: Sequence[Card], given: Message) -> Answers:
        async def answer(card: Card, label: Label | None) -> Message | RpcError:
            try:
                return await self._delegate(caller, card, given, label)
            except RpcError as error:
                return caller.access.redacted(error)

        cards = sorted(cards, key=lambda card: card.name)
        answers = await asyncio.gather(*map(answer, cards, caller.labels(len(cards))))
        return Answers({card.name: one for card, one in zip(cards, answers, strict=True)})

    async def _act(self, caller: Caller, given: Message) -> Message:
        """RFC 7950 section 7.15.2. The action goes to the owner of the node that it is on."""
        given = replace(given, at=steps_in(given.schema, self._store.tree, given.at))
        caller.access.check_action(given.cursor())
        card = self._registry.slices.owner(given.at)
        if given.node.kind is not Kind.ACTION or card is None:
            raise RpcError("operation-not-supported", f"no card handles {given.path}", layer="protocol")
        await self._require_instance(caller, given)
        return await self._delegate(caller, card, await self._valid(caller, given), *caller.labels(1))

    async def forward(self, caller: Caller, operation: Element, chosen: str) -> Element | None:
        schema, (namespace, name) = self._store.schema, split_tag(operation)
        if operation.tag == ACTION or (name == "action" and namespace in ("", NETCONF)):
            for agent in self._registry.plain:
                for owned in (at for region in agent.regions for at in region.find(ElementPlace(operation))):
                    caller.access.check_action(owned)
                    return await self._ask(caller, agent, serialize(operation), name)
            return None
        agents = [agent for agent in self._registry.plain if agent.may_answer(namespace)]
        # With no namespace it may be a base operation, which would get past the locks.
        if not agents or not namespace or schema.module_of.get(namespace) in self._registry.own_modules:
            return None
        if (node := schema.root.operations.get(str(operation.tag))) and self._cards_with(node):
            return None
        caller.access.check_rpc(namespace, name, undecoded=True)
        return await self._ask(caller, _chosen(agents, chosen, name), serialize(operation), name)

    def _cards_with(self, rpc: SchemaNode) -> list[Card]:
        return [card for card in self._registry.cards.values() if card.record and rpc.tag in card.record.rpcs]

    async def _require_instance(self, caller: Caller, action: Message) -> None:
        at = action.at
        while at and action.node.lineage[len(at) - 1].implicit:
            at = at[:-1]
        tree, deciding = self._store.tree, action.deciding(len(at))
        if lookup(tree, at) is None:
            regions = [region_at(action.schema, at), *map(region_of, deciding)]
            tree = await self._reads.with_state(caller, regions)
        elif of_state := [region_of(node) for node in deciding if not node.config]:
            tree = await self._reads.with_state(caller, of_state)
        if lookup(tree, at) is None:
            raise RpcError("data-missing", f"{Path(at)} does not exist", Path(at))
        action.check_place(tree, len(at))

    async def _valid(self, caller: Caller, given: Message) -> Message:
        """Constraints on input see state too. It is fetched only if configuration does not settle them."""
        consulted = given.consulted()
        if all(node.config for node in consulted):
            try:
                return given.checked(self._store.tree)
            except RpcError:
                if not consulted:
                    raise
        return given.checked(await self._reads.with_state(caller, [*map(region_of, consulted)]))

    async def _ask(self, caller: Caller, agent: SubAgent, body: str, name: str) -> Element:
        (label,) = caller.labels(1)
        return await agent.ask(body, self._timeout, self._store.schema, name, label)

    async def _delegate(self, caller: Caller, card: Card, given: Message, label: Label | None) -> Message:
        if leading_to_passwords(given.node):
            given = replace(given, content=await asyncio.to_thread(hashed, given.node, EMPTY, given.content))
        own = card.record.timeouts.get(repr(given.node)) if card.record else None
        seconds = self._timeout if own is None else min(own, MAX_CALL_SECONDS) + _GRACE_SECONDS
        user = caller.user if card.record and card.record.implements else ""  # release 0.1.0 takes none
        answer = await card.ask(given.xml(user=user), seconds, self._store.schema, given.node.name, label)
        output = given.output(EMPTY)
        try:
            if answer.find(f"{{{NETCONF}}}ok") is None:
                output = given.output(read_written(given.schema, output.node, answer))
            output.checked()
        except RpcError as error:
            raise card.blame(
                RpcError("operation-failed", str(error)), given.node.name, "sent bad output", None
            ) from None
        return caller.access.readable_output(given, output)


def _chosen(agents: Sequence[Agent], chosen: str, rpc: str) -> Agent:
    found = [agent for agent in agents if chosen in ("", agent.name)]
    if len(found) != 1:
        message = f'choose who runs {rpc} with the attribute card="...": {", ".join(a.name for a in agents)}'
        info = [("bad-attribute", "card"), ("bad-element", rpc)]
        raise RpcError("bad-attribute" if chosen else "missing-attribute", message, info=info)
    return found[0]
