"""A shelf's XML, seen through its models. It stays XML, so that its annotations and unknown nodes survive."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from lxml.etree import _Element as Element

from backplane.netconf.element_place import ElementPlace, discard
from backplane.netconf.shelf import NAME, ROOT
from backplane.yang.data.cursor import Cursor, View
from backplane.yang.schema.nodes import Kind, Schema, SchemaNode
from backplane.yang.schema.types import NO_PREFIXES, canonical_or_none
from backplane.yang.xpath.syntax import Prefixes


class ModelledPlace(ElementPlace):
    """Values are canonical where `node` is known. At a mount point it goes over to that one of `mounts`."""

    def __init__(
        self,
        element: Element,
        schema: Schema,
        node: SchemaNode | None,
        mounts: Mapping[str, Schema] | None = None,
        parent: ModelledPlace | None = None,
        position: int = 0,
    ) -> None:
        super().__init__(element, parent, position)
        self.schema, self.node, self._mounts = schema, node, mounts

    def children(self) -> Iterator[ModelledPlace]:
        for position, child in enumerate(self.element):
            if self._mounts and child.tag == ROOT:
                schema = self._mounts[self.element.findtext(NAME, "")]
                yield ModelledPlace(child, schema, schema.root, None, self, position)
            else:
                node = self.node and self.node.by_tag.get(str(child.tag))
                yield ModelledPlace(child, self.schema, node, self._mounts, self, position)

    def keys(self) -> Iterator[ModelledPlace]:
        keys = self.node.keys if self.node else ()
        return (child for child in (self.children() if keys else ()) if child.node in keys)

    @property
    def text(self) -> str | None:
        if self.node is None:
            return super().text
        if (type_ := self.node.type) is None:
            return "" if self.node.kind is Kind.ANYDATA else None
        given = self.element.text or ""
        return canonical_or_none(type_, given, self.element.nsmap if type_.prefixed else NO_PREFIXES) or given

    def _leaf(self) -> Cursor | None:
        if not (self.node and self.node.type):
            return None
        return Cursor(View(self.schema), self.node, self.text or "", None, ())

    def _with_own(self, prefixes: Prefixes) -> Prefixes:
        return dict(self.schema.known_prefixes.items()) | dict(prefixes)

    def equals(self, text: str, prefixes: Prefixes) -> bool:
        leaf = self._leaf()
        return leaf.equals(text, prefixes) if leaf else super().equals(text, prefixes)

    def localized(self, text: str, prefixes: Prefixes) -> str:
        leaf = self._leaf() if ":" in text else None
        return leaf.localized(text, self._with_own(prefixes)) if leaf else text

    def derives_from(self, identity: str, prefixes: Prefixes, or_self: bool) -> bool:
        leaf = self._leaf()
        return leaf is not None and leaf.derives_from(identity, self._with_own(prefixes), or_self)

    def enum_value(self) -> int | None:
        leaf = self._leaf()
        return leaf.enum_value() if leaf else None


def drop_unmodelled(parent: Element, node: SchemaNode) -> bool:
    """True if there was any."""
    found = False
    for element in list(parent):
        if (child := node.by_tag.get(str(element.tag))) is None:
            discard(element)
            found = True
        elif child.kind is not Kind.ANYDATA and len(element):
            found |= drop_unmodelled(element, child)
    return found
