"""Requests to a shelf, and its errors as an operator of the master is told them."""

from __future__ import annotations

from lxml.etree import _Element as Element

from backplane.errors import RpcError
from backplane.netconf.link import Link
from backplane.netconf.shelf import LIBRARY
from backplane.yang.path import Path
from master.cards.agents import Unanswered
from master.cards.shelves import Shelf

RUNNING, CANDIDATE = "<target><running/></target>", "<target><candidate/></target>"
LIBRARY_TAGS = (f"{{{LIBRARY}}}modules-state", f"{{{LIBRARY}}}yang-library")


def below(shelf: Shelf, error: RpcError) -> RpcError:
    """Its paths start at the mount point, and are made to start at the master's root."""
    error.info = tuple(
        (name, Path(shelf.steps + value.steps) if isinstance(value, Path) else value)
        for name, value in error.info
    )
    return error.under(*shelf.steps)


def edit_request(shelf: Shelf, target: str, default: str, config: str, test_only: bool = False) -> str:
    options = f"<default-operation>{default}</default-operation>"
    options += "<test-option>test-only</test-option>" * test_only
    options += "<error-option>rollback-on-error</error-option>" * shelf.can("rollback-on-error")
    return f"<edit-config>{target}{options}<config>{config}</config></edit-config>"


class Conversation:
    """The requests of one edit, on one connection. To close that drops its locks and unconfirmed commit."""

    def __init__(self, shelf: Shelf, seconds: float) -> None:
        self.shelf, self._seconds = shelf, seconds
        self._link: Link | None = shelf.link
        self._locked: list[str] = []

    async def ask(self, body: str, step: str) -> Element:
        try:
            return await self.shelf.ask(body, self._seconds, self.shelf.schema, step, link=self._link)
        except Unanswered:
            self.abandon(f"it did not answer in the {step} step")
            raise

    def abandon(self, why: str) -> None:
        self._locked.clear()
        if self._link:
            self._link.close(why)

    async def lock(self, target: str, step: str) -> None:
        """The candidate's is denied while that holds another's changes, so those are never committed."""
        await self.ask(f"<lock>{target}</lock>", step)
        self._locked.append(target)

    async def edit(self, default: str, config: str, step: str) -> None:
        """Change running at once, in whichever way the shelf allows."""
        if self.shelf.can("writable-running") or not self.shelf.can("candidate"):
            await self.ask(edit_request(self.shelf, RUNNING, default, config), step)
            return
        await self.stage(default, config, step)
        await self.ask("<commit/>", step)

    async def stage(self, default: str, config: str, step: str) -> None:
        if CANDIDATE in self._locked:
            await self.ask("<discard-changes/>", step)
        else:
            await self.lock(CANDIDATE, step)
        await self.ask(edit_request(self.shelf, CANDIDATE, default, config), step)

    async def end(self) -> None:
        try:
            if CANDIDATE in self._locked:
                await self.ask("<discard-changes/>", "unlock")
            while self._locked:
                await self.ask(f"<unlock>{self._locked.pop()}</unlock>", "unlock")
        except RpcError as error:
            self.abandon(error.message)
