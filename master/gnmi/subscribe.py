"""The RPC Subscribe: its modes ONCE, POLL and STREAM, and when each is in sync (gNMI section 3.5.1)."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import ExitStack, closing

from gnmi_pb import gnmi_pb2 as pb

from backplane.netconf.names import NETCONF, SUBSCRIBED
from master.gnmi.calls import Call
from master.gnmi.paces import stream_terms
from master.gnmi.paths import Resolver
from master.gnmi.snapshots import models_of, query_of, read
from master.gnmi.status import invalid
from master.gnmi.streams import Outlet, Stream
from master.gnmi.walk import Walk
from master.management import Caller, Management

_SYNC = pb.SubscribeResponse(sync_response=True).SerializeToString()
_STREAMING = (SUBSCRIBED, "establish-subscription")


class Subscribe:
    """One call. `caller` gives the user's present rights, if those allow the operation that it is given."""

    def __init__(
        self,
        management: Management,
        caller: Callable[[tuple[str, str]], Caller],
        call: Call,
        request: pb.SubscribeRequest,
    ) -> None:
        if not request.HasField("subscribe"):
            raise invalid("there is no subscription yet; the first request must have `subscribe`")
        if not request.subscribe.subscription:
            raise invalid("the request has no subscription; give at least one path")
        self._management, self._caller, self._call, self._wanted = management, caller, call, request.subscribe
        self._outlet = Outlet(call, self._wanted)

    async def serve(self) -> None:
        wanted = self._wanted
        if wanted.mode == wanted.STREAM:
            await self._stream()
        elif wanted.mode in (wanted.ONCE, wanted.POLL):
            await self._read(is_sent=not wanted.updates_only)
            while wanted.mode == wanted.POLL and await self._is_polled():
                await self._read(is_sent=True)
        else:
            raise invalid("the mode must be STREAM, ONCE or POLL")

    async def _is_polled(self) -> bool:
        """False once the client has said that it sends no more."""
        if (request := await self._call.receive(pb.SubscribeRequest)) is None:
            return False
        if not request.HasField("poll"):
            raise invalid("a subscription cannot be changed; make another call")
        if self._wanted.mode != self._wanted.POLL:
            raise invalid("only a subscription of the mode POLL can be polled")
        return True

    async def _read(self, is_sent: bool) -> None:
        who, outlet = self._caller((NETCONF, "get")), self._outlet
        models, paths = models_of(self._management, who), [one.path for one in self._wanted.subscription]
        each = await asyncio.to_thread(Resolver(models, self._wanted.prefix, outlet.form.used).to_read, paths)
        if is_sent:
            snapshot = await read(self._management, who, query_of(models, each))
            await outlet.tell_missing(self, snapshot)
            bundles = (
                one for routes in each for one in Walk(outlet.form).bundles(routes, {}, snapshot.trees)
            )
            await outlet.send(outlet.frames(bundles, snapshot.time))
        await self._call.reply(_SYNC)

    async def _stream(self) -> None:
        who, wanted = self._caller(_STREAMING), self._wanted
        terms = await asyncio.to_thread(stream_terms, models_of(self._management, who), wanted)
        with ExitStack() as stack:
            streams = [
                stack.enter_context(closing(Stream(self._management, who, self._outlet, one)))
                for one in terms
            ]
            for stream in streams:
                await stream.begin(is_sent=not wanted.updates_only)
            await self._call.reply(_SYNC)
            try:
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self._is_polled())
                    for stream in streams:
                        tasks.create_task(stream.follow())
            except ExceptionGroup as failures:
                raise failures.exceptions[0] from None
