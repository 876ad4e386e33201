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
from backplane.netconf.messages import serialize
from backplane.netconf.names import CHASSIS, NETCONF
from backplane.netconf.parsing import parse_xml
from backplane.terminal import inert_json, inert_xml
from backplane.yang.encoding.json_codec import from_json, schemaless_json, to_json
from backplane.yang.encoding.xml_reader import read_xml, split_tag
from backplane.yang.encoding.xml_writer import write_xml
from backplane.yang.schema.nodes import Schema

_DECLARATION = re.compile(r"^(\s*)<\?xml[^>]*\?>")
_WRAPPERS = ("rpc-reply", "data", "config")


def read_edit(file: Path, schema: Callable[[], Schema]) -> str:
    """The content of `<config>` that a file stands for."""
    text = read_text(file)
    if text.lstrip().startswith("<"):
        return _from_xml(file, text)
    if text.lstrip().startswith("{"):
        return _from_json(file, text, schema())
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


def _from_json(file: Path, text: str, schema: Schema) -> str:
    try:
        return write_xml(
            schema, schema.root, from_json(schema, schema.root, _parse_json(file, text, Decimal))
        )
    except RecursionError:
        raise SetupError(f"{file}: the JSON is nested too deeply") from None
    except RpcError as error:
        raise SetupError(f"{file}: {error}") from None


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


def as_json(data: Element, schema: Schema) -> str:
    """A plain sub-agent's data has no schema, so its leaves come out as strings."""
    unmodelled = etree.Element("data")
    for top in list(data):
        if top.tag not in schema.root.by_tag:
            unmodelled.append(top)
    document = to_json(schema, schema.root, read_xml(schema, schema.root, data))
    document |= schemaless_json(schema, unmodelled) or {}
    return inert_json(json.dumps(document, indent=2, ensure_ascii=False))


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
