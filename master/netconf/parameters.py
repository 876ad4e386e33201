"""The parameters of NETCONF's own operations, held to their models (RFC 7950 section 8.3.1).

They are matched by name alone, since clients leave their namespace out or let the wrong one be inherited.
"""

from __future__ import annotations

from lxml.etree import _Element as Element

from backplane.errors import RpcError, quoted
from backplane.netconf.messages import bad_element
from backplane.netconf.names import CHASSIS, MONITORING, NETCONF, NMDA, NOTIFICATION
from backplane.yang.encoding.xml_reader import operation_attribute, split_tag
from backplane.yang.schema.nodes import Choice, Kind, Schema, SchemaNode
from backplane.yang.schema.types import NO_PREFIXES, SPACE, String

_MODELLED = (NETCONF, NMDA, MONITORING, NOTIFICATION, CHASSIS)


def check_parameters(schema: Schema, namespace: str, operation: Element) -> None:
    """Numbers are left in their canonical form. Texts, identities and absences are the handler's to judge."""
    node = schema.root.operations.get(f"{{{namespace}}}{split_tag(operation)[1]}")
    if node and namespace in _MODELLED:
        _check_members(node, operation)


def _check_members(parent: SchemaNode, holder: Element) -> None:
    seen: set[str] = set()
    cases: dict[Choice, str] = {}
    elements = list(holder)
    for text in [holder.text, *[element.tail for element in elements]]:
        if text and text.strip(SPACE):
            message = f"{parent.name} holds elements, not the text {quoted(text)}"
            raise bad_element(parent.name, message, "bad-element")
    for element in elements:
        name = split_tag(element)[1]
        node = parent.by_name[name][0] if name in parent.by_name else None
        if node is None and parent.kind is Kind.CONTAINER and len(holder) == 1:
            _check_empty(name, element)  # the handler says which datastores there are
            return
        if node is None or (name in seen and not node.has_entries):
            message = f"{parent.name} takes no {'second ' * (name in seen)}parameter {quoted(name)}"
            raise bad_element(name, message, "unknown-element")
        seen.add(name)
        for choice, case in node.within:
            if cases.setdefault(choice, case) != case:
                raise bad_element(name, f"give {cases[choice]} or {case}, not both", "bad-element")
        _check_member(node, element)


def _check_empty(name: str, element: Element) -> None:
    if len(element) or (element.text or "").strip(SPACE):
        raise bad_element(name, f"{quoted(name)} takes no value")


def _check_member(node: SchemaNode, element: Element) -> None:
    if element.keys() and operation_attribute(element) is not None:
        message = f"{node.name} takes no attribute operation; put it on the nodes that it is for"
        info = [("bad-attribute", "operation"), ("bad-element", node.name)]
        raise RpcError("unknown-attribute", message, layer="protocol", info=info)
    if node.kind is Kind.CONTAINER:
        _check_members(node, element)
    elif node.type and len(element):
        inner = split_tag(element[0])[1]
        raise bad_element(inner, f"{node.name} is a leaf and cannot hold {quoted(inner)}", "unknown-element")
    elif node.type and not (node.type.prefixed or isinstance(node.type, String)):
        try:
            element.text = node.type.parse((element.text or "").strip(SPACE), NO_PREFIXES) or None
        except RpcError as error:
            raise bad_element(node.name, f"{node.name}: {error.message}") from None
