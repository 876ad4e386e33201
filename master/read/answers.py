"""A managed card's answer to a `get`, as trees, and what it says is missing. See docs/card-link.md."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

import msgspec
from lxml.etree import _Element as Element

from backplane.netconf import managed
from backplane.netconf.messages import child
from backplane.netconf.names import CARD_LINK
from backplane.yang.data.state import Origin, within, without
from backplane.yang.data.tree import EMPTY, Node
from backplane.yang.encoding.salvage import Misfit, MisfitLog, salvage_xml
from backplane.yang.path import Steps
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.types import NOT_XML
from master.access.nacm import Access
from master.access.rules import Right
from master.cards.agents import Card
from master.cards.registry import Registry
from master.read.marks import Gap
from master.read.refining import INTENDED, Source

_MAX_TOLD = 100  # of the nodes of one answer that do not fit; the others are only marked
_MASTERS_ORIGINS = (INTENDED, "ietf-origin:default")


class CardAnswer(NamedTuple):
    """One card's part of one read."""

    state: Node
    layers: list[Source]  # the configuration that it has beneath the direct one
    is_large: bool
    reported: Node
    origins: list[Origin]  # of what it has published, owned or reported
    is_partial: bool  # some of what it reports is missing
    faults: list[managed.Fault]  # whose regions are the card's
    applied: Node | None  # of a card that is behind, if it was asked and can say


def read_answer(
    schema: Schema, registry: Registry, log: MisfitLog, card: Card, answer: Element, is_large: bool
) -> CardAnswer:
    """What lies outside the card's regions is dropped."""
    misfits: list[Misfit] = []

    def read(element: Element) -> Node:
        tree, more = salvage_xml(schema, element)
        misfits.extend(more)
        return tree

    def tree_in(element: Element | None) -> Node:
        return EMPTY if element is None else registry.slices.clip(read(element), card)

    layers = [
        Source(origin, layer.get("source", ""), tree_in(layer))
        for layer in answer.iterfind(f"{{{CARD_LINK}}}layer")
        if (origin := layer.get("origin", "")) in schema.identities
    ]
    origins = [
        Origin(origin, int(depth), within(schema.root, read(one), (*card.regions, *card.reports)))
        for one in answer.iterfind(f"{{{CARD_LINK}}}published")
        if (origin := one.get("origin", "")) in schema.identities and origin not in _MASTERS_ORIGINS
        if (depth := one.get("depth", "")[:3]).isdecimal()
    ]
    reported, is_partial = EMPTY, False
    if (given := answer.find(f"{{{CARD_LINK}}}reported")) is not None:
        plain = [region for agent in registry.plain for region in agent.regions]
        reported = without(schema.root, within(schema.root, read(given), card.reports), plain)
        is_partial = given.get("partial") == "true"
    state, applied = tree_in(child(answer, "data")), None
    if (given := answer.find(f"{{{CARD_LINK}}}applied")) is not None:
        applied = registry.routing.clip(read(given), card)
    faults = [_own_fault(card, one) for one in answer.iterfind(f"{{{CARD_LINK}}}fault")]
    if misfits:  # its text of a model is not the chassis's
        log.tell(card.name, schema, misfits)
        faults += (
            managed.Fault(f"it gave bad state: {one.told(schema)}" if number < _MAX_TOLD else "", one.at)
            for number, one in enumerate(dict.fromkeys(misfits))
        )
    return CardAnswer(state, layers, is_large, reported, origins, is_partial, faults, applied)


def _own_fault(card: Card, told: Element) -> managed.Fault:
    """A virtual card tells of its host's modules, whose regions hold its own."""
    fault = managed.read(told, managed.Fault)
    return msgspec.structs.replace(
        fault,
        message=NOT_XML.sub("", fault.message[:4096]),
        regions=tuple(own for own in card.regions if any(region.contains(own) for region in fault.regions)),
    )


def gaps_in(card: Card, answer: object, behind: Collection[Card], access: Access) -> Iterator[Gap]:
    """A node that the reader may not read is not missing."""
    everywhere = (*card.regions, *card.reports)
    if not isinstance(answer, CardAnswer):
        yield Gap(card.name, everywhere)
        return
    if card in behind and answer.applied is None:
        yield Gap(card.name, card.regions)
    if answer.is_partial:
        yield Gap(card.name, card.reports)
    for fault in answer.faults:
        if not fault.at:
            yield Gap(card.name, fault.regions or card.reports, fault.message)
        elif _may_read(access, tuple(step for step in fault.at if step.module)):
            yield Gap(card.name, everywhere, fault.message, fault.at)


def _may_read(access: Access, steps: Steps) -> bool:
    try:
        return access.may_read(steps) and access.permits(Right.READ, steps, all_below=True)
    except KeyError:  # it is only in the card's text of the model
        return False
