"""Serving one request of a PEP: a decision whenever what it should hold changes."""

from __future__ import annotations

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from backplane.background import set_within
from backplane.netconf.messages import timestamp
from backplane.yang.data.changes import Change
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.types import NOT_XML
from master.cops.entitlement import Entitlement
from master.cops.provision import Provision, Provisioner
from master.cops.request_state import RequestState
from meta_policy.cops.mapping import TREE
from meta_policy.cops.objects import Abilities, Decision, Failure, decision_objects
from meta_policy.cops.wire import MAX_MESSAGE, Code, CopsError, Object

log = logging.getLogger(__name__)

REPORT_SECONDS = 120.0
MAX_REQUESTS = 64
_MAX_LEFT_OUT = 20
_ENVELOPE_BYTES = 1024  # the header, the handle and Integrity


class Handle:
    """One request state of a `Connection`, which is told of every commit."""

    def __init__(self, entitlement: Callable[[str], Entitlement], pep: str, *, in_doubt: bool) -> None:
        self._entitlement, self._pep = entitlement, pep
        self._state, self._provisioner = RequestState(in_doubt), Provisioner(Abilities())
        self._given: Entitlement | None = None
        self._woken, self._answered = asyncio.Event(), asyncio.Event()
        self._asked: deque[CopsError | None] = deque()  # each unanswered request's fault, if any
        self._retry_at: float | None = None
        self._in_sync = False
        self._left_out: list[str] = []
        self._report: dict[str, str] = {}

    def requested(self, asked: Abilities | CopsError) -> None:
        """A faulty request waits its turn too (RFC 2748 section 3.2)."""
        if len(self._asked) >= MAX_REQUESTS:
            raise CopsError(Code.UNABLE_TO_PROCESS, f"{MAX_REQUESTS} of its requests await a decision")
        if isinstance(asked, Abilities) and asked != self._provisioner.abilities:
            self._provisioner = Provisioner(asked)
        self._asked.append(asked if isinstance(asked, CopsError) else None)
        self._renew()

    def committed(self, schema: Schema, changes: Sequence[Change]) -> None:
        if self._given and self._given.is_touched(schema, changes):
            self._renew()

    def _renew(self) -> None:
        self._given, self._in_sync, self._retry_at = None, False, None
        self._woken.set()

    def reported(self, failure: Failure | None, warnings: Sequence[Failure], solicited: bool) -> None:
        """Only a solicited report answers a decision (RFC 3084 section 3.3)."""
        if not (solicited or failure):
            return
        warning = next((one for one in warnings if one.prid != TREE), None)  # an empty PEP has none to remove
        told = str(failure or (f"success, with the warning {warning}" if warning else "success"))
        if (failure or warning) and told != self._report.get("last-report"):
            log.warning("the PEP %s reports %s%s", self._pep, "a failure: " if failure else "", told)
        self._report = {"last-report": told, "last-report-time": timestamp()}
        if failure:
            self._state.failed(failure, solicited, time.monotonic())
            self._in_sync, self._retry_at = False, time.monotonic() + self._state.backoff.pause
            self._woken.set()
        else:
            self._state.succeeded()
        if self._state.pending is None:
            self._answered.set()

    async def serve(self, send: Callable[[Sequence[Object], bool], None]) -> None:
        while True:
            self._woken.clear()
            due = self._retry_at
            if self._asked or due is None or due <= time.monotonic():
                self._retry_at = None
                due = await self._decide(send)
            if not self._asked:
                await set_within(self._woken, due and max(due - time.monotonic(), 0.001))

    async def _decide(self, send: Callable[[Sequence[Object], bool], None]) -> float | None:
        """Gives the time at which the next decision may be due with no commit."""
        solicited = bool(self._asked)
        if solicited and (fault := self._asked.popleft()):
            send([fault.object], True)
            return time.monotonic()
        given = self._given = self._given or self._entitlement(self._pep)
        wanted = await asyncio.to_thread(self._provisioner.provision, given)
        self._note(wanted)
        decision = self._state.decision(wanted, self._provisioner.abilities.meta_policies)
        if solicited or decision != Decision():
            objects = await asyncio.to_thread(decision_objects, decision)
            if sum(len(one.body) + 4 for one in objects) > MAX_MESSAGE - _ENVELOPE_BYTES:
                raise CopsError(Code.UNABLE_TO_PROCESS, f"its decision is over {MAX_MESSAGE >> 20} MiB")
            self._state.pending, self._in_sync = decision, False
            self._answered.clear()
            send(objects, solicited)
            if not await set_within(self._answered, REPORT_SECONDS):
                raise CopsError(Code.COMMUNICATION_FAILURE, "it has not reported on a decision")
        self._in_sync = not self._woken.is_set()
        return wanted.due

    def _note(self, wanted: Provision) -> None:
        left_out = list(dict.fromkeys(NOT_XML.sub("", line) for line in wanted.left_out[:_MAX_LEFT_OUT]))
        for line in left_out:
            if line not in self._left_out:
                log.warning("the PEP %s is not given %s", self._pep, line)
        self._left_out = left_out

    def described(self) -> dict[str, Any]:
        meta = self._provisioner.abilities.meta_policies
        return {"meta-policies": meta, "in-sync": self._in_sync, "left-out": self._left_out, **self._report}
