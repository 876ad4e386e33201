"""The card's one queue: a commit's check, apply and undo, and the changes that the card makes by itself."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import msgspec

from backplane.background import Background
from backplane.errors import RpcError
from backplane.netconf.managed import Apply, Check, Undo
from backplane.yang.changes import diff, patch
from backplane.yang.fit import check_changes_fit
from backplane.yang.packing import unpack
from backplane.yang.tree import EMPTY, Node
from lfb import Module
from subagent.handlers import HANDLER_SECONDS
from subagent.hardware import Hardware, Plan
from subagent.layers import POLICY_ORIGIN, Layer, stacked
from subagent.loading import Loadout

log = logging.getLogger(__name__)

_INLINE_BYTES = 1 << 14  # larger changes are worked out in a thread, so that keep-alives are still answered


@dataclass(frozen=True)
class Inputs:
    """All that the effective tree is made from."""

    direct: Node = EMPTY
    rendered: Node = EMPTY

    @property
    def layers(self) -> list[Layer]:
        return [Layer(POLICY_ORIGIN, "", self.rendered)] if self.rendered.members else []


@dataclass(frozen=True)
class _Checked:
    commit: tuple[int, int]
    before: Inputs
    after: Inputs
    plan: Plan


class Steps:
    def __init__(self, loadout: Loadout, hardware: Hardware, on_applied: Callable[[Node], None]) -> None:
        self.loadout = loadout
        self.inputs = Inputs()
        self._hardware = hardware
        self._on_applied = on_applied
        self._queue = asyncio.Lock()
        self._running = Background()
        self._link = 0
        self._newest = (0, 0)  # the link and sequence number of the newest commit
        self._checked: _Checked | None = None

    def new_link(self) -> None:
        """Sequence numbers start again, and steps that the old link left in the queue are void."""
        self._link += 1
        self._newest = (self._link, 0)

    async def restore(self, saved: Node) -> None:
        """Give the modules the card's own copy, so that it serves before any master does."""
        async with self._queue:
            self.inputs = Inputs(
                saved
            )  # even if it fails, or an undo would go back to no configuration at all
            try:
                await self._move(self.inputs)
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
            base = EMPTY if step.whole else self.inputs.direct
            if len(step.changes) < _INLINE_BYTES and not step.whole:
                after, plan = self._work_out(base, step.changes)
            else:
                after, plan = await asyncio.to_thread(self._work_out, base, step.changes)
            try:
                await self._hardware.check(plan, step.seconds)
            except RpcError:
                if not after.rendered.members:
                    raise
                after = replace(
                    after, rendered=EMPTY
                )  # policy never stands in the way of direct configuration
                plan = await asyncio.to_thread(self._plan, after)
                await self._hardware.check(plan, step.seconds)
            self._checked = _Checked(commit, self.inputs, after, plan)
        finally:
            self._queue.release()

    def _work_out(self, base: Node, packed: msgspec.Raw) -> tuple[Inputs, Plan]:
        changes = unpack(packed)
        check_changes_fit(self.loadout.schema, changes)
        after = replace(self.inputs, direct=patch(self.loadout.schema.root, base, changes))
        return after, self._plan(after)

    def _plan(self, inputs: Inputs) -> Plan:
        return self._hardware.plan(stacked(self.loadout.schema.root, inputs.direct, inputs.layers))

    async def write(self, step: Apply | Undo) -> None:
        """Once begun, a write goes on to its end even if the link is lost."""
        await self._running.shielded(self._write((self._link, step.sequence), isinstance(step, Undo)))

    async def _write(self, commit: tuple[int, int], undo: bool) -> None:
        async with self._queue:
            self._require_newest(commit)
            checked = self._checked
            if checked is None or checked.commit != commit:
                raise RpcError("operation-failed", "this change was not checked")
            if not undo and self.inputs is checked.before:
                await self._move(checked.after, checked.plan)
            else:  # the card may have changed a lower layer since the check
                await self._move(
                    replace(self.inputs, direct=(checked.before if undo else checked.after).direct)
                )

    async def render(self, rendered: Node) -> None:
        """Change the policy layer. If that is refused or fails, the card stays as it was."""
        async with self._queue:
            if not diff(self.loadout.schema.root, self.inputs.rendered, rendered):
                return
            before, after = self.inputs, replace(self.inputs, rendered=rendered)
            plan = await asyncio.to_thread(self._plan, after)
            await self._hardware.check(plan, HANDLER_SECONDS)
            try:
                await self._move(after, plan)
            except RpcError:
                with suppress(RpcError):
                    await self._move(before)
                raise

    async def correct(self, module: Module, read_back: Callable[[], Awaitable[Node]]) -> None:
        async with self._queue:
            await self._hardware.correct(module, await read_back())

    async def _move(self, inputs: Inputs, plan: Plan | None = None) -> None:
        await self._hardware.apply(plan or await asyncio.to_thread(self._plan, inputs))
        self.inputs = inputs
        self._on_applied(inputs.direct)

    def _require_newest(self, commit: tuple[int, int]) -> None:
        if commit != self._newest:
            raise RpcError("operation-failed", "a newer change has overtaken this one")
