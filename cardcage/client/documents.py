"""The data of a reply, as `get` prints it: XML, or JSON as in RFC 7951. And what is marked as missing."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

from lxml import etree
from lxml.etree import _Element as Element

from backplane.netconf.element_place import discard
from backplane.netconf.names import CHASSIS
from backplane.netconf.shelf import NAME, ROOT, SHELVES
from backplane.terminal import inert_json, inert_xml
from backplane.yang.encoding.anydata import schemaless_json
from backplane.yang.encoding.json_codec import to_json
from backplane.yang.encoding.xml_reader import read_written
from backplane.yang.schema.nodes import Schema

if TYPE_CHECKING:  # it brings ncclient, which the pytest fixture does not need
    from cardcage.client.shelves import MountedSchemas

UNAVAILABLE = f"{{{CHASSIS}}}unavailable"
_SHELVES = "cardcage-shelves:shelves"
_MIXED = etree.XPath("descendant::*[* and text()[normalize-space()]]")


def as_xml(data: Element) -> str:
    """Indented, but not amid the text of anyxml, where white space counts."""
    kept = [(one, one.text, one.tail, one is top) for top in _MIXED(data) for one in top.iter()]
    etree.indent(data)
    for one, text, tail, is_top in kept:
        one.text, one.tail = text, one.tail if is_top else tail
    return inert_xml(etree.tostring(data, encoding="unicode", with_tail=False))


def as_json(data: Element, schema: Schema, mounted: MountedSchemas | None = None) -> str:
    shelves = data.find(SHELVES)
    entries = [] if shelves is None or mounted is None else [_shelf_as_json(one, mounted) for one in shelves]
    if shelves is not None and entries:
        discard(shelves)
    document = _as_document(data, schema) | ({_SHELVES: {"shelf": entries}} if entries else {})
    return inert_json(json.dumps(document, indent=2, ensure_ascii=False))


def _as_document(data: Element, schema: Schema) -> dict[str, Any]:
    """A plain sub-agent's data has no schema, so its leaves come out as strings."""
    unmodelled = etree.Element("data")
    for top in list(data):
        if top.tag not in schema.root.by_tag or top.tag == SHELVES:
            unmodelled.append(top)
    paths = data.iterfind("{urn:ietf:params:xml:ns:yang:ietf-netconf-acm}nacm//{*}path")
    schema.mounted = {name: uri for path in paths for name, uri in path.nsmap.items() if name}
    document = to_json(schema, schema.root, read_written(schema, schema.root, data))
    return document | (schemaless_json(schema, unmodelled) or {})


def _shelf_as_json(entry: Element, mounted: MountedSchemas) -> dict[str, Any]:
    name, root = entry.findtext(NAME, ""), entry.find(ROOT)
    if root is None:
        return {"name": name}
    if mark := root.get(UNAVAILABLE):
        return {"name": name, "root": {"@": {"cardcage-chassis:unavailable": mark}}}
    return {"name": name, "root": _as_document(root, mounted.of(name)) if len(root) else {}}


def unavailable(data: Element) -> list[str]:
    """The sub-agents whose data is marked as missing."""
    marks = (element.get(UNAVAILABLE, "") for element in data.iter())
    return sorted({name for mark in marks for name in mark.split()})


def problems(data: Element) -> list[str]:
    """Why, where the marks say."""
    return list(dict.fromkeys(filter(None, (e.get(f"{{{CHASSIS}}}problem") for e in data.iter()))))
