"""Keeping a PEP's device to what is decided, as decisions come and as its parameters change."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from backplane.background import set_within
from backplane.errors import RpcError
from meta_policy.conditions import Unknown
from meta_policy.cops.ber import Oid
from meta_policy.cops.enforcement import Enforcement, Pib, Readings
from meta_policy.cops.installed import Installed
from meta_policy.cops.objects import UNKNOWN_ERROR, Failure, Num, Outcome, read_decision
from meta_policy.cops.wire import Object
from meta_policy.errors import Cause

log = logging.getLogger(__name__)

RETRY_SECONDS = 30.0
_SHORTEST_PERIOD = 0.02


class Device:
    """What a `Pep` drives. Subclass it and write `apply`; the other methods are optional.

    They are called one at a time. An OID, such as a PRID, is a tuple of integers, and an EPD is BER bytes.
    """

    def check(self, bindings: Mapping[Oid, bytes]) -> None:
        """Raise `Failure` if `bindings` could never be enforced, to refuse the decision that installs them.

        They are EPDs by PRID: the direct instances that are new, or those of one policy.
        """

    async def vet(self, pib: Pib) -> None:
        """Raise `Refused` if `apply` would refuse `pib`, and change nothing.

        The PEP can then find which policy is at fault without trying each on the device.
        """

    async def apply(self, pib: Pib) -> None:
        """Enforce all of `pib`, or raise `Refused` and stay as before."""
        raise RpcError("operation-not-supported", "this device enforces nothing")

    async def read(self, oids: Collection[Oid], direct: Mapping[Oid, bytes]) -> Readings:
        """Return the value of each MIB parameter in `oids`, as text, by OID.

        `direct` holds the direct instances, for a parameter that reads configuration.
        """
        return dict.fromkeys(oids, Unknown("this device has no MIB"))


class Driver:
    """`on_reset` is told why, when all meta-policies have been dropped."""

    def __init__(self, device: Device, on_reset: Callable[[Failure], None]) -> None:
        self._device, self._on_reset = device, on_reset
        self._enforcement = Enforcement()
        self.pib = self._enforcement.pib()  # as the device has it
        self._turn, self._woken = asyncio.Lock(), asyncio.Event()
        self._due: dict[int, float] = {}  # when parameters are next read, by their period
        self._retry_at: float | None = None

    async def decide(self, objects: Sequence[Object], *, afresh: bool, resyncing: bool) -> Outcome:
        """Take all of a decision, or nothing. `afresh` puts it in place of all that is installed."""
        async with self._turn:
            return await self._decide(objects, afresh=afresh, resyncing=resyncing)

    async def fail(self) -> None:
        async with self._turn:
            await self._reset("the device has failed")

    async def _decide(self, objects: Sequence[Object], *, afresh: bool, resyncing: bool) -> Outcome:
        enforcement, before = self._enforcement, self._enforcement.installed
        held = {name for name, state in enforcement.states.rules.items() if state.held}
        try:
            decision = read_decision(objects)
            basis = Installed() if afresh or decision.ends_state else before
            after = basis.after(decision, resyncing=resyncing)
            self._check(before, after)
            await self._adopt(after)
            try:
                await self._enforce()
            except RpcError as error:
                await self._adopt(before, held)
                raise Failure(Num.GPERR, UNKNOWN_ERROR, why=str(error)) from None
        except Failure as failure:
            log.warning("refused a decision: %s", failure)
            return Outcome(failure)
        finally:
            self._woken.set()
        return Outcome(None, basis.warnings(decision), decision.ends_state)

    def _check(self, before: Installed, after: Installed) -> None:
        if after.direct is not before.direct:
            self._device.check({p: epd for p, epd in after.direct.items() if before.direct.get(p) != epd})
        for number, policy in after.policies.items():
            try:
                if before.policies.get(number) is not policy:
                    self._device.check(policy.effect.bindings)
            except Failure as failure:
                raise Failure(Num.SMPER, Cause.BAD_ACTION, number, str(failure)) from None

    async def _adopt(self, installed: Installed, held: Collection[str] = ()) -> None:
        known = self._enforcement.installed.parameters
        fresh = {one.oid for n, one in installed.parameters.items() if one.oid and known.get(n) != one}
        readings = await self._device.read(fresh, installed.direct) if fresh else {}
        self._enforcement.adopt(installed, time.monotonic(), readings, held)

    async def _apply(self, pib: Pib) -> None:
        if pib.direct is not self.pib.direct or pib.active != self.pib.active:
            await self._device.apply(pib)
            self.pib = pib

    async def _enforce(self) -> None:
        """A policy that the device refuses stays inactive. Any other refusal is raised."""
        while True:
            wanted = self._enforcement.pib()
            with suppress(RpcError):
                return await self._apply(wanted)
            await self._bar_culprit(wanted)

    async def _bar_culprit(self, refused: Pib) -> None:
        """The suspects are added one by one, the strongest first, until the device refuses."""
        suspects = [n for n, effect in refused.active.items() if self.pib.active.get(n) != effect]
        attempt = self._device.vet
        with suppress(RpcError):
            await attempt(refused)
            attempt = self._apply  # only a trial will tell
        try:
            await attempt(refused.without(suspects))
        except RpcError:
            if refused.direct is self.pib.direct or len(suspects) == len(refused.active):
                raise
            suspects = list(refused.active)  # new direct instances may clash with one that was active
            await attempt(refused.without(suspects))
        for count, number in enumerate(suspects, 1):
            try:
                await attempt(refused.without(suspects[count:]))
            except RpcError as error:
                log.warning("policy %d stays inactive: %s", number, error)
                self._enforcement.bar(number)
                self._retry_at = self._retry_at or time.monotonic() + RETRY_SECONDS
                return

    async def _reset(self, why: str) -> None:
        """The draft's section 4.3."""
        failure = Failure(Num.GMPER, UNKNOWN_ERROR, why=why)
        log.error("dropping all meta-policies: %s", failure)
        await self._adopt(replace(self._enforcement.installed, parameters={}, policies={}))
        with suppress(RpcError):
            await self._enforce()
        self._on_reset(failure)

    async def keep_time(self) -> None:
        """Until cancelled: read parameters, end hold times, and try again what the device refused."""
        while True:
            async with self._turn:
                self._woken.clear()
                now = time.monotonic()
                await self._sample(now)
                await self._switch(now)
            times = (*self._due.values(), self._enforcement.states.next_due, self._retry_at)
            wake = min(filter(None, times), default=None)
            await set_within(self._woken, wake and max(wake - time.monotonic(), 0.001))

    async def _sample(self, now: float) -> None:
        installed, due = self._enforcement.installed, self._due
        sampled = [one for one in installed.parameters.values() if one.ticks]
        ripe = {one.oid for one in sampled if one.ticks in due and due[one.ticks] <= now}
        self._due = {
            ticks: due[ticks] if due.get(ticks, 0) > now else now + max(ticks / 100, _SHORTEST_PERIOD)
            for ticks in {one.ticks for one in sampled}
        }
        readings = await self._device.read(ripe, installed.direct) if ripe else {}
        self._enforcement.take_up(readings, time.monotonic())

    async def _switch(self, now: float) -> None:
        if self._retry_at is not None and self._retry_at <= now:
            self._retry_at = None
            self._enforcement.lift_bars()
        elif not self._enforcement.states.flipped:
            return
        try:
            await self._enforce()
        except RpcError as error:
            await self._reset(str(error))
            self._retry_at = now + RETRY_SECONDS
