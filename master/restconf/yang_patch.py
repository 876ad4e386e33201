"""YANG Patch (RFC 8072): several edits, in order, as one commit."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Sequence
from typing import Any

from lxml.etree import _Element as Element

from backplane.errors import RpcError, quoted
from backplane.netconf.messages import bad_element
from backplane.yang.data.edit import Operation
from backplane.yang.encoding.path_edit import PathOperation
from backplane.yang.encoding.xml_reader import split_tag
from backplane.yang.schema.mounts import Position
from backplane.yang.schema.types import NOT_XML
from master.restconf.bodies import Given
from master.restconf.editing import PLACES, Editor, anchor_of
from master.restconf.errors import bad_request, errors, status_of
from master.restconf.media import EMPTY_LEAF, YANG_PATCH
from master.restconf.urls import is_whole_list, resolve, segments_of
from master.transport.http import Response

log = logging.getLogger(__name__)

_INLINE_EDITS = 100  # more are decoded in a thread
_OPERATIONS = {
    **{name: Operation(name) for name in ("create", "delete", "merge", "replace", "remove")},
    "insert": Operation.CREATE,
    "move": Operation.MERGE,
}
_Members = dict[str, Any]


async def yang_patch(editor: Editor) -> Response:
    exchange = editor.exchange
    exchange.parameters()
    given = Given.of(await exchange.body(is_patch=True)).require(YANG_PATCH, "ietf-yang-patch", "yang-patch")
    patch = _members(given.value, "yang-patch", ("patch-id",), ("comment", "edit"))
    edits: list[_Members] = []

    def decoded() -> list[PathOperation]:
        edits.extend(_edits(patch.get("edit", [])))
        return _operations(exchange.management.root, editor.at, edits)

    status: dict[str, object] = {"patch-id": patch["patch-id"]}
    try:
        is_long = isinstance(listed := patch.get("edit"), list) and len(listed) > _INLINE_EDITS
        operations = await asyncio.to_thread(decoded) if is_long else decoded()
        result = await editor.commit(operations, patch.get("comment", "").strip())
    except RpcError as error:
        code = status_of(error)
        is_of_url = code == 404 and error.path == editor.at.path
        if error.position is None or is_of_url:
            status["errors"] = errors(error)
        else:
            edit = edits[error.position]
            status["edit-status"] = {"edit": [{"edit-id": edit["edit-id"], "errors": errors(error)}]}
            code = 404 if error.tag == "data-missing" else code  # section 2.2
        return exchange.document({f"{{{YANG_PATCH}}}yang-patch-status": status}, code)
    if result.number:
        log.info("commit %d is the patch %s", result.number, quoted(patch["patch-id"]))
    status["ok"] = EMPTY_LEAF
    return exchange.document({f"{{{YANG_PATCH}}}yang-patch-status": status}, headers=editor.headers(result))


def _members(given: object, name: str, required: Sequence[str], optional: Sequence[str]) -> _Members:
    """Each is text, but for `edit` and `value`."""
    members: _Members = {}
    if isinstance(given, Element):
        for element in given:
            namespace, label = split_tag(element)
            if label == "edit" and namespace == YANG_PATCH:
                members.setdefault(label, []).append(element)
            elif label in members or namespace != YANG_PATCH or (len(element) and label != "value"):
                raise bad_element(label, f"{name} cannot hold this {quoted(label)}", "unknown-element")
            else:
                members[label] = element if label == "value" else element.text or ""
    elif isinstance(given, dict):
        members = {label.removeprefix("ietf-yang-patch:"): value for label, value in given.items()}
    else:
        raise bad_element(name, f"{name} must be an object")
    for label, value in members.items():
        if label not in (*required, *optional):
            raise bad_element(label, f"{name} has no member {quoted(label)}", "unknown-element")
        if label not in ("edit", "value") and (not isinstance(value, str) or NOT_XML.search(value)):
            raise bad_element(label, f"{label} must be a string, of characters that YANG allows")
    for label in required:
        if label not in members:
            raise bad_element(label, f"{name} needs {label}", "missing-element")
    return members


def _edits(listed: object) -> list[_Members]:
    if not isinstance(listed, list):
        raise bad_element("edit", "edit must be an array")
    edits = [
        _members(one, "edit", ("edit-id", "operation", "target"), ("point", "where", "value"))
        for one in listed
    ]
    if len({edit["edit-id"] for edit in edits}) < len(edits):
        raise bad_element("edit-id", "each edit needs an edit-id of its own")
    return edits


def _operations(root: Position, at: Position, edits: Sequence[_Members]) -> list[PathOperation]:
    operations = []
    for position, edit in enumerate(edits):
        try:
            one = _operation(root, at, edit)
        except RpcError as error:
            error.position = position
            raise
        operations.append(one if position or one.needs else one._replace(needs=at.path))
    return operations


def _operation(root: Position, at: Position, edit: _Members) -> PathOperation:
    name = edit["operation"].strip()
    if name not in _OPERATIONS:
        raise bad_element("operation", f"{quoted(name)} is no operation; there are {', '.join(_OPERATIONS)}")
    target = resolve(at, segments_of(edit["target"].strip()))
    if not target.steps or is_whole_list(target):
        raise bad_request("the target must be one data resource, not a datastore or a whole list")
    is_placed, has_value = name in ("insert", "move"), name not in ("delete", "remove", "move")
    for label, is_taken in (("where", is_placed), ("value", has_value)):
        if label in edit and not is_taken:
            raise bad_element(label, f"{name} takes no {label}", "unknown-element")
    where = edit.get("where", "last").strip() if is_placed else None
    if where not in (None, *PLACES):
        raise bad_element("where", f"where must be one of {', '.join(PLACES)}")
    # The model calls a point absolute, and the RFC's examples have it relative.
    anchor = anchor_of([root, at], target, where, edit["point"].strip() if "point" in edit else None)
    given = _value(edit, name).as_instance_of(target.nodes[-1]) if has_value else Given("", None)
    needs = target.path if name == "move" else None
    return PathOperation(_OPERATIONS[name], target.path, given.value, needs, where, anchor, given.notes)


def _value(edit: _Members, name: str) -> Given:
    if (value := edit.get("value")) is None:
        raise bad_element("value", f"{name} needs a value", "missing-element")
    if isinstance(value, Element) and len(value) != 1:
        raise bad_element("value", "value must hold one element, the target")
    return Given.of(value[0] if isinstance(value, Element) else value)
