"""The constraints on which members a node has: mandatory, min- and max-elements, and choices.

RFC 7950 sections 7.6.5, 7.7.5, 7.7.6, 7.9 and 15.
"""

from __future__ import annotations

from backplane.errors import RpcError
from backplane.yang.data.cursor import WHEN_SECONDS, Cursor
from backplane.yang.data.tree import Node, as_entries
from backplane.yang.encoding.xml_reader import YANG
from backplane.yang.path import Path
from backplane.yang.schema.nodes import Choice, SchemaNode, per_node
from backplane.yang.xpath.evaluate import holds
from backplane.yang.xpath.place import Budget


def _has_count_limit(node: SchemaNode) -> bool:
    return node.mandatory or node.min_elements > 0 or node.max_elements is not None


@per_node
def _constrained(schema: SchemaNode) -> tuple[SchemaNode, ...]:
    """The children with a constraint on them or anywhere below. State in a datastore has none."""
    children = (child for child in schema.children.values() if child.config == schema.config)
    return tuple(
        child for child in children if _has_count_limit(child) or child.choices or _constrained(child)
    )


@per_node
def _plain_demands(schema: SchemaNode) -> tuple[frozenset[str], frozenset[str]] | None:
    """The members that must be there, and those that need a closer look if they are."""
    children = _constrained(schema)
    if schema.choices or any(child.implicit or child.min_elements for child in children):
        return None
    inner = (child.member for child in children if child.type is None or child.has_entries)
    return frozenset(child.member for child in children if child.mandatory), frozenset(inner)


def is_plainly_whole(schema: SchemaNode, node: Node) -> bool:
    """A quick proof that `check_subtree` would pass. False proves nothing."""
    demands, members = _plain_demands(schema), node.members.keys()
    return demands is not None and members >= demands[0] and demands[1].isdisjoint(members)


def check_subtree(cursor: Cursor, implicit_only: bool = False) -> None:
    """With `implicit_only`, entries and presence containers are counted but not entered."""
    for choice in cursor.schema.choices:
        if choice.config == cursor.schema.config:
            check_choice(cursor, choice)
    for child in _constrained(cursor.schema):
        check_count(cursor, child)
        if (child.choices or _constrained(child)) and (child.implicit or not implicit_only):
            for instance in cursor.instances(child):
                if not instance.is_default or _in_force(cursor, child.within):
                    check_subtree(instance, implicit_only)


def _in_force(parent: Cursor, within: tuple[tuple[Choice, str], ...]) -> bool:
    """Whether a node must be there if it is mandatory: inside a case, only when that case has data."""
    return not within or parent.chosen(within[-1][0]) == within[-1][1]


def in_force(cursor: Cursor) -> bool:
    """A container that exists only through a default case has no mandatory members."""
    while cursor.is_default and cursor.parent:
        if not _in_force(cursor.parent, cursor.schema.within):
            return False
        cursor = cursor.parent
    return True


def check_count(parent: Cursor, child: SchemaNode) -> None:
    if not _has_count_limit(child):
        return
    value = parent.stored(child)
    count = len(as_entries(value)) if child.has_entries else int(value is not None)
    if child.max_elements is not None and count > child.max_elements:
        message = f"{child.name} has {count} entries, and at most {child.max_elements} are allowed"
        raise RpcError("operation-failed", message, app_tag="too-many-elements").under(
            *parent.steps, child.step
        )
    if count >= max(child.min_elements, child.mandatory):
        return
    if not _in_force(parent, child.within) or parent.unmet(child):
        return
    path = Path((*parent.steps, child.step))
    if child.mandatory:
        raise RpcError(
            "missing-element", f"{child.name} is mandatory", path, info=[("bad-element", child.name)]
        )
    message = f"{child.name} has {count} entries, and at least {child.min_elements} are needed"
    raise RpcError("operation-failed", message, path, app_tag="too-few-elements")


def check_choice(parent: Cursor, choice: Choice) -> None:
    present = {
        case: node
        for case, nodes in choice.cases.items()
        for node in nodes
        if parent.stored(node) is not None
    }
    if len(present) > 1:
        message = f"the cases {' and '.join(present)} of the choice {choice.name} both have data"
        raise RpcError("bad-element", message, parent.path, info=[("bad-element", present.popitem()[1].name)])
    if present or not choice.mandatory or not _in_force(parent, choice.within):
        return
    if all(holds(when.xpath, parent, Budget(WHEN_SECONDS)) for when in choice.whens):
        message = f"the choice {choice.name} needs one of {', '.join(choice.cases)}"
        info = [(f"{{{YANG}}}missing-choice", choice.name)]
        raise RpcError("data-missing", message, parent.path, app_tag="missing-choice", info=info)


def check_member(parent: Cursor, child: SchemaNode) -> None:
    """Check what the coming or going of one member can have broken at its own level."""
    check_count(parent, child)
    if not child.within:
        return
    outermost = child.within[0][0]
    for choice in parent.schema.choices:
        if choice is outermost or (choice.within and choice.within[0][0] is outermost):
            check_choice(parent, choice)
    for rival in (node for nodes in outermost.cases.values() for node in nodes if node.config):
        check_count(parent, rival)
        inner = parent.child(rival) if rival.implicit and _in_force(parent, rival.within) else None
        if inner:  # its constraints may have come into force with its case
            check_subtree(inner, implicit_only=True)
