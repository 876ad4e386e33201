"""What XPath and subtree filters need of a node, so that both run on the data tree and on plain XML."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Protocol

from backplane.errors import RpcError
from backplane.yang.xpath.syntax import Expr, Location, Prefixes


class Spelling(Protocol):
    """How the values of one leaf are written."""

    def __call__(self, text: str, prefixes: Prefixes) -> str | None:
        """The canonical form of `text`, if it is a value."""

    def of_number(self, number: float) -> list[str] | None:
        """Every value that may equal `number`. None if they cannot be listed."""


KeyValues = Callable[[str, Spelling], Sequence[str] | None]
SearchValues = Callable[[Expr | None, Spelling], Sequence[str] | None]


class OutOfTime(RpcError):
    """An evaluation has used its `Budget` up."""

    def __init__(self, seconds: float) -> None:
        super().__init__("resource-denied", f"the expression was stopped after {seconds:g} s; narrow it")


class Budget:
    """How long an evaluation may take. The clock is read only once in 64 units of work."""

    def __init__(self, seconds: float, strict: bool = False) -> None:
        self.seconds = seconds
        self._strict = strict
        self._end = time.monotonic() + seconds
        self._credit = 64

    def restart(self) -> None:
        """The work so far was no part of the evaluation. It counts against a strict budget alone."""
        if not self._strict:
            self._end = time.monotonic() + self.seconds

    def spend(self, work: int = 1) -> None:
        self._credit -= work
        if self._credit < 0:
            self._credit = 64
            self.remaining()

    def allow(self, work: int) -> None:
        """Work that only follows the size of the reply. It counts against a strict budget alone."""
        if self._strict:
            self.spend(work)

    def remaining(self) -> float:
        left = self._end - time.monotonic()
        if left <= 0:
            raise OutOfTime(self.seconds)
        return left


class Place(ABC):
    """A node, with the way back to the root."""

    __slots__ = ()
    is_text = False

    @property
    @abstractmethod
    def up(self) -> Place | None: ...

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def namespace(self) -> str: ...

    @property
    @abstractmethod
    def text(self) -> str | None:
        """A leaf's value. None for a node that has children instead."""

    @abstractmethod
    def identity(self) -> Hashable: ...

    @abstractmethod
    def rank(self) -> tuple[int, int]:
        """Sorts siblings in document order."""

    @abstractmethod
    def children(self) -> Iterable[Place]: ...

    def named(self, namespace: str | None, name: str, keys: KeyValues | None = None) -> Iterable[Place]:
        """The children called `name`. `keys` may tell the values that a key can have, to spare a scan.

        `keys` is called with a key's name and that leaf's `Spelling`.
        """
        return (c for c in self.children() if c.name == name and namespace in (None, c.namespace))

    def count(self, namespace: str | None, name: str) -> int | None:
        """How many children are called `name`, if that is known without visiting them."""
        return None

    @property
    def can_search(self) -> bool:
        return False

    def search(
        self, path: Location, index: int, is_compared: bool, values: SearchValues
    ) -> tuple[int, Iterable[Place]] | None:
        """How many moves from `index` on an index can take, and the nodes that they may lead to.

        `values` is called with an equation's value, or with None for what the path is compared with.
        """
        return None

    def equals(self, text: str, prefixes: Prefixes) -> bool:
        """Whether `text`, from a subtree filter, is a spelling of this leaf's value."""
        return self.text == text

    def localized(self, text: str, prefixes: Prefixes) -> str:
        """`text` with its prefixes as this leaf's own value would have them."""
        return text

    def attribute(self, name: str) -> str | None:
        return None

    def derives_from(self, identity: str, prefixes: Prefixes, or_self: bool) -> bool:
        return False

    def enum_value(self) -> int | None:
        return None

    def referents(self, budget: Budget) -> list[Place]:
        """The nodes that this leafref or instance-identifier points to."""
        return []


class TextPlace(Place):
    """What `text()` selects in a leaf."""

    is_text = True

    def __init__(self, leaf: Place) -> None:
        self._leaf = leaf

    @property
    def up(self) -> Place:
        return self._leaf

    @property
    def name(self) -> str:
        return ""

    @property
    def namespace(self) -> str:
        return ""

    @property
    def text(self) -> str | None:
        return self._leaf.text

    def identity(self) -> Hashable:
        return (self._leaf.identity(), "text")

    def rank(self) -> tuple[int, int]:
        return (0, 0)

    def children(self) -> Iterable[Place]:
        return ()
