"""A subtree with its default values filled in (RFC 7950 sections 7.6.1, 7.7.2 and 7.9.3)."""

from backplane.yang.data.cursor import Cursor
from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import Entry, Node, Value, as_node
from backplane.yang.schema.nodes import SchemaNode, per_node


@per_node
def defaulting(schema: SchemaNode) -> tuple[SchemaNode, ...]:
    """The children that can exist by default: those with one, and implicit containers that hold such."""
    return tuple(c for c in schema.children.values() if c.defaults or (c.implicit and defaulting(c)))


def with_defaults(cursor: Cursor) -> Entry:
    """The cursor's value as its view has it."""
    if isinstance(cursor.value, str):
        return cursor.value
    schema = cursor.schema
    members: dict[str, Value] = {}
    for member, stored in (
        dict.fromkeys(c.member for c in defaulting(schema)) | cursor.value.members
    ).items():
        if (child := schema.children.get(member)) is None:  # its module is being unloaded
            continue
        value: Value | None = stored
        if child.type:
            value = cursor.member(child) if stored is None else stored
        elif child.has_entries:
            value = Entries({entry.steps[-1].key: with_defaults(entry) for entry in cursor.instances(child)})
        elif inner := cursor.child(child):
            value = with_defaults(inner)
        if value is not None and (not child.implicit or as_node(value).members):
            members[member] = value
    return Node(members, cursor.value.notes)
