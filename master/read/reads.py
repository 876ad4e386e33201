"""Answering a read: joining the configuration, the master's own state and the sub-agents' answers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple

import msgspec
from lxml import etree
from lxml.etree import _Element as Element

from backplane.errors import RpcError
from backplane.netconf.names import CHASSIS, NETCONF
from backplane.netconf.subtree import SubtreeFilter
from backplane.storage.store import Store
from backplane.yang.data.changes import Change, patch
from backplane.yang.data.cursor import Cursor
from backplane.yang.data.outline import Outline
from backplane.yang.data.state import laid_over
from backplane.yang.data.tree import EMPTY, Node, as_node, lookup
from backplane.yang.encoding.json_codec import from_json
from backplane.yang.path import Path, Steps
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.region import Region, Selector
from backplane.yang.xpath.place import Budget
from master.access.caller import SYSTEM, Caller
from master.access.nacm import Access
from master.cards.agents import Card, SubAgent
from master.cards.registry import Registry
from master.read.answers import CardAnswer, gaps_in
from master.read.asking import Answer, Asking
from master.read.data import Data
from master.read.effort import as_long_filter, bounded, entries_in
from master.read.in_use import behind_in, in_use_by
from master.read.marks import Gap, marked
from master.read.packed import packed
from master.read.presentation import Defaults, Query, needed_for, present
from master.read.reach import reach_of, with_deciding
from master.read.refining import INTENDED, Source
from master.read.reported import with_reports
from master.read.state_defaults import with_state_defaults


class _Found(NamedTuple):
    """What the sub-agents have said, before it is filtered. `tree` joins it with the configuration."""

    answers: Mapping[SubAgent, Answer]
    tree: Callable[[Budget], Node]
    is_large: bool
    sources: Sequence[Source]
    gaps: Sequence[Gap]
    lacks: Callable[[Cursor], bool] | None

    @property
    def lacking(self) -> dict[SubAgent, bool]:
        named = {gap.card for gap in self.gaps}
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
        self._asking = Asking(store, registry, card_timeout)

    @property
    def own_tops(self) -> list[str]:
        """The top-level nodes in which the master's own state can change while the models stay."""
        return [member for member, *_ in self._own_state if not member.startswith("ietf-yang-library:")]

    async def read(self, caller: Caller, config: Node, query: Query, period: float | None = None) -> Data:
        """For the configuration `config` and any state over it.

        A sample waits only for its `period`. Where sub-agents would make a read fail, it is empty.
        """
        schema, shrink = self._store.schema, None if period else partial(packed, stored=config)
        if not (query.state or self._registry.plain):  # there is no one to ask
            sources = [Source(INTENDED, "", config)]
            show = partial(present, schema, sources, config, query, caller.access.root)
            return Data(schema, await bounded(show, shrink), {}, ())
        if isinstance(query.filter, SubtreeFilter) and query.filter.is_long:
            reach = await as_long_filter(partial(reach_of, query.filter, schema))
        else:
            reach = reach_of(query.filter, schema)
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

        tree = await bounded(work, shrink, found.is_large)
        plain = {agent: answer for agent, answer in found.answers.items() if isinstance(answer, Element)}
        plain |= {agent: _placeholder(agent, reach) for agent in failed if not isinstance(agent, Card)}
        return Data(schema, tree, plain, reach, lacking=found.lacking)

    async def operational(self, regions: Sequence[Region]) -> tuple[Node, Mapping[SubAgent, bool]]:
        """The operational datastore, whole only within `regions`, and who is `lacking`, as in `Data`."""
        query, cards = Query(state=True, operational=True), list(self._registry.cards.values())
        found = await self._found(SYSTEM, self._store.tree, query, regions, cards)
        return await bounded(found.tree, is_large=found.is_large), found.lacking

    async def with_state(self, caller: Caller, regions: Sequence[Region]) -> Node:
        """Running, with the state of `regions` over it, for the master's own use."""
        reader = msgspec.structs.replace(caller, access=SYSTEM.access)
        cards = list(self._registry.cards.values())
        found = await self._found(reader, self._store.tree, Query(state=True), regions, cards)
        if fatal := _fatal(found.answers, regions):
            raise next(iter(fatal.values()))
        return await bounded(found.tree, is_large=found.is_large)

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
        behind = behind_in(self._registry, reach) if query.operational else {}
        answers = await self._asking.gather(caller, query, asked, among, behind, period)
        states = _by_name(answers)
        of_cards = {card: answer for card, answer in answers.items() if isinstance(card, Card)}
        gaps = [
            gap for card, answer in of_cards.items() for gap in gaps_in(card, answer, behind, caller.access)
        ]
        is_unsure = behind or gaps or (query.state and (self._registry.plain or schema.retired))
        in_use, bad = in_use_by(schema, self._registry, of_cards, behind) if is_unsure else (None, [])
        beneath = [layer for state in states for layer in state.layers]
        beneath += (Source(INTENDED, "", state.applied) for state in states if state.applied)
        sources = [Source(INTENDED, "", config), *beneath]
        sources += (Source(o.identity, "", o.tree, o.depth) for state in states for o in state.origins)
        over = [*(one.state for one in states), *self._own(schema, reach)] if query.state else []
        reports = [(one.reported, one.origins) for one in states if one.reported.members]
        owners = self._registry.slices

        def joined(budget: Budget) -> Node:
            tree = in_use.applied(config, reach, budget) if in_use else config
            tree = _combined(schema, tree, beneath, over, bad if query.operational else None, needed)
            tree = with_reports(schema.root, tree, reports, owners)
            if over and caller.access.root:
                budget.allow(sum(map(entries_in, over)))
                tree = self._censor(caller.access, tree)
            return tree

        is_large = any(state.is_large for state in states)
        return _Found(answers, joined, is_large, sources, gaps, in_use.lacks if in_use else None)

    async def filtered(self, caller: Caller, sources: Sequence[Source], tree: Node, query: Query) -> Node:
        work = partial(present, self._store.schema, sources, tree, query, caller.access.root)
        shown: Node = await bounded(work)
        return shown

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
