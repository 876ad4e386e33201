"""A persistent map that keeps insertion order: the entries of one list or leaf-list.

Entries sit in small dicts ("pages") that are never changed once built. An update copies only the pages it
touches, so two versions share all the others, and comparing versions skips the shared ones.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain, compress, count, islice, repeat
from operator import is_not
from typing import Generic, TypeVar
from weakref import ref

from rpds import HashTrieMap

from backplane.yang.path import Key

PAGE = 128
T = TypeVar("T")


class Entries(Generic[T]):
    """The value of a list or a leaf-list in a `Node`: its entries by key."""

    __slots__ = ("__weakref__", "_origin", "_page_of", "_pages", "_size")

    def __init__(self, items: Mapping[Key, T] | None = None) -> None:
        items = items or {}
        self._size = len(items)
        self._origin: tuple[ref[Entries[T]], Key] | None = None  # a version that differs only at this key
        self._page_of: HashTrieMap[Key, int] | None = None  # one page needs no index
        if self._size <= PAGE:
            self._pages = [dict(items)]
        else:
            source = iter(items.items())
            self._pages = [dict(islice(source, PAGE)) for _ in range(0, self._size, PAGE)]
            numbers = chain.from_iterable(repeat(number, PAGE) for number in count())
            self._page_of = HashTrieMap(dict(zip(items, numbers, strict=False)))

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[Key]:
        return chain.from_iterable(self._pages)

    def values(self) -> Iterator[T]:
        return chain.from_iterable(map(dict.values, self._pages))

    def items(self) -> Iterator[tuple[Key, T]]:
        return chain.from_iterable(map(dict.items, self._pages))

    def get(self, key: Key) -> T | None:
        return self._pages[self._page_number(key)].get(key)

    def rank(self, key: Key) -> int:
        """A number that sorts the present `key` in list order."""
        number = self._page_number(key)
        return number * PAGE + list(self._pages[number]).index(key)

    def _page_number(self, key: Key) -> int:
        return 0 if self._page_of is None else self._page_of.get(key, 0)

    def updated(self, updates: Mapping[Key, T | None]) -> Entries[T]:
        """A version with each key set, or removed for None. New keys go last."""
        result = self._updated(updates)
        if len(updates) == 1:
            result._origin = ref(self), next(iter(updates))
        return result

    def _updated(self, updates: Mapping[Key, T | None]) -> Entries[T]:
        if self._page_of is None or len(updates) >= self._size:
            merged = self._pages[0].copy() if self._page_of is None else dict(self.items())
            for key, value in updates.items():
                if value is None:
                    merged.pop(key, None)
                else:
                    merged[key] = value
            return Entries(merged)
        pages, page_of, size = self._pages.copy(), self._page_of, self._size
        copied = set()
        for key, value in updates.items():
            number = page_of.get(key)
            if number is None:
                if value is None:
                    continue
                if len(pages[-1]) >= PAGE:
                    pages.append({})
                number = len(pages) - 1
                page_of, size = page_of.insert(key, number), size + 1
            if number not in copied:
                copied.add(number)
                pages[number] = pages[number].copy()
            if value is None:
                del pages[number][key]
                page_of, size = page_of.remove(key), size - 1
            else:
                pages[number][key] = value
        result: Entries[T] = Entries()
        result._pages, result._page_of, result._size = pages, page_of, size
        mostly_holes = len(pages) > 4 * (size // PAGE + 1)
        return Entries(dict(result.items())) if mostly_holes else result

    def joined(self, other: Entries[T], join: Callable[[T, T], T]) -> Entries[T]:
        """A version with the entries of `other` too. Where both have a key, `join` is given both entries."""
        pages, page, added = self._pages.copy(), dict[Key, T](), dict[Key, T | None]()
        for key, entry in other.items():
            if (own := page.get(key)) is None:  # neighbours mostly share a page, and need no index
                if (own := pages[number := self._page_number(key)].get(key)) is None:
                    added[key] = entry
                    continue
                if (page := pages[number]) is self._pages[number]:
                    page = pages[number] = page.copy()
            page[key] = join(own, entry)
        result = self._with_pages(pages)
        return result.updated(added) if added else result

    def mapped(self, change: Callable[[T], T | None]) -> Entries[T]:
        """A version with each entry changed, or removed for None. If none is, it shares the index."""
        pages = [
            {k: new for k, old in page.items() if (new := change(old)) is not None} for page in self._pages
        ]
        if sum(map(len, pages)) < self._size:
            return Entries(dict(chain.from_iterable(map(dict.items, pages))))
        return self._with_pages(pages)

    def _with_pages(self, pages: list[dict[Key, T]]) -> Entries[T]:
        """Each has the keys of the page that it replaces."""
        result: Entries[T] = Entries()
        result._pages, result._page_of, result._size = pages, self._page_of, self._size
        return result

    def reordered(self, order: Iterable[Key]) -> Entries[T]:
        """A version in `order`. Keys that it does not name follow, as they were."""
        rest = dict(self.items())
        return Entries({key: rest.pop(key) for key in order if key in rest} | rest)

    def same_pages_of_keys(self, other: Entries[T]) -> bool:
        """A quick proof that both have the same keys in the same order. False proves nothing."""
        pairs = zip(self._pages, other._pages, strict=False)
        return self._size == other._size and all(a is b or list(a) == list(b) for a, b in pairs)

    def unshared(self, other: Entries[T]) -> tuple[dict[Key, T], dict[Key, T]]:
        """The entries of each version that are not on a page common to both."""
        numbers = list(compress(count(), map(is_not, self._pages, other._pages)))
        common = min(len(self._pages), len(other._pages))

        def gather(pages: list[dict[Key, T]]) -> dict[Key, T]:
            gathered: dict[Key, T] = {}
            for number in chain(numbers, range(common, len(pages))):
                gathered.update(pages[number])
            return gathered

        return gather(self._pages), gather(other._pages)

    def differing(self, other: Entries[T]) -> list[tuple[Key, T | None, T | None]]:
        """Each key whose entries are not the same object, with both. New keys come last."""
        if other._origin and other._origin[0]() is self:
            was, now = self.get(key := other._origin[1]), other.get(key)
            return [] if was is now else [(key, was, now)]
        if self._size == other._size and len(self._pages) == len(other._pages):
            found: list[tuple[Key, T | None, T | None]] = []
            for old, new in compress(
                zip(self._pages, other._pages, strict=True), map(is_not, self._pages, other._pages)
            ):
                if list(old) != list(new):
                    break
                found += [(k, old[k], new[k]) for k in compress(old, map(is_not, old.values(), new.values()))]
            else:
                return found
        old, new = self.unshared(other)
        found = [(key, was, now) for key, was in old.items() if (now := new.get(key)) is not was]
        return found + [(key, None, now) for key, now in new.items() if key not in old]
