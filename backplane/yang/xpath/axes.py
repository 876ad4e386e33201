"""XPath's axes (section 2.2), each in its own direction, and document order (section 5)."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, dropwhile, islice, takewhile

from backplane.yang.xpath.place import Place, TextPlace

REVERSE = frozenset({"ancestor", "ancestor-or-self", "preceding", "preceding-sibling"})


def _children(place: Place) -> Iterable[Place]:
    return (TextPlace(place),) if place.text and not place.is_text else place.children()


def _subtree(place: Place) -> Iterator[Place]:
    yield place
    for child in _children(place):
        yield from _subtree(child)


def lineage(place: Place) -> Iterator[Place]:
    """The node and its ancestors, upwards."""
    at: Place | None = place
    while at is not None:
        yield at
        at = at.up


def _later(place: Place) -> Iterable[Place]:
    own = place.identity()
    siblings = place.up.children() if place.up else ()
    return islice(dropwhile(lambda sibling: sibling.identity() != own, siblings), 1, None)


def _earlier(place: Place) -> Iterable[Place]:
    own = place.identity()
    siblings = place.up.children() if place.up else ()
    return reversed(list(takewhile(lambda sibling: sibling.identity() != own, siblings)))


ALONG: dict[str, Callable[[Place], Iterable[Place]]] = {
    "child": _children,
    "self": lambda place: (place,),
    "parent": lambda place: (place.up,) if place.up else (),
    "ancestor": lambda place: islice(lineage(place), 1, None),
    "ancestor-or-self": lineage,
    "descendant": lambda place: islice(_subtree(place), 1, None),
    "descendant-or-self": _subtree,
    "following-sibling": _later,
    "preceding-sibling": _earlier,
    "following": lambda place: chain.from_iterable(_subtree(s) for at in lineage(place) for s in _later(at)),
    "preceding": lambda place: chain.from_iterable(
        reversed(list(_subtree(s))) for at in lineage(place) for s in _earlier(at)
    ),
    "attribute": lambda place: (),  # YANG data has neither
    "namespace": lambda place: (),
}


def document_position(place: Place) -> list[tuple[int, int]]:
    return [at.rank() for at in lineage(place)][::-1]
