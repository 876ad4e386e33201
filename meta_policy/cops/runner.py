"""A PEP that any asyncio program can run: it finds a PDP, and hands each decision to its driver."""

from __future__ import annotations

import asyncio
import logging
import random
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import NamedTuple

from backplane.addresses import join_address, resolving
from backplane.backoff import Backoff
from backplane.errors import SetupError
from backplane.tls import Tls, is_permitted
from meta_policy.cops.conversation import HANDLE, Conversation, Dismissed
from meta_policy.cops.driver import Device, Driver
from meta_policy.cops.enforcement import Pib
from meta_policy.cops.integrity import Key
from meta_policy.cops.objects import Failure
from meta_policy.cops.stream import LOST, Stream
from meta_policy.cops.wire import DEFAULT_CLIENT_TYPE, Address, CopsError, Message, Op

log = logging.getLogger(__name__)

OPEN_SECONDS = 10.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0


@dataclass(frozen=True)
class PepSettings:
    """Who a `Pep` is, and which PDPs it tries.

    - `name`: its PEPID, in ASCII.
    - `pdps`: pairs of host and port, which are tried in turn.
    - `client_type`: the COPS client-type, which must be the PDP's.
    - `key`: a `Key` that signs each message.
    - `tls`: a `backplane.tls.Tls`, made from the PEM files of its certificate, its key and the PDP's
      authority.
    - `allow_plain`: allows plain TCP away from loopback.
    """

    name: str
    pdps: Sequence[Address]
    client_type: int = DEFAULT_CLIENT_TYPE
    key: Key | None = None
    tls: Tls | None = None
    allow_plain: bool = False

    def permits(self, address: Address) -> bool:
        """Whether the PEP may connect to `address`: by TLS, on loopback, or with `allow_plain`."""
        return is_permitted(address[0], self.tls, self.allow_plain)


class _Talk(NamedTuple):
    stream: Stream
    conversation: Conversation

    def flush(self) -> None:
        while self.conversation.outbox:
            self.stream.send(self.conversation.outbox.pop(0))


class Pep:
    """A COPS-PR client. It finds a PDP by its `settings`, and keeps `device` provisioned while it runs."""

    def __init__(self, settings: PepSettings, device: Device) -> None:
        if not settings.name.isascii():
            raise SetupError(f"{settings.name!r} cannot be a PEP's name; COPS allows only ASCII")
        if not settings.pdps:
            raise SetupError("a PEP needs the address of a PDP")
        if exposed := next((one for one in settings.pdps if not settings.permits(one)), None):
            raise SetupError(f"COPS to {exposed[0]} needs TLS, unless plain TCP is allowed")
        self._settings = settings
        self._tls = settings.tls.context(server=False) if settings.tls else None
        self._driver = Driver(device, self._report_reset)
        self._talk: _Talk | None = None
        self._last_pdp: Address | None = None
        self._handle = HANDLE
        self._backoff = Backoff(_FIRST_PAUSE, _LONGEST_PAUSE)

    @property
    def pib(self) -> Pib:
        """The `Pib` that the device last took."""
        return self._driver.pib

    async def run(self) -> None:
        """Serve until cancelled. While no PDP answers, the policies that it has go on switching."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._driver.keep_time())
            await self._dial()

    async def fail(self) -> None:
        """Say that the device can no longer enforce its policies. The PEP drops them and gets them anew."""
        await self._driver.fail()

    async def _dial(self) -> None:
        listed, logged = cycle(self._settings.pdps), dict[Address, str]()
        again: Address | None = None
        while True:
            address, again = again or next(listed), None
            try:
                await self._converse(address)
            except (*LOST, CopsError, Dismissed) as error:
                why = "the connection ended" if isinstance(error, EOFError) else str(error) or "no answer"
                if not self._backoff.pause or len(logged) > len(self._settings.pdps) + 8:
                    logged.clear()  # after a success; and redirects must not make it grow for ever
                if logged.get(address) != why:
                    log.warning("the PDP at %s: %s", join_address(*address), why)
                logged[address] = why
                if isinstance(error, Dismissed) and error.redirect and self._settings.permits(error.redirect):
                    again = error.redirect
                elif not self._backoff.pause and self._last_pdp:
                    again = address  # first the PDP that it has just lost (RFC 3084 section 7)
            await self._backoff.wait_after_failure()

    async def _converse(self, address: Address) -> None:
        settings, key = self._settings, self._settings.key
        with resolving(address[0]):
            async with asyncio.timeout(OPEN_SECONDS):
                reader, writer = await asyncio.open_connection(*address, ssl=self._tls)
        stream, peer = Stream(reader, writer, [key] if key else [], key), writer.get_extra_info("peername")
        if not peer:
            stream.close()
            raise EOFError
        secured = key is not None
        conversation = Conversation(
            settings.name, settings.client_type, secured, self._last_pdp, self._handle
        )
        talk = self._talk = _Talk(stream, conversation)
        beating: asyncio.Task[None] | None = None
        try:
            while True:
                talk.flush()
                patience = (conversation.keep_alive or None) if conversation.is_open else OPEN_SECONDS
                objects = conversation.receive(await stream.receive(patience))
                if objects is not None:
                    afresh, resyncing = conversation.last_pdp is None, conversation.is_resyncing
                    outcome = await self._driver.decide(objects, afresh=afresh, resyncing=resyncing)
                    conversation.decided(outcome, peer[:2])
                    if not (outcome.failure or outcome.ends_state):
                        self._backoff.reset()
                if conversation.is_open and conversation.keep_alive and not beating:
                    beating = asyncio.create_task(_keep_alive(stream, conversation.keep_alive))
        except CopsError as error:
            stream.refuse(error, settings.client_type)
            raise
        except asyncio.CancelledError:
            conversation.leave()
            raise
        finally:
            talk.flush()
            self._talk, self._last_pdp, self._handle = None, conversation.last_pdp, conversation.handle
            if beating:
                beating.cancel()
            stream.close()

    def _report_reset(self, failure: Failure) -> None:
        if self._talk and self._talk.conversation.is_open:
            self._talk.conversation.report(failure, solicited=False)
            self._talk.flush()


async def _keep_alive(stream: Stream, seconds: int) -> None:
    while True:
        await asyncio.sleep(seconds * random.uniform(0.25, 0.75))  # RFC 2748 section 3.9
        stream.send(Message(Op.KEEP_ALIVE, 0))
