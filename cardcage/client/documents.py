"""The files that `edit` reads, and the text that `get` prints: XML, or JSON as in RFC 7951."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Any

from lxml import etree
from lxml.etree import _Element as Element

from backplane.errors import RpcError, SetupError
from backplane.files import read_text
from backplane.netconf.element_place import discard
from backplane.netconf.messages import serialize
from backplane.netconf.names import CHASSIS, NETCONF
from backplane.netconf.parsing import parse_xml
from backplane.netconf.shelf import NAME, ROOT, SHELVES, entry_xml, mount_steps, shelves_xml
from backplane.terminal import inert_json, inert_xml
from backplane.yang.encoding.json_codec import from_json, schemaless_json, to_json
from backplane.yang.encoding.xml_reader import read_xml, split_tag
from backplane.yang.encoding.xml_writer import write_xml
from backplane.yang.schema.nodes import Schema
from cardcage.client.shelves import MountedSchemas

_DECLARATION = re.compile(r"^(\s*)<\?xml[^>]*\?>")
_SHELVES = "cardcage-shelves:shelves"
_WRAPPERS = ("rpc-reply", "data", "config")


def read_edit(file: Path, schema: Callable[[], Schema], mounted: MountedSchemas | None = None) -> str:
    """The content of `<config>` that a file stands for."""
    text = read_text(file)
    if text.lstrip().startswith("<"):
        return _from_xml(file, text)
    if text.lstrip().startswith("{"):
        return _from_json(file, text, schema(), mounted)
    raise SetupError(f"{file} {'is neither XML nor a JSON object' if text.strip() else 'is empty'}")


def _from_xml(file: Path, text: str) -> str:
    if "<!DOCTYPE" in re.sub(r"<!--.*?-->|<!\[CDATA\[.*?\]\]>", "", text, flags=re.DOTALL):
        raise SetupError(f"{file}: a document type declaration is not allowed")
    body = _DECLARATION.sub(r"\1", text)
    try:  # with a root of our own, since a file may hold several top-level nodes
        content = parse_xml(f'<file xmlns:nc="{NETCONF}">{body}</file>'.encode())
    except RpcError as error:
        raise SetupError(f"{file}: {error}") from None
    while len(content) == 1 and split_tag(content[0]) in [
        (ns, name) for ns in ("", NETCONF) for name in _WRAPPERS
    ]:
        content = content[0]
    return "".join(map(serialize, content))


def _from_json(file: Path, text: str, schema: Schema, mounted: MountedSchemas | None) -> str:
    try:
        document, shelves = _parse_json(file, text, Decimal), ""
        if mounted and isinstance(document, dict):
            if _SHELVES in schema.root.children:
                shelves = _shelves_from_json(document.pop(_SHELVES, {}), mounted)
            if "ietf-netconf-acm:nacm" in document:
                schema.mounted = mounted.namespaces()
        return write_xml(schema, schema.root, from_json(schema, schema.root, document)) + shelves
    except RecursionError:
        raise SetupError(f"{file}: the JSON is nested too deeply") from None
    except RpcError as error:
        raise SetupError(f"{file}: {error}") from None


def _shelves_from_json(given: object, mounted: MountedSchemas) -> str:
    entries, pieces = (
        given.get("shelf", []) if isinstance(given, dict) and {*given} <= {"shelf"} else None,
        [],
    )
    for entry in entries if isinstance(entries, list) else [None]:
        if not (
            isinstance(entry, dict) and {*entry} <= {"name", "root"} and isinstance(entry.get("name"), str)
        ):
            raise RpcError("invalid-value", 'shelves must be {"shelf": [{"name": ..., "root": {...}}]}')
        schema = mounted.of(entry["name"])
        try:
            tree = from_json(schema, schema.root, entry.get("root", {}))
        except RpcError as error:
            raise error.under(*mount_steps(entry["name"])) from None
        pieces.append(entry_xml(entry["name"], write_xml(schema, schema.root, tree)))
    return shelves_xml("".join(pieces)) if pieces else ""


def read_json(file: Path, fraction: Callable[[str], object]) -> object:
    return _parse_json(file, read_text(file), fraction)


def _parse_json(file: Path, text: str, fraction: Callable[[str], object]) -> object:
    def not_json(word: str) -> None:
        raise SetupError(f"{file}: {word} is not JSON")

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members = dict(pairs)
        if len(members) < len(pairs):
            names = [name for name, _ in pairs]
            raise SetupError(
                f"{file}: the member {next(n for n in names if names.count(n) > 1)!r} is given twice"
            )
        return members

    try:
        return json.loads(
            text, parse_float=fraction, parse_constant=not_json, object_pairs_hook=without_repeats
        )
    except json.JSONDecodeError as error:
        raise SetupError(f"{file}:{error.lineno}: this is not JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise SetupError(f"{file}: the JSON is nested too deeply, or holds too long a number") from None


def as_xml(data: Element) -> str:
    etree.indent(data)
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
    document = to_json(schema, schema.root, read_xml(schema, schema.root, data))
    return document | (schemaless_json(schema, unmodelled) or {})


def _shelf_as_json(entry: Element, mounted: MountedSchemas) -> dict[str, Any]:
    name, root = entry.findtext(NAME, ""), entry.find(ROOT)
    if root is None:
        return {"name": name}
    if mark := root.get(f"{{{CHASSIS}}}unavailable"):
        return {"name": name, "root": {"@": {"cardcage-chassis:unavailable": mark}}}
    return {"name": name, "root": _as_document(root, mounted.of(name)) if len(root) else {}}


def as_event(notification: Element) -> dict[str, Any]:
    """With no schema, since cards may bring new models: leaves are strings, and repeats are lists."""
    event = next(e for e in notification if split_tag(e)[1] != "eventTime")
    namespace, name = split_tag(event)
    time = notification.findtext("{*}eventTime")
    return {"time": time, "event": name, "namespace": namespace, "data": _members(event)}


def _members(parent: Element) -> dict[str, Any]:
    found: dict[str, list[object]] = {}
    for one in parent:
        found.setdefault(split_tag(one)[1], []).append(_members(one) if len(one) else one.text or "")
    return {name: values if values[1:] else values[0] for name, values in found.items()}


def unavailable(data: Element) -> list[str]:
    """The sub-agents whose data is marked as missing."""
    marks = (element.get(f"{{{CHASSIS}}}unavailable", "") for element in data.iter())
    return sorted({name for mark in marks for name in mark.split()})
