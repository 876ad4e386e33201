"""XML that has no schema, such as a plain sub-agent's data or a notification, as something to filter."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator

from lxml.etree import _Element as Element

from backplane.yang.encoding.xml_reader import split_tag
from backplane.yang.xpath.axes import lineage
from backplane.yang.xpath.place import Place
from backplane.yang.xpath.syntax import Prefixes


class ElementPlace(Place):
    """The element that it is first made on stands for the root."""

    def __init__(self, element: Element, parent: ElementPlace | None = None, position: int = 0) -> None:
        self.element = element
        self._parent = parent
        self._position = position

    @property
    def up(self) -> ElementPlace | None:
        return self._parent

    @property
    def name(self) -> str:
        return split_tag(self.element)[1] if self._parent else ""

    @property
    def namespace(self) -> str:
        return split_tag(self.element)[0] if self._parent else ""

    @property
    def text(self) -> str | None:
        return None if len(self.element) or not self._parent else self.element.text or ""

    def identity(self) -> Hashable:
        return self.element

    def rank(self) -> tuple[int, int]:
        return (self._position, 0)

    def children(self) -> Iterator[ElementPlace]:
        return (ElementPlace(child, self, position) for position, child in enumerate(self.element))

    def equals(self, text: str, prefixes: Prefixes) -> bool:
        return (self.text or "").strip() == self.localized(text, prefixes).strip()

    def localized(self, text: str, prefixes: Prefixes) -> str:
        """With no schema, two texts are one identity if their prefixes stand for one namespace."""
        own = (self.text or "").strip()
        (prefix, _, name), (own_prefix, _, own_name) = text.rpartition(":"), own.rpartition(":")
        namespace = prefixes.get(prefix or None)
        same = name == own_name and namespace and namespace == self.element.nsmap.get(own_prefix or None)
        return self.text or "" if same else text

    def attribute(self, name: str) -> str | None:
        """A name without a namespace matches in any."""
        return next((v for key, v in self.element.items() if name in (key, key.rpartition("}")[2])), None)


def discard(element: Element) -> None:
    """Take `element` out of its tree, and empty it.

    lxml repairs the namespaces of a removed subtree that Python still refers to, in a time that grows with
    the square of its size. So the subtree is taken apart from its leaves upwards.
    """
    _empty(element)
    if (parent := element.getparent()) is not None:
        parent.remove(element)


def _empty(element: Element) -> None:
    for child in filter(len, element):
        _empty(child)
    element.clear()


def keep_only(root: Element, selected: Iterable[Place]) -> None:
    """Remove from `root` all but the selected subtrees and their ancestors."""
    whole, ancestors = set(), set()
    for place in selected:
        line = [at.identity() for at in lineage(place) if not at.is_text]
        whole.add(line[0])
        ancestors.update(line[1:])

    def prune(element: Element) -> None:
        for child in [] if element in whole else list(element):
            if child in ancestors:
                prune(child)
            elif child not in whole:
                discard(child)

    prune(root)
