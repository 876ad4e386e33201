"""The changes to one selection, worked out once for each set of rights (RFC 8641 sections 3.3 and 3.9)."""

from __future__ import annotations

import asyncio
import logging
import time
from collections import deque
from collections.abc import Hashable, Sequence
from functools import partial

from backplane.background import Background
from backplane.errors import RpcError
from backplane.yang.data.changes import Change, diff, patch
from backplane.yang.data.tree import EMPTY, Node, as_entries, as_node, lookup
from backplane.yang.path import Path, Steps
from backplane.yang.schema.region import Region, region_at
from backplane.yang.xpath.place import Budget
from master.access.nacm import Access
from master.read.data import Data
from master.read.effort import bounded, entries_in
from master.read.presentation import present
from master.read.reach import reach_of
from master.subscriptions.operational import POLL_SECONDS, OperationalCopy
from master.subscriptions.patches import nameable_diff, topmost
from master.subscriptions.receiver import Receiver, Visible
from master.subscriptions.sources import Sources, Version
from master.subscriptions.subscription import Subscription
from master.subscriptions.terms import SN, OnChange
from master.subscriptions.units import tested_by, unit_of
from master.subscriptions.updates import Changes, Sample

log = logging.getLogger(__name__)

MAX_VERSIONS = 256  # when more wait, the latest ones are told as one
MAX_LAG_SECONDS = 2.0  # when the oldest has waited so long, all are told as one
_FEW_UNITS = 64


class Feed:
    """It is given each version of the datastore, and tells its receivers how their part has changed."""

    def __init__(self, sources: Sources, terms: OnChange) -> None:
        self._sources, self._query = sources, terms.query
        self._receivers: dict[Subscription, Receiver] = {}
        self._versions: deque[tuple[float, Version]] = deque()  # each with when it came
        self._version: Version | None = None
        self._visible: dict[Hashable, Visible] = {}
        self._reach: Sequence[Region] = ()
        self._tested: Sequence[Region] = ()
        self._woken = asyncio.Event()
        self._tasks = Background()
        self._tasks.start(self._run())
        self.copy = (
            OperationalCopy(sources, terms.query.filter, self._take, self._fail)
            if terms.query.state
            else None
        )
        self.committed([])
        if not self.copy:
            self._tasks.start(self._look())

    async def _look(self) -> None:
        """A plain sub-agent comes and goes without a commit."""
        while True:
            await asyncio.sleep(POLL_SECONDS)
            if self._version and self._version.missing != self._sources.running(self._query.filter).missing:
                self.committed([])

    def add(self, receiver: Receiver) -> None:
        """Also one that it has, whose terms have changed."""
        self._receivers[receiver.subscription] = receiver
        receiver.subscription.on_resume = self._woken.set
        self._woken.set()

    def remove(self, subscription: Subscription) -> bool:
        """Whether it was the last."""
        self._receivers.pop(subscription).stop()
        if not self._receivers:
            self._tasks.cancel()
            if self.copy:
                self.copy.close()
        return not self._receivers

    def committed(self, changes: Sequence[Change]) -> None:
        """The access rules or the models may have changed too."""
        if self.copy:
            self.copy.committed(changes)
            self._woken.set()
        else:
            self._take(self._sources.running(self._query.filter))

    def _take(self, version: Version) -> None:
        if len(self._versions) >= MAX_VERSIONS:
            self._versions.pop()
        self._versions.append((time.monotonic(), version))
        self._woken.set()

    def _fail(self, error: Exception) -> None:
        if not isinstance(error, RpcError):
            log.error("cannot work out the changes for a subscription", exc_info=error)
        for subscription in list(self._receivers):
            subscription.terminate(f"{SN}:filter-unavailable", f"its data cannot be followed: {error}")

    async def _run(self) -> None:
        try:
            while True:
                await self._woken.wait()
                version, whole_until = self._next(), 0.0
                if not self._versions:
                    self._woken.clear()
                    whole_until = self.copy.read_until if self.copy else time.monotonic()
                if version:
                    await self._advance(version, whole_until)
                    await asyncio.sleep(0)
        except Exception as error:
            self._fail(error)

    def _next(self) -> Version | None:
        """One of earlier models is passed over too, since the access rules are read by the present ones."""
        if not self._versions:
            return self._version
        came, version = self._versions.popleft()
        is_late = (
            time.monotonic() - came > MAX_LAG_SECONDS or version.schema is not self._sources.store.schema
        )
        if is_late and self._versions:
            version = self._versions[-1][1]
            self._versions.clear()
        return version

    async def _advance(self, version: Version, whole_until: float) -> None:
        """`version` has all the commits that were made before `whole_until`."""
        last, self._version = self._version, version
        if last is None or last.schema is not version.schema:
            self._reach = reach_of(self._query.filter, version.schema)
            self._tested, last = tested_by(self._query.filter, version.schema), None
        groups: dict[Hashable, tuple[Access, list[Receiver]]] = {}
        for receiver in self._receivers.values():
            access = self._sources.access(receiver.subscription.who)
            groups.setdefault(access.rights, (access, []))[1].append(receiver)
        earlier, self._visible = self._visible, {}
        for rights, (access, receivers) in groups.items():
            before = earlier.get(rights) if last else None
            if before and last is version:
                visible, changes = before, list[Change]()
            else:
                visible, changes = await bounded(partial(self._seen, access, last, version, before))
            self._visible[rights] = visible
            shared = Changes(version.schema, changes, visible.missing) if before else None
            sample = Sample(Data(version.schema, visible.tree, {}, ()), visible.missing)
            for receiver in receivers:
                if self._receivers.get(receiver.subscription) is not receiver:
                    continue
                if self._sources.access(receiver.subscription.who).rights != rights:
                    self._woken.set()
                elif not receiver.wants_sample:
                    receiver.see(visible, before, shared)
                elif receiver.asked_at < whole_until:
                    receiver.synced(visible, sample)

    def _seen(
        self, access: Access, last: Version | None, version: Version, before: Visible | None, budget: Budget
    ) -> tuple[Visible, list[Change]]:
        schema = version.schema
        units = self._units(last, version, budget) if last and before else [()]
        tree = self._sources.censored(access, version.tree) if units else EMPTY
        show = partial(present, schema, (), tree, self._query, access.root, budget, None)
        if before is None or () in units:
            budget.allow(entries_in(tree))
            shown = show()
        else:
            shown = before.tree
            for unit in units:
                shown = patch(schema.root, shown, [_replacement(shown, show(unit), unit)])
        changes = nameable_diff(schema, before.tree, shown) if before else []
        if before and not changes and before.missing == version.missing:
            return before, []
        return Visible(schema, access.rights, shown, version.missing), changes

    def _units(self, last: Version, version: Version, budget: Budget) -> list[Steps]:
        schema = version.schema
        paths = [change.path.steps for change in diff(schema.root, last.tree, version.tree)]
        budget.allow(len(paths))
        near = topmost(unit_of(schema, version.tree, steps, self._tested) for steps in paths)
        units = [unit for unit in near if any(map(region_at(schema, unit).overlaps, self._reach))]
        return units if len(units) <= max(_FEW_UNITS, entries_in(version.tree) // 4) else [()]


def _replacement(shown: Node, part: Node, unit: Steps) -> Change:
    """`part` has the unit as it is now. If that is gone, so are the entries that were only the way to it."""
    value = lookup(part, unit)
    while (
        value is None
        and len(unit) > 1
        and lookup(part, unit[:-1]) is None
        and lookup(shown, unit) is not None
    ):
        parent, step = as_node(lookup(shown, unit[:-1])), unit[-1]
        has_siblings = step.key and len(as_entries(parent.members[step.member])) > 1
        if has_siblings or len(parent.members) > len(unit[-2].key) + 1:
            break
        unit = unit[:-1]
    return Change(Path(unit), None, value)
