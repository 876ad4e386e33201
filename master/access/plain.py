"""Access rules (RFC 8341 section 3.4.5) over a plain sub-agent's XML, which has no model or stored copy."""

from __future__ import annotations

from collections.abc import Collection

from backplane.netconf.element_place import ElementPlace
from backplane.yang.encoding.xml_reader import operation_attribute
from master.access.rules import Right
from master.access.scope import Scope

_ANY = (Right.UPDATE, Right.CREATE, Right.DELETE)
_ON_SUBTREE = {"replace": _ANY, "delete": (Right.DELETE,), "remove": (Right.DELETE,)}
_ON_LEAF = {"merge": (Right.UPDATE, Right.CREATE), "create": (Right.CREATE,), "none": ()}


def first_denied_edit(scope: Scope, place: ElementPlace, operation: str) -> tuple[Right, ElementPlace] | None:
    """What the sub-agent holds is not known, so the edit needs every right that it might use."""
    operation = operation_attribute(place.element) or operation
    keys = _tested_keys(scope, place)
    if not all(_is_unambiguous(place, key) for key in keys):
        return Right.UPDATE, place
    if operation in _ON_SUBTREE:
        return next(((r, place) for r in _ON_SUBTREE[operation] if not scope.permits_all_below(r)), None)
    # Beside other members, keys only name their entry.
    members = [
        child for child in place.children() if child.name not in keys or operation_attribute(child.element)
    ]
    if place.up is not None and (operation == "create" or not members):
        for right in _ON_LEAF.get(operation, _ANY):
            if not scope.permits(right):
                return right, place
    return next(filter(None, (first_denied_edit(scope.enter(m), m, operation) for m in members)), None)


def possible_actions(place: ElementPlace) -> list[ElementPlace]:
    """Any innermost element that has no value may be the action, or lie in its input."""
    inner = [child for child in place.children() if not (child.text or "").strip()]
    return [found for child in inner for found in possible_actions(child)] or [place]


def leaves_readable(scope: Scope, place: ElementPlace) -> bool:
    if place.text is not None:
        return scope.permits(Right.READ)
    return all(leaves_readable(scope.enter(child), child) for child in place.children())


def _tested_keys(scope: Scope, place: ElementPlace) -> Collection[str]:
    """The keys by which the rules tell the entries of this list apart."""
    return {
        match.key
        for selector in scope.selectors
        if selector.names(place.namespace, place.name)
        for match in selector.matches
    }


def _is_unambiguous(entry: ElementPlace, key: str) -> bool:
    """With a repeated or padded key, the sub-agent may take it for another entry than the rules did."""
    texts = [leaf.text or "" for leaf in ([entry] if key == "." else entry.named(None, key))]
    return len(texts) <= 1 and all(text == text.strip() for text in texts)
