"""Policy files: a JSON array of managed objects in their flat form."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from backplane.errors import SetupError
from backplane.files import read_text
from backplane.opflex.modelled import MAX_LABEL, NAMESPACE, to_data
from backplane.opflex.object_tree import ObjectTree, policy_names
from backplane.opflex.objects import ManagedObject, linked
from backplane.terminal import inert_json
from backplane.yang.encoding.xml_text import element
from cardcage.client.json_files import parse_json

_MEMBERS = frozenset(ManagedObject.__struct_fields__)


class PolicyFile(NamedTuple):
    """What an import stores."""

    objects: list[ManagedObject]
    links: dict[str, str]  # the parent of each stored object that only a `children` list of the file links


def read_policy(file: Path, stored: Callable[[], Mapping[str, ManagedObject]]) -> PolicyFile:
    """Refused whole, naming the object. `stored` gives the objects that may be children outside the file."""
    document = parse_json(file, read_text(file), float)
    if not isinstance(document, list):
        raise SetupError(f"{file}: a policy file is a JSON array of objects")
    try:
        objects = linked(_object(number, item) for number, item in enumerate(document, 1))
        return PolicyFile(list(_in_order(objects)), _links(objects, stored))
    except ValueError as error:
        raise SetupError(f"{file}: {error}") from None


def _links(
    objects: Mapping[str, ManagedObject], stored: Callable[[], Mapping[str, ManagedObject]]
) -> dict[str, str]:
    outside = {child: one.uri for one in objects.values() for child in one.children if child not in objects}
    if not outside:
        return {}
    known = stored()
    if missing := outside.keys() - known.keys():
        raise ValueError(f"{outside[min(missing)]} has the child {min(missing)}, which does not exist")
    linked([*objects.values(), *(known[uri] for uri in outside)])  # the rules of a child in the file
    return {uri: parent for uri, parent in outside.items() if not known[uri].parent_uri}


def _object(number: int, item: Any) -> ManagedObject:
    name = f"object {number}" + (f" ({item['uri']})" if isinstance(item, dict) and "uri" in item else "")
    if not isinstance(item, dict):
        raise ValueError(f"{name} is not a JSON object")
    if unknown := item.keys() - _MEMBERS:
        raise ValueError(f"{name} has the unknown member {min(unknown)!r}")
    given = {member: value for member, value in item.items() if value is not None}
    try:
        json.dumps(given, allow_nan=False)  # msgspec would make null of 1e999
    except (ValueError, RecursionError):
        raise ValueError(f"{name} holds a number that is too large, or is nested too deeply") from None
    try:
        one = msgspec.json.decode(msgspec.json.encode(given), type=ManagedObject)
    except (msgspec.MsgspecError, UnicodeError, RecursionError) as error:
        why = re.sub(r"`str` matching regex '\^(/?).*'", _in_words, str(error))
        raise ValueError(f"{name}: {why.replace('$.', '')}") from None
    if unknown := {member for prop in given.get("properties", ()) for member in prop} - {"name", "data"}:
        raise ValueError(f"{name} has a property with the unknown member {min(unknown)!r}")
    if max(len(one.parent_subject), len(one.parent_relation)) > MAX_LABEL:
        raise ValueError(f"{name}: parent_subject and parent_relation may have {MAX_LABEL} characters")
    return one


def _in_words(pattern: re.Match[str]) -> str:
    return "text without control characters" + (" that starts with a slash" if pattern[1] else "")


def _in_order(objects: Mapping[str, ManagedObject]) -> Iterator[ManagedObject]:
    """The store gives children in the order in which they came, so they are sent in their parent's."""
    listed = {child for one in objects.values() for child in one.children}
    pending = [uri for uri in objects if uri not in listed][::-1]
    while pending:
        one = objects[pending.pop()]
        pending += [child for child in reversed(dict.fromkeys(one.children)) if child in objects]
        yield one


def _xml(data: Mapping[str, Any]) -> str:
    return "".join(
        f"<{name}>{_xml(value)}</{name}>" if isinstance(value, dict) else element(name, value)
        for name, values in data.items()
        for value in (values if isinstance(values, list) else [values])
    )


def as_edit(file: PolicyFile, replace_all: bool) -> str:
    """Each object takes the place of the one with its URI."""
    entries = "".join(f'<object operation="replace">{_xml(to_data(one))}</object>' for one in file.objects)
    entries += _xml({"object": [{"uri": uri, "parent-uri": parent} for uri, parent in file.links.items()]})
    operation = ' operation="replace"' if replace_all else ""
    return f'<policy xmlns="{NAMESPACE}"{operation}>{entries}</policy>'


def as_file(objects: Mapping[str, ManagedObject]) -> str:
    tree = ObjectTree(policy_names)
    tree.apply(objects)
    flat = [
        msgspec.structs.replace(one, children=tuple(tree.children(uri))).flat()
        for uri, one in objects.items()
    ]
    return inert_json(json.dumps(msgspec.to_builtins(flat), indent=2, ensure_ascii=False))
