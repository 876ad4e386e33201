"""The operations on datastores (RFC 6241 sections 7.1 to 7.7, 8.3, 8.4 and 8.6; RFC 8526 section 3)."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from lxml.etree import _Element as Element

from backplane.netconf.messages import bad_element, child, choice_of, data, required, text_of
from backplane.netconf.names import CHASSIS, NMDA
from backplane.yang.data.edit import Operation
from backplane.yang.encoding.json_codec import from_json
from backplane.yang.encoding.listing import MAX_LINES, Listing, listing
from backplane.yang.encoding.xml_folding import FoldingEdit
from backplane.yang.encoding.xml_reader import XmlEdit, split_tag
from backplane.yang.operations import Message
from master.management import Caller, ConfirmOptions, Datastore, Management, Query
from master.netconf.queries import get_data_query, get_query, identity_in

_WRITABLE = (Datastore.RUNNING, Datastore.CANDIDATE)
_CONFIGURATION = (*_WRITABLE, Datastore.STARTUP)
_BY_NAME = {datastore.value: datastore for datastore in Datastore}
CONFIRM_SECONDS = 600


def _default_operation(operation: Element) -> Operation:
    return Operation(choice_of(operation, "default-operation", "merge", "replace", "none"))


def _commenting(caller: Caller, operation: Element, target: Datastore = Datastore.RUNNING) -> Caller:
    """With the `comment` that cardcage-history adds to `<edit-config>` and `<commit>`."""
    if not (comment := text_of(operation, "comment")):
        return caller
    if target is not Datastore.RUNNING:
        raise bad_element("comment", "the candidate keeps no comment; give it to commit")
    return caller.commenting(comment)


class DatastoreOperations:
    """Decodes each operation's parameters for `Management`, and encodes what it answers."""

    def __init__(self, management: Management) -> None:
        self._management = management

    def _datastore(
        self, holder: Element, allowed: Sequence[Datastore] = _CONFIGURATION, nmda: bool = False
    ) -> Datastore:
        """`holder` has an element named for the datastore or, with `nmda`, may have a `datastore` leaf."""
        names, offered = [split_tag(element)[1] for element in holder], self._management.datastores
        if nmda and (leaf := child(holder, "datastore")) is not None:
            identity = identity_in(leaf, "ietf-datastores:datastore", self._management.schema)
            names = [identity.removeprefix("ietf-datastores:")]
        found = _BY_NAME.get(names[0]) if len(names) == 1 else None
        if found is None or found not in allowed or found not in offered:
            message = f"the datastore must be {' or '.join(one.value for one in allowed if one in offered)}"
            name = names[0] if names else split_tag(holder)[1]
            raise bad_element(name, message, "invalid-value" if names else "missing-element")
        return found

    async def _read(
        self, caller: Caller, source: Datastore, query: Query, namespace: str | None = None
    ) -> Iterable[str]:
        return data(await (await self._management.read(caller, source, query)).xml(), namespace)

    async def get(self, caller: Caller, operation: Element) -> Iterable[str]:
        query = get_query(operation, self._management.schema, state=True)
        return await self._read(caller, Datastore.RUNNING, query)

    async def get_config(self, caller: Caller, operation: Element) -> Iterable[str]:
        source = self._datastore(required(operation, "source"))
        query = get_query(operation, self._management.schema, state=False)
        return await self._read(caller, source, query)

    async def get_data(self, caller: Caller, operation: Element) -> Iterable[str]:
        required(operation, "datastore")
        source = self._datastore(operation, list(Datastore), nmda=True)
        query = get_data_query(operation, self._management.schema, source is Datastore.OPERATIONAL)
        return await self._read(caller, source, query, NMDA)

    async def edit_config(self, caller: Caller, operation: Element) -> None:
        target = self._datastore(required(operation, "target"), _WRITABLE)
        test_only = choice_of(operation, "test-option", "test-then-set", "set", "test-only") == "test-only"
        caller = _commenting(caller, operation, target)
        await self._edit(
            caller, target, required(operation, "config"), _default_operation(operation), test_only
        )

    async def edit_data(self, caller: Caller, operation: Element) -> None:
        required(operation, "datastore")
        target = self._datastore(operation, _WRITABLE, nmda=True)
        await self._edit(caller, target, required(operation, "config"), _default_operation(operation))

    async def try_edit(self, caller: Caller, operation: Element) -> str:
        edit = XmlEdit(required(operation, "config"), _default_operation(operation))
        result = await self._management.preview(caller, edit)
        schema = self._management.schema
        output = listing(schema.root, result.changes).as_output()
        output["unchecked"] = list(result.unchecked)
        output["card"] = [
            {
                "name": name,
                "rule": [dict(zip(("name", "state", "reason"), r, strict=True)) for r in one.rules],
            }
            | Listing(one.lines, len(one.lines) >= MAX_LINES).as_output()
            for name, one in result.previews.items()
            if one.lines or one.rules
        ]
        node = schema.root.operations[f"{{{CHASSIS}}}try-edit"].output or schema.root
        return Message(schema, node, (), from_json(schema, node, output)).inner_xml()

    async def copy_config(self, caller: Caller, operation: Element) -> None:
        target, holder = self._datastore(required(operation, "target")), required(operation, "source")
        if (config := child(holder, "config")) is not None:
            await self._edit(caller, target, config, Operation.REPLACE)
            return
        source = self._datastore(holder)
        if source is target:
            raise bad_element("target", "the source and the target are the same")
        await self._management.copy(caller, source, target)

    async def delete_config(self, caller: Caller, operation: Element) -> None:
        allowed = [Datastore.CANDIDATE, Datastore.STARTUP]
        self._management.delete(caller, self._datastore(required(operation, "target"), allowed))

    async def _edit(
        self, caller: Caller, target: Datastore, config: Element, default: Operation, test_only: bool = False
    ) -> None:
        await self._management.edit(caller, target, FoldingEdit(config, default), dry_run=test_only)

    async def commit(self, caller: Caller, operation: Element) -> None:
        seconds, persist = text_of(operation, "confirm-timeout"), text_of(operation, "persist")
        confirmed = child(operation, "confirmed") is not None
        if (seconds or persist is not None) and not confirmed:  # the client expects a way back
            raise bad_element("confirmed", "confirm-timeout and persist need confirmed", "missing-element")
        if persist == "":
            raise bad_element("persist", "persist needs a token")
        confirm = ConfirmOptions(int(seconds or CONFIRM_SECONDS), persist) if confirmed else None
        await self._management.commit(
            _commenting(caller, operation), confirm, text_of(operation, "persist-id")
        )

    async def cancel_commit(self, caller: Caller, operation: Element) -> None:
        await self._management.cancel_commit(caller, text_of(operation, "persist-id"))

    async def discard_changes(self, caller: Caller, operation: Element) -> None:
        self._management.discard_changes(caller)

    async def validate(self, caller: Caller, operation: Element) -> None:
        source = required(operation, "source")
        if (config := child(source, "config")) is not None:
            await self._management.validate(caller, XmlEdit(config, Operation.REPLACE))
        else:
            allowed = [*_CONFIGURATION, Datastore.INTENDED]
            await self._management.validate(caller, self._datastore(source, allowed, nmda=True))

    async def lock(self, caller: Caller, operation: Element) -> None:
        await self._management.lock(caller, self._datastore(required(operation, "target"), nmda=True))

    async def unlock(self, caller: Caller, operation: Element) -> None:
        self._management.unlock(caller, self._datastore(required(operation, "target"), nmda=True))
