"""A shelf as a party to a commit, by its candidate and confirmed commit (RFC 6241 sections 8.3 and 8.4).

The master's write decides. Until it, a shelf that is cut off must lose the change: by itself if it has
confirmed commits, and else by the inverse, which is stored first. After it, a shelf that is cut off before
its confirmation must get the change again, so the write stores that. Either is what the shelf is *owed*.
"""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Mapping
from contextlib import AsyncExitStack, suppress

from lxml import etree
from lxml.etree import _Element as Element

from backplane.errors import RpcError
from backplane.netconf.link import Label
from backplane.netconf.messages import child
from backplane.storage.store import Store
from backplane.yang.data.changes import Change
from backplane.yang.path import Path
from master.access.mounted import MountedAccess
from master.access.rules import Right
from master.cards.agents import Unanswered
from master.cards.shelves import OwedEdit, Shelf
from master.commit.participants import BYTES_PER_TIMEOUT
from master.commit.protocol import Step
from master.shelves.asking import CANDIDATE, RUNNING, Conversation, below, edit_request
from master.shelves.edits import ShelfEdit

log = logging.getLogger(__name__)

CONFIRM_SECONDS = 600
STEP_TIMEOUTS = 4  # a shelf may have cards of its own to check, apply and undo in one step


def _conversation(shelf: Shelf, config: str, timeout: float) -> Conversation:
    return Conversation(shelf, timeout * (STEP_TIMEOUTS + len(config) / BYTES_PER_TIMEOUT))


async def settle(shelf: Shelf, store: Store, timeout: float) -> None:
    """Give a shelf what it is owed. The caller has its turn."""
    if owed := store.fact(shelf.owed_fact, OwedEdit):
        talk = _conversation(shelf, owed.config, timeout)
        try:
            await talk.edit(owed.default, owed.config, "resync")
            await store.write(facts={shelf.owed_fact: None})
        except RpcError as error:
            # The shelf's own words could quote data, and anyone may read the status.
            problem = f"{shelf.name} has yet to take the end of an interrupted commit: {error.tag}"
            if shelf.problem != problem:
                log.warning("%s", problem)
            shelf.problem = problem
            return
        finally:
            await talk.end()
    shelf.problem = ""


class ShelfPart:
    """One shelf's steps in one commit. With `listing`, its check also works out its `changes`."""

    def __init__(
        self, edit: ShelfEdit, access: MountedAccess, store: Store, timeout: float, listing: bool
    ) -> None:
        self.agent, self.access = edit.shelf, access
        self.changes: list[Change] = []
        self._edit, self._store, self._timeout, self._listing = edit, store, timeout, listing
        self._talk: Conversation  # from its check on
        self._held = AsyncExitStack()
        self._checking: asyncio.Task[None] | None = None
        self._inverse: OwedEdit | None = None
        self._applied_at: float | None = None
        self._alone = self._dry_run = self._confirms = False

    def join(self, *, alone: bool, dry_run: bool) -> Mapping[str, object]:
        shelf = self.agent
        self._alone, self._dry_run = alone and not dry_run, dry_run
        if alone or dry_run:
            return {}
        self._confirms = shelf.can("candidate") and shelf.can("confirmed-commit")
        return {shelf.owed_fact: self._edit.repeated() if self._confirms else None}

    async def take(self, step: Step, label: Label | None, ahead: bool, wave: int = 0) -> None:
        try:
            if step is Step.CHECK:  # it runs to its end, so that `finish` knows what is locked
                self._checking = asyncio.create_task(self._check())
                await asyncio.shield(self._checking)
            else:
                await (self._apply() if step is Step.APPLY else self._undo())
        except RpcError as error:
            raise below(self.agent, self._told(error)) from None

    def _told(self, error: RpcError) -> RpcError:
        """A shelf's message may quote any of its data."""
        if isinstance(error, Unanswered) or error.tag in ("access-denied", "lock-denied", "in-use"):
            return error
        access = self.access
        if error.path or access.is_unrestricted:
            return access.redacted(error)
        message = f"{self.agent.name} refused it, and the cause may lie in data that you may not read"
        return RpcError(error.tag, message, layer=error.layer, app_tag=error.app_tag)

    async def _check(self) -> None:
        shelf, edit = self.agent, self._edit
        if not self.access.is_visible:
            raise self.access.denied(Right.UPDATE, f"the shelf {shelf.name}", Path())
        await self._held.enter_async_context(shelf.turn)
        talk = self._talk = _conversation(shelf, edit.config, self._timeout)
        self._held.push_async_callback(talk.end)
        if not shelf.reachable or shelf.schema is not edit.schema:
            why = "its models have changed; try again" if shelf.reachable else f"it is {shelf.state.value}"
            raise shelf.blame(Unanswered("operation-failed", why), "check", "cannot take the edit", None)
        await settle(shelf, self._store, self._timeout)
        if shelf.problem:
            raise RpcError("in-use", f"{shelf.problem}; put that right on it, or stop and forget it")
        spans = not (self._alone or self._dry_run)
        # An undo must not take another's change with it. Where only a commit changes running, the candidate's
        # lock is enough, and netconfd does not undo a confirmed commit while running is locked.
        if spans and shelf.can("candidate"):
            await talk.lock(CANDIDATE, "check")
        if spans and (shelf.can("writable-running") or not shelf.can("candidate")):
            await talk.lock(RUNNING, "check")
        is_judged = self._listing or not self.access.is_unrestricted
        if is_judged or (spans and not self._confirms):
            earlier = _data(await talk.ask(edit.reading, "check"))
            if is_judged:
                self.changes = await asyncio.to_thread(edit.changes, earlier, self.access)
            if spans and not self._confirms:
                inverse = await asyncio.to_thread(edit.inverse, earlier)
                self._inverse = inverse if inverse != OwedEdit("merge", "") else None
        if self._alone:
            return
        if shelf.can("candidate"):
            await talk.stage(edit.default.value, edit.config, "check")
            if shelf.can("validate"):
                await talk.ask("<validate><source><candidate/></source></validate>", "check")
                if spans:  # netconfd commits nothing of a candidate that it has validated
                    await talk.stage(edit.default.value, edit.config, "check")
        elif shelf.can("validate:1.1"):
            await talk.ask(edit_request(shelf, RUNNING, edit.default.value, edit.config, True), "check")

    async def _apply(self) -> None:
        edit, talk = self._edit, self._talk
        if self._inverse:
            await self._store.write(facts={self.agent.owed_fact: self._inverse})
        began = time.monotonic()
        if self._confirms:
            terms = f"<confirmed/><confirm-timeout>{CONFIRM_SECONDS}</confirm-timeout>"
            await talk.ask(f"<commit>{terms}</commit>", "apply")
        elif self.agent.can("candidate") and not self._alone:
            await talk.ask("<commit/>", "apply")
        else:
            await talk.edit(edit.default.value, edit.config, "apply")
        self._applied_at = began

    async def _undo(self) -> None:
        if self._confirms and self._applied_at is not None:
            try:
                await self._talk.ask("<cancel-commit/>", "undo")
            except RpcError:  # such as one with only :confirmed-commit:1.0
                self._talk.abandon("its unconfirmed commit is to be undone")
        elif self._inverse:
            # A refused edit of running may have been made in part.
            if self._applied_at is not None or not self.agent.can("candidate"):
                await self._talk.edit(self._inverse.default, self._inverse.config, "undo")
            await self._store.write(facts={self.agent.owed_fact: None})

    async def finish(self, stored: bool) -> None:
        async with self._held:
            if self._checking:
                with suppress(Exception):  # it has been told, or the commit had failed already
                    await self._checking
            if stored and self._confirms:
                await self._confirm()

    async def _confirm(self) -> None:
        """If this fails, the shelf is still owed the edit."""
        assert self._applied_at is not None
        try:
            await self._talk.ask("<commit/>", "confirm")
            # After its time-out, a shelf would answer <ok/> to a commit of nothing.
            if time.monotonic() - self._applied_at < CONFIRM_SECONDS * 0.9:
                await self._store.write(facts={self.agent.owed_fact: None})
        except RpcError as error:
            self._talk.abandon(f"its commit could not be confirmed: {error.tag}")


def _data(answer: Element) -> Element:
    data = child(answer, "data")
    return etree.Element("data") if data is None else data
