"""Edits for plain sub-agents, for which the master has no schema: cutting them out, and taking them back."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from lxml.etree import _Element as Element
from msgspec import Struct

from backplane.errors import RpcError
from backplane.netconf.element_place import ElementPlace, discard
from backplane.netconf.messages import attributes_of, serialize
from backplane.netconf.parsing import parse_own
from backplane.yang.data.edit import Operation
from backplane.yang.encoding.xml_reader import OPERATION, operation_attribute, read_key, split_tag
from backplane.yang.encoding.xml_text import quote
from backplane.yang.schema.nodes import Schema, SchemaNode
from backplane.yang.schema.region import Region, Selector
from master.cards.agents import PlainAgent

_REMOVING = ("delete", "remove")


class PlainEdit(Struct, frozen=True):
    """One plain sub-agent's part of an edit, which a commit forwards to it."""

    agent: PlainAgent
    regions: Sequence[Region]  # those that it touches
    config: str
    default: Operation

    @property
    def request(self) -> str:
        return _edit_config(self.config, self.default)


def _edit_config(config: str, default: Operation = Operation.MERGE) -> str:
    option = "" if default is Operation.MERGE else f"<default-operation>{default.value}</default-operation>"
    return f"<edit-config><target><running/></target>{option}<config>{config}</config></edit-config>"


def _clear_operation(element: Element) -> None:
    for name in (OPERATION, "operation"):
        element.attrib.pop(name, "")


def _set_operation(element: Element, operation: str) -> None:
    _clear_operation(element)
    element.set(OPERATION, operation)


def wrap(element: Element, inner: str) -> str:
    """A copy of `element` around other content."""
    namespace, name = split_tag(element)
    return f"<{name} xmlns={quote(namespace)}{attributes_of(element)}>{inner}</{name}>"


def _keys(element: Element, selectors: Sequence[Selector], node: SchemaNode | None) -> list[Element]:
    names = {match.key for selector in selectors for match in selector.matches} | set(
        node.key_names if node else ()
    )
    return [leaf for leaf in element if split_tag(leaf)[1] in names]


def split_edit(
    config: Element, default: Operation, agents: Sequence[PlainAgent], schema: Schema
) -> list[PlainEdit]:
    """Take the plain sub-agents' parts out of `config`, in its order. What stays is the master's."""
    splitter = _Splitter()
    owners = [(agent, region) for agent in agents for region in agent.regions]
    pieces = splitter.cut(config, owners, 0, schema.root)
    if default is Operation.REPLACE:
        splitter.touched |= dict.fromkeys(owners)
    return [
        PlainEdit(
            agent,
            [region for owner, region in splitter.touched if owner is agent],
            pieces.get(agent, ""),
            default,
        )
        for agent in dict.fromkeys(agent for agent, _ in splitter.touched)
    ]


class _Splitter:
    def __init__(self) -> None:
        self.touched: dict[tuple[PlainAgent, Region], None] = {}

    def cut(
        self, parent: Element, owners: list[tuple[PlainAgent, Region]], depth: int, schema: SchemaNode | None
    ) -> dict[PlainAgent, str]:
        pieces: dict[PlainAgent, list[str]] = {}
        for element in list(parent):
            node = schema.by_tag.get(str(element.tag)) if schema else None
            here = [owner for owner in owners if _selects(owner[1].selectors[depth], element, node)]
            whole = next((owner for owner in here if len(owner[1].selectors) == depth + 1), None)
            if whole:
                self.touched[whole] = None
                pieces.setdefault(whole[0], []).append(serialize(element))
                discard(element)
            elif here:
                for agent, text in self.cut_shared(element, here, depth, node).items():
                    pieces.setdefault(agent, []).append(text)
        return {agent: "".join(texts) for agent, texts in pieces.items()}

    def cut_shared(
        self, element: Element, owners: list[tuple[PlainAgent, Region]], depth: int, node: SchemaNode | None
    ) -> dict[PlainAgent, str]:
        """`element` lies above some regions. Removing or replacing it concerns every one of them."""
        keys = _keys(element, [region.selectors[depth] for _, region in owners], node)
        key_text = "".join(map(serialize, keys))
        inner = self.cut(element, owners, depth + 1, node)
        sweeping = operation_attribute(element) in (*_REMOVING, "replace")
        if sweeping:
            self.touched |= dict.fromkeys(owners)
            inner = {agent: inner.get(agent, "") for agent, _ in owners}
        if operation_attribute(element) == "delete":  # it need not exist for each of those that share it
            _set_operation(element, "remove")
        pieces = {agent: wrap(element, key_text + text) for agent, text in inner.items()}
        left_for_master = len(element) > len(keys) or (node is not None and (sweeping or not inner))
        if not left_for_master:
            discard(element)
        return pieces


def _selects(selector: Selector, element: Element, node: SchemaNode | None) -> bool:
    if not selector.names(*split_tag(element)):
        return False
    if node and node.keys:  # with a model, any spelling of a key finds its owner
        with suppress(RpcError, KeyError):
            key = dict(zip(node.key_names, read_key(node, element), strict=True))
            return all(match.accepts(key[match.key]) for match in selector.matches)
    return selector.selects(ElementPlace(element, ElementPlace(element)))


def write_back(edit: PlainEdit, earlier: Element) -> Iterator[str]:
    """The requests that take `edit` back: remove what it may have created, then put back what was there."""
    sent = parse_own(f"<config>{edit.config}</config>")
    old = [element for region in edit.regions for element in _roots(region, earlier)]

    def created(element: Element, selector: Selector) -> bool:
        if operation_attribute(element) in _REMOVING:
            return False
        # Which leaves are keys is not known, unless the registration says. Keys come first, if there are any.
        keys = _keys(element, [selector], None) or [
            leaf for leaf in element if not len(element[0]) and not len(leaf)
        ]
        attributes = [item for item in element.items() if item[0] not in (OPERATION, "operation")]
        value = (element.text or "").strip()  # of a leaf-list's entry
        return not any(
            before.tag == element.tag
            and (before.text or "").strip() == value
            and all(before.get(name) == text for name, text in attributes)
            and all(before.findtext(str(key.tag)) == (key.text or "") for key in keys)
            for before in old
        )

    for source, operation, chosen in ((sent, "remove", created), (earlier, "replace", lambda *_: True)):
        config = "".join(_marked(source, region.selectors, operation, chosen) for region in edit.regions)
        if config:
            yield _edit_config(config)


def _roots(region: Region, data: Element) -> list[Element]:
    return [place.element for place in region.find(ElementPlace(data)) if isinstance(place, ElementPlace)]


def _marked(
    parent: Element,
    selectors: Sequence[Selector],
    operation: str,
    chosen: Callable[[Element, Selector], bool],
) -> str:
    """The chosen topmost nodes of a region, each with `operation`, inside their ancestors."""
    pieces = []
    for element in (element for element in parent if _selects(selectors[0], element, None)):
        if not selectors[1:]:
            if chosen(element, selectors[0]):
                for below in element.iterdescendants():
                    _clear_operation(below)
                _set_operation(element, operation)
                pieces.append(serialize(element))
        elif inner := _marked(element, selectors[1:], operation, chosen):
            _clear_operation(element)
            pieces.append(wrap(element, "".join(map(serialize, _keys(element, selectors[:1], None))) + inner))
    return "".join(pieces)
