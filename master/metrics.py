"""What the master counts and times, in Prometheus's terms. Levels are read when they are asked for."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)

Samples = Iterable[tuple[Sequence[str], float]]


class Timings:
    """Of one commit. Each of `steps` is a step's name, its card and its seconds."""

    def __init__(self) -> None:
        self._start = time.perf_counter()
        self.steps: list[tuple[str, str, float]] = []

    def elapsed(self) -> float:
        return time.perf_counter() - self._start


class Metrics(Collector):
    """The series that `/metrics` serves."""

    def __init__(self) -> None:
        self._registry = CollectorRegistry()
        self._levels: list[tuple[str, str, Sequence[str], Callable[[], Samples]]] = []
        self.commit_seconds = self._timer("commit_seconds", "Whole commits, by how they ended", ["outcome"])
        self.step_seconds = self._timer("commit_step_seconds", "The steps of commits", ["step", "card"])
        self.rule_events = self._counter(
            "rule_events", "Rules activated, deactivated and failed", ["event", "card"]
        )
        ProcessCollector(registry=self._registry)
        self._registry.register(self)

    def _timer(self, name: str, meaning: str, labels: Sequence[str]) -> Callable[..., Histogram]:
        """Gives the series for values of `labels`. The library's own lookup costs more than a sample."""
        family = Histogram(name, meaning, labels, "cardcage", buckets=_SECONDS, registry=self._registry)
        return cache(family.labels)

    def _counter(self, name: str, meaning: str, labels: Sequence[str]) -> Counter:
        return Counter(name, meaning, labels, "cardcage", registry=self._registry)

    def level(self, name: str, meaning: str, read: Callable[[], float]) -> None:
        self.levels(name, meaning, (), lambda: [((), read())])

    def levels(self, name: str, meaning: str, labels: Sequence[str], read: Callable[[], Samples]) -> None:
        """A name that ends in `_total` is a counter's."""
        self._levels.append((f"cardcage_{name}", meaning, labels, read))

    def collect(self) -> Iterator[CounterMetricFamily | GaugeMetricFamily]:
        for name, meaning, labels, read in self._levels:
            family = (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(
                name, meaning, labels=labels
            )
            for values, number in read():
                family.add_metric(values, number)
            yield family

    def exposition(self) -> bytes:
        return generate_latest(self._registry)
