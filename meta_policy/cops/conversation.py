"""A PEP's side of one connection: messages in, messages out (RFC 2748 sections 3 and 4)."""

from __future__ import annotations

from meta_policy.cops.objects import Failure, announcement, report_objects
from meta_policy.cops.wire import (
    CONFIGURATION,
    Address,
    CNum,
    Code,
    CopsError,
    Message,
    Object,
    Op,
    address_in,
    address_object,
    pep_id_object,
)

HANDLE = Object(CNum.HANDLE, 1, b"\0\0\0\1")
_SYNCHRONISE_HANDLE_UNKNOWN, _MANAGEMENT = 10, 2  # reasons for a delete


class Dismissed(Exception):
    """The PDP has closed the client, perhaps naming another PDP."""

    def __init__(self, why: str, redirect: Address | None = None) -> None:
        super().__init__(why)
        self.redirect = redirect


class Conversation:
    """`outbox` collects the messages to send. `last_pdp` made the decisions that the PEP still holds."""

    def __init__(self, name: str, client_type: int, secured: bool, last_pdp: Address | None = None) -> None:
        self.outbox: list[Message] = []
        self.is_open = False
        self.keep_alive = 0  # seconds; 0 for none
        self.starts_afresh = False  # the next decision replaces all meta-policies
        self._name, self._client_type, self._last_pdp = name, client_type, last_pdp
        self._securing, self._requested, self._announces = secured, False, True
        self._open()

    def _send(self, op: Op, *objects: Object, solicited: bool = False) -> None:
        self.outbox.append(Message(op, 0 if self._securing else self._client_type, objects, solicited))

    def _open(self) -> None:
        last = (
            [address_object(CNum.LAST_PDP, self._last_pdp)] if self._last_pdp and not self._securing else []
        )
        self._send(Op.OPEN, pep_id_object(self._name), *last)

    def _request(self) -> None:
        self.starts_afresh |= not self._requested
        self._requested = True
        self._send(Op.REQUEST, HANDLE, CONFIGURATION, *([announcement()] if self._announces else []))

    def receive(self, message: Message) -> tuple[Object, ...] | None:
        """Gives the objects of a decision, which `report` must then answer."""
        message.require_known()
        if message.op is Op.CLOSE:
            redirect = message.find(CNum.REDIRECT)
            raise Dismissed(f"it closed: {message.error_text()}", address_in(redirect) if redirect else None)
        if message.op is Op.KEEP_ALIVE and self.is_open:
            return None
        if message.client_type != (0 if self._securing else self._client_type):
            raise CopsError(Code.UNSUPPORTED_CLIENT_TYPE, f"client-type {message.client_type} is not open")
        match message.op, self.is_open:
            case Op.ACCEPT, False:
                self._accepted(message)
            case Op.SYNCHRONISE, True:
                self._synchronise(message.find(CNum.HANDLE))
            case Op.DECISION, True:
                return self._decided(message)
            case _:
                raise CopsError(Code.MALFORMED, f"{message.op.name} is not expected now")
        return None

    def _accepted(self, message: Message) -> None:
        self.keep_alive = message.need(CNum.KA_TIMER).pair()[1]
        if self._securing:
            self._securing = False
            return self._open()
        self.is_open = True
        if self._last_pdp is None:  # else the PDP asks, if it does not know the state (RFC 3084 section 7)
            self._request()

    def _synchronise(self, handle: Object | None) -> None:
        if handle and handle != HANDLE:
            self._send(Op.DELETE, handle, Object.of_pair(CNum.REASON, _SYNCHRONISE_HANDLE_UNKNOWN, 0))
        else:
            self._request()
        self._send(Op.SYNCHRONISED, *([handle] if handle else []))

    def _decided(self, message: Message) -> tuple[Object, ...] | None:
        if message.need(CNum.HANDLE) != HANDLE:
            raise CopsError(Code.BAD_HANDLE, "a decision is for a handle that is not open")
        if not message.find(CNum.ERROR):
            return tuple(one for one in message.objects if one.num != CNum.HANDLE)
        if not self._announces:
            raise Dismissed(f"it refused the request: {message.error_text()}")
        self._announces = False  # it may know no meta-policies (the draft's section 8)
        self._request()
        return None

    def report(self, failure: Failure | None, solicited: bool = True) -> None:
        self.starts_afresh &= failure is not None
        self._send(Op.REPORT, HANDLE, *report_objects(failure), solicited=solicited)

    def leave(self) -> None:
        if self._requested:
            self._send(Op.DELETE, HANDLE, Object.of_pair(CNum.REASON, _MANAGEMENT, 0))
        self._send(Op.CLOSE, Object.of_pair(CNum.ERROR, Code.SHUTTING_DOWN, 0))
