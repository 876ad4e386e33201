"""The operations on datastores (RFC 6241 sections 7.1, 7.2, 7.5 to 7.7, 8.3 and 8.6)."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterable

from lxml.etree import _Element as Element

from backplane.errors import RpcError, shown
from backplane.netconf.filters import read_filter
from backplane.netconf.messages import child, data, only_parameters, required, text_of
from backplane.yang.changes import diff, patch
from backplane.yang.tree import Node
from backplane.yang.validation import validate_tree
from backplane.yang.xml_reader import Operation, edit_tree, split_tag
from master.agents import Origin
from master.chassis import Chassis
from master.commits import Request
from master.locks import Datastore, lock_denied
from master.plain_edits import carve


def _datastore(operation: Element, parameter: str) -> Datastore:
    given = required(operation, parameter)
    names = [split_tag(element)[1] for element in given]
    if names not in (["running"], ["candidate"]):
        tag = "invalid-value" if names else "missing-element"
        message = f"the {parameter} must be running or candidate"
        raise RpcError(
            tag, message, layer="protocol", info=[("bad-element", names[0] if names else parameter)]
        )
    return Datastore(names[0])


def _option(operation: Element, name: str, *choices: str) -> str:
    """The first choice is the default."""
    value = text_of(operation, name)
    if value is not None and value not in choices:
        message = f"{name} is {shown(value)}, and must be one of {', '.join(choices)}"
        raise RpcError("invalid-value", message, layer="protocol", info=[("bad-element", name)])
    return value or choices[0]


class DatastoreOperations:
    def __init__(self, chassis: Chassis) -> None:
        self._chassis = chassis
        self._store = chassis.store
        self._candidate = chassis.candidate

    def _tree(self, datastore: Datastore) -> Node:
        return self._store.tree if datastore is Datastore.RUNNING else self._candidate.tree

    async def get(self, origin: Origin, operation: Element) -> Iterable[str]:
        only_parameters(operation, "filter")
        wanted = read_filter(child(operation, "filter"), self._store.schema)
        return data(await self._chassis.reads.read(origin, self._store.tree, wanted, state=True))

    async def get_config(self, origin: Origin, operation: Element) -> Iterable[str]:
        only_parameters(operation, "source", "filter")
        tree = self._tree(_datastore(operation, "source"))
        wanted = read_filter(child(operation, "filter"), self._store.schema)
        return data(await self._chassis.reads.read(origin, tree, wanted, state=False))

    async def edit_config(self, origin: Origin, operation: Element) -> None:
        only_parameters(operation, "target", "default-operation", "test-option", "error-option", "config")
        target = _datastore(operation, "target")
        default = Operation(_option(operation, "default-operation", "merge", "replace", "none"))
        test_only = _option(operation, "test-option", "test-then-set", "set", "test-only") == "test-only"
        _option(operation, "error-option", "stop-on-error", "continue-on-error", "rollback-on-error")
        await self._edit(origin, target, required(operation, "config"), default, test_only)

    async def _edit(
        self, origin: Origin, target: Datastore, config: Element, default: Operation, test_only: bool
    ) -> None:
        chassis, plain = self._chassis, self._chassis.registry.plain
        plain_edits = carve(config, default, plain, self._store.schema) if plain else []

        def edit(tree: Node) -> Node:
            return edit_tree(self._store.schema, tree, config, default)

        if target is Datastore.RUNNING:
            await chassis.commits.commit(Request(origin, edit, () if test_only else plain_edits, test_only))
            return
        if named := next((edit for edit in plain_edits if edit.config), None):
            message = f"{named.regions[0]} belongs to {named.agent.name}, which takes edits to running only"
            raise RpcError("operation-not-supported", message)
        if test_only:
            edit(self._candidate.tree)
        else:
            chassis.locks.check_writable(target, origin.session_id)
            self._candidate.edit(edit)

    def _from_candidate(self, origin: Origin, check_only: bool) -> Request:
        """The candidate as it is each time that the commit is worked out."""
        on_stored: list[Callable[[], None]] = []

        def edit(tree: Node) -> Node:
            if not check_only:
                self._chassis.locks.check_writable(Datastore.CANDIDATE, origin.session_id)
            wanted, committed = self._candidate.to_commit()
            on_stored[:] = [committed]
            running, root = self._store.tree, self._store.schema.root
            return wanted if tree is running else patch(root, tree, diff(root, running, wanted))

        return Request(origin, edit, check_only=check_only, on_stored=lambda: on_stored[0]())

    async def commit(self, origin: Origin, operation: Element) -> None:
        only_parameters(operation)
        await self._chassis.commits.commit(self._from_candidate(origin, check_only=False))

    async def discard_changes(self, origin: Origin, operation: Element) -> None:
        only_parameters(operation)
        self._chassis.locks.check_writable(Datastore.CANDIDATE, origin.session_id)
        self._candidate.discard()

    async def validate(self, origin: Origin, operation: Element) -> None:
        """A change is also put to the cards' checks, so what validates will commit."""
        only_parameters(operation, "source")
        if (config := child(required(operation, "source"), "config")) is not None:
            await self._edit(origin, Datastore.RUNNING, config, Operation.REPLACE, test_only=True)
        elif _datastore(operation, "source") is Datastore.CANDIDATE:
            await self._chassis.commits.commit(self._from_candidate(origin, check_only=True))
        else:
            await asyncio.to_thread(validate_tree, self._store.schema, self._store.tree)

    async def lock(self, origin: Origin, operation: Element) -> None:
        only_parameters(operation, "target")
        target, locks = _datastore(operation, "target"), self._chassis.locks
        if target is Datastore.CANDIDATE and target not in locks.holders and self._candidate.modified:
            raise lock_denied(0, "the candidate has uncommitted changes; commit or discard them first")
        locks.take(target, origin.session_id)
        if target is Datastore.RUNNING:  # nothing may change once the lock is granted
            await self._chassis.commits.reservations.settle()

    async def unlock(self, origin: Origin, operation: Element) -> None:
        only_parameters(operation, "target")
        self._chassis.unlock(_datastore(operation, "target"), origin.session_id)
