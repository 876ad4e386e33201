"""Parsing one message as it arrives (RFC 6241 section 3): UTF-8, no DTD, and bounded in depth and size."""

from __future__ import annotations

import re
from typing import Any

from lxml import etree
from lxml.etree import _Element as Element

from backplane.errors import RpcError

MAX_DEPTH = 256
MAX_ATTRIBUTES = 256  # on one element; lxml takes quadratic time to list them
MAX_TAGS = 4_000_000
MAX_PROLOG_BYTES = 16384

# huge_tree lifts libxml2's 10 MB limit on text. Its other guards are replaced by the ones here.
# With resolve_entities off, lxml would take an undeclared entity for the end of a message, and start anew.
_OPTIONS: dict[str, Any] = {
    "encoding": "utf-8",
    "huge_tree": True,
    "resolve_entities": "internal",
    "remove_comments": True,
    "remove_pis": True,
    "collect_ids": False,
}
_WHOLE = etree.XMLParser(**_OPTIONS)
_PROLOG = re.compile(rb"(?:\xef\xbb\xbf)?(?:[ \t\r\n]++|<\?.*?\?>|<!--.*?-->)*+", re.DOTALL)
_ROOT = re.compile(rb"<(?:[^\s<>/:!?]+:)?([\w.\x80-\xff-]+)[\s/>]")
# No room for a DTD, and the root's name ends well within MAX_PROLOG_BYTES.
_PLAIN_START = re.compile(rb"(?:<\?xml [^<>]{0,200}\?>\s{0,200})?<[A-Za-z][\w.:-]{0,200}+[\s/>]")
_SMALL_BYTES = 4 * min(MAX_DEPTH, MAX_ATTRIBUTES)  # no level, and no attribute, is shorter than four bytes
_TOO_DEEP = etree.XPath(f"boolean({'/*' * (MAX_DEPTH + 1)})")
_CROWDED = etree.XPath(f"boolean(descendant-or-self::*/@*[{MAX_ATTRIBUTES + 1}])")


def _malformed(why: str) -> RpcError:
    return RpcError("malformed-message", why, layer="rpc")


def _too_deep() -> RpcError:
    return RpcError("too-big", f"elements are nested deeper than {MAX_DEPTH}", layer="rpc")


class MessageParser:
    """Raises RpcError as soon as the message is known to be bad."""

    def __init__(self) -> None:
        self.root: Element | None = None  # as far as it has come
        self._start = b""
        self._parser: etree.XMLPullParser[Element] | None = None
        self._tags = 0
        self._equals_signs = 0  # there are no more attributes than these

    def feed(self, data: bytes, last: bool) -> Element | None:
        """The message, once `last` is true."""
        self._tags += data.count(b"<")
        self._equals_signs += data.count(b"=")
        if self._tags > MAX_TAGS:
            raise RpcError("too-big", f"the message has more than {MAX_TAGS} tags", layer="rpc")
        try:
            message = self._parse(data, last)
        except etree.XMLSyntaxError as error:
            if "Excessive depth" in str(error):
                raise _too_deep() from None
            raise _malformed(f"the XML is not well-formed: {error.msg}") from None
        if message is not None and self._tags > MAX_DEPTH and _TOO_DEEP(message):
            raise _too_deep()
        if message is not None and self._equals_signs > MAX_ATTRIBUTES and _CROWDED(message):
            raise RpcError("too-big", f"an element has more than {MAX_ATTRIBUTES} attributes", layer="rpc")
        return message

    def _parse(self, data: bytes, last: bool) -> Element | None:
        if self._parser is None:
            data = self._start = (self._start + data).lstrip()
            name = self._root_name(last)
            if name is None:
                return None
            self._parser = etree.XMLPullParser(("start",), tag=f"{{*}}{name}", **_OPTIONS)
        try:
            self._parser.feed(data)
        finally:
            for _, element in self._parser.read_events():
                if self.root is None and isinstance(element, Element):
                    self.root = element
        if last:
            message: Element = self._parser.close()
            # lxml passes over an error of namespaces, such as an undeclared prefix, if a warning follows it.
            if errors := self._parser.feed_error_log.filter_from_errors():
                raise _malformed(f"the XML is not well-formed: {errors[0].message}")
            return message
        depth, newest = 0, self.root
        while newest is not None:
            depth, newest = depth + 1, next(newest.iterchildren(reversed=True), None)
        if depth > MAX_DEPTH:
            raise _too_deep()
        return None

    def _root_name(self, last: bool) -> str | None:
        """Nothing goes to the parser before the root is in sight, so it never meets a DTD."""
        prolog = _PROLOG.match(self._start[:MAX_PROLOG_BYTES])
        at = prolog.end() if prolog else 0
        if root := _ROOT.match(self._start, at, MAX_PROLOG_BYTES):
            return root[1].decode() if root[1].isascii() else "*"
        if self._start.startswith(b"<!D", at):
            raise _malformed("a document type declaration is not allowed")
        if last or len(self._start) > MAX_PROLOG_BYTES:
            raise _malformed("the message does not start with an XML element in UTF-8")
        return None


def parse_small(data: bytes) -> Element | None:
    """A whole message that can break no bound and draws no warning. None leaves it to a `MessageParser`."""
    if len(data) > _SMALL_BYTES and (data.count(b"<") > MAX_DEPTH or data.count(b"=") > MAX_ATTRIBUTES):
        return None
    if not _PLAIN_START.match(data):
        return None
    try:
        message = etree.fromstring(data, _WHOLE)
    except etree.XMLSyntaxError:
        return None
    return None if _WHOLE.error_log else message


def parse_xml(data: bytes) -> Element:
    message = MessageParser().feed(data, True)
    assert message is not None
    return message


def parse_own(text: str) -> Element:
    """XML that this process wrote, and so needs no bounds. Any thread may call this."""
    return etree.fromstring(text, etree.XMLParser(huge_tree=True))
