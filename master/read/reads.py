"""Answering `<get>` and `<get-config>`: the master's own data, and what it must ask sub-agents for."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping, Sequence
from functools import cache, partial, reduce
from typing import NamedTuple

import msgspec
from lxml import etree
from lxml.etree import _Element as Element

from backplane.errors import RpcError
from backplane.netconf.element_place import ElementPlace
from backplane.netconf.filters import XPathFilter
from backplane.netconf.link import Label
from backplane.netconf.names import CHASSIS, NETCONF
from backplane.netconf.subtree import SubtreeFilter, filter_for
from backplane.storage.store import Store
from backplane.yang.data.changes import Change, patch
from backplane.yang.data.cursor import Cursor
from backplane.yang.data.outline import Outline
from backplane.yang.data.state import laid_over
from backplane.yang.data.tree import EMPTY, Node, Value, as_node, lookup
from backplane.yang.encoding.json_codec import from_json
from backplane.yang.encoding.salvage import MisfitLog
from backplane.yang.path import Path, Steps
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.region import Region, Selector
from backplane.yang.xpath.place import Budget, Place
from master.access.caller import SYSTEM, Caller
from master.access.nacm import Access
from master.cards.agents import Card, SubAgent
from master.cards.registry import Registry
from master.read import plain_data
from master.read.answers import CardAnswer, gaps_in, read_answer
from master.read.data import Data
from master.read.effort import (
    FILTER_SECONDS,
    LARGE_NODES,
    LONG_LIST,
    alone,
    as_long_filter,
    bounded,
    entries_in,
    in_turn,
)
from master.read.in_use import InUse, is_behind, slice_of
from master.read.marks import Gap, marked
from master.read.packed import packed
from master.read.presentation import INTENDED, Defaults, Query, Source, needed_for, present
from master.read.reach import reach_of, with_deciding
from master.read.readable import ReadableView, view_node
from master.read.reported import entries_above, with_reports
from master.read.rounds import Rounds
from master.read.state_defaults import with_state_defaults

log = logging.getLogger(__name__)

_INLINE_ELEMENTS = 2000  # more state than this is read in a thread, where it delays no one


class _Found(NamedTuple):
    """What the sub-agents have said, before it is filtered. `tree` joins it with the configuration."""

    answers: Mapping[SubAgent, CardAnswer | Element | RpcError]
    tree: Callable[[Budget], Node]
    is_large: bool
    sources: Sequence[Source]
    gaps: Sequence[Gap]
    lacks: Callable[[Cursor], bool] | None

    @property
    def lacking(self) -> dict[SubAgent, bool]:
        named = {gap[0] for gap in self.gaps}
        failed = {agent: isinstance(answer, RpcError) for agent, answer in self.answers.items()}
        return {agent: is_failed for agent, is_failed in failed.items() if is_failed or agent.name in named}


class Reads:
    """Joins running with the sub-agents' state, for `Management`."""

    def __init__(
        self,
        store: Store,
        registry: Registry,
        own_state: Mapping[tuple[str, ...], Callable[[], object]],
        card_timeout: float,
        censor: Callable[[Access, Node], Node],
    ) -> None:
        """`own_state` gives the master's state, by the names that lead to each part.

        `censor` takes out the state that would tell a reader of other data, which they may not read.
        """
        self._censor = censor
        self._store = store
        self._registry = registry
        self._own_state = own_state
        self._timeout = card_timeout
        self._misfits = MisfitLog(log)
        self._rounds = Rounds[CardAnswer | RpcError]()

    @property
    def own_tops(self) -> list[str]:
        """The top-level nodes in which the master's own state can change while the models stay."""
        return [member for member, *_ in self._own_state if not member.startswith("ietf-yang-library:")]

    async def read(self, caller: Caller, config: Node, query: Query, period: float | None = None) -> Data:
        """For the configuration `config` and any state over it.

        A sample waits only for its `period`. Where sub-agents would make a read fail, it is empty.
        """
        schema = self._store.schema
        if isinstance(query.filter, SubtreeFilter) and query.filter.is_long:
            reach = await as_long_filter(partial(reach_of, query.filter, schema))
        else:
            reach = reach_of(query.filter, schema) if query.state or self._registry.plain else []
        among = self._registry.agents if query.state else self._registry.plain
        needed = needed_for(schema, config, query, caller.access.root) if query.state else None
        found = await self._found(caller, config, query, reach, among, period, needed)
        failed = {agent: answer for agent, answer in found.answers.items() if isinstance(answer, RpcError)}
        # A configuration with a hole in it could pass for a backup, so only state may be partly missing.
        if fatal := _fatal(found.answers, reach) if query.state else failed:
            if not period:
                raise next(iter(fatal.values()))
            return Data(schema, EMPTY, {}, (), lacking=dict.fromkeys(fatal, True))
        gaps = found.gaps

        def work(budget: Budget) -> Node:
            tree = found.tree(budget)
            if query.state and query.defaults is Defaults.EXPLICIT:
                tree = with_state_defaults(schema, tree, reach, found.lacks, budget)
            budget.restart()
            tree = present(schema, found.sources, tree, query, caller.access.root, budget, found.lacks)
            if gaps:
                budget.allow(len(gaps) + entries_in(tree) * sum(not gap.at for gap in gaps))
            return marked(schema, tree, gaps, reach)

        tree = await bounded(work, None if period else partial(packed, stored=config), found.is_large)
        plain = {agent: answer for agent, answer in found.answers.items() if isinstance(answer, Element)}
        plain |= {agent: _placeholder(agent, reach) for agent in failed if not isinstance(agent, Card)}
        return Data(schema, tree, plain, reach, lacking=found.lacking)

    async def operational(self, regions: Sequence[Region]) -> tuple[Node, Mapping[SubAgent, bool]]:
        """The operational datastore, whole only within `regions`, and who is `lacking`, as in `Data`."""
        query, cards = Query(state=True, operational=True), list(self._registry.cards.values())
        found = await self._found(SYSTEM, self._store.tree, query, regions, cards)
        return await bounded(found.tree, lambda whole: whole, found.is_large), found.lacking

    async def with_state(self, caller: Caller, regions: Sequence[Region]) -> Node:
        """Running, with the state of `regions` over it, for the master's own use."""
        reader = msgspec.structs.replace(caller, access=SYSTEM.access)
        cards = list(self._registry.cards.values())
        found = await self._found(reader, self._store.tree, Query(state=True), regions, cards)
        if fatal := _fatal(found.answers, regions):
            raise next(iter(fatal.values()))
        return await bounded(found.tree, lambda whole: whole, found.is_large)

    async def _found(
        self,
        caller: Caller,
        config: Node,
        query: Query,
        reach: Sequence[Region],
        among: Sequence[SubAgent],
        period: float | None = None,
        needed: Outline | None = None,
    ) -> _Found:
        schema = self._store.schema
        has_defaults = query.state and query.defaults is not Defaults.TRIM
        asked = with_deciding(schema, reach, of_config=query.adds_defaults) if has_defaults else reach
        behind = self._behind(reach) if query.operational else {}
        answers = await self._gather(caller, query, asked, among, behind, period)
        states = _by_name(answers)
        of_cards = {card: answer for card, answer in answers.items() if isinstance(card, Card)}
        gaps = [
            gap for card, answer in of_cards.items() for gap in gaps_in(card, answer, behind, caller.access)
        ]
        is_unsure = behind or gaps or (query.state and (self._registry.plain or schema.retired))
        in_use, bad = self._in_use(of_cards, behind) if is_unsure else (None, [])
        beneath = [layer for state in states for layer in state.layers]
        beneath += (Source(INTENDED, "", state.applied) for state in states if state.applied)
        sources = [Source(INTENDED, "", config), *beneath]
        sources += (Source(o.identity, "", o.tree, o.depth) for state in states for o in state.origins)
        over = self._over(states, reach) if query.state else []
        with_reported = self._reported(states)

        def joined(budget: Budget) -> Node:
            tree = in_use.applied(config, reach, budget) if in_use else config
            tree = _combined(schema, tree, beneath, over, bad if query.operational else None, needed)
            tree = with_reported(tree)
            if over and caller.access.root:
                budget.allow(sum(map(entries_in, over)))
                tree = self._censor(caller.access, tree)
            return tree

        is_large = any(state.is_large for state in states)
        return _Found(answers, joined, is_large, sources, gaps, in_use.lacks if in_use else None)

    def _behind(self, reach: Sequence[Region]) -> dict[Card, list[Region]]:
        """The cards that may not have applied their part of `reach`, each with what only it can tell of."""
        cards = self._registry.cards.values()
        behind = [c for c in cards if is_behind(c) and any(any(map(r.overlaps, reach)) for r in slice_of(c))]
        held = (
            [region for card in cards if not is_behind(card) for region in slice_of(card)] if behind else []
        )
        return {
            card: [
                region
                for region in slice_of(card)
                if any(map(region.overlaps, reach)) and not any(other.contains(region) for other in held)
            ]
            for card in behind
        }

    def _in_use(self, answers: Mapping[Card, object], behind: Collection[Card]) -> tuple[InUse, list[Steps]]:
        """With the nodes to which their owner has given a value that does not fit."""
        schema, owners = self._store.schema, self._registry.slices
        owned = [region for card in self._registry.cards.values() for region in card.regions]
        unknown, left_out, told = list[Region](), list[Steps](), list[Card]()
        for card, answer in answers.items():
            if not isinstance(answer, CardAnswer) or answer.is_partial:
                unknown += (r for r in card.reports if not any(one.contains(r) for one in owned))
            if not isinstance(answer, CardAnswer):
                unknown += card.regions
                continue
            unknown += (region for fault in answer.faults for region in fault.regions)
            left_out += (f.at for f in answer.faults if f.at and owners.owner(f.at) in (card, None))
            told += [card] * (answer.applied is not None)
        bad = [steps for steps in left_out if owners.owner(steps)]
        plain = [region for agent in self._registry.plain for region in agent.regions]
        return InUse(schema, self._registry.routing, behind, told, unknown, left_out, plain), bad

    async def filtered(self, caller: Caller, sources: Sequence[Source], tree: Node, query: Query) -> Node:
        work = partial(present, self._store.schema, sources, tree, query, caller.access.root)
        shown: Node = await bounded(work, lambda whole: whole)
        return shown

    async def _gather(
        self,
        caller: Caller,
        query: Query,
        reach: Sequence[Region],
        among: Sequence[SubAgent],
        behind: Mapping[Card, Sequence[Region]],
        period: float | None,
    ) -> dict[SubAgent, CardAnswer | Element | RpcError]:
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
            self._ask(agent, label, caller, query, reach, vouched, telling.get(agent, ()), period)
            for agent, label in labelled
        ]
        return dict(zip(agents, await asyncio.gather(*asking) if asking else (), strict=True))

    def _over(self, states: Iterable[CardAnswer], reach: Sequence[Region]) -> list[Node]:
        """The state to lay over the configuration, in order."""
        return [*(one.state for one in states), *self._own(self._store.schema, reach)]

    def _reported(self, states: Iterable[CardAnswer]) -> Callable[[Node], Node]:
        """Adds what the cards report to a tree of the configuration and the owners' state."""
        reports = [(one.reported, one.origins) for one in states if one.reported.members]
        return partial(with_reports, self._store.schema.root, reports=reports, owners=self._registry.slices)

    def _own(self, schema: Schema, reach: Sequence[Region]) -> Iterable[Node]:
        for (member, *below), provide in self._own_state.items():
            node = schema.root.children[member]
            part = Region((Selector(node.namespace, node.name), *(Selector(None, name) for name in below)))
            if any(map(part.overlaps, reach)):
                if isinstance(given := provide(), Node):
                    yield Node({member: given} if given.members else {})
                    continue
                yield from_json(
                    schema, schema.root, reduce(lambda v, name: {name: v}, [*below[::-1], member], given)
                )

    async def _ask(
        self,
        agent: SubAgent,
        label: Label | None,
        caller: Caller,
        query: Query,
        reach: Sequence[Region],
        vouched: Sequence[Region],
        applied: Sequence[Region],
        period: float | None,
    ) -> CardAnswer | Element | RpcError:
        """A card's state, with what it has `applied` of some regions, or a plain sub-agent's XML."""
        schema, wanted, scope = self._store.schema, query.filter, caller.access.root
        state = query.state and (isinstance(agent, Card) or query.config is not True)
        if isinstance(agent, Card):
            reach = [*reach, *(keys for keys in vouched if any(map(keys.overlaps, agent.regions)))]
        regions = [
            region
            for region in dict.fromkeys((*agent.regions, *agent.reports, *applied))
            if any(map(region.overlaps, reach))
        ]
        if isinstance(agent, Card):
            narrow = [r for r in reach if any(map(r.overlaps, regions))]
            selection = filter_for(narrow if all(r.selectors for r in narrow) else regions)
        elif isinstance(wanted, SubtreeFilter) and not (scope and scope.depends_on_keys):
            selection = wanted.within(regions)
        else:  # a narrower answer might lack the keys that the access rules test
            selection = filter_for(regions)
        step, chosen = "get" if state else "get-config", selection.xml(schema)
        body = (
            agent.get(chosen, period or self._timeout, applied=bool(applied))
            if state
            else f"<{step}><source><running/></source>{chosen}</{step}>"
        )
        ask = partial(agent.ask, body, period or self._timeout, schema, step, label, regions[0])
        if isinstance(agent, Card):
            put = partial(self._state_of, agent, ask, regions[0])
            is_keyed = all(any(step.matches for step in r.selectors) for r in narrow)
            if not agent.reachable or (is_keyed and not period):
                return await put()
            # The answer may hold whole lists. Where those are known to be long, one is read at a time.
            if not is_keyed and any(self._entries_in(region) > LONG_LIST for region in regions):
                return await self._rounds.ask(agent, (agent, body), put, self._timeout)
            return await self._rounds.ask((agent, body), (agent, body), put, self._timeout / 5)
        try:
            answer = await ask()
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


def _by_name(answers: Mapping[SubAgent, object]) -> list[CardAnswer]:
    ordered = (answers[agent] for agent in sorted(answers, key=lambda agent: agent.name))
    return [answer for answer in ordered if isinstance(answer, CardAnswer)]


def _combined(
    schema: Schema,
    config: Node,
    beneath: Iterable[Source],
    states: Iterable[Node],
    bad: Iterable[Steps] | None,
    needed: Outline | None,
) -> Node:
    """With `bad` it is operational: state wins, and no configured leaf stands in for a bad value."""
    root, tree = schema.root, config
    for source in beneath:
        tree = laid_over(root, tree, as_node(source.value), wins=False)
    gone = [Change(Path(steps), None, None) for steps in bad or () if isinstance(lookup(tree, steps), str)]
    return reduce(
        partial(laid_over, root, wins=bad is not None, needed=needed),
        states,
        patch(root, tree, gone) if gone else tree,
    )


def _fatal(answers: Mapping[SubAgent, object], reach: Sequence[Region]) -> dict[SubAgent, RpcError]:
    """The failed owners of `reach`, if they own all of it and no other card reports there."""
    failed = {agent: answer for agent, answer in answers.items() if isinstance(answer, RpcError)}
    owned = [(region, (agent, error)) for agent, error in failed.items() for region in agent.regions]
    for agent, answer in answers.items():
        if isinstance(answer, CardAnswer) and not (answer.state.members or answer.reported.members):
            for fault, region in ((one, region) for one in answer.faults for region in one.regions):
                verb = "failed on" if fault.tag == "operation-failed" else "refused"
                failed[agent] = agent.blame(fault.error(), "get", verb, region)
                owned.append((region, (agent, failed[agent])))
    fatal: dict[SubAgent, RpcError] = {}
    for asked in reach:
        if (owner := next((one for region, one in owned if region.contains(asked)), None)) is None:
            return {}
        fatal.setdefault(*owner)
    reported = (region for agent in answers if agent not in failed for region in agent.reports)
    return {} if any(any(map(region.overlaps, reach)) for region in reported) else fatal


def _placeholder(agent: SubAgent, reach: Sequence[Region]) -> Element:
    """The top-level elements that a plain sub-agent would have filled, annotated."""
    data = etree.Element("data")
    tops = (region.selectors[0] for region in agent.regions if any(map(region.overlaps, reach)))
    for tag in dict.fromkeys(f"{{{top.namespace or NETCONF}}}{top.name}" for top in tops):
        etree.SubElement(data, tag, {f"{{{CHASSIS}}}unavailable": agent.name}, {"cardcage-chassis": CHASSIS})
    return data
