"""Shrinking a large edit's XML as it is read, since parsed XML takes three times the room of its tree.

An edit may have to be made again, so what has been read is kept: each run of entries gives way to a
processing instruction that holds them compressed. No client can send one, as its parser drops them.
"""

from __future__ import annotations

import zlib
from base64 import b64decode, b64encode
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice

from lxml import etree
from lxml.etree import _Element as Element

from backplane.memory import trim
from backplane.yang.encoding.xml_reader import Members, XmlEdit
from backplane.yang.encoding.xml_text import escape
from backplane.yang.schema.nodes import Schema, SchemaNode

FEWEST_ELEMENTS = 150_000  # of an edit that is worth folding
ENTRIES_IN_A_FOLD = 256
_MAX_PREFIXES = 32  # each entry is written with all that are in scope
_BYTES_BETWEEN_TRIMS = 1 << 20


def _text_of(entries: Sequence[Element]) -> str:
    return "".join([etree.tostring(entry, encoding=str) for entry in entries])


class FoldingEdit(XmlEdit):
    """For XML that nothing else reads once the edit has first been made."""

    _untrimmed = 0

    @cached_property
    def _is_large(self) -> bool:
        return bool(self.root.xpath(f"boolean(descendant::*[{FEWEST_ELEMENTS}])"))

    def _is_to_fold(self, holder: Element) -> bool:
        return len(holder) > ENTRIES_IN_A_FOLD and self._is_large and len(holder.nsmap) <= _MAX_PREFIXES

    def members(self, schema: Schema, parent: SchemaNode, item: Element) -> Members:
        members = super().members(schema, parent, item)
        return self._folding(item, members) if self._is_to_fold(item) else members

    def _folding(self, item: Element, members: Members) -> Members:
        run: list[Element] = []
        for node, element in members:
            if len(run) == ENTRIES_IN_A_FOLD:
                self._fold(item, run, _text_of(run))
                run = []
            yield node, element
            if node.has_entries and element.getparent() is item:
                run.append(element)
            else:
                run = []

    def texts(self, holder: Element) -> Iterator[str]:
        """The next is asked for only once the last has been found to hold just entries."""
        if not self._is_to_fold(holder):
            yield from super().texts(holder)
            return
        children, before = iter(holder), escape(holder.text or "")
        while run := list(islice(children, ENTRIES_IN_A_FOLD)):
            yield before + (text := _text_of(run))
            self._fold(holder, run, text)

    def _fold(self, holder: Element, entries: Sequence[Element], text: str) -> None:
        entries[0].addprevious(etree.PI("folded", b64encode(zlib.compress(text.encode(), 1))))
        for entry in entries:
            entry.clear()  # which is quicker than moving it out whole
            holder.remove(entry)
        self._untrimmed += len(text)
        if self._untrimmed > _BYTES_BETWEEN_TRIMS:
            self._untrimmed = 0
            trim()

    def others(self, schema: Schema, parent: SchemaNode, element: Element) -> Members:
        if not isinstance(element, etree._ProcessingInstruction):
            return super().others(schema, parent, element)
        text = b"<entries>%b</entries>" % zlib.decompress(b64decode(element.text or ""))
        return super().members(schema, parent, etree.fromstring(text, etree.XMLParser(huge_tree=True)))
