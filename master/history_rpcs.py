"""The RPCs of cardcage-history: listing, showing and undoing commits, and backup and restore."""

from __future__ import annotations

import asyncio
from dataclasses import replace
from typing import Any

from backplane import backup
from backplane.errors import RpcError, SetupError
from backplane.yang.changes import Change, diff, patch
from backplane.yang.fit import check_changes_fit, check_tree_fits
from backplane.yang.listing import listing
from backplane.yang.tree import EMPTY, Node, lookup
from backplane.yang.types import NOT_XML
from master.account_rpcs import OwnRpc
from master.agents import Origin
from master.chassis import Chassis
from master.planning import Request

_Input = dict[str, Any]


class HistoryRpcs:
    def __init__(self, chassis: Chassis) -> None:
        self._chassis, self._store, self._history = chassis, chassis.store, chassis.commits.history
        self.handlers: dict[str, OwnRpc] = {
            "cardcage-history:get-history": self._get_history,
            "cardcage-history:get-diff": self._get_diff,
            "cardcage-history:rollback": self._rollback,
            "cardcage-history:get-backup": self._get_backup,
            "cardcage-history:restore": self._restore,
        }

    def _described(self, number: int) -> _Input:
        entry = self._history.entries[number]
        told = {"number": number, "time": entry.time, "card": entry.cards, "changes": entry.changes}
        texts = {"user": entry.user, "host": entry.host, "under": NOT_XML.sub("", entry.summary)}
        return told | {"session-id": entry.session} | {name: text for name, text in texts.items() if text}

    async def _get_history(self, origin: Origin, given: _Input) -> _Input:
        return {"commit": [self._described(number) for number in sorted(self._history.entries, reverse=True)]}

    async def _get_diff(self, origin: Origin, given: _Input) -> _Input:
        changes = self._history.changes(given["number"])
        listed = listing(self._store.schema.root, changes, given["limit"])
        return self._described(given["number"]) | listed.as_output()

    async def _rollback(self, origin: Origin, given: _Input) -> _Input:
        number, store = given["number"], self._store
        before, after = self._history.around(number)
        inverse = self._history.changes(number, backwards=True)

        def undone(tree: Node) -> Node:
            if given["with-later"]:
                check_tree_fits(store.schema, before)
                return patch(store.schema.root, tree, diff(store.schema.root, store.tree, before))
            check_changes_fit(store.schema, inverse)
            for change in inverse:
                self._require_untouched(number, change, after, tree)
            return patch(store.schema.root, tree, inverse)

        return await self._put_back(Request(origin, undone, goes_through=True))

    def _require_untouched(self, number: int, change: Change, then: Node, now: Node) -> None:
        root, steps = self._store.schema.root, change.path.steps
        if isinstance(change.after, tuple):
            return
        held = next((steps[:n] for n in range(len(steps) - 1, 0, -1) if not root.at(steps[:n]).implicit), ())
        was, present = (
            patch(root, EMPTY, [Change(change.path, None, lookup(tree, steps))]) for tree in (then, now)
        )
        is_orphan = change.after is not None and lookup(now, held) is None
        if is_orphan or (lookup(now, steps) != change.after and diff(root, was, present)):
            message = f"{change.path} has changed again since commit {number}; undo the later commits too"
            raise RpcError("in-use", message, change.path)

    async def _put_back(self, request: Request) -> _Input:
        numbers: list[int] = []
        await self._chassis.confirmation.write(replace(request, on_numbered=numbers.append))
        pending = sorted(self._store.facts("pending", bool))
        return {"pending": pending} | ({"number": numbers[0]} if numbers else {})

    async def _get_backup(self, origin: Origin, given: _Input) -> _Input:
        if self._chassis.locks.confirming is not None:
            raise RpcError("in-use", "a confirmed commit is pending; confirm or cancel it first")
        return {"backup": await asyncio.to_thread(backup.write, self._store.snapshot())}

    async def _restore(self, origin: Origin, given: _Input) -> _Input:
        store = self._store
        try:
            changes, facts = await asyncio.to_thread(backup.contents, given["backup"])
        except SetupError as error:
            raise RpcError("invalid-value", str(error)) from None
        tree = patch(store.schema.root, EMPTY, changes)
        try:
            check_tree_fits(store.schema, tree)
        except RpcError as error:
            advice = "stop the master and restore again, which brings the backup's models too"
            raise RpcError("invalid-value", f"the backup does not fit ({error}); {advice}") from None
        accounts: dict[str, object] = {f"account/{name}": None for name in store.facts("account", object)}
        accounts |= {name: fact for name, fact in facts.items() if name.startswith("account/")}
        return await self._put_back(Request(origin, lambda _: tree, facts=accounts, goes_through=True))
