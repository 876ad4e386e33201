"""The messages of NETCONF: hello, rpc, rpc-reply, rpc-error (RFC 6241 sections 4 and 8.1), notification."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import cast, get_args

from lxml import etree
from lxml.etree import _Element as Element

from backplane.errors import InfoValue, Layer, RpcError, quoted
from backplane.netconf.names import NETCONF, NOTIFICATION
from backplane.netconf.parsing import MAX_ATTRIBUTES
from backplane.yang.encoding.xml_reader import split_tag
from backplane.yang.encoding.xml_text import declarations, element, escape, quote
from backplane.yang.path import Path
from backplane.yang.schema.instance_path import parse_path
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.reference_types import path_as_xml

OK = "<ok/>"
RPC = f"{{{NETCONF}}}rpc"
MAX_MESSAGE_ID = 4095  # RFC 6241 appendix B
_RFC_3339 = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)")
_PREFIX = re.compile(r"(?<=[/\[])[\w.-]+:")


@dataclass(frozen=True)
class Hello:
    """The first message of each end of a `Channel`. Only a server's has a session id."""

    capabilities: tuple[str, ...]
    session_id: str | None = None

    @classmethod
    def read(cls, message: Element) -> Hello:
        if message.tag != f"{{{NETCONF}}}hello":
            raise RpcError("operation-failed", "the first message must be a hello")
        found = message.iterfind(f"{{{NETCONF}}}capabilities/{{{NETCONF}}}capability")
        return cls(tuple((c.text or "").strip() for c in found), message.findtext(f"{{{NETCONF}}}session-id"))

    def parameters(self, capability: str) -> str | None:
        """What follows the `?` of a capability. None if the peer lacks it."""
        offered = (uri.partition("?") for uri in self.capabilities)
        return next((parameters for uri, _, parameters in offered if uri == capability), None)

    def has(self, capability: str) -> bool:
        return self.parameters(capability) is not None

    def xml(self) -> str:
        capabilities = "".join(element("capability", uri) for uri in self.capabilities)
        session = element("session-id", self.session_id) if self.session_id else ""
        return (
            f'<?xml version="1.0" encoding="UTF-8"?><hello xmlns="{NETCONF}">'
            f"<capabilities>{capabilities}</capabilities>{session}</hello>"
        )


def bad_element(name: str, message: str, tag: str = "invalid-value") -> RpcError:
    """For a request that has a wrong or missing element (RFC 6241 appendix A)."""
    return RpcError(tag, message, layer="protocol", info=[("bad-element", name)])


def message_id(message: Element) -> str | None:
    """The sub-agent draft spells it `messageid`."""
    identifier = message.get("message-id")
    return message.get("messageid") if identifier is None else identifier


def operation_of(request: Element) -> Element:
    """Check an `<rpc>` envelope, and give what is in it."""
    if request.tag != RPC:
        namespace, name = split_tag(request)
        message = f"expected rpc in the namespace {NETCONF}, but found {quoted(name)} in {quoted(namespace)}"
        raise bad_element(name, message, "unknown-element")
    identifier = message_id(request)
    if identifier is None or len(identifier) > MAX_MESSAGE_ID:
        info = [("bad-attribute", "message-id"), ("bad-element", "rpc")]
        tag = "missing-attribute" if identifier is None else "bad-attribute"
        raise RpcError(
            tag, f"an rpc needs a message-id of up to {MAX_MESSAGE_ID} characters", layer="rpc", info=info
        )
    if not len(request):
        raise bad_element("rpc", "the rpc is empty", "missing-element")
    if len(request) > 1:
        raise bad_element(split_tag(request[1])[1], "an rpc holds one operation", "unknown-element")
    return request[0]


def child(parent: Element, name: str) -> Element | None:
    """A parameter, in whatever namespace: clients leave it out, or let the wrong one be inherited."""
    return next(parent.iterchildren(f"{{*}}{name}"), None)


def required(parent: Element, name: str) -> Element:
    found = child(parent, name)
    if found is None:
        message = f"{split_tag(parent)[1]} needs {name}"
        raise bad_element(name, message, "missing-element")
    return found


def text_of(parent: Element, name: str) -> str | None:
    found = child(parent, name)
    return None if found is None else (found.text or "").strip()


def choice_of(operation: Element, name: str, *choices: str) -> str:
    """The first choice is the default."""
    value = text_of(operation, name)
    if value is not None and value not in filter(None, choices):
        message = f"{name} is {quoted(value)}, and must be one of {', '.join(filter(None, choices))}"
        raise bad_element(name, message)
    return value or choices[0]


def only_parameters(operation: Element, *names: str) -> None:
    seen = set()
    for parameter in operation:
        name = split_tag(parameter)[1]
        if name not in names or name in seen:
            message = (
                f"{split_tag(operation)[1]} takes no {'second ' * (name in seen)}parameter {quoted(name)}"
            )
            raise bad_element(name, message, "unknown-element")
        seen.add(name)


def serialize(xml: Element) -> str:
    """An element as text that means the same inside any other: with every declaration that is in scope."""
    text = etree.tostring(xml, encoding="unicode", with_tail=False)
    if None in xml.nsmap:
        return text
    name_end = 1 + len(split_tag(xml)[1]) + (len(xml.prefix) + 1 if xml.prefix else 0)
    return f'{text[:name_end]} xmlns=""{text[name_end:]}'


def attributes_of(xml: Element) -> str:
    """An element's attributes, and all the prefixes that are in scope, for a start tag."""
    pieces, prefix_of = [], {}
    for prefix, namespace in xml.nsmap.items():
        if prefix:
            pieces.append(f" xmlns:{prefix}={quote(namespace)}")
            prefix_of[namespace] = prefix
    # The root of a refused message may have too many, one twice, or one whose prefix is not declared.
    for name, value in dict(xml.items() if len(xml.attrib) <= MAX_ATTRIBUTES else ()).items():
        if name[0] == "{":
            namespace, _, local = name[1:].rpartition("}")
            if ":" not in local:
                pieces.append(f" {prefix_of.get(namespace, 'xml')}:{local}={quote(value)}")
        elif ":" not in name:
            pieces.append(f" {name}={quote(value)}")
    return "".join(pieces)


def reply_start(request: Element | None) -> str:
    echoed = attributes_of(request) if request is not None and request.tag == RPC else ""
    return f'<rpc-reply xmlns="{NETCONF}"{echoed}>'


def reply(request: Element | None, body: str) -> str:
    return f"{reply_start(request)}{body}</rpc-reply>"


def error_xml(error: RpcError, schema: Schema | None = None) -> str:
    def field(label: str, value: InfoValue) -> str:
        namespace, _, name = label.rpartition("}")
        start = f"{name} xmlns={quote(namespace[1:])}" if namespace else name
        if isinstance(value, Path):
            value, prefixes = path_as_xml(value, schema or Schema({}, {}))
            start += declarations(prefixes)
        if not isinstance(value, str):
            return f"<{start}>{''.join(element(*leaf) for leaf in value.items())}</{name}>"
        return f"<{start}>{escape(value)}</{name}>"

    info = "".join(field(label, value) for label, value in error.info)
    return (
        f"<rpc-error>{field('error-type', error.layer)}{field('error-tag', error.tag)}"
        "<error-severity>error</error-severity>"
        + (field("error-app-tag", error.app_tag) if error.app_tag else "")
        + (field("error-path", error.path) if error.path else "")
        + f'<error-message xml:lang="en">{escape(error.message)}</error-message>'
        + (f"<error-info>{info}</error-info>" if info else "")
        + "</rpc-error>"
    )


def error_in(answer: Element, schema: Schema) -> RpcError | None:
    """The first error in a reply. Its path is kept if `schema` has the node, else added to the message."""
    found = (e for e in answer.iterchildren("{*}rpc-error") if text_of(e, "error-severity") != "warning")
    xml = next(found, None)
    if xml is None:
        return None
    tag, layer = text_of(xml, "error-tag") or "operation-failed", text_of(xml, "error-type")
    info = child(xml, "error-info")
    error = RpcError(
        tag,
        (text_of(xml, "error-message") or tag)[:4096],
        layer=cast(Layer, layer) if layer in get_args(Layer) else "application",
        app_tag=text_of(xml, "error-app-tag"),
        info=[
            (str(i.tag).removeprefix(f"{{{NETCONF}}}"), i.text or "") for i in ([] if info is None else info)
        ],
    )
    if (path := child(xml, "error-path")) is not None and path.text:
        with suppress(RpcError):
            error.path = parse_path(path.text, schema, path.nsmap, whole_lists=True, as_written=True)
        where = _PREFIX.sub("", path.text.strip()[:1024])
        if error.path is None and where not in error.message:
            error.message = f"{where}: {error.message}"
    return error


def timestamp(moment: datetime | None = None) -> str:
    return (moment or datetime.now(UTC)).isoformat(timespec="microseconds").replace("+00:00", "Z")


def read_time(text: str) -> datetime | None:
    """None unless it is a time of RFC 3339."""
    with suppress(ValueError):
        if _RFC_3339.fullmatch(text):
            return datetime.fromisoformat(text)
    return None


def notification(content: str, event_time: str | None = None) -> str:
    """RFC 5277 section 2.2.1."""
    stamp = element("eventTime", event_time or timestamp())
    return f'<notification xmlns="{NOTIFICATION}">{stamp}{content}</notification>'


def data(content: Iterable[str], namespace: str | None = None) -> Iterable[str]:
    yield f'<data xmlns="{namespace}">' if namespace else "<data>"
    yield from content
    yield "</data>"
