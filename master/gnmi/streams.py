"""The paths of a STREAM as subscriptions of the engine, and its updates as notifications (section 3.5.1.5.2).

A stream holds the data that its client was last told, and sends each new version as a comparison with that.
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import tee

from gnmi_pb import gnmi_pb2 as pb

from backplane.yang.data.changes import patch
from backplane.yang.data.state import within, without
from backplane.yang.data.tree import EMPTY, overlay
from backplane.yang.schema.region import Region
from master.gnmi.calls import Call, framed
from master.gnmi.paces import StreamTerms
from master.gnmi.paths import Resolver
from master.gnmi.snapshots import Snapshot, Trees, models_of, query_of, snapshot_of
from master.gnmi.status import Code, Status
from master.gnmi.updates import availability, reply_prefix, response
from master.gnmi.values import Form
from master.gnmi.walk import Walk
from master.management import (
    Caller,
    Changes,
    Datastore,
    Management,
    Notice,
    OnChange,
    Periodic,
    Sample,
    Subscription,
    Turn,
)

_INLINE_CHANGES = 200
_NOTHING = Snapshot({}, frozenset(), 0)


class Outlet:
    """Where the notifications of one call go, and how they are spelled."""

    def __init__(self, call: Call, wanted: pb.SubscriptionList) -> None:
        self._call, self._prefix = call, reply_prefix(wanted.prefix)
        self.form = Form.of(wanted)
        self.spelling = self.form, self._prefix, call.gzip
        self._missing: dict[object, frozenset[str]] = {}

    def frames(self, bundles: Iterable[bytes], when: int) -> Iterator[bytes]:
        """Other calls of the same `spelling` may share them. An empty one is a place to pause."""
        prefix, gzip = self._prefix, self._call.gzip
        return (bundle and framed(response(prefix, when, bundle), gzip) for bundle in bundles)

    async def send(self, frames: Iterable[bytes]) -> None:
        for frame in frames:
            await (self._call.send(frame) if frame else asyncio.sleep(0))

    async def tell_missing(self, source: object, snapshot: Snapshot) -> None:
        """Once for the call, however many of its streams notice."""
        before = frozenset[str]().union(*self._missing.values())
        self._missing[source] = snapshot.missing
        after = frozenset[str]().union(*self._missing.values())
        if before != after:
            gone, back = sorted(after - before), sorted(before - after)
            news = availability(self.form, gone, False) + availability(self.form, back, True)
            await self.send(self.frames([news], snapshot.time))


def _nanoseconds(update: Sample | Changes) -> int:
    return round(update.time.timestamp() * 1e6) * 1000


async def _once(update: Sample | Changes, key: Hashable, work: Callable[[], Awaitable[Snapshot]]) -> Snapshot:
    """Those who are given the same update then hold the same snapshot, and so can share its encoding."""
    if key not in update.encodings:
        update.encodings[key] = asyncio.ensure_future(work())
    made: asyncio.Future[Snapshot] = update.encodings[key]
    return made.result() if made.done() else await asyncio.shield(made)


class Stream:
    """One subscription of the engine, which it makes again if a change of models gives its paths more."""

    def __init__(self, management: Management, who: Caller, outlet: Outlet, terms: StreamTerms) -> None:
        self._management, self._who, self._outlet, self._pace = management, who, outlet, terms.pace
        self._told = _NOTHING
        self._heartbeat_at: float | None = None
        self._adopt(terms)
        self._subscription = self._subscribe()

    def _adopt(self, terms: StreamTerms) -> None:
        self._terms, self._routes = terms, tuple(map(tuple, terms.each))
        self._query = query_of(terms.models, terms.each)

    def _subscribe(self) -> Subscription:
        query, period = self._query, self._pace.period
        wanted = (
            Periodic(Datastore.OPERATIONAL, query, period)
            if period
            else OnChange(Datastore.OPERATIONAL, query)
        )
        return self._management.subscribe(self._who, wanted)

    def close(self) -> None:
        self._subscription.close()

    async def begin(self, is_sent: bool) -> None:
        """The first values. They are waited for even if not sent, since changes are changes from them."""
        while (update := await self._next()) is None or not await self._still_fits():
            pass
        await self._take(update, is_sent)
        self._beat_later()

    async def follow(self) -> None:
        while True:
            try:
                async with asyncio.timeout_at(self._heartbeat_at):
                    update = await self._next()
            except TimeoutError:
                update = None
            if update and await self._still_fits():
                await self._take(update, is_sent=True)
            if self._heartbeat_at and asyncio.get_running_loop().time() >= self._heartbeat_at - 0.002:
                self._beat_later()
                known = self._known(self._told.trees, self._told)
                await self._outlet.send(self._frames({}, known, True, time.time_ns()))

    def _beat_later(self) -> None:
        pace = self._pace
        if pace.heartbeat and not (pace.repeats and pace.period <= pace.heartbeat):
            self._heartbeat_at = asyncio.get_running_loop().time() + pace.heartbeat

    async def _next(self) -> Sample | Changes | None:
        """A suspension is not told: what follows it has the latest values, as gNMI allows (section 2.1)."""
        update = await anext(self._subscription, None)
        if update is None:
            raise Status(Code.UNAVAILABLE, "the master has ended the subscription")
        if isinstance(update, Notice) and update.turn is Turn.TERMINATED:
            is_slow = update.reason.endswith(("suspension-timeout", "insufficient-resources"))
            code = Code.RESOURCE_EXHAUSTED if is_slow else Code.UNAVAILABLE
            raise Status(code, f"the subscription is terminated: {update.message}")
        return update if isinstance(update, Sample | Changes) else None

    async def _still_fits(self) -> bool:
        terms, models = self._terms, models_of(self._management, self._who)
        if (models.schema, models.shelves) == (terms.models.schema, terms.models.shelves):
            return True
        each = await asyncio.to_thread(
            Resolver(models, terms.prefix, self._outlet.form.used).to_read, terms.paths
        )
        before = self._query.filter
        self._adopt(replace(terms, models=models, each=each))
        if (before and before.meaning) == (self._query.filter and self._query.filter.meaning):
            return True
        self._subscription.close()
        self._subscription = self._subscribe()
        return False

    async def _take(self, update: Sample | Changes, is_sent: bool) -> None:
        old = self._told
        if isinstance(update, Changes):
            fresh = new = await _once(update, ("gnmi", old), partial(_patched, old, update))
        else:
            fresh = new = await _once(update, "gnmi", partial(self._sampled, update))
            if fresh.missing and old.trees:
                keep = partial(asyncio.to_thread, self._kept, old, fresh, self._unread(fresh))
                new = await _once(update, ("gnmi", old), keep)
        self._told = new
        await self._outlet.tell_missing(self, new)
        if not is_sent:
            return
        repeats = self._pace.repeats
        key = "gnmi", old, self._routes, self._pace.leaves, repeats, self._outlet.spelling
        if key not in update.encodings:
            before = self._known(old.trees, fresh) if repeats else old.trees
            update.encodings[key] = self._frames(before, (fresh if repeats else new).trees, repeats, new.time)
        update.encodings[key], frames = tee(update.encodings[key])
        await self._outlet.send(frames)

    def _frames(self, old: Trees, new: Trees, every: bool, when: int) -> Iterator[bytes]:
        walk = partial(Walk, self._outlet.form, self._pace.leaves, every)
        return self._outlet.frames(
            (one for routes in self._routes for one in walk().bundles(routes, old, new)), when
        )

    async def _sampled(self, sample: Sample) -> Snapshot:
        snapshot = await snapshot_of(sample.data, self._terms.models.shelves, _nanoseconds(sample))
        return replace(snapshot, missing=_missing(sample))

    def _kept(self, old: Snapshot, fresh: Snapshot, unread: Sequence[Region]) -> Snapshot:
        """A missing card's data has not been deleted, so it stays as it was last seen."""
        last = within(self._terms.models.schema.root, old.trees.get("", EMPTY), unread)
        shelves = {name: tree for name, tree in old.trees.items() if name in fresh.missing}
        return replace(fresh, trees={**shelves, **fresh.trees, "": overlay(fresh.trees[""], last)})

    def _known(self, trees: Trees, latest: Snapshot) -> Trees:
        """Without what is only remembered of missing cards."""
        if not (latest.missing and trees):
            return trees
        present = {name: tree for name, tree in trees.items() if name not in latest.missing}
        return present | {"": without(self._terms.models.schema.root, trees[""], self._unread(latest))}

    def _unread(self, snapshot: Snapshot) -> Sequence[Region]:
        """Only a read says whose regions it lacks."""
        return snapshot.unread if self._pace.period else self._management.unreachable_regions()


def _missing(update: Sample | Changes) -> frozenset[str]:
    """Each text starts with the name."""
    return frozenset(text.split()[0] for text in update.missing)


async def _patched(old: Snapshot, update: Changes) -> Snapshot:
    work = partial(patch, update.schema.root, old.trees.get("", EMPTY), update.changes)
    tree = work() if len(update.changes) <= _INLINE_CHANGES else await asyncio.to_thread(work)
    return Snapshot({**old.trees, "": tree}, _missing(update), _nanoseconds(update))
