"""A subscription's updates as server-sent events, in XML or JSON (RFC 8040 section 6.4)."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, Iterable, Iterator
from contextlib import suppress

from backplane.errors import RpcError
from backplane.netconf.messages import timestamp
from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import Node, Value
from backplane.yang.encoding.json_codec import to_json
from backplane.yang.encoding.json_writer import json_text, stream_members, xml_as_json
from backplane.yang.encoding.resource_path import resource_path
from backplane.yang.schema.mounts import Position
from master.management import (
    Changes,
    Event,
    Management,
    Notice,
    Sample,
    Subscription,
    Turn,
    notice_message,
    patch_comment,
    patch_edits,
    shared_text,
    update_xml,
)
from master.restconf.media import Encoding
from master.restconf.reading import json_members

_RFC_5277 = "urn:ietf:params:xml:ns:netmod:notification"
_STREAM_NOTICES = {Turn.REPLAYED: "replayComplete", Turn.COMPLETED: "notificationComplete"}
_INLINE_BYTES = 1 << 16  # a longer event is converted in a thread
_BLOCK = 1 << 16


async def server_sent(
    management: Management, subscription: Subscription, encoding: Encoding
) -> AsyncGenerator[bytes, None]:
    """An event stream has the notices of RFC 5277, and ends without one if it is terminated."""
    async for update in subscription:
        if isinstance(update, Notice) and not subscription.request.members:
            if update.turn not in _STREAM_NOTICES:
                return
            update = Event(f'<{_STREAM_NOTICES[update.turn]} xmlns="{_RFC_5277}"/>')
        if encoding is Encoding.XML:
            pieces = await update_xml(management.schema, subscription, update)
        else:
            pieces = await _update_json(management.root, subscription, update)
        if pieces and not subscription.is_closed:
            for block in _blocks(pieces):
                yield block


def _blocks(pieces: Iterable[str]) -> Iterator[bytes]:
    """A long piece is shared with other subscribers, and is not copied whole."""
    pending = "data: "
    for piece in pieces:
        for start in range(0, len(piece), _BLOCK):
            if len(pending := pending + piece[start : start + _BLOCK].replace("\n", "\ndata: ")) >= _BLOCK:
                yield pending.encode()
                pending = ""
    yield f"{pending}\n\n".encode()


async def _update_json(
    root: Position, one: Subscription, update: Event | Sample | Changes | Notice
) -> list[str]:
    """There are no pieces for the stop time (RFC 8639 section 2.7.3)."""
    if isinstance(update, Event):
        is_long = update.size > _INLINE_BYTES
        content = [await asyncio.to_thread(_event, root, update) if is_long else _event(root, update)]
    elif not isinstance(update, Notice):
        content = await _pushed(root, one, update)
    elif update.turn is Turn.COMPLETED:
        return []
    else:
        told = notice_message(root.schema, one, update)
        content = [json_text({told.node.member: to_json(root.schema, told.node, told.content)})[1:-1]]
    stamp = update.stamp if isinstance(update, Event) else timestamp(update.time)
    return [f'{{"ietf-restconf:notification":{{"eventTime":{json_text(stamp)},', *content, "}}"]


def _event(root: Position, event: Event) -> str:
    with suppress(RpcError):
        return json_text(xml_as_json(root, event.parsed()))[1:-1]
    return json_text(xml_as_json(Position(root.schema), event.parsed()))[1:-1]  # its shelf has been forgotten


async def _pushed(root: Position, one: Subscription, update: Sample | Changes) -> list[str]:
    async def pieces() -> Iterable[str]:
        return await json_members(update.data, root) if isinstance(update, Sample) else _edits(update)

    name, start, end = "push-update", '"datastore-contents":{', "}"
    if isinstance(update, Changes):
        comment = f'"comment":{json_text(patch_comment(update))},' * bool(update.missing)
        start = f'"datastore-changes":{{"yang-patch":{{"patch-id":"{one.patch_id}",{comment}"edit":['
        name, end = "push-change-update", "]}}"
    incomplete = ',"incomplete-update":[null]' * bool(update.missing)
    content = await shared_text(update, "json", pieces)
    return [f'"ietf-yang-push:{name}":{{"id":{one.id},{start}', content, f"{end}{incomplete}}}"]


def _edits(update: Changes) -> Iterator[str]:
    schema = update.schema
    for number, edit in enumerate(patch_edits(schema, update.changes), 1):
        members = {
            "edit-id": str(number),
            "operation": edit.operation,
            "target": resource_path(edit.target, schema),
            "point": edit.point and resource_path(edit.point, schema),
            "where": edit.where,
        }
        yield "," * (number > 1) + json_text({name: text for name, text in members.items() if text})[:-1]
        if edit.value is not None:
            *above, step = edit.target.steps
            value: Value = Entries({step.key: edit.value}) if step.key else edit.value
            yield ',"value":{'
            yield from stream_members(
                schema, schema.root.at(tuple(above)), Node({step.member: value}), is_top=True
            )
            yield "}"
        yield "}"
