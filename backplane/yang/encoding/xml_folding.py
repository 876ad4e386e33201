"""Shrinking a large edit's XML as it is read, since parsed XML takes three times the room of its tree.

An edit may have to be made again, so what has been read is kept: each run of entries gives way to a
processing instruction that holds them compressed. No client can send one, as its parser drops them.
"""

from __future__ import annotations

import gzip
import io
from base64 import b64decode, b64encode
from collections.abc import Sequence
from functools import cached_property

from lxml import etree
from lxml.etree import _Element as Element

from backplane.memory import trim
from backplane.yang.encoding.xml_reader import Members, XmlEdit
from backplane.yang.schema.nodes import Schema, SchemaNode

FEWEST_ELEMENTS = 150_000  # of an edit that is worth folding
ENTRIES_IN_A_FOLD = 256
_MAX_PREFIXES = 32  # each entry is written with all that are in scope
_BYTES_BETWEEN_TRIMS = 4 << 20


class FoldingEdit(XmlEdit):
    """For XML that nothing else reads once the edit has first been made."""

    _untrimmed, _is_folded = 0, False

    def _only_merges(self, left: int) -> bool:
        return not self._is_folded and super()._only_merges(left)

    def _fold_of(self, packed: bytes) -> Element:
        self._is_folded = True
        return etree.PI("folded", b64encode(packed))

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
                self._fold(item, run)
                run = []
            yield node, element
            if node.has_entries and element.getparent() is item:
                run.append(element)
            else:
                run = []

    def text_of_table(self, holder: Element) -> str:
        """A list whose entries look alike is folded in one piece, which is much quicker."""
        if not self._is_to_fold(holder):
            return super().text_of_table(holder)
        first = etree.QName(holder[0])
        alike = f"count(n:{first.localname}) = count(*) and count(.//*) = count(*) * (1 + count(*[1]//*))"
        if not holder.xpath(alike, namespaces={"n": first.namespace or ""}):
            raise KeyError
        with gzip.GzipFile(mode="wb", compresslevel=1, fileobj=(packed := io.BytesIO())) as stream:
            etree.ElementTree(holder).write(stream, encoding="utf-8", with_tail=False)
        del holder[:]
        holder.append(self._fold_of(packed.getvalue()))
        trim()
        return gzip.decompress(packed.getvalue()).decode()

    def _fold(self, holder: Element, entries: Sequence[Element]) -> None:
        text = b"<entries>%b</entries>" % b"".join([etree.tostring(entry) for entry in entries])
        entries[0].addprevious(self._fold_of(gzip.compress(text, 1)))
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
        text = gzip.decompress(b64decode(element.text or ""))
        return self.members(schema, parent, etree.fromstring(text, etree.XMLParser(huge_tree=True)))
