"""Managed objects as the YANG data of cardcage-opflex, and back."""

from __future__ import annotations

from typing import Any

import msgspec

from backplane.opflex.objects import ManagedObject, Property
from backplane.yang.data.tree import Node, as_entries, as_node
from backplane.yang.schema.canonical import json_text
from backplane.yang.schema.types import NOT_XML

MODULE = "cardcage-opflex"
NAMESPACE = "urn:cardcage:yang:opflex"
MAX_LABEL = 256
POLICY, OBJECT = f"{MODULE}:policy", f"{MODULE}:object"


def _data(value: Any) -> dict[str, Any]:
    if isinstance(value, str) and not NOT_XML.search(value):
        return {"string": value}
    if type(value) is int and -(2**63) <= value < 2**64:
        return {"integer": value}
    match value:
        case {"subject": str(subject), "reference_uri": str(uri), **rest} if not rest:
            if (
                0 < len(subject) <= MAX_LABEL
                and len(uri) <= 4096
                and uri[:1] == "/"
                and (subject + uri).isprintable()
            ):
                return {"reference": {"subject": subject, "uri": uri}}
    return {"json": json_text(value)}


def to_data(one: ManagedObject) -> dict[str, Any]:
    """In the form that `from_json` reads."""
    parent = {
        "parent-uri": one.parent_uri,
        "parent-subject": one.parent_subject[:MAX_LABEL],
        "parent-relation": one.parent_relation[:MAX_LABEL],
    }
    return {
        "uri": one.uri,
        "subject": one.subject,
        "property": [{"name": prop.name, **_data(prop.data)} for prop in one.properties],
        **{name: value for name, value in parent.items() if value},
    }


def _leaf(node: Node, name: str) -> str:
    return str(node.members.get(f"{MODULE}:{name}", ""))


def _value(prop: Node) -> Any:
    if reference := as_node(prop.members.get(f"{MODULE}:reference")).members:
        return {"subject": reference[f"{MODULE}:subject"], "reference_uri": reference[f"{MODULE}:uri"]}
    if f"{MODULE}:string" in prop.members:
        return _leaf(prop, "string")
    return msgspec.json.decode(_leaf(prop, "integer") or _leaf(prop, "json"))


def from_entry(entry: Node) -> ManagedObject:
    properties = as_entries(entry.members.get(f"{MODULE}:property")).items()
    return ManagedObject(
        _leaf(entry, "subject"),
        _leaf(entry, "uri"),
        tuple(Property(name, _value(as_node(prop))) for (name,), prop in properties),
        parent_subject=_leaf(entry, "parent-subject"),
        parent_uri=_leaf(entry, "parent-uri"),
        parent_relation=_leaf(entry, "parent-relation"),
    )


def policy_objects(tree: Node) -> dict[str, ManagedObject]:
    entries = as_entries(as_node(tree.members.get(POLICY)).members.get(OBJECT))
    return {uri: from_entry(as_node(entry)) for (uri,), entry in entries.items()}
