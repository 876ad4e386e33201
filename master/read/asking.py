"""Asking the sub-agents for their parts of a read. See docs/card-link.md."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import cache, partial

from lxml import etree
from lxml.etree import _Element as Element

from backplane.errors import RpcError
from backplane.netconf.element_place import ElementPlace
from backplane.netconf.filters import XPathFilter
from backplane.netconf.link import Label
from backplane.netconf.subtree import SubtreeFilter, filter_for
from backplane.storage.store import Store
from backplane.yang.data.tree import Node, Value
from backplane.yang.encoding.salvage import MisfitLog
from backplane.yang.schema.region import Region
from backplane.yang.xpath.place import Budget, Place
from master.access.caller import Caller
from master.access.scope import Scope
from master.cards.agents import Card, SubAgent
from master.cards.registry import Registry
from master.read import plain_data
from master.read.answers import CardAnswer, read_answer
from master.read.effort import FILTER_SECONDS, LARGE_NODES, LONG_LIST, alone, bounded, entries_in, in_turn
from master.read.presentation import Query
from master.read.readable import ReadableView, view_node
from master.read.reported import entries_above
from master.read.rounds import Rounds

log = logging.getLogger(__name__)

_INLINE_ELEMENTS = 2000  # more state than this is read in a thread, where it delays no one

Answer = CardAnswer | Element | RpcError  # a card's, a plain sub-agent's, or why there is none


class Asking:
    """Puts the questions of all reads, so that equal ones can share an answer."""

    def __init__(self, store: Store, registry: Registry, timeout: float) -> None:
        self._store, self._registry, self._timeout = store, registry, timeout
        self._misfits = MisfitLog(log)
        self._rounds = Rounds[CardAnswer | RpcError]()

    async def gather(
        self,
        caller: Caller,
        query: Query,
        reach: Sequence[Region],
        among: Sequence[SubAgent],
        behind: Mapping[Card, Sequence[Region]],
        period: float | None,
    ) -> dict[SubAgent, Answer]:
        """Of those `among` the sub-agents that `reach` touches, and of the cards that are `behind`."""
        if query.state and (reports := [region for agent in among for region in agent.reports]):
            schema, running = self._store.schema, self._store.tree
            shared = (region for region in reach if any(map(region.overlaps, reports)))
            vouched = [above for region in shared for above in entries_above(schema, running, region)]
        else:
            vouched = []
        telling: dict[SubAgent, Sequence[Region]] = {
            c: some for c, some in behind.items() if some and c.reachable
        }
        agents = list(dict.fromkeys([*_reached(among, reach, vouched), *telling]))
        labelled = zip(agents, caller.labels(len(agents)), strict=True)
        asking = [
            self._ask_card(agent, label, reach, vouched, telling.get(agent, ()), period)
            if isinstance(agent, Card)
            else self._ask_plain(agent, label, reach, query, caller.access.root, period or self._timeout)
            for agent, label in labelled
        ]
        return dict(zip(agents, await asyncio.gather(*asking) if asking else (), strict=True))

    async def _ask_card(
        self,
        card: Card,
        label: Label | None,
        reach: Sequence[Region],
        vouched: Sequence[Region],
        applied: Sequence[Region],
        period: float | None,
    ) -> CardAnswer | RpcError:
        """Its state, with what it has `applied` of some regions."""
        schema, seconds = self._store.schema, period or self._timeout
        reach = [*reach, *(keys for keys in vouched if any(map(keys.overlaps, card.regions)))]
        held = dict.fromkeys((*card.regions, *card.reports, *applied))
        regions = [region for region in held if any(map(region.overlaps, reach))]
        narrow = [region for region in reach if any(map(region.overlaps, regions))]
        selection = filter_for(narrow if all(region.selectors for region in narrow) else regions)
        body = card.get(selection.xml(schema), seconds, applied=bool(applied))
        ask = partial(card.ask, body, seconds, schema, "get", label, regions[0])
        put = partial(self._state_of, card, ask, regions[0])
        is_keyed = all(any(step.matches for step in region.selectors) for region in narrow)
        if not card.reachable or (is_keyed and not period):
            return await put()
        # The answer may hold whole lists. Where those are known to be long, one is read at a time.
        if not is_keyed and any(self._entries_in(region) > LONG_LIST for region in regions):
            return await self._rounds.ask(card, (card, body), put, self._timeout)
        return await self._rounds.ask((card, body), (card, body), put, self._timeout / 5)

    async def _ask_plain(
        self,
        agent: SubAgent,
        label: Label | None,
        reach: Sequence[Region],
        query: Query,
        scope: Scope | None,
        seconds: float,
    ) -> Element | RpcError:
        """Its `<data>`, less what is not its own, not wanted, or hidden from the reader."""
        schema, wanted = self._store.schema, query.filter
        regions = [region for region in agent.regions if any(map(region.overlaps, reach))]
        if isinstance(wanted, SubtreeFilter) and not (scope and scope.depends_on_keys):
            chosen = wanted.within(regions).xml(schema)
        else:  # a narrower answer might lack the keys that the access rules test
            chosen = filter_for(regions).xml(schema)
        if query.state and query.config is not True:
            step, body = "get", agent.get(chosen, seconds)
        else:
            step, body = "get-config", f"<get-config><source><running/></source>{chosen}</get-config>"
        try:
            answer = await agent.ask(body, seconds, schema, step, label, regions[0])
        except RpcError as error:
            return error
        data = next(answer.iterchildren("{*}data"), etree.Element("data"))
        if _is_large(data):
            await alone(partial(plain_data.clip, data, regions))
        else:
            plain_data.clip(data, regions)
        root = ReadableView(ElementPlace(data), scope)

        def readable(budget: Budget) -> list[Place]:
            selected = map(view_node, wanted.select(root, budget)) if wanted else [root]
            return [part for node in selected for part in node.readable_parts()]

        if isinstance(wanted, XPathFilter) or root.scope or (scope and scope.depends_on_keys):
            keep = partial(plain_data.keep_with_keys, data, regions=regions)
            if _is_large(data):
                await alone(lambda: keep(readable(Budget(FILTER_SECONDS))))
            else:
                keep(await bounded(readable, list))
        return data

    async def _state_of(
        self, card: Card, ask: Callable[[], Awaitable[Element]], region: Region
    ) -> CardAnswer | RpcError:
        try:
            answer = await ask()
        except RpcError as error:
            return error
        read = partial(read_answer, self._store.schema, self._registry, self._misfits, card, answer)
        try:
            if not _is_large(answer):
                return read(is_large=False)
            run = asyncio.to_thread if _is_large(answer, LARGE_NODES) else in_turn
            return await run(partial(read, is_large=True))
        except RpcError as error:
            return card.blame(RpcError("operation-failed", str(error)), "get", "sent bad state for", region)

    def _entries_in(self, region: Region) -> int:
        """Of the configured lists that `region` lies in or holds."""
        value: Value | None = self._store.tree
        for node in region.nodes(self._store.schema):
            value = value.members.get(node.member) if isinstance(value, Node) else value
        return entries_in(value)


def _is_large(xml: Element, elements: int = _INLINE_ELEMENTS) -> bool:
    return bool(_element_number(elements)(xml))


@cache
def _element_number(number: int) -> etree.XPath:
    """libxml2 stops at a position only if it is a literal."""
    return etree.XPath(f"descendant::*[{number}]")


def _reached(
    agents: Sequence[SubAgent], reach: Sequence[Region], vouched: Sequence[Region]
) -> list[SubAgent]:
    """In the order in which the request first touches them."""
    touched = [a for region in reach for a in agents if any(map(region.overlaps, (*a.regions, *a.reports)))]
    owners = [a for r in vouched for a in agents if isinstance(a, Card) and any(map(r.overlaps, a.regions))]
    return list(dict.fromkeys(touched + owners))
