"""Which of the rules that want to be active are: the higher priority wins, and the loser is wholly inactive.

A rule claims an outcome for each of some subjects. Two conflict if they claim different ones for a subject.
"""

from __future__ import annotations

import heapq
from collections.abc import Hashable, Iterable, Iterator, Mapping

Claims = Mapping[Hashable, Hashable]


class ConflictResolver:
    """The result depends on who has entered, and never on the order. A change costs what it affects."""

    def __init__(self) -> None:
        self.winners: set[str] = set()
        self._entered: dict[str, tuple[int, Claims]] = {}
        self._claimants: dict[Hashable, dict[Hashable, set[str]]] = {}
        self._doubtful: set[str] = set()

    def __contains__(self, name: str) -> bool:
        return name in self._entered

    def rank(self, name: str) -> tuple[int, str]:
        """The strongest sorts first."""
        return -self._entered[name][0], name

    def enter(self, name: str, priority: int, claims: Claims) -> None:
        self.leave(name)
        self._entered[name] = priority, claims
        for subject, outcome in claims.items():
            self._claimants.setdefault(subject, {}).setdefault(outcome, set()).add(name)
        self._doubtful.add(name)

    def leave(self, name: str) -> None:
        if name not in self._entered:
            return
        if name in self.winners:
            self.winners.remove(name)
            self._doubtful.update(self.rivals(name))
        self._doubtful.add(name)
        for subject, outcome in self._entered.pop(name)[1].items():
            outcomes = self._claimants[subject]
            outcomes[outcome].remove(name)
            if not outcomes[outcome]:
                del outcomes[outcome]
            if not outcomes:
                del self._claimants[subject]

    def rivals(self, name: str) -> Iterator[str]:
        for subject, outcome in self._entered[name][1].items():
            for other, names in self._claimants[subject].items():
                if other != outcome:
                    yield from names

    def beaten_by(self, name: str) -> str | None:
        rank = self.rank(name)
        stronger = (rival for rival in self.rivals(name) if rival in self.winners and self.rank(rival) < rank)
        return min(stronger, key=self.rank, default=None)

    def decide(self) -> set[str]:
        """Brings `winners` up to date, and gives the rules that may have joined or left it."""
        seen, self._doubtful = self._doubtful, set()
        queue = sorted(self.rank(name) for name in seen if name in self._entered)
        while queue:
            rank = heapq.heappop(queue)
            name = rank[1]
            if (self.beaten_by(name) is None) != (name in self.winners):
                self.winners ^= {name}
                for rival in self.rivals(name):
                    if rival not in seen and self.rank(rival) > rank:
                        seen.add(rival)
                        heapq.heappush(queue, self.rank(rival))
        return seen


def tie(rules: Iterable[tuple[str, int, Claims]]) -> tuple[str, str, Hashable] | None:
    """Two rules of one priority that conflict, and over what."""
    first: dict[tuple[int, Hashable], tuple[str, Hashable]] = {}
    for name, priority, claims in rules:
        for subject, outcome in claims.items():
            other, wanted = first.setdefault((priority, subject), (name, outcome))
            if wanted != outcome:
                return name, other, subject
    return None
