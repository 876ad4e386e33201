"""The input and output of RPCs, and the content of notifications (RFC 7950 sections 7.14 and 7.16)."""

from lxml.etree import _Element as Element

from backplane.errors import RpcError
from backplane.yang.cursor import Cursor, View
from backplane.yang.defaults import with_defaults
from backplane.yang.schema import Kind, Schema, SchemaNode
from backplane.yang.structure import check_subtree
from backplane.yang.tree import Node, as_node
from backplane.yang.xml_reader import read_xml
from backplane.yang.xml_text import quote
from backplane.yang.xml_writer import write_xml


def find_operation(schema: Schema, kind: Kind, name: str) -> SchemaNode | None:
    """By `name` or `module:name`. None unless there is exactly one."""
    found = [op for op in schema.root.operations.values() if op.kind is kind and name in (op.name, op.member)]
    return found[0] if len(found) == 1 else None


def checked(schema: Schema, node: SchemaNode, content: Node, tree: Node) -> Node:
    """Validate `content` of the input, output or notification `node`, and fill in its defaults."""
    view = View(schema, defaults=True)
    cursor = Cursor(view, node, content, view.root(tree), (node.step,))
    check_subtree(cursor)
    return as_node(with_defaults(cursor))


def read_content(schema: Schema, node: SchemaNode, element: Element) -> Node:
    try:
        return read_xml(schema, node, element)
    except RpcError as error:
        raise error.under(node.step) from None


def operation_xml(schema: Schema, node: SchemaNode, content: Node) -> str:
    return f"<{node.name} xmlns={quote(node.namespace)}>{write_xml(schema, node, content)}</{node.name}>"
