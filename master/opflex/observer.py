"""The observer (draft-01 sections 3.3 and 4.2.12): the newest reports, and statistics rolled up.

It has a store of its own, so that a flood of reports never delays a commit. At a bound the oldest go.
Raised faults, statistics and all other reports each have their own bound, so none pushes another out.
"""

from __future__ import annotations

import asyncio
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from heapq import merge
from typing import Any, Generic, Literal, TypeVar

import msgspec

from backplane.errors import RpcError
from backplane.netconf.messages import timestamp
from backplane.opflex.messages import OpflexError, encode
from backplane.opflex.modelled import to_data
from backplane.opflex.objects import ManagedObject
from backplane.storage.store import Store
from backplane.yang.schema.canonical import json_text

Kind = Literal["fault", "event", "health", "statistics", "other"]
Number = int | float

MAX_OBSERVABLES = 10_000  # in each pool
MAX_INTERVALS = 50_000
MAX_BYTES = 16 << 20  # of each
_KINDS: dict[str, Kind] = {
    "fault": "fault",
    "event": "event",
    "health": "health",
    "statistic": "statistics",
    "stat": "statistics",
    "counter": "statistics",
}
_WORD = re.compile("[A-Z]?[a-z]+|[A-Z]+(?![a-z])")


def kind_of(subject: str) -> Kind:
    """Draft-01 leaves it to the model, and the deployed one says it in its class names.

    Whole words count, and the last decides: a DefaultRoute is no fault, and nor is a FaultCounter.
    """
    words = (word.lower().removesuffix("s") for word in reversed(_WORD.findall(subject)))
    return next((_KINDS[word] for word in words if word in _KINDS), "other")


class Observation(msgspec.Struct, frozen=True):
    """The newest report about one object, as it is stored."""

    object: ManagedObject
    kind: Kind
    reported_by: str
    about: str
    at: float


class _Interval(msgspec.Struct, frozen=True):
    uri: str
    seconds: int
    start: int
    measures: dict[str, tuple[int, Number, Number, Number, Number]]  # samples, minimum, maximum, sum, last
    at: float


_Kept = TypeVar("_Kept", Observation, _Interval)


class _Pool(Generic[_Kept]):
    """Facts of one kind, oldest first. At a bound the oldest go."""

    def __init__(self, kind: str, most: int, stored: Mapping[str, _Kept]) -> None:
        self._kind, self._most, self._bytes = kind, most, 0
        self.items: dict[str, _Kept] = {}
        for name, item in sorted(stored.items(), key=lambda pair: pair[1].at):
            self.put(name, item, {})

    def put(self, name: str, item: _Kept, facts: dict[str, object]) -> None:
        self.drop(name)
        self.items[name] = facts[f"{self._kind}/{name}"] = item
        self._bytes += len(encode(item))
        while len(self.items) > self._most or self._bytes > MAX_BYTES:
            oldest = next(iter(self.items))
            self.drop(oldest)
            facts[f"{self._kind}/{oldest}"] = None

    def drop(self, name: str) -> _Kept | None:
        if (old := self.items.pop(name, None)) is not None:
            self._bytes -= len(encode(old))
        return old


def _pool_of(one: Observation) -> str:
    if one.kind == "fault" and one.object.get("severity") != "cleared":
        return "raised"
    return "statistics" if one.kind == "statistics" else "other"


class Observer:
    """Keeps what elements report, for `<get>` and the page."""

    def __init__(
        self, store: Store, intervals: Sequence[int], on_fault: Callable[[Observation], None]
    ) -> None:
        self._store = store
        self._lengths = sorted(set(intervals))
        self._on_fault = on_fault
        stored = store.facts("observable", Observation).items()
        self._pools = {
            name: _Pool("observable", MAX_OBSERVABLES, {u: one for u, one in stored if _pool_of(one) == name})
            for name in ("raised", "statistics", "other")
        }
        self._intervals = _Pool("interval", MAX_INTERVALS, store.facts("interval", _Interval))
        self._unsaved: dict[str, object] = {}

    async def report(self, observations: Sequence[Observation]) -> None:
        """Returns once they are on disk."""
        for new in observations:
            old = next(filter(None, (pool.drop(new.object.uri) for pool in self._pools.values())), None)
            self._pools[_pool_of(new)].put(new.object.uri, new, self._unsaved)
            if new.kind == "statistics":
                self._roll_up(new)
            if new.kind == "fault" and (old is None or encode(old.object) != encode(new.object)):
                self._on_fault(new)
        facts, self._unsaved = self._unsaved, {}
        try:
            await asyncio.shield(self._store.write(facts=facts))
        except RpcError as error:
            self._unsaved = {name: None for name, fact in facts.items() if fact is None} | self._unsaved
            raise OpflexError(error.message) from None

    def _roll_up(self, new: Observation) -> None:
        samples = {
            p.name: p.data
            for p in new.object.properties
            if type(p.data) in (int, float) and abs(p.data) < 1e100
        }
        for seconds in self._lengths if samples else ():
            start = int(new.at // seconds * seconds)
            name = f"{seconds}/{start}{new.object.uri}"
            earlier = self._intervals.items.get(name)
            measures = dict(earlier.measures) if earlier else {}
            for measure, value in samples.items():
                count, low, high, total, _ = measures.get(measure, (0, value, value, 0, value))
                measures[measure] = (count + 1, min(low, value), max(high, value), total + value, value)
            self._intervals.put(
                name, _Interval(new.object.uri, seconds, start, measures, new.at), self._unsaved
            )

    def state(self) -> Iterator[dict[str, Any]]:
        intervals: dict[str, list[dict[str, Any]]] = {}
        for interval in self._intervals.items.values():
            measures = [
                {
                    "name": name,
                    "samples": count,
                    **dict(zip(("minimum", "maximum", "sum", "last"), map(json_text, rest), strict=True)),
                }
                for name, (count, *rest) in interval.measures.items()
            ]
            entry = {"seconds": interval.seconds, "start": _time(interval.start), "measure": measures}
            intervals.setdefault(interval.uri, []).append(entry)
        for one in merge(*(pool.items.values() for pool in self._pools.values()), key=lambda one: one.at):
            yield described(one) | {
                "kind": one.kind,
                "reported-at": _time(one.at),
                "interval": intervals.get(one.object.uri, []),
            }


def described(one: Observation) -> dict[str, Any]:
    return (
        to_data(one.object) | {"reported-by": one.reported_by} | ({"about": one.about} if one.about else {})
    )


def _time(seconds: float) -> str:
    return timestamp(datetime.fromtimestamp(seconds, UTC))
