"""Data from plain sub-agents: keeping each to its slice, and collating it with the master's (scenario 1)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from lxml.etree import _Element as Element

from backplane.netconf.element_place import ElementPlace, keep_only
from backplane.netconf.messages import serialize
from backplane.yang.encoding.xml_reader import split_tag
from backplane.yang.schema.region import Region, Selector
from backplane.yang.xpath.axes import lineage
from backplane.yang.xpath.place import Place
from master.cards.plain_edits import wrap


def clip(data: Element, regions: Sequence[Region]) -> None:
    """Drop all that lies outside `regions`, but for the keys of the entries that lead to them."""
    owned = [
        place
        for region in regions
        for place in region.find(ElementPlace(data))
        if all(map(_keyed_once, lineage(place), reversed(region.selectors)))
    ]
    keep_with_keys(data, owned, regions)


def _keyed_once(entry: Place, selector: Selector) -> bool:
    """An entry with a second key could pass for one of another slice."""
    return all(len(list(entry.named(None, match.key))) <= 1 for match in selector.matches)


def keep_with_keys(data: Element, selected: Iterable[Place], regions: Sequence[Region]) -> None:
    """Keep the selected subtrees, their ancestors, and those keys of them that `regions` name."""
    kept = list(selected)
    for place in list(kept):
        downwards = list(lineage(place))[-2::-1]
        for region in regions:
            for entry, selector in zip(downwards, region.selectors, strict=False):
                if not selector.selects(entry):
                    break
                kept += (key for match in selector.matches for key in entry.named(None, match.key))
    keep_only(data, kept)


def collate(parts: Sequence[Element], regions: Sequence[Region], asked: Sequence[Region]) -> Iterator[str]:
    """The children of `parts` as one tree, in the order `asked`. Nodes above `regions` are joined."""
    return _collate(parts, regions, asked, 0)


def _collate(
    parents: Sequence[Element], regions: Sequence[Region], asked: Sequence[Region], depth: int
) -> Iterator[str]:
    def passing(candidates: Sequence[Region], element: Element) -> list[Region]:
        return [
            r
            for r in candidates
            if len(r.selectors) > depth and r.selectors[depth].names(*split_tag(element))
        ]

    groups: dict[object, list[Element]] = {}
    for element in (element for parent in parents for element in parent):
        above = [region for region in passing(regions, element) if len(region.selectors) > depth + 1]
        names = sorted({match.key for region in above for match in region.selectors[depth].matches})
        keys = tuple(
            element.get(name[1:]) if name[0] == "@" else element.findtext(f"{{*}}{name}") for name in names
        )
        is_key = depth and any(
            m.key == split_tag(element)[1] for r in regions for m in r.selectors[depth - 1].matches
        )
        groups.setdefault((element.tag, keys) if above or is_key else element, []).append(element)
    ranks: dict[object, int] = {}
    for first, *_ in groups.values():
        if first.tag not in ranks:
            ranks[first.tag] = next((asked.index(region) for region in passing(asked, first)), -1)
    for group in sorted(groups.values(), key=lambda group: ranks[group[0].tag]):
        first = group[0]
        if len(group) == 1 or not any(map(len, group)):
            yield serialize(first)
        else:
            for other in group[1:]:
                first.attrib.update(other.items())
            yield wrap(
                first, "".join(_collate(group, passing(regions, first), passing(asked, first), depth + 1))
            )
