"""Shrinking a large edit's XML as it is read, since parsed XML takes three times the room of its tree.

An edit may have to be made again, so what has been read is kept: each run of entries gives way to a
processing instruction that holds them compressed. No client can send one, as its parser drops them.
"""

from __future__ import annotations

import zlib
from base64 import b64decode, b64encode
from collections.abc import Iterator, Sequence

from lxml import etree
from lxml.etree import _Element as Element

from backplane.memory import trim
from backplane.yang.data.edit import Operation
from backplane.yang.encoding.xml_reader import XmlEdit
from backplane.yang.schema.nodes import Schema, SchemaNode

FEWEST_ELEMENTS = 150_000  # of an edit that is worth folding
ENTRIES_IN_A_FOLD = 256
_MAX_PREFIXES = 32  # each entry is written with all that are in scope
_BYTES_BETWEEN_TRIMS = 1 << 20


def own_edit(config: Element, default: Operation) -> XmlEdit:
    """For XML that nothing else reads once the edit has first been made."""
    is_large = len(config) and _HAS_ELEMENT(config, number=FEWEST_ELEMENTS)
    return (_FoldingEdit if is_large else XmlEdit)(config, default)


_HAS_ELEMENT = etree.XPath("boolean(descendant::*[$number])")


class _FoldingEdit(XmlEdit):
    _untrimmed = 0

    def members(
        self, schema: Schema, parent: SchemaNode, item: Element
    ) -> Iterator[tuple[SchemaNode, Element]]:
        run: list[Element] = []
        for node, element in super().members(schema, parent, item):
            if len(run) == ENTRIES_IN_A_FOLD:
                self._fold(item, run)
                run = []
            yield node, element
            if node.has_entries and element.getparent() is item:
                run.append(element)
            else:
                run = []

    def _fold(self, holder: Element, entries: Sequence[Element]) -> None:
        if len(holder.nsmap) > _MAX_PREFIXES:
            return
        text = b"".join([etree.tostring(entry, with_tail=False) for entry in entries])
        entries[0].addprevious(etree.PI("folded", b64encode(zlib.compress(text, 1))))
        for entry in entries:
            entry.clear()  # which is quicker than moving it out whole
            holder.remove(entry)
        self._untrimmed += len(text)
        if self._untrimmed > _BYTES_BETWEEN_TRIMS:
            self._untrimmed = 0
            trim()

    def others(
        self, schema: Schema, parent: SchemaNode, element: Element
    ) -> Iterator[tuple[SchemaNode, Element]]:
        if not isinstance(element, etree._ProcessingInstruction):
            return super().others(schema, parent, element)
        text = b"<entries>%b</entries>" % zlib.decompress(b64decode(element.text or ""))
        return super().members(schema, parent, etree.fromstring(text, etree.XMLParser(huge_tree=True)))
