"""`<get-schema>` (RFC 6022 section 3.1), which the master and its cards both answer."""

from lxml.etree import _Element as Element

from backplane.errors import RpcError, quoted
from backplane.netconf.messages import only_parameters, required, text_of
from backplane.netconf.names import MONITORING
from backplane.yang.encoding.xml_text import element, escape
from backplane.yang.schema.nodes import Schema


def schema_request(name: str) -> str:
    return f'<get-schema xmlns="{MONITORING}">{element("identifier", name)}</get-schema>'


def schema_reply(schema: Schema, operation: Element) -> str:
    only_parameters(operation, "identifier", "version", "format")
    name = (required(operation, "identifier").text or "").strip()
    model, version = schema.models.get(name), text_of(operation, "version")
    if model is None or (version and version != model.revision):
        raise RpcError(
            "invalid-value", f"there is no schema {quoted(name + (f'@{version}' if version else ''))}"
        )
    if (text_of(operation, "format") or "yang").rpartition(":")[2] != "yang":
        raise RpcError("invalid-value", "schemas are served in the format yang only")
    return f'<data xmlns="{MONITORING}">{escape(model.text)}</data>'
