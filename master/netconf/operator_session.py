"""An operator's session: requests are answered one at a time, in order (RFC 6241 section 4.5)."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable
from contextlib import nullcontext
from itertools import chain

from lxml.etree import _Element as Element

from backplane.errors import RpcError
from backplane.memory import collector_paused, give_back
from backplane.netconf.channel import BadMessage
from backplane.netconf.get_schema import schema_reply
from backplane.netconf.messages import OK, error_xml, message_id, operation_of, reply_start
from backplane.netconf.names import CHASSIS, MONITORING, NETCONF, NMDA, NOTIFICATION
from backplane.yang.encoding.xml_reader import YANG, split_tag
from master.access.caller import Caller
from master.access.sessions import Ending, Session
from master.chassis import Chassis
from master.management.rpcs import Rpcs
from master.netconf.datastore_operations import DatastoreOperations
from master.netconf.session_operations import SessionOperations

log = logging.getLogger(__name__)

_LARGE_BYTES = 1 << 19

Handler = Callable[[Caller, Element], Awaitable[str | Iterable[str] | None]]  # None is <ok/>


class OperatorService:
    def __init__(self, chassis: Chassis) -> None:
        self._chassis = chassis
        self._rpcs = Rpcs(chassis)
        datastores, sessions = DatastoreOperations(chassis), SessionOperations(chassis)
        self._operations: dict[str, tuple[str, Handler]] = {
            "get": (NETCONF, datastores.get),
            "get-config": (NETCONF, datastores.get_config),
            "edit-config": (NETCONF, datastores.edit_config),
            "try-edit": (CHASSIS, datastores.try_edit),
            "copy-config": (NETCONF, datastores.copy_config),
            "delete-config": (NETCONF, datastores.delete_config),
            "get-data": (NMDA, datastores.get_data),
            "edit-data": (NMDA, datastores.edit_data),
            "cancel-commit": (NETCONF, datastores.cancel_commit),
            "action": (YANG, self._rpcs.act),
            "commit": (NETCONF, datastores.commit),
            "discard-changes": (NETCONF, datastores.discard_changes),
            "validate": (NETCONF, datastores.validate),
            "lock": (NETCONF, datastores.lock),
            "unlock": (NETCONF, datastores.unlock),
            "close-session": (NETCONF, sessions.close_session),
            "kill-session": (NETCONF, sessions.kill_session),
            "create-subscription": (NOTIFICATION, sessions.create_subscription),
            "get-schema": (MONITORING, self._get_schema),
            "register-data": (NETCONF, self._only_for_cards),
            "deregister-data": (NETCONF, self._only_for_cards),
        }

    async def serve(self, session: Session) -> str:
        channel = session.channel
        while session.ending is not Ending.CLOSED:
            received = channel.counters["recv-bytes"]
            try:
                request = await channel.receive()
            except BadMessage as bad:
                self._chassis.sessions.count(session, "in-bad-rpcs")
                self._chassis.sessions.count(session, "out-rpc-errors")
                async with session.sending:
                    channel.refuse(bad)
                    await channel.drain()
                continue
            is_large = channel.counters["recv-bytes"] - received > _LARGE_BYTES
            with collector_paused() if is_large else nullcontext():
                body = await self._answer(session, request)
            async with session.sending:
                await channel.stream(chain([reply_start(request)], body, ["</rpc-reply>"]))
            if is_large:
                request.clear()  # it is in a cycle with its parser, and the collector cannot see its size
                give_back()
            await asyncio.sleep(0)  # a client that sends many requests at once takes turns with the others
        return "it was closed by the client"

    async def _answer(self, session: Session, request: Element) -> Iterable[str]:
        chassis, user = self._chassis, session.peer.user or ""
        caller = Caller(session.id, user, message_id(request), session.peer.host, chassis.access.of(user))
        try:
            body = await self._dispatch(session, caller, request)
            return [body or OK] if body is None or isinstance(body, str) else body
        except RpcError as error:
            failure = caller.access.redacted(error)
        except Exception as error:
            log.exception("a request of session %d failed", session.id)
            failure = RpcError("operation-failed", f"internal error: {error!r}")
        chassis.sessions.count(session, "out-rpc-errors")
        return [error_xml(failure, chassis.store.schema.namespaces)]

    async def _dispatch(
        self, session: Session, caller: Caller, request: Element
    ) -> str | Iterable[str] | None:
        try:
            operation = operation_of(request)
        except RpcError:
            self._chassis.sessions.count(session, "in-bad-rpcs")
            raise
        self._chassis.sessions.count(session, "in-rpcs")
        namespace, name = split_tag(operation)
        own_namespace, handler = self._operations.get(name, (None, self._rpcs.call))
        if own_namespace is None or namespace not in (own_namespace, NETCONF, ""):
            return await self._rpcs.call(caller, operation)
        if name not in ("close-session", "action"):  # an action is judged by the node that it is on
            caller.access.check_rpc(own_namespace, name)
        return await handler(caller, operation)

    async def _get_schema(self, caller: Caller, operation: Element) -> str:
        return schema_reply(self._chassis.store.schema, operation)

    async def _only_for_cards(self, caller: Caller, operation: Element) -> None:
        raise RpcError(
            "access-denied",
            "only a sub-agent may register, and this is an operator's session",
            layer="protocol",
        )
