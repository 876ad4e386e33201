"""A PEP that any asyncio program can run: it finds a PDP, and keeps a device to what is decided."""

from __future__ import annotations

import asyncio
import logging
import random
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import cycle

from backplane.addresses import join_address
from backplane.errors import RpcError, SetupError
from backplane.tls import Tls, is_permitted
from meta_policy.conditions import Unknown
from meta_policy.cops.ber import Oid
from meta_policy.cops.conversation import Conversation, Dismissed
from meta_policy.cops.enforcement import Enforcement, Pib, Readings
from meta_policy.cops.installed import Installed
from meta_policy.cops.integrity import Key
from meta_policy.cops.link import LOST, Link
from meta_policy.cops.objects import UNKNOWN_ERROR, Failure, Num, read_decision
from meta_policy.cops.wire import DEFAULT_CLIENT_TYPE, Address, CopsError, Message, Object, Op
from meta_policy.errors import Cause

log = logging.getLogger(__name__)

OPEN_SECONDS = 10.0
RETRY_SECONDS = 30.0
_SHORTEST_PERIOD = 0.02
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0


class Device:
    """What a PEP drives. Its methods are called one at a time."""

    def check(self, bindings: Mapping[Oid, bytes]) -> None:
        """Raise `Failure` if these instances, direct or of one policy, could never be enforced."""

    async def vet(self, pib: Pib) -> None:
        """Raise `Refused` if `apply` would. A policy is then found at fault with no trial on the device."""

    async def apply(self, pib: Pib) -> None:
        """Enforce all of `pib`, or raise `Refused` and stay as before."""
        raise RpcError("operation-not-supported", "this device enforces nothing")

    async def read(self, oids: Collection[Oid], direct: Mapping[Oid, bytes]) -> Readings:
        """The values of MIB parameters, as text."""
        return dict.fromkeys(oids, Unknown("this device has no MIB"))


@dataclass(frozen=True)
class PepSettings:
    name: str
    pdps: Sequence[Address]
    client_type: int = DEFAULT_CLIENT_TYPE
    key: Key | None = None
    tls: Tls | None = None
    allow_plain: bool = False

    def permits(self, address: Address) -> bool:
        return is_permitted(address[0], self.tls, self.allow_plain)


class Pep:
    def __init__(self, settings: PepSettings, device: Device) -> None:
        if not settings.pdps:
            raise SetupError("a PEP needs the address of a PDP")
        if exposed := next((one for one in settings.pdps if not settings.permits(one)), None):
            raise SetupError(f"COPS to {exposed[0]} needs TLS, unless plain TCP is allowed")
        self._settings, self._device = settings, device
        self._tls = settings.tls.context(server=False) if settings.tls else None
        self._enforcement = Enforcement()
        self.pib = self._enforcement.pib()  # as the device has it
        self._turn, self._woken = asyncio.Lock(), asyncio.Event()
        self._talk: tuple[Link, Conversation] | None = None
        self._last_pdp: Address | None = None
        self._retry_at: float | None = None
        self._pause = _FIRST_PAUSE

    async def run(self) -> None:
        """Until cancelled. With no PDP, the policies that it has go on switching."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_time())
            await self._dial()

    async def fail(self) -> None:
        """The device can no longer enforce its policies. They are dropped, and the PDP sends them again."""
        async with self._turn:
            await self._reset(Failure(Num.GMPER, UNKNOWN_ERROR, why="the device has failed"))

    async def _dial(self) -> None:
        listed, told = cycle(self._settings.pdps), dict[Address, str]()
        again: Address | None = None
        while True:
            address, again = again or next(listed), None
            try:
                await self._converse(address)
            except (*LOST, CopsError, Dismissed) as error:
                why = "the connection ended" if isinstance(error, EOFError) else str(error) or "no answer"
                if self._pause == _FIRST_PAUSE or len(told) > len(self._settings.pdps) + 8:
                    told.clear()
                if told.get(address) != why:
                    log.warning("the PDP at %s: %s", join_address(*address), why)
                told[address] = why
                if isinstance(error, Dismissed) and error.redirect and self._settings.permits(error.redirect):
                    again = error.redirect
                elif self._pause == _FIRST_PAUSE and self._last_pdp:
                    again = address  # first the PDP that it has just lost (RFC 3084 section 7)
            await asyncio.sleep(self._pause)
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    async def _converse(self, address: Address) -> None:
        settings, key = self._settings, self._settings.key
        async with asyncio.timeout(OPEN_SECONDS):
            reader, writer = await asyncio.open_connection(*address, ssl=self._tls)
        link, peer = Link(reader, writer, [key] if key else [], key), writer.get_extra_info("peername")
        talk = Conversation(settings.name, settings.client_type, key is not None, self._last_pdp)
        self._talk, beating = (link, talk), None
        try:
            while True:
                self._flush()
                message = await link.receive((talk.keep_alive or None) if talk.is_open else OPEN_SECONDS)
                if (objects := talk.receive(message)) is not None:
                    async with self._turn:
                        talk.report(failure := await self._decide(objects, talk.starts_afresh))
                    if failure is None:
                        self._last_pdp, self._pause = peer and peer[:2], _FIRST_PAUSE
                if talk.is_open and talk.keep_alive and not beating:
                    beating = asyncio.create_task(_keep_alive(link, talk.keep_alive))
        except CopsError as error:
            link.refuse(error, settings.client_type)
            raise
        except asyncio.CancelledError:
            talk.leave()
            self._flush()
            raise
        finally:
            self._talk = None
            beating.cancel() if beating else None
            link.close()

    def _flush(self) -> None:
        while self._talk and self._talk[1].outbox:
            self._talk[0].send(self._talk[1].outbox.pop(0))

    async def _decide(self, objects: Sequence[Object], afresh: bool) -> Failure | None:
        enforcement, before = self._enforcement, self._enforcement.installed
        held = {name for name, truth in enforcement.truths.rules.items() if truth.held}
        try:
            after = (Installed(before.direct) if afresh else before).after(read_decision(objects))
            self._check(before, after)
            await self._adopt(after)
            try:
                await self._enforce()
            except RpcError as error:
                await self._adopt(before, held)
                raise Failure(Num.GPERR, UNKNOWN_ERROR, why=str(error)) from None
        except Failure as failure:
            log.warning("refused a decision: %s", failure)
            return failure
        finally:
            self._woken.set()
        return None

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
            try:
                return await self._apply(wanted)
            except RpcError:
                suspects = [n for n, effect in wanted.active.items() if self.pib.active.get(n) != effect]
            attempt = self._device.vet
            with suppress(RpcError):
                await attempt(wanted)
                attempt = self._apply  # only a trial will tell
            try:
                await attempt(wanted.without(suspects))
            except RpcError:
                if wanted.direct is self.pib.direct or len(suspects) == len(wanted.active):
                    raise
                await attempt(wanted.without(suspects := list(wanted.active)))
            for count, number in enumerate(suspects, 1):
                try:
                    await attempt(wanted.without(suspects[count:]))
                except RpcError as error:
                    log.warning("policy %d stays inactive: %s", number, error)
                    self._enforcement.bar(number)
                    self._retry_at = self._retry_at or time.monotonic() + RETRY_SECONDS
                    break

    async def _reset(self, failure: Failure) -> None:
        """The draft's section 4.3."""
        log.error("dropping all meta-policies: %s", failure)
        await self._adopt(replace(self._enforcement.installed, parameters={}, policies={}))
        with suppress(RpcError):
            await self._enforce()
        if self._talk and self._talk[1].is_open:
            self._talk[1].report(failure, solicited=False)
            self._flush()

    async def _keep_time(self) -> None:
        enforcement, due = self._enforcement, dict[int, float]()  # by period
        while True:
            async with self._turn:
                self._woken.clear()
                now, installed = time.monotonic(), enforcement.installed
                sampled = [one for one in installed.parameters.values() if one.ticks]
                ripe = {one.oid for one in sampled if due.get(one.ticks, now + 1) <= now}
                due = {
                    ticks: due[ticks] if due.get(ticks, 0) > now else now + max(ticks / 100, _SHORTEST_PERIOD)
                    for ticks in {one.ticks for one in sampled}
                }
                readings = await self._device.read(ripe, installed.direct) if ripe else {}
                enforcement.take_up(readings, time.monotonic())
                if retrying := self._retry_at is not None and self._retry_at <= now:
                    self._retry_at = None
                    enforcement.lift_bars()
                try:
                    await self._enforce() if retrying or enforcement.truths.flipped else None
                except RpcError as error:
                    await self._reset(Failure(Num.GMPER, UNKNOWN_ERROR, why=str(error)))
                    self._retry_at = now + RETRY_SECONDS
            wake = min(
                filter(None, (*due.values(), enforcement.truths.next_due, self._retry_at)), default=None
            )
            with suppress(TimeoutError):
                async with asyncio.timeout(wake and max(wake - time.monotonic(), 0.001)):
                    await self._woken.wait()


async def _keep_alive(link: Link, seconds: int) -> None:
    while True:
        await asyncio.sleep(seconds * random.uniform(0.25, 0.75))  # RFC 2748 section 3.9
        link.send(Message(Op.KEEP_ALIVE, 0))
