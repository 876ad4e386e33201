"""Objects as draft-00 sends them: policy nested, with relations (section 4.1), and endpoints (4.2.6)."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from backplane.opflex.messages import DEFAULT_PRR
from backplane.opflex.object_tree import ObjectTree
from backplane.opflex.objects import ManagedObject, Property

MAX_NESTING = 24  # of objects in a reply; a deeper one starts a subtree of its own


def _holder(tree: ObjectTree, one: ManagedObject) -> str:
    """The deployed model keeps a reference in a child whose class ends in RSrc, which is the relation."""
    return one.parent_uri if one.subject.endswith("RSrc") and one.parent_uri in tree.objects else one.uri


def bare(name: str, properties: Iterable[object] = ()) -> dict[str, Any]:
    empty = ("children", "statistics", "from_relations", "to_relations", "faults", "health")
    return {"name": name, "properties": list(properties)} | dict.fromkeys(empty, ())


def _relations(tree: ObjectTree, uris: Iterable[str], source: str | None, target: str | None) -> list[object]:
    return [
        bare(one.uri, [Property("source", _holder(tree, one)), Property("target", uri)])
        for one in map(tree.objects.__getitem__, uris)
        for _, uri in one.references()
        if source in (None, _holder(tree, one)) and target in (None, uri)
    ]


def subtrees(tree: ObjectTree, roots: Iterable[str]) -> list[dict[str, Any]]:
    pending = list(roots)
    return [_nested(tree, uri, pending) for uri in pending]


def _nested(tree: ObjectTree, uri: str, too_deep: list[str], depth: int = 0) -> dict[str, Any]:
    children = list(tree.children(uri))
    if depth == MAX_NESTING:
        too_deep += children
    return bare(uri, tree.objects[uri].properties) | {
        "children": [
            _nested(tree, child, too_deep, depth + 1) if depth < MAX_NESTING else bare(child)
            for child in children
        ],
        "to_relations": _relations(tree, [uri, *children], uri, None),
        "from_relations": _relations(tree, tree.referrers(uri), None, uri),
    }


def endpoint_form(one: ManagedObject, status: str, lifetime: str) -> dict[str, Any]:
    """Also of an endpoint that was declared in another dialect."""
    return {
        "subject": one.subject,
        "context": one.get("context", ""),
        "policy_name": one.get("group", ""),
        "location": one.get("location", one.get("interfaceName", "")),
        "identifier": one.get("identifier")
        or [value for name in ("mac", "ip", "uuid") if (value := one.get(name))],
        "data": one.get("data", []),
        "status": status,
        lifetime: one.get("prr", DEFAULT_PRR),
    }
