"""Sorting numbered things that wait for each other, and finding those that wait in a circle."""

from __future__ import annotations

import heapq
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

Waits = Mapping[int, Collection[int]]  # what each one waits for


def sorted_by(waits: Waits, priorities: Sequence[int]) -> list[int]:
    """Of those that are ready, the lowest priority goes first, then the lowest number. Circles stay out."""
    left = {number: len(earlier) for number, earlier in waits.items() if earlier}
    followers: dict[int, list[int]] = {}
    for number, earlier in waits.items():
        for other in earlier:
            followers.setdefault(other, []).append(number)
    ready = sorted((priority, number) for number, priority in enumerate(priorities) if number not in left)
    if not left:
        return [number for _, number in ready]
    done = []
    while ready:
        done.append(number := heapq.heappop(ready)[1])
        for follower in followers.get(number, ()):
            left[follower] -= 1
            if not left[follower]:
                heapq.heappush(ready, (priorities[follower], follower))
    return done


def needed_for(waits: Waits, goals: Iterable[int]) -> set[int]:
    """All that `goals` wait for, however indirectly."""
    found, pending = set[int](), list(goals)
    while pending:
        new = [other for other in waits.get(pending.pop(), ()) if other not in found]
        found.update(new)
        pending += new
    return found


def circles(waits: Waits, among: Collection[int]) -> Iterator[list[int]]:
    """The strongly connected components that hold a circle, by Tarjan's method with no recursion."""
    seen: dict[int, int] = {}
    lowest: dict[int, int] = {}  # of those on the stack
    stack: list[int] = []
    for start in among:
        way = [] if start in seen else [(start, iter(waits.get(start, ())))]
        while way:
            number, others = way[-1]
            if number not in seen:
                seen[number] = lowest[number] = len(seen)
                stack.append(number)
            other = next(others, None)
            if other is None:
                way.pop()
                if lowest[number] < seen[number]:
                    lowest[way[-1][0]] = min(lowest[way[-1][0]], lowest[number])
                    continue
                component: list[int] = []
                while number in lowest:
                    component.append(stack.pop())
                    del lowest[component[-1]]
                if component[1:] or number in waits.get(number, ()):
                    yield component
            elif other in lowest:
                lowest[number] = min(lowest[number], seen[other])
            elif other not in seen and other in among:
                way.append((other, iter(waits.get(other, ()))))
