"""A PEP's side of one connection: messages in, messages out (RFC 2748 sections 3 and 4)."""

from __future__ import annotations

from collections.abc import Sequence

from meta_policy.cops.objects import (
    MALFORMED_DECISION,
    Failure,
    Num,
    Outcome,
    announcement,
    report_objects,
)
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

HANDLE = Object(CNum.HANDLE, 1, b"\0\0\0\1")  # of the first request state
_MANAGEMENT, _DIRECTIVE, _HANDLE_UNKNOWN, _MALFORMED, _UNKNOWN_OBJECT = 2, 8, 10, 12, 13  # Reason codes


class Dismissed(Exception):
    """The PDP has closed the client, perhaps naming another PDP, or is of no use to it."""

    def __init__(self, why: str, redirect: Address | None = None) -> None:
        super().__init__(why)
        self.redirect = redirect


class Conversation:
    """`outbox` collects the messages to send. `last_pdp` made the decisions of the request state `handle`.

    Without one the state is new, and its first decision replaces whatever the device still enforces.
    """

    def __init__(
        self,
        name: str,
        client_type: int,
        secured: bool,
        last_pdp: Address | None = None,
        handle: Object = HANDLE,
    ) -> None:
        self.outbox: list[Message] = []
        self.is_open = False
        self.keep_alive = 0  # seconds; 0 for none
        self.last_pdp, self.handle = last_pdp, handle
        self.is_resyncing = False
        self._name, self._client_type = name, client_type
        self._deleted: Object | None = None  # the handle before this one
        self._securing, self._requested, self._announces = secured, False, True
        self._open()

    def _send(self, op: Op, *objects: Object, solicited: bool = False) -> None:
        self.outbox.append(Message(op, 0 if self._securing else self._client_type, objects, solicited))

    def _open(self) -> None:
        last = [address_object(CNum.LAST_PDP, self.last_pdp)] if self.last_pdp and not self._securing else []
        self._send(Op.OPEN, pep_id_object(self._name), *last)

    def _request(self) -> None:
        self._requested = True
        self._send(Op.REQUEST, self.handle, CONFIGURATION, *([announcement()] if self._announces else []))

    def receive(self, message: Message) -> tuple[Object, ...] | None:
        """Gives the objects of a decision, which `decided` must then answer."""
        if self.is_open and message.client_type not in (0, self._client_type):  # that concerns no client here
            if message.op not in (Op.CLOSE, Op.KEEP_ALIVE):
                error = Object.of_pair(CNum.ERROR, Code.UNSUPPORTED_CLIENT_TYPE, 0)
                self.outbox.append(Message(Op.CLOSE, message.client_type, (error,)))
            return None
        if message.op is not Op.DECISION:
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
                return self._decision(message)
            case _:
                raise CopsError(Code.MALFORMED, f"{message.op.name} is not expected now")
        return None

    def _accepted(self, message: Message) -> None:
        self.keep_alive = message.need(CNum.KA_TIMER).pair()[1]
        if self._securing:
            self._securing = False
            return self._open()
        self.is_open = True
        if self.last_pdp is None:  # else the PDP asks, if it does not know the state (RFC 3084 section 7)
            self._request()

    def _synchronise(self, handle: Object | None) -> None:
        if handle and handle != self.handle:
            self._send(Op.DELETE, handle, Object.of_pair(CNum.REASON, _HANDLE_UNKNOWN, 0))
        else:
            self.is_resyncing = True
            self._request()
        self._send(Op.SYNCHRONISED, *([handle] if handle else []))

    def _decision(self, message: Message) -> tuple[Object, ...] | None:
        if (handle := message.need(CNum.HANDLE)) == self._deleted:  # it has crossed the delete
            return None
        if handle != self.handle:
            raise CopsError(Code.BAD_HANDLE, "a decision is for a handle that is not open")
        try:
            message.require_known()
            for one in message.objects:
                if one.num == CNum.DECISION and not 1 <= one.type <= 5:
                    raise one.unknown()
        except CopsError as error:  # RFC 2748 section 3.4
            is_unknown = error.code is Code.UNKNOWN_OBJECT
            self.report(Failure(Num.GPERR, MALFORMED_DECISION))
            self._start_over(_UNKNOWN_OBJECT if is_unknown else _MALFORMED, error.sub_code, str(error))
            return None
        if not message.find(CNum.ERROR):
            return tuple(one for one in message.objects if one.num != CNum.HANDLE)
        if not self._announces:
            raise Dismissed(f"it refused the request: {message.error_text()}")
        self._announces = False  # it may know no meta-policies (the draft's section 8)
        self._request()
        return None

    def decided(self, outcome: Outcome, pdp: Address) -> None:
        self.report(outcome.failure, outcome.warnings)
        if outcome.ends_state:
            self._start_over(_DIRECTIVE, 0, "it deletes each request state")
        elif outcome.failure is None:
            self.last_pdp, self.is_resyncing = pdp, False

    def _start_over(self, reason: int, sub_code: int, why: str) -> None:
        """Deletes the request state and opens another. Twice in a row ends the connection."""
        is_again = self._deleted is not None and self.last_pdp is None
        self._send(Op.DELETE, self.handle, Object.of_pair(CNum.REASON, reason, sub_code))
        number = (int.from_bytes(self.handle.body) + 1) % 2**32
        self._deleted, self.last_pdp = self.handle, None
        self.handle = Object(CNum.HANDLE, 1, number.to_bytes(4))
        if is_again:
            raise Dismissed(why)
        self._request()

    def report(
        self, failure: Failure | None, warnings: Sequence[Failure] = (), solicited: bool = True
    ) -> None:
        self._send(Op.REPORT, self.handle, *report_objects(failure, warnings), solicited=solicited)

    def leave(self) -> None:
        if self._requested:
            self._send(Op.DELETE, self.handle, Object.of_pair(CNum.REASON, _MANAGEMENT, 0))
        self._send(Op.CLOSE, Object.of_pair(CNum.ERROR, Code.SHUTTING_DOWN, 0))
