"""Where subscriptions get their data: the same reads that answer `<get>`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from backplane.errors import RpcError
from backplane.netconf.filters import Filter
from backplane.storage.store import Store
from backplane.yang.data.tree import Node
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.region import Region, region_at
from master.access.caller import Caller
from master.access.nacm import Access, AccessControl
from master.cards.agents import Card, SubAgent
from master.cards.registry import Registry
from master.read.in_use import is_behind, slice_of
from master.read.presentation import Query
from master.read.reach import reach_of
from master.read.reads import Reads
from master.shelves.reading import read_shelves
from master.subscriptions.card_watches import CardWatches
from master.subscriptions.updates import Sample


class Version(NamedTuple):
    """A datastore at one time, for those who follow its changes, and what is not in it."""

    schema: Schema
    tree: Node
    missing: Sequence[str]


def touches(regions: Iterable[Region], reach: Sequence[Region]) -> bool:
    return any(any(map(region.overlaps, reach)) for region in regions)


def absence(agent: SubAgent) -> str:
    return (
        f"{agent.name} is {agent.state.value}"
        if not agent.reachable
        else f"{agent.name} gives only some of its data, or none"
    )


@dataclass(eq=False)
class Sources:
    """What the engine uses of the master."""

    store: Store
    registry: Registry
    reads: Reads
    watches: CardWatches
    _access: AccessControl
    _censor: Callable[[Access, Node], Node]
    _timeout: float

    def access(self, who: Caller) -> Access:
        """As the rules are now."""
        return self._access.of(who.user)

    def censored(self, access: Access, tree: Node) -> Node:
        return self._censor(access, tree) if access.root else tree

    async def sample(self, who: Caller, query: Query, seconds: float) -> Sample:
        schema, access, seconds = self.store.schema, self.access(who), min(seconds, self._timeout)
        reader = Caller(who.user, who.session, who.host, None, access)
        followers = self.absent_followers(reach_of(query.filter, schema)) if query.operational else []
        try:
            data = await self.reads.read(reader, self.store.tree, query, seconds)
        except RpcError as error:
            raise access.redacted(error) from None
        missing = [*map(absence, dict.fromkeys([*data.lacking, *followers]))]
        if shelves := list(self.registry.shelves.values()):
            try:
                data = data._replace(shelves=await read_shelves(schema, shelves, access, query, seconds))
            except RpcError as error:
                missing.append(access.redacted(error).message)
            missing += [absence(shelf) for shelf in shelves if data.shelves and not shelf.reachable]
        return Sample(data, missing)

    def absent_followers(self, reach: Sequence[Region]) -> list[Card]:
        """Those without which some configuration within `reach` is in use nowhere."""
        cards = self.registry.cards.values()
        if not (away := [card for card in cards if not card.reachable and is_behind(card)]):
            return []
        owned = [region for card in cards for region in card.regions]
        held = [region for card in cards if not is_behind(card) for region in slice_of(card)]
        return [
            card
            for card in away
            if card.record
            and any(
                not touches([region], owned) and not any(other.contains(region) for other in held)
                for region in card.record.follows
                if region not in card.record.reads and touches([region], reach)
            )
        ]

    def unfollowed(self, reach: Sequence[Region]) -> dict[SubAgent, Sequence[Region]]:
        """Those within `reach` that keep their own data, and tell the master of no change to it."""
        regions: dict[SubAgent, Sequence[Region]] = {agent: agent.regions for agent in self.registry.plain}
        regions |= {one: [region_at(self.store.schema, one.steps)] for one in self.registry.shelves.values()}
        return {agent: held for agent, held in regions.items() if touches(held, reach)}

    def version(self, tree: Node, reach: Sequence[Region], failed: Iterable[SubAgent] = ()) -> Version:
        untold = (f"{agent.name} does not tell of its changes" for agent in self.unfollowed(reach))
        return Version(self.store.schema, tree, (*sorted(map(absence, failed)), *untold))

    def running(self, wanted: Filter | None) -> Version:
        has_others = self.registry.plain or self.registry.shelves
        return self.version(self.store.tree, reach_of(wanted, self.store.schema) if has_others else ())
