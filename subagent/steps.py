"""The card's side of a commit: check, apply and undo, one at a time and in order."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable

import msgspec

from backplane.background import Background
from backplane.errors import RpcError
from backplane.netconf.managed import Apply, Check, Undo
from backplane.yang.changes import patch
from backplane.yang.fit import check_changes_fit
from backplane.yang.packing import unpack
from backplane.yang.schema import Schema
from backplane.yang.tree import EMPTY, Node
from subagent.hardware import Hardware, Plan

log = logging.getLogger(__name__)

_INLINE_BYTES = 1 << 14  # larger changes are worked out in a thread, so that keep-alives are still answered


class Steps:
    def __init__(self, schema: Schema, hardware: Hardware, on_applied: Callable[[Node], None]) -> None:
        self._schema = schema
        self._hardware = hardware
        self._on_applied = on_applied
        self._queue = asyncio.Lock()
        self._running = Background()
        self._direct = EMPTY
        self._link = 0
        self._newest = (0, 0)  # the link and sequence number of the newest commit
        self._checked: tuple[tuple[int, int], Plan, Node] | None = None  # with the tree to undo to

    def new_link(self) -> None:
        """Sequence numbers start again, and steps that the old link left in the queue are void."""
        self._link += 1
        self._newest = (self._link, 0)

    async def restore(self, saved: Node) -> None:
        """Give the modules the card's own copy, so that it serves before any master does."""
        async with self._queue:
            self._direct = saved  # even if it fails, or an undo would go back to no configuration at all
            try:
                await self._move(await asyncio.to_thread(self._hardware.plan, saved))
            except RpcError as error:
                log.error("cannot apply the saved configuration: %s", error)

    async def check(self, step: Check) -> None:
        commit = (self._link, step.sequence)
        self._newest = max(self._newest, commit)
        try:
            async with asyncio.timeout(step.seconds):
                await self._queue.acquire()
        except TimeoutError:
            raise RpcError("operation-failed", "it is still applying an earlier change") from None
        try:
            self._require_newest(commit)
            base = EMPTY if step.whole else self._direct
            if len(step.changes) < _INLINE_BYTES and not step.whole:
                plan = self._plan(base, step.changes)
            else:
                plan = await asyncio.to_thread(self._plan, base, step.changes)
            await self._hardware.check(plan, step.seconds)
            self._checked = (commit, plan, self._direct)
        finally:
            self._queue.release()

    def _plan(self, base: Node, packed: msgspec.Raw) -> Plan:
        changes = unpack(packed)
        check_changes_fit(self._schema, changes)
        return self._hardware.plan(patch(self._schema.root, base, changes))

    async def write(self, step: Apply | Undo) -> None:
        """Once begun, a write goes on to its end even if the link is lost."""
        await self._running.shielded(self._write((self._link, step.sequence), isinstance(step, Undo)))

    async def _write(self, commit: tuple[int, int], undo: bool) -> None:
        async with self._queue:
            self._require_newest(commit)
            if self._checked is None or self._checked[0] != commit:
                raise RpcError("operation-failed", "this change was not checked")
            _, plan, previous = self._checked
            await self._move(await asyncio.to_thread(self._hardware.plan, previous) if undo else plan)

    async def _move(self, plan: Plan) -> None:
        await self._hardware.apply(plan)
        self._direct = plan.target
        self._on_applied(plan.target)

    def _require_newest(self, commit: tuple[int, int]) -> None:
        if commit != self._newest:
            raise RpcError("operation-failed", "a newer change has overtaken this one")
