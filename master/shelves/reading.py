"""`/shelves` in a read: asking each shelf for what the filter can reach, and showing what may be seen."""

from __future__ import annotations

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from urllib.parse import parse_qs

from lxml import etree

from backplane.errors import RpcError
from backplane.netconf.element_place import discard, keep_only
from backplane.netconf.messages import child, serialize
from backplane.netconf.names import CHASSIS
from backplane.netconf.parsing import parse_own
from backplane.netconf.shelf import NAME, ROOT, entry_xml, shelves_xml
from backplane.netconf.subtree import SubtreeFilter, filter_for
from backplane.yang.encoding.json_codec import from_json
from backplane.yang.encoding.xml_text import quote
from backplane.yang.encoding.xml_writer import write_xml
from backplane.yang.schema.nodes import Kind, Schema, SchemaNode
from backplane.yang.schema.region import Region, Selector, region_at
from backplane.yang.xpath.axes import lineage
from backplane.yang.xpath.place import Budget, Place
from master.access.mounted import MountedAccess
from master.access.nacm import Access
from master.cards.shelves import Shelf
from master.datastore import yang_library
from master.read.effort import FILTER_SECONDS, as_long_filter
from master.read.presentation import Query
from master.read.reach import reach_of
from master.read.readable import ReadableView
from master.shelves.asking import LIBRARY_TAGS
from master.shelves.place import ModelledPlace, drop_unmodelled

READ_TIMEOUTS = 2  # a shelf may itself wait for a card
_WITH_DEFAULTS = "urn:ietf:params:xml:ns:yang:ietf-netconf-with-defaults"


async def read_shelves(
    schema: Schema, shelves: Sequence[Shelf], access: Access, query: Query, timeout: float
) -> str:
    """The element `<shelves>`, or nothing."""
    is_long = isinstance(query.filter, SubtreeFilter) and query.filter.is_long
    reaching = partial(reach_of, query.filter, schema)
    reach = await as_long_filter(reaching) if is_long else reaching()
    views = [
        view
        for shelf in shelves
        if any(map(region_at(schema, shelf.steps[:2]).overlaps, reach))
        if (view := _View(shelf, MountedAccess(access, shelf.steps, shelf.schema), query)).access.is_visible
    ]
    if not views:
        return ""
    await asyncio.gather(*(view.fetch(schema, reach, timeout * READ_TIMEOUTS) for view in views))
    return await as_long_filter(partial(_selected, schema, views, query))


class _View:
    """One shelf in one read."""

    def __init__(self, shelf: Shelf, access: MountedAccess, query: Query) -> None:
        self.shelf, self.schema, self.access, self._query = shelf, shelf.schema, access, query
        self.is_missing = False
        self._data = etree.Element("data")
        self._wanted: list[Region] = []

    async def fetch(self, schema: Schema, reach: Sequence[Region], seconds: float) -> None:
        mount, query = region_at(schema, self.shelf.steps), self._query
        inner = [region.selectors[3:] for region in reach if region.overlaps(mount)]
        self._wanted = list(
            dict.fromkeys(Region(s) for one in inner for s in _askable(self.schema.root, one))
        )
        self.is_missing = bool(inner) and not self.shelf.reachable
        if self.is_missing or not self._wanted:
            return
        options = ("" if Region() in self._wanted else filter_for(self._wanted).xml()) + self._defaults()
        body = f"<get>{options}</get>"
        if not self._has_state:
            body = f"<get-config><source><running/></source>{options}</get-config>"
        try:
            answer = await self.shelf.ask(body, seconds, self.schema, "get" if query.state else "get-config")
        except RpcError:
            self.is_missing = True
            return
        if (data := child(answer, "data")) is not None:
            self._data = data

    @property
    def _has_state(self) -> bool:
        return self._query.state and self._query.config is not True

    def _defaults(self) -> str:
        offered = parse_qs(
            self.shelf.hello.parameters("urn:ietf:params:netconf:capability:with-defaults:1.0")
        )
        if (mode := self._query.defaults.value) in ",".join(offered.get("also-supported", ())).split(","):
            return f'<with-defaults xmlns="{_WITH_DEFAULTS}">{mode}</with-defaults>'
        return ""

    def xml(self) -> str:
        if self.is_missing:
            mark = (
                f' xmlns:cardcage-chassis="{CHASSIS}" cardcage-chassis:unavailable={quote(self.shelf.name)}'
            )
            return entry_xml(self.shelf.name, "", mark)
        for own in list(self._data.iterchildren(*LIBRARY_TAGS)):
            discard(own)
        content = "".join(map(serialize, self._data)) + self._library()
        if not self.access.is_unrestricted:
            data = parse_own(f"<data>{content}</data>")
            drop_unmodelled(data, self.schema.root)
            _hide(ReadableView(ModelledPlace(data, self.schema, self.schema.root), self.access.root))
            content = "".join(map(serialize, data))
        return entry_xml(self.shelf.name, content)

    def _library(self) -> str:
        """Of what is mounted, in both forms, whichever the shelf has itself (RFC 8528 section 6)."""
        schema = self.schema
        forms = {"modules-state": yang_library.modules_state, "yang-library": yang_library.yang_library}
        wanted = {
            f"ietf-yang-library:{name}": describe(schema)
            for name, describe in forms.items()
            if self._has_state and any(map(Region((Selector(None, name),)).overlaps, self._wanted))
        }
        return write_xml(schema, schema.root, from_json(schema, schema.root, wanted))


def _askable(parent: SchemaNode, selectors: Sequence[Selector]) -> Iterator[tuple[Selector, ...]]:
    """As far as the first list or test: every server understands that, and the answer has all the keys."""
    if not selectors:
        yield ()
        return
    first = selectors[0]
    nodes = parent.named(first.namespace, first.name)
    if not nodes and parent.parent:
        yield ()
    elif not nodes and first.namespace:
        yield (replace(first, matches=()),)
    for node in nodes:
        here = Selector(node.namespace, node.name)
        if node.kind is Kind.CONTAINER and not first.matches:
            yield from ((here, *rest) for rest in _askable(node, selectors[1:]))
            continue
        keys = {key.name: key.type for key in node.keys if key.type and not key.type.prefixed}
        matches = []
        for match in (match for match in first.matches if match.key in keys and not match.prefix):
            with suppress(RpcError):
                matches.append(replace(match, value=keys[match.key].parse(match.value, {})))
        yield (replace(here, matches=tuple(matches)),)


def _hide(view: ReadableView) -> None:
    if view.scope is None or view.text is not None:
        return
    assert isinstance(view.inner, ModelledPlace)
    shown = {inner.identity(): inner for inner in view.children()}
    for element in list(view.inner.element):
        if element in shown:
            _hide(shown[element])
        else:
            discard(element)


def _selected(schema: Schema, views: Sequence[_View], query: Query) -> str:
    data = parse_own(f"<data>{shelves_xml(''.join(view.xml() for view in views))}</data>")
    root = ModelledPlace(data, schema, schema.root, {view.shelf.name: view.schema for view in views})
    if query.filter is None and query.config is not False and query.depth is None:
        return serialize(data[0])
    found = query.filter.select(root, Budget(FILTER_SECONDS)) if query.filter else [root]
    places = [_modelled(place) for place in found]
    if query.depth is not None:
        places = [end for place in places for end in _within(place, query.depth + (place is root))]
    if query.config is False:
        places = [state for place in places for state in _state_in(place)]
    missing = {view.shelf.name for view in views if view.is_missing}
    for entry in next(root.children()).children():
        if entry.element.findtext(NAME) in missing:
            places += [place for place in entry.children() if place.element.tag == ROOT]
    above = {at.identity(): _modelled(at) for place in places for at in lineage(place)}
    keep_only(data, [*places, *(key for place in above.values() for key in place.keys())])  # noqa: SIM118
    return "".join(map(serialize, data))


def _modelled(place: Place) -> ModelledPlace:
    node = place.up if place.is_text else place
    assert isinstance(node, ModelledPlace)
    return node


def _within(place: ModelledPlace, depth: int) -> list[ModelledPlace]:
    """The ends of the subtree, once it is cut to `depth` levels (RFC 8526 section 3.1.1)."""
    if depth > 1 and len(place.element):
        return [end for inner in place.children() for end in _within(inner, depth - 1)]
    for inner in [inner for inner in place.children() if not (place.node and inner.node in place.node.keys)]:
        discard(inner.element)
    return [place]


def _state_in(place: ModelledPlace) -> list[ModelledPlace]:
    if place.node and not place.node.config:
        return [place]
    return [state for inner in place.children() for state in _state_in(inner)]
