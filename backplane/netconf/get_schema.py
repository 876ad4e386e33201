"""`<get-schema>` (RFC 6022 section 3.1), which the master and its cards both answer."""

from lxml.etree import _Element as Element

from backplane.errors import RpcError, quoted
from backplane.netconf.messages import only_parameters, required, text_of
from backplane.netconf.names import MONITORING
from backplane.yang.encoding.xml_text import element, escape
from backplane.yang.schema.nodes import Schema


def schema_request(name: str) -> str:
    """`name` may end in `@revision`."""
    identifier, _, revision = name.partition("@")
    version = element("version", revision) if revision else ""
    return f'<get-schema xmlns="{MONITORING}">{element("identifier", identifier)}{version}</get-schema>'


def schema_reply(schema: Schema, operation: Element) -> str:
    only_parameters(operation, "identifier", "version", "format")
    name = (required(operation, "identifier").text or "").strip()
    version = text_of(operation, "version")
    model = schema.models.get(f"{name}@{version}") or schema.models.get(name)
    if model is None or (version and version != model.revision):
        raise RpcError(
            "invalid-value", f"there is no schema {quoted(name + (f'@{version}' if version else ''))}"
        )
    if (text_of(operation, "format") or "yang").rpartition(":")[2] != "yang":
        raise RpcError("invalid-value", "schemas are served in the format yang only")
    return f'<data xmlns="{MONITORING}">{escape(model.text)}</data>'
