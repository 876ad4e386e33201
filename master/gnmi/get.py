"""The RPCs Capabilities and Get (gNMI sections 3.2 and 3.3)."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from dataclasses import replace

from gnmi_pb import gnmi_pb2 as pb

from backplane.yang.schema.nodes import Schema
from master.gnmi.paths import Resolver, Route, text_of
from master.gnmi.snapshots import Snapshot, models_of, query_of, read
from master.gnmi.status import Code, Status, invalid
from master.gnmi.updates import availability, reply_prefix, response, subtrees
from master.gnmi.values import ENCODINGS, Form
from master.gnmi.walk import Walk
from master.management import Caller, Management

VERSION = "0.10.0"
MAX_REPLY_BYTES = 64 << 20


def capabilities(schema: Schema) -> bytes:
    """A model's version is its revision."""
    offered = (m for m in schema.modules.values() if m.implemented and m.name not in schema.retired)
    models = [pb.ModelData(name=m.name, version=m.revision) for m in sorted(offered, key=lambda m: m.name)]
    reply = pb.CapabilityResponse(
        supported_models=models, supported_encodings=ENCODINGS, gNMI_version=VERSION
    )
    return reply.SerializeToString()


async def get(management: Management, who: Caller, request: pb.GetRequest) -> bytes:
    if request.type not in pb.GetRequest.DataType.values():
        raise invalid("the type must be ALL, CONFIG, STATE or OPERATIONAL")
    form, models, paths = Form.of(request), models_of(management, who), list(request.path) or [pb.Path()]
    each = await asyncio.to_thread(Resolver(models, request.prefix, form.used).to_read, paths)
    query = query_of(models, each, state=request.type != request.CONFIG)
    if request.type in (request.STATE, request.OPERATIONAL):
        query = replace(query, config=False)
    snapshot = await read(management, who, query)
    return await asyncio.to_thread(_reply, form, request.prefix, paths, each, snapshot)


def _reply(
    form: Form, given: pb.Path, paths: Sequence[pb.Path], each: Sequence[Sequence[Route]], snapshot: Snapshot
) -> bytes:
    prefix, missing, size = reply_prefix(given), sorted(snapshot.missing), 0
    notifications = []
    for path, routes in zip(paths, each, strict=True):
        trees, parts = snapshot.trees, []
        for part in (
            Walk(form).bundles(routes, {}, trees)
            if form.encoding == pb.PROTO
            else subtrees(form, routes, trees)
        ):
            parts.append(part)
            if (size := size + len(part)) > MAX_REPLY_BYTES:
                message = f"the reply is over {MAX_REPLY_BYTES >> 20} MiB; use Subscribe with the mode ONCE"
                raise Status(Code.RESOURCE_EXHAUSTED, message)
        if not any(parts) and missing:
            message = f"{text_of(given, path)} has no data while there is none from {', '.join(missing)}"
            raise Status(Code.UNAVAILABLE, message)
        if not any(parts):
            raise Status(Code.NOT_FOUND, f"{text_of(given, path)} does not exist")
        notifications.append(response(prefix, snapshot.time, b"".join(parts)))
    if missing:
        notifications.append(response(prefix, snapshot.time, availability(form, missing, False)))
    return b"".join(notifications)
