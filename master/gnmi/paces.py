"""When the values of each path of a STREAM are sent (gNMI section 3.5.1.5.2)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from gnmi_pb import gnmi_pb2 as pb

from master.gnmi.paths import Models, Resolver, Route
from master.gnmi.status import invalid
from master.gnmi.values import Form
from master.gnmi.walk import Leaves, is_one_value
from master.management import SHORTEST_PERIOD

COUNTER_SECONDS = 5.0  # between the samples of a target-defined subscription's counters


@dataclass(frozen=True)
class Pace:
    """When values are sent, in seconds. With no `period`, as they change. `repeats` unchanged ones too."""

    period: float = 0.0
    repeats: bool = False
    heartbeat: float = 0.0
    leaves: Leaves = Leaves.ALL


@dataclass(frozen=True)
class StreamTerms:
    """The paths of a request that have the same pace, and their routes in `models`."""

    pace: Pace
    prefix: pb.Path
    paths: Sequence[pb.Path]
    models: Models
    each: Sequence[Sequence[Route]]


def _seconds(nanoseconds: int, name: str) -> float:
    if 0 < nanoseconds < round(SHORTEST_PERIOD * 1e9):
        raise invalid(f"{name} is in nanoseconds, and must be {SHORTEST_PERIOD:g} s or more, or 0")
    return nanoseconds / 1e9


def _paces(wanted: pb.Subscription, routes: Sequence[Route]) -> list[Pace]:
    heartbeat = _seconds(wanted.heartbeat_interval, "heartbeat_interval")
    on_change = Pace(heartbeat=heartbeat)
    if wanted.mode == pb.ON_CHANGE:
        return [on_change]
    period = _seconds(wanted.sample_interval, "sample_interval")
    sampled = Pace(period or SHORTEST_PERIOD, not wanted.suppress_redundant, heartbeat)
    if wanted.mode == pb.SAMPLE:
        return [sampled]
    if wanted.mode != pb.TARGET_DEFINED:
        raise invalid("a subscription's mode must be TARGET_DEFINED, ON_CHANGE or SAMPLE")
    sampled = replace(sampled, period=period or COUNTER_SECONDS)
    if any(route.shelf for route in routes):  # which tells of no changes
        return [sampled]
    kinds = {Leaves.COUNTERS.include(n) for route in routes for n in route.node.walk() if is_one_value(n)}
    if len(kinds) < 2:
        return [sampled if True in kinds else on_change]
    return [replace(on_change, leaves=Leaves.OTHERS), replace(sampled, leaves=Leaves.COUNTERS)]


def stream_terms(models: Models, wanted: pb.SubscriptionList) -> list[StreamTerms]:
    paths = [one.path for one in wanted.subscription]
    each = Resolver(models, wanted.prefix, Form.of(wanted).used).to_read(paths)
    groups: dict[Pace, list[int]] = {}
    for index, one in enumerate(wanted.subscription):
        for pace in _paces(one, each[index]):
            groups.setdefault(pace, []).append(index)
    return [
        StreamTerms(pace, wanted.prefix, [paths[n] for n in group], models, [each[n] for n in group])
        for pace, group in groups.items()
    ]
