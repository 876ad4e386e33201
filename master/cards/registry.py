"""Who owns which region (sub-agent draft, section 1.6 and appendix A). Each node has one owner."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from backplane.errors import RpcError
from backplane.opflex.modelled import POLICY
from backplane.storage.store import Store
from backplane.yang.data.cursor import View
from backplane.yang.data.routing import Routing
from backplane.yang.data.slices import Slices
from backplane.yang.data.tree import Node
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.region import Region, Selector
from lfb import sm
from master.cards import sm_tables
from master.cards.agents import Card, CardRecord, PlainAgent, State, SubAgent
from master.cards.following import is_set, routing_of
from master.cards.shelves import note_mounted_modules, stored_shelves

MAX_REGISTRATIONS = 1024  # for one sub-agent


def _error(tag: str, region: Region, holder: SubAgent | None, message: str) -> RpcError:
    info = [("tagname", region.selectors[-1].name), ("sessionid", str(holder.session_id if holder else 0))]
    return RpcError(tag, message, layer="protocol", info=info)


def _denied(region: Region, holder: SubAgent | None, message: str) -> RpcError:
    return _error("registration-denied", region, holder, message)


def _check_keys_on_the_way(region: Region, schema: Schema) -> None:
    """A plain sub-agent's data is joined with the master's by the keys that its registration names."""
    nodes = [schema.root]
    for selector in region.selectors[:-1]:
        nodes = [node for parent in nodes for node in parent.named(selector.namespace, selector.name)]
        given = {match.key for match in selector.matches}
        if missing := [key.name for node in nodes for key in node.keys if key.name not in given]:
            message = f"{region} leads through the list {selector.name}, so it must test the key {missing[0]}"
            raise RpcError("invalid-value", message, layer="protocol")


class Registry:
    """The sub-agents, and the `routing` by which commits find them. `slices` has its owners alone."""

    def __init__(self, store: Store, own_modules: Iterable[str]) -> None:
        self._store = store
        self.own_modules = frozenset(own_modules)
        self.cards = {name: Card(name, record) for name, record in store.facts("card", CardRecord).items()}
        self.plain: list[PlainAgent] = []
        self.shelves = stored_shelves(store)
        self.reroute()

    def reload(self) -> None:
        """On a standby, to which no card has joined."""
        records = self._store.facts("card", CardRecord)
        self.cards.clear()
        self.cards.update({name: Card(name, record) for name, record in records.items()})
        self.shelves = stored_shelves(self._store)

    @property
    def agents(self) -> list[SubAgent]:
        cards = sorted(self.cards.values(), key=lambda card: (len(card.name), card.name))
        return [*cards, *self.plain, *self.shelves.values()]

    def reroute(self) -> None:
        """After a card's record or the schema has changed."""
        note_mounted_modules(self._store, self._store.schema)
        self.routing = self.routing_with(self._store.schema, {})
        self.slices = self.routing.owners

    def regrant(self, before: Node) -> None:
        """After the cards' settings have changed: a card that may follow more, or less, has another slice."""
        for card in self.cards.values():
            if len({is_set(tree, card.name, "follow-protected") for tree in (before, self._store.tree)}) > 1:
                card.mark_out_of_sync()
                self.reroute()

    def routing_with(self, schema: Schema, records: Mapping[Card, CardRecord]) -> Routing[Card]:
        cards = sorted(self.cards.values(), key=self._nesting)  # a lent port is the borrower's
        regions = {c: Card(c.name, records[c]).regions if c in records else c.regions for c in cards}
        # A card that has only ever stood by has no record, but its mirrored tables are not this master's.
        regions |= {
            c: (sm.entry_region(c.name).resolved(schema),) for c in cards if c.standing_by and not regions[c]
        }
        owners = Slices(schema, ((card, region) for card in cards for region in regions[card]))
        known = {card: record for card in cards if (record := records.get(card) or card.record)}
        return routing_of(schema, self._store.tree, owners, known)

    def _nesting(self, card: Card) -> int:
        host = self.cards.get(card.record.host) if card.record else None
        return 1 + self._nesting(host) if host else 0

    def host_of(self, name: str) -> str:
        return sm_tables.virtual_cards(self._store.schema, self._store.tree).get(name, ("",))[0]

    def hosts_of(self, name: str) -> list[str]:
        """The card that a virtual card runs in, the one that that runs in, and so on."""
        hosts: list[str] = []
        while (name := self.host_of(name)) and name not in hosts:
            hosts.append(name)
        return hosts

    def trim(self, records: Mapping[Card, CardRecord | None]) -> None:
        """Ports go back from virtual cards to their hosts."""
        for card, record in records.items():
            if card.record and (host := self.cards.get(card.record.host)):
                host.mark_out_of_sync()
            card.record, card.registered = record, list(record.regions) if record and card.link else []
            if record is None:
                self.cards.pop(card.name, None)
                if card.link:
                    card.link.close("its virtual card was deleted")
        self.reroute()

    def _holder(self, region: Region, but: SubAgent) -> SubAgent | None:
        """Another sub-agent that holds some of `region`. A virtual card shares lent ports with its hosts."""
        others = (agent for agent in self.agents if agent is not but)
        holders = [a for a in others if any(map(region.overlaps, (*a.regions, *a.registered)))]
        if not holders or not isinstance(but, Card):
            return next(iter(holders), None)
        row = sm_tables.virtual_cards(self._store.schema, self._store.tree).get(but.name)
        lenders = self.hosts_of(but.name) if row and region in row[1].regions else []
        return next(
            (a for a in holders if a.name not in lenders and but.name not in self.hosts_of(a.name)), None
        )

    def _canonical(self, region: Region) -> Region:
        """Keys in their one spelling, where the master has the model."""
        with suppress(RpcError):
            pairs = zip(region.selectors, region.resolved(self._store.schema).selectors, strict=True)
            return Region(tuple(replace(given, matches=known.matches) for given, known in pairs))
        return region

    def with_added(self, agent: SubAgent, regions: Sequence[Region]) -> list[Region]:
        """The agent's registrations after `register-data`, which is granted whole or not at all."""
        regions = [self._canonical(region) for region in regions]
        result = list(dict.fromkeys([*agent.registered, *regions]))
        if len(result) > MAX_REGISTRATIONS:
            raise RpcError(
                "too-big", f"a sub-agent may hold {MAX_REGISTRATIONS} registrations", layer="protocol"
            )
        schema = self._store.schema
        own = [
            Selector(n.namespace, n.name)
            for n in schema.root.children.values()
            if n.module in self.own_modules and not (n.member == POLICY and isinstance(agent, Card))
        ]
        for region in regions:
            if holder := self._holder(region, agent):
                message = f"{region} overlaps the slice of {holder.name}"
                if holder.state is State.ABSENT:
                    message += f", which is absent; see `cardcage forget {holder.name}`"
                raise _denied(region, holder, message)
            if any(map(region.selectors[0].overlaps, own)):
                raise _denied(region, None, f"{region} is the master's own")
            if isinstance(agent, PlainAgent):
                _check_keys_on_the_way(region, schema)
                if any(region.find(View(schema).root(self._store.tree))):
                    raise _denied(region, None, f"the master holds configuration at {region}")
        return result

    def check_reports(self, card: Card, regions: Sequence[Region], schema: Schema) -> None:
        if len(regions) > MAX_REGISTRATIONS:
            raise RpcError("too-big", f"a card may report {MAX_REGISTRATIONS} paths", layer="protocol")
        for region in regions:
            if not region.selectors or region.nodes(schema)[0].module in self.own_modules:
                raise RpcError("access-denied", f"{card.name} cannot report {region}: it is the master's own")

    def with_removed(self, agent: SubAgent, regions: Sequence[Region]) -> list[Region]:
        """The agent's registrations after `deregister-data`."""
        regions = [self._canonical(region) for region in regions]
        for region in regions:
            holder = self._holder(region, agent)
            if holder:
                raise _error("invalid-deregistration-request", region, holder, f"{region} is {holder.name}'s")
            if not any(map(region.contains, agent.registered)):
                holder = agent if any(map(region.overlaps, agent.registered)) else None
                why = "only a part of a registration" if holder else "not registered"
                raise _error("invalid-deregistration-request", region, holder, f"{region} is {why}")
        return [held for held in agent.registered if not any(region.contains(held) for region in regions)]
