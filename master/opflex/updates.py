"""The request that tells an element of an update, in its dialect.

See draft-01 sections 4.2.6 and 4.2.11, and draft-00 sections 4.2.3 and 4.2.8.
"""

from __future__ import annotations

from itertools import takewhile
from typing import Any

from backplane.opflex.messages import DEFAULT_PRR, encode
from backplane.opflex.object_tree import ObjectTree
from master.opflex.draft_00_forms import bare, endpoint_form, subtrees
from master.opflex.element import Dialect
from master.opflex.watched_tree import Update

Request = tuple[bytes, bytes]  # its method, and its parameters as JSON


def policy_update(tree: ObjectTree, update: Update, dialect: Dialect) -> Request:
    if dialect is Dialect.DRAFT_00:
        return b"update_policy", encode([_changed_subtrees(tree, update)])
    merge = b"merge_children" if dialect is Dialect.AGENT else b"merge-children"
    merged = encode([tree.whole(uri, children).flat() for uri, children in update.merge])
    parts = (tree.encoded(update.replace), merge, merged, _deletions(update, dialect))
    return b"policy_update", b'[{"replace":%b,"%b":%b,"delete":%b}]' % parts


def endpoint_update(tree: ObjectTree, update: Update, dialect: Dialect) -> Request:
    changed = [*update.replace, *(uri for uri, _ in update.merge)]  # neither draft merges endpoints
    if dialect is Dialect.DRAFT_00:
        return b"endpoint_update_policy", encode(_changed_endpoints(tree, update, changed))
    parts = (tree.encoded(sorted(changed, key=len)), _deletions(update, dialect))
    return b"endpoint_update", b'[{"replace":%b,"delete":%b}]' % parts


def _deletions(update: Update, dialect: Dialect) -> bytes:
    if dialect is Dialect.AGENT:
        return encode([{"subject": one.subject, "uri": one.uri} for one in update.delete])
    return encode([one.uri for one in update.delete])


def _changed_subtrees(tree: ObjectTree, update: Update) -> dict[str, Any]:
    """The smallest that hold all that changed. Draft-00 has no deletion, so one gets a `status`."""
    tops: list[str] = []
    covered: set[str] = set()
    for uri in update.replace:  # a new child needs no parent sent, since its name implies that
        if uri not in covered:
            tops.append(uri)
            covered.update(tree.below(uri))
    gone = {one.uri for one in update.delete}
    found = subtrees(tree, tops)
    found += [
        bare(one.uri) | {"status": "deleted"}
        for one in update.delete
        if one.parent_uri not in gone and one.parent_uri not in covered
    ]
    return {"context": _above([one["name"] for one in found]), "subtree": found, "prr": DEFAULT_PRR}


def _above(uris: list[str]) -> str:
    """The longest URI that has them all beneath it."""
    levels = zip(*(uri.rstrip("/").split("/")[:-1] for uri in uris), strict=False)
    shared = takewhile(lambda parts: len(set(parts)) == 1, levels)
    return "/".join(parts[0] for parts in shared) + "/"


def _changed_endpoints(tree: ObjectTree, update: Update, changed: list[str]) -> list[dict[str, Any]]:
    """Draft-00's endpoints have no children, so a change is told of the object at the top."""

    def top(uri: str) -> str:
        while (parent := tree.objects[uri].parent_uri) in tree.objects:
            uri = parent
        return uri

    gone = {one.uri for one in update.delete}
    found = [endpoint_form(tree.objects[uri], "modified", "ttl") for uri in dict.fromkeys(map(top, changed))]
    found += [
        endpoint_form(one, "deleted", "ttl")
        for one in update.delete
        if one.parent_uri not in gone and one.parent_uri not in update.replace
    ]
    return found
