"""The operations on datastores (RFC 6241 sections 7.1 to 7.7, 8.3, 8.4 and 8.6; RFC 8526 section 3)."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterable, Mapping, Sequence

from lxml.etree import _Element as Element

from backplane.errors import RpcError
from backplane.netconf.managed import Preview
from backplane.netconf.messages import bad_element, child, choice_of, data, only_parameters, required, text_of
from backplane.netconf.names import CHASSIS, NMDA
from backplane.netconf.parsing import parse_own
from backplane.yang.data.changes import Change, diff, patch
from backplane.yang.data.edit import Operation
from backplane.yang.data.tree import Node
from backplane.yang.encoding.json_codec import from_json
from backplane.yang.encoding.listing import MAX_LINES, Listing, listing
from backplane.yang.encoding.xml_reader import XmlEdit, split_tag
from backplane.yang.operations import Message
from backplane.yang.validation.full_check import validate_tree
from backplane.yang.validation.incremental import prune_false_when
from master.access.caller import Caller
from master.cards import sm_tables
from master.cards.plain_edits import split_edit
from master.chassis import Chassis
from master.commit.confirmed import ConfirmOptions
from master.commit.planning import Transaction
from master.datastore.locks import Datastore, lock_denied
from master.netconf.queries import GET_DATA_PARAMETERS, ORIGIN_FILTERS, get_data_query, get_query, identity_in
from master.read.presentation import Query

_WRITABLE = (Datastore.RUNNING, Datastore.CANDIDATE)
CONFIRM_SECONDS = 600


def _default_operation(operation: Element) -> Operation:
    return Operation(choice_of(operation, "default-operation", "merge", "replace", "none"))


class DatastoreOperations:
    def __init__(self, chassis: Chassis) -> None:
        self._chassis = chassis
        self._store = chassis.store
        self._candidate = chassis.candidate

    def _datastore(
        self, holder: Element, allowed: Sequence[Datastore] = _WRITABLE, nmda: bool = False
    ) -> Datastore:
        """`holder` has an element named for the datastore or, with `nmda`, may have a `datastore` leaf."""
        names = [split_tag(element)[1] for element in holder]
        if nmda and (leaf := child(holder, "datastore")) is not None:
            identity = identity_in(leaf, "ietf-datastores:datastore", self._store.schema)
            names = [identity.removeprefix("ietf-datastores:")]
        found = [datastore for datastore in allowed if [datastore.value] == names]
        if not found:
            message = f"the datastore must be {' or '.join(datastore.value for datastore in allowed)}"
            name = names[0] if names else split_tag(holder)[1]
            raise bad_element(name, message, "invalid-value" if names else "missing-element")
        return found[0]

    def _tree(self, datastore: Datastore) -> Node:
        return self._candidate.tree if datastore is Datastore.CANDIDATE else self._store.tree

    async def get(self, caller: Caller, operation: Element) -> Iterable[str]:
        only_parameters(operation, "filter", "with-defaults")
        query = get_query(operation, self._store.schema, state=True)
        return data(await self._chassis.reads.read(caller, self._store.tree, query))

    async def get_config(self, caller: Caller, operation: Element) -> Iterable[str]:
        only_parameters(operation, "source", "filter", "with-defaults")
        tree = self._tree(self._datastore(required(operation, "source")))
        query = get_query(operation, self._store.schema, state=False)
        return data(await self._chassis.reads.read(caller, tree, query))

    async def get_data(self, caller: Caller, operation: Element) -> Iterable[str]:
        only_parameters(operation, *GET_DATA_PARAMETERS, repeated=ORIGIN_FILTERS)
        required(operation, "datastore")
        source = self._datastore(operation, list(Datastore), nmda=True)
        query = get_data_query(operation, self._store.schema, source is Datastore.OPERATIONAL)
        return data(await self._chassis.reads.read(caller, self._tree(source), query), NMDA)

    async def edit_config(self, caller: Caller, operation: Element) -> None:
        only_parameters(operation, "target", "default-operation", "test-option", "error-option", "config")
        target = self._datastore(required(operation, "target"))
        test_only = choice_of(operation, "test-option", "test-then-set", "set", "test-only") == "test-only"
        choice_of(operation, "error-option", "stop-on-error", "continue-on-error", "rollback-on-error")
        await self._edit(
            caller, target, required(operation, "config"), _default_operation(operation), test_only
        )

    async def edit_data(self, caller: Caller, operation: Element) -> None:
        only_parameters(operation, "datastore", "default-operation", "config")
        required(operation, "datastore")
        target = self._datastore(operation, nmda=True)
        await self._edit(caller, target, required(operation, "config"), _default_operation(operation))

    async def try_edit(self, caller: Caller, operation: Element) -> str:
        only_parameters(operation, "config")
        schema, config, output = self._store.schema, required(operation, "config"), {}

        def checked(changes: Sequence[Change], previews: Mapping[str, Preview]) -> None:
            output.update(listing(self._store.schema.root, changes).as_output())
            output["card"] = [
                {
                    "name": name,
                    "rule": [dict(zip(("name", "state", "reason"), r, strict=True)) for r in one.rules],
                }
                | Listing(one.lines, len(one.lines) >= MAX_LINES).as_output()
                for name, one in previews.items()
                if one.lines or one.rules
            ]

        split_edit(config, Operation.MERGE, self._chassis.registry.plain, schema)  # the draft has no check

        def edit(tree: Node) -> Node:
            return XmlEdit(config).applied(self._store.schema, tree)

        await self._chassis.commits.commit(Transaction(caller, edit, check_only=True, on_checked=checked))
        node = schema.root.operations[f"{{{CHASSIS}}}try-edit"].output or schema.root
        return Message(schema, node, (), from_json(schema, node, output)).inner_xml()

    async def copy_config(self, caller: Caller, operation: Element) -> None:
        only_parameters(operation, "target", "source", "with-defaults")
        target, holder = self._datastore(required(operation, "target")), required(operation, "source")
        if (config := child(holder, "config")) is not None:
            await self._edit(caller, target, config, Operation.REPLACE)
            return
        source = self._datastore(holder)
        if source is target:
            raise bad_element("target", "the source and the target are the same")
        query = Query()  # between datastores with-defaults is ignored (RFC 6243 section 4.5.1)
        tree = self._tree(source)
        copy = await self._chassis.reads.filtered(caller, (), tree, query) if caller.access.root else None
        if copy is None and target is Datastore.CANDIDATE:
            self._discard(caller)
        else:
            await self._change(target, Transaction(caller, lambda _: copy or self._tree(source)))

    async def delete_config(self, caller: Caller, operation: Element) -> None:
        """Running cannot be deleted. Without data of its own, the candidate is running again."""
        only_parameters(operation, "target")
        self._datastore(required(operation, "target"), [Datastore.CANDIDATE])
        self._discard(caller)

    async def _edit(
        self, caller: Caller, target: Datastore, config: Element, default: Operation, test_only: bool = False
    ) -> None:
        plain = self._chassis.registry.plain
        plain_edits = split_edit(config, default, plain, self._store.schema) if plain else []
        if target is Datastore.CANDIDATE and (named := next((e for e in plain_edits if e.config), None)):
            message = f"{named.regions[0]} belongs to {named.agent.name}, which takes edits to running only"
            raise RpcError("operation-not-supported", message)
        if caller.access.root and target is Datastore.RUNNING:
            for part in plain_edits:
                caller.access.check_plain_edit(parse_own(f"<config>{part.config}</config>"), default)

        def edit(tree: Node) -> Node:
            return XmlEdit(config, default).applied(self._store.schema, tree)

        merged = config if default is Operation.MERGE else None
        await self._change(
            target, Transaction(caller, edit, () if test_only else plain_edits, test_only, merged)
        )

    async def _change(self, target: Datastore, request: Transaction) -> None:
        self._chassis.role.require_active()
        if target is Datastore.RUNNING:
            await self._chassis.confirmation.write(request)
        else:
            self._change_candidate(request)

    def _change_candidate(self, request: Transaction) -> None:
        caller = request.caller

        def edited(before: Node) -> Node:
            schema = self._store.schema
            after = sm_tables.reconciled(schema, before, request.edit(before), self._chassis.registry.cards)
            changes = diff(schema.root, before, after)
            caller.access.check_changes(changes, after)
            return prune_false_when(schema, before, after, changes)

        if request.check_only:
            edited(self._candidate.tree)
        else:
            self._chassis.locks.check_writable(Datastore.CANDIDATE, caller.session_id)
            self._candidate.edit(edited)

    def _from_candidate(self, caller: Caller, check_only: bool) -> Transaction:
        """The candidate as it is each time that the commit is worked out."""
        on_stored: list[Callable[[], None]] = []

        def edit(tree: Node) -> Node:
            if not check_only:
                self._chassis.locks.check_writable(Datastore.CANDIDATE, caller.session_id)
            wanted, committed = self._candidate.to_commit()
            on_stored[:] = [committed]
            running, root = self._store.tree, self._store.schema.root
            return wanted if tree is running else patch(root, tree, diff(root, running, wanted))

        return Transaction(caller, edit, check_only=check_only, on_stored=lambda: on_stored[0]())

    async def commit(self, caller: Caller, operation: Element) -> None:
        only_parameters(operation, "confirmed", "confirm-timeout", "persist", "persist-id")
        self._chassis.role.require_active()
        seconds, persist = text_of(operation, "confirm-timeout"), text_of(operation, "persist")
        if seconds is not None and not (
            seconds.isdecimal() and len(seconds) < 11 and 0 < int(seconds) < 2**32
        ):
            raise bad_element("confirm-timeout", "confirm-timeout must be a number of seconds above 0")
        confirmed = child(operation, "confirmed") is not None
        if (seconds or persist is not None) and not confirmed:  # the client expects a way back
            raise bad_element("confirmed", "confirm-timeout and persist need confirmed", "missing-element")
        if persist == "":
            raise bad_element("persist", "persist needs a token")
        terms = ConfirmOptions(int(seconds or CONFIRM_SECONDS), persist) if confirmed else None
        request = self._from_candidate(caller, check_only=False)
        await self._chassis.confirmation.commit(request, terms, text_of(operation, "persist-id"))

    async def cancel_commit(self, caller: Caller, operation: Element) -> None:
        only_parameters(operation, "persist-id")
        await self._chassis.confirmation.cancel(caller, text_of(operation, "persist-id"))

    async def discard_changes(self, caller: Caller, operation: Element) -> None:
        only_parameters(operation)
        self._discard(caller)

    def _discard(self, caller: Caller) -> None:
        self._chassis.locks.check_writable(Datastore.CANDIDATE, caller.session_id)
        self._candidate.discard()

    async def validate(self, caller: Caller, operation: Element) -> None:
        """A change is also put to the cards' checks, so what validates will commit."""
        only_parameters(operation, "source")
        source = required(operation, "source")
        if (config := child(source, "config")) is not None:
            await self._edit(caller, Datastore.RUNNING, config, Operation.REPLACE, test_only=True)
        elif self._datastore(source, [*_WRITABLE, Datastore.INTENDED], nmda=True) is Datastore.CANDIDATE:
            await self._chassis.commits.commit(self._from_candidate(caller, check_only=True))
        else:
            await asyncio.to_thread(validate_tree, self._store.schema, self._store.tree)

    async def lock(self, caller: Caller, operation: Element) -> None:
        only_parameters(operation, "target")
        self._chassis.role.require_active()
        target, locks = self._datastore(required(operation, "target"), nmda=True), self._chassis.locks
        if target is Datastore.CANDIDATE and target not in locks.holders and self._candidate.modified:
            raise lock_denied(0, "the candidate has uncommitted changes; commit or discard them first")
        locks.take(target, caller.session_id)
        if target is Datastore.RUNNING:  # nothing may change once the lock is granted
            await self._chassis.commits.reservations.drain()

    async def unlock(self, caller: Caller, operation: Element) -> None:
        only_parameters(operation, "target")
        self._chassis.unlock(self._datastore(required(operation, "target"), nmda=True), caller.session_id)
