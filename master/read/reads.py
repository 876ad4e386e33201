"""Answering `<get>` and `<get-config>`: the master's own data, and what it must ask sub-agents for."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import islice
from typing import NamedTuple, TypeVar

from lxml import etree
from lxml.etree import _Element as Element

from backplane.errors import RpcError
from backplane.netconf.element_place import ElementPlace
from backplane.netconf.filters import Filter, XPathFilter
from backplane.netconf.link import Label
from backplane.netconf.messages import child
from backplane.netconf.names import CARD_LINK, CHASSIS, NETCONF
from backplane.netconf.parsing import parse_own
from backplane.netconf.subtree import SubtreeFilter, filter_for
from backplane.storage.store import Store
from backplane.yang.data.changes import Change, patch
from backplane.yang.data.cursor import Cursor, View
from backplane.yang.data.tree import EMPTY, Node, as_node, overlay
from backplane.yang.encoding.json_codec import from_json
from backplane.yang.encoding.xml_reader import read_xml
from backplane.yang.encoding.xml_writer import stream_xml, write_xml
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.region import Region, Selector
from backplane.yang.xpath.place import Budget, OutOfTime, Place
from master.access.caller import Caller
from master.cards.agents import Card, SubAgent
from master.cards.registry import Registry
from master.read import plain_data
from master.read.presentation import INTENDED, Query, Source, present
from master.read.readable import ReadableView, view_node

T = TypeVar("T")

FILTER_SECONDS = 5.0
MAX_LONG_FILTERS = 4
UNAVAILABLE = "cardcage-chassis:unavailable"
_INLINE_SECONDS = 0.01
_INLINE_ELEMENTS = 2000  # more state than this is read in a thread, where it delays no one
_MAX_REACH = 256


class _CardState(NamedTuple):
    state: Node
    layers: list[Source]  # the configuration that it has beneath the direct one
    is_large: bool


class Data(NamedTuple):
    """The answer to a read: a tree, and the XML of plain sub-agents, for which there is no model."""

    schema: Schema
    tree: Node
    plain: Mapping[SubAgent, Element]
    reach: Sequence[Region]

    async def xml(self) -> Iterable[str]:
        """The content of `<data>`."""
        schema = self.schema
        if not self.plain:
            return stream_xml(schema, schema.root, self.tree)
        regions = [region for agent in self.plain for region in agent.regions]

        def collated() -> list[str]:
            own = parse_own(f"<data>{write_xml(schema, schema.root, self.tree)}</data>")
            return list(plain_data.collate([own, *self.plain.values()], regions, self.reach))

        return await asyncio.to_thread(collated)


class Reads:
    def __init__(
        self,
        store: Store,
        registry: Registry,
        own_state: Mapping[tuple[str, ...], Callable[[], object]],
        card_timeout: float,
    ) -> None:
        """`own_state` gives the master's state, by the names that lead to each part."""
        self._store = store
        self._registry = registry
        self._own_state = own_state
        self._timeout = card_timeout
        self._long_filters = asyncio.Semaphore(MAX_LONG_FILTERS)

    async def read(self, caller: Caller, config: Node, query: Query) -> Data:
        """For the configuration `config` and any state over it."""
        schema = self._store.schema
        reach = _reach(query.filter, schema) if query.state or self._registry.plain else []
        answers = await self._gather(
            caller, query, reach, self._registry.agents if query.state else self._registry.plain
        )
        failed = {agent: answer for agent, answer in answers.items() if isinstance(answer, RpcError)}
        # A configuration with a hole in it could pass for a backup, so only state may be partly missing.
        if failed and (not query.state or all(_within(region, failed) for region in reach)):
            raise next(iter(failed.values()))
        tree = await self._overlaid(config, answers.values(), reach) if query.state else config
        layers = [
            source
            for answer in answers.values()
            if isinstance(answer, _CardState)
            for source in answer.layers
        ]
        tree = await self.filtered(caller, [Source(INTENDED, "", config), *layers], tree, query)
        plain = {agent: answer for agent, answer in answers.items() if isinstance(answer, Element)}
        for agent in failed:
            if isinstance(agent, Card):
                tree = _marked(schema, tree, agent, reach)
            else:
                plain[agent] = _placeholder(agent, reach)
        return Data(schema, tree, plain, reach)

    async def filtered(self, caller: Caller, sources: Sequence[Source], tree: Node, query: Query) -> Node:
        schema = self._store.schema
        return await self._bounded(
            lambda budget: present(schema, sources, tree, query, caller.access.root, budget)
        )

    async def with_state(self, caller: Caller, regions: Sequence[Region]) -> Node:
        """Running, with the state of `regions` over it, for the master's own use."""
        answers = await self._gather(caller, Query(state=True), regions, list(self._registry.cards.values()))
        for agent, answer in answers.items():
            if isinstance(answer, RpcError) and all(_within(region, [agent]) for region in regions):
                raise answer
        return await self._overlaid(self._store.tree, answers.values(), regions)

    async def _gather(
        self, caller: Caller, query: Query, reach: Sequence[Region], among: Sequence[SubAgent]
    ) -> dict[SubAgent, _CardState | Element | RpcError]:
        agents = _reached(among, reach)
        labelled = zip(agents, caller.labels(len(agents)), strict=True)
        asking = [self._ask(agent, label, caller, query, reach) for agent, label in labelled]
        return dict(zip(agents, await asyncio.gather(*asking) if asking else (), strict=True))

    async def _overlaid(self, tree: Node, answers: Iterable[object], reach: Sequence[Region]) -> Node:
        for answer in answers:
            if isinstance(answer, _CardState):
                work = partial(
                    reduce, overlay, [*(as_node(one.value) for one in answer.layers), answer.state], tree
                )
                tree = await asyncio.to_thread(work) if answer.is_large else work()
        return reduce(overlay, self._own(self._store.schema, reach), tree)

    async def _bounded(self, work: Callable[[Budget], T]) -> T:
        """Most filters are done at once. The others start again in a thread, where they delay no one."""
        try:
            return work(Budget(_INLINE_SECONDS, strict=True))
        except OutOfTime:
            async with self._long_filters:
                return await asyncio.to_thread(lambda: work(Budget(FILTER_SECONDS)))

    def _own(self, schema: Schema, reach: Sequence[Region]) -> Iterable[Node]:
        for (member, *below), provide in self._own_state.items():
            node = schema.root.children[member]
            part = Region((Selector(node.namespace, node.name), *(Selector(None, name) for name in below)))
            if any(map(part.overlaps, reach)):
                yield from_json(
                    schema, schema.root, reduce(lambda v, name: {name: v}, [*below[::-1], member], provide())
                )

    def _card_state(self, card: Card, answer: Element, is_large: bool) -> _CardState:
        schema = self._store.schema

        def tree_in(element: Element | None) -> Node:
            return (
                EMPTY
                if element is None
                else self._registry.slices.clip(read_xml(schema, schema.root, element), card)
            )

        layers = [
            Source(origin, layer.get("source", ""), tree_in(layer))
            for layer in answer.iterfind(f"{{{CARD_LINK}}}layer")
            if (origin := layer.get("origin", "")) in schema.identities
        ]
        return _CardState(tree_in(child(answer, "data")), layers, is_large)

    async def _ask(
        self, agent: SubAgent, label: Label | None, caller: Caller, query: Query, reach: Sequence[Region]
    ) -> _CardState | Element | RpcError:
        """A card's state as a tree, or a plain sub-agent's data as XML."""
        schema, wanted, scope = self._store.schema, query.filter, caller.access.root
        state = query.state and (isinstance(agent, Card) or query.config is not True)
        regions = [region for region in agent.regions if any(map(region.overlaps, reach))]
        if isinstance(agent, Card):
            narrow = [r for r in reach if any(map(r.overlaps, regions))]
            selection = filter_for(narrow if all(r.selectors for r in narrow) else regions)
        elif isinstance(wanted, SubtreeFilter) and not (scope and scope.depends_on_keys):
            selection = wanted.within(regions)
        else:  # a narrower answer might lack the keys that the access rules test
            selection = filter_for(regions)
        step, source = ("get", "") if state else ("get-config", "<source><running/></source>")
        body = f"<{step}>{source}{selection.xml(schema)}</{step}>"
        try:
            answer = await agent.ask(body, self._timeout, schema, step, label, regions[0])
        except RpcError as error:
            return error
        if isinstance(agent, Card):
            try:
                if next(islice(answer.iter(), _INLINE_ELEMENTS, None), None) is None:
                    return self._card_state(agent, answer, is_large=False)
                return await asyncio.to_thread(self._card_state, agent, answer, is_large=True)
            except RpcError as error:
                return agent.blame(
                    RpcError("operation-failed", str(error)), step, "sent bad state for", regions[0]
                )
        data = next(answer.iterchildren("{*}data"), etree.Element("data"))
        plain_data.clip(data, regions)
        root = ReadableView(ElementPlace(data), scope)

        def readable(budget: Budget) -> list[Place]:
            selected = map(view_node, wanted.select(root, budget)) if wanted else [root]
            return [part for node in selected for part in node.readable_parts()]

        if isinstance(wanted, XPathFilter) or root.scope or (scope and scope.depends_on_keys):
            plain_data.keep_with_keys(data, await self._bounded(readable), regions)
        return data


def _reach(wanted: Filter | None, schema: Schema) -> list[Region]:
    reach = list(dict.fromkeys(wanted.reach(schema))) if wanted else [Region()]
    if len(reach) > _MAX_REACH:
        reach = list(
            dict.fromkeys(Region(tuple(replace(s, matches=()) for s in r.selectors[:2])) for r in reach)
        )
    return reach if len(reach) <= _MAX_REACH else [Region()]


def _reached(agents: Sequence[SubAgent], reach: Sequence[Region]) -> list[SubAgent]:
    """In the order in which the request first touches them."""
    return list(
        {agent: None for region in reach for agent in agents if any(map(region.overlaps, agent.regions))}
    )


def _within(region: Region, agents: Iterable[SubAgent]) -> bool:
    return any(owned.contains(region) for agent in agents for owned in agent.regions)


def _marked(schema: Schema, tree: Node, card: Card, reach: Sequence[Region]) -> Node:
    """Annotate the card's topmost nodes in the reply, and the containers that hold its regions."""
    for region in (region for region in card.regions if any(map(region.overlaps, reach))):
        root = View(schema).root(tree)
        found = [
            place
            for place in region.find(root)
            if isinstance(place, Cursor) and isinstance(place.value, Node)
        ]
        tree = patch(
            schema.root, tree, [Change(c.path, None, _noted(as_node(c.value), card.name)) for c in found]
        )
        holders = []
        for node in region.nodes(schema):
            if not node.implicit:
                break
            holders.append(node)
        if holders:
            tree = _note_below(tree, [node.member for node in holders], card.name)
    return tree


def _note_below(node: Node, members: Sequence[str], name: str) -> Node:
    if not members:
        return _noted(node, name)
    inner = _note_below(as_node(node.members.get(members[0])), members[1:], name)
    return Node(node.members | {members[0]: inner}, node.notes)


def _noted(node: Node, name: str) -> Node:
    notes = dict(node.notes or {})
    names = dict.fromkeys([*notes.get("", {}).get(UNAVAILABLE, "").split(), name])
    return Node(node.members, notes | {"": {**notes.get("", {}), UNAVAILABLE: " ".join(names)}})


def _placeholder(agent: SubAgent, reach: Sequence[Region]) -> Element:
    """The top-level elements that a plain sub-agent would have filled, annotated."""
    data = etree.Element("data")
    tops = (region.selectors[0] for region in agent.regions if any(map(region.overlaps, reach)))
    for tag in dict.fromkeys(f"{{{top.namespace or NETCONF}}}{top.name}" for top in tops):
        etree.SubElement(data, tag, {f"{{{CHASSIS}}}unavailable": agent.name}, {"cardcage-chassis": CHASSIS})
    return data
