"""One element's connection: requests in order, replies in its framing, and a bound on what waits for it."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Awaitable
from itertools import count
from typing import Literal

from backplane.addresses import join_address
from backplane.background import Background
from backplane.budget import UNFINISHED, Share
from backplane.logs import Seldom
from backplane.opflex.framing import BadStream, Splitter
from backplane.opflex.messages import Envelope, OpflexError, read_envelope
from master.opflex import dialects
from master.opflex.element import Dialect, Element
from master.opflex.engine import Engine
from master.settings import Settings

log = logging.getLogger(__name__)
_seldom = Seldom(log)

MAX_MESSAGE_BYTES = 4 << 20
MAX_UNIDENTIFIED_BYTES = 64 << 10
MAX_UNSENT_BYTES = 16 << 20
IDLE_SECONDS = 60.0  # then it is sent an echo, and has as long again to answer
_TERMINATOR_SECONDS = 0.05
_TURN_SECONDS = 0.005
_OUTBOX_BYTES = 64 << 10
_ids = count(1)

# Why requests are not being taken: the peer is not reading, it is others' turn, or a result is awaited.
_Wait = Literal["writing", "turn", "result", "closed"]


class Connection(asyncio.Protocol):
    """Carries one `Element`'s messages to and from the engine."""

    def __init__(
        self, engine: Engine, settings: Settings, connections: set[Connection], work: Background
    ) -> None:
        self._engine, self._settings, self._work = engine, settings, work
        self._connections = connections
        self._splitter = Splitter(MAX_UNIDENTIFIED_BYTES)
        self._share = Share("OpFlex", lambda: self._give_up(UNFINISHED.refusal))
        self._waits: set[_Wait] = set()
        self._first: Envelope | None = None  # held until the peer's framing is known
        self._outbox: list[bytes] = []
        self._outbox_bytes = 0
        self._is_answering = False
        self._allowance = MAX_UNSENT_BYTES
        self._opened = self._heard = time.monotonic()
        self._probed = False
        self._ended = False  # the peer will send no more

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport: asyncio.Transport = transport  # type: ignore[assignment]  # uvloop's is no subclass
        remote, local = (
            join_address(*(transport.get_extra_info(end) or ("", 0))[:2]) for end in ("peername", "sockname")
        )
        certificate = transport.get_extra_info("peercert") or {}
        # RFC 5280 section 4.1.2.6: the subject may be empty, and then the alternative names stand for it.
        holder = certificate.get("subject") or certificate.get("subjectAltName", "")
        self._element = Element(next(_ids) % 2**32, remote, local, str(holder), self._send)
        if len(self._connections) >= self._settings.opflex.max_elements:
            self._close(f"there are {len(self._connections)} connections; raise opflex.max-elements")
        elif not self._engine.masters.are_known:
            self._transport.abort()
        self._connections.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._waits.add("closed")
        self._free()
        self._connections.discard(self)
        self._engine.leave(self._element)

    def data_received(self, data: bytes) -> None:
        if "closed" in self._waits:
            return
        self._heard, self._probed = time.monotonic(), False
        self._splitter.feed(data)
        self._serve()

    def eof_received(self) -> bool:
        """What it has already asked is still answered. TLS cannot stay half open."""
        self._ended = True
        self._assume_no_terminator()
        return self._transport.get_extra_info("ssl_object") is None

    def pause_writing(self) -> None:
        self._wait("writing")

    def resume_writing(self) -> None:
        self._allowance = MAX_UNSENT_BYTES
        self._resume("writing")

    def _wait(self, reason: _Wait) -> None:
        if not self._waits:
            self._transport.pause_reading()
        self._waits.add(reason)

    def _resume(self, reason: _Wait) -> None:
        self._waits.discard(reason)
        if not self._waits:
            self._transport.resume_reading()
            asyncio.get_running_loop().call_soon(self._serve)

    def _serve(self) -> None:
        """Replies to requests that came together go out together."""
        self._is_answering = True
        turn_ends = time.monotonic() + _TURN_SECONDS
        try:
            while not self._waits and (request := self._next_request()):
                self._take(request)
                if time.monotonic() > turn_ends:
                    self._wait("turn")
                    asyncio.get_running_loop().call_soon(self._resume, "turn")
        except BadStream as error:
            self._give_up(str(error))
        self._is_answering = False
        self._flush()
        if self._ended and not self._waits:
            self._waits.add("closed")
            self._transport.close()
        if (unfinished := self._splitter.compact()) or self._share.size:
            UNFINISHED.hold(self._share, unfinished, asyncio.get_running_loop().time())

    def _give_up(self, why: str) -> None:
        """The stream cannot be followed any further."""
        if not self.is_agent:
            self._send(dialects.failure(self._element, None, OpflexError(why)))
        self._flush()
        self._close(why, flush=True)

    def _free(self) -> None:
        """A connection is in cycles, so its buffer would stay until the collector came by."""
        self._splitter.discard()
        self._first = None
        UNFINISHED.release(self._share)

    def _next_request(self) -> Envelope | None:
        if self._first:
            if self._splitter.terminator is None:
                return None
            first, self._first = self._first, None
            return first
        if self._element.name is not None:
            self._splitter.limit = MAX_MESSAGE_BYTES
        message = self._splitter.next()
        request = read_envelope(message) if message else None
        if request and self._splitter.terminator is None:  # it may still be on its way
            self._first = request
            asyncio.get_running_loop().call_later(_TERMINATOR_SECONDS, self._assume_no_terminator)
            return None
        return request

    def _assume_no_terminator(self) -> None:
        self._splitter.terminator = self._splitter.terminator or b""
        self._serve()

    def _take(self, request: Envelope) -> None:
        element = self._element
        if request.method is None:
            if request.error is not None:
                log.warning("the element %s answered with an error: %.200r", element.name, request.error)
            elif not len(request.result):
                raise BadStream("a message needs a method, a result or an error")
            return
        try:
            if request.id is None:
                raise BadStream("a request needs an id")
            result = dialects.answer(self._engine, self._settings, element, request)
        except OpflexError as error:
            self._refuse(request, error)
            return
        if isinstance(result, bytes):
            self._send(dialects.success(element, request, result))
        else:
            self._wait("result")
            self._work.start(self._finish(request, result))

    async def _finish(self, request: Envelope, result: Awaitable[bytes]) -> None:
        try:
            self._send(dialects.success(self._element, request, await result))
        except OpflexError as error:
            self._refuse(request, error)
        finally:
            self._resume("result")

    def _refuse(self, request: Envelope, error: OpflexError) -> None:
        claims = dialects.claims(request) if request.method == "send_identity" else ""
        self._log(f"refused {request.method!r:.80}" + (f" ({claims})" if claims else ""), str(error))
        self._send(dialects.failure(self._element, request.id, error))

    def _log(self, what: str, why: str) -> None:
        """It is a warning if the element has not been let in."""
        name, host = self._element.name, self._element.host
        who = f"{name} at {host}" if name else f"at {host}"
        _seldom.log(
            logging.INFO if name else logging.WARNING, f"the OpFlex element {who}: {what}: {why:.400}"
        )

    def _send(self, message: bytes) -> None:
        terminator = self._splitter.terminator or (b"\0" if self.is_agent else b"")
        self._outbox += (message, terminator)
        self._outbox_bytes += len(message)
        if not self._is_answering or self._outbox_bytes > _OUTBOX_BYTES:
            self._flush()

    def _flush(self) -> None:
        if outbox := self._outbox:
            self._outbox, self._outbox_bytes = [], 0
            self._write(b"".join(outbox))

    def _write(self, data: bytes) -> None:
        if "closed" in self._waits or self._transport.is_closing():
            return
        unsent = self._transport.get_write_buffer_size()
        if unsent > self._allowance:
            self._close(f"it has fallen {MAX_UNSENT_BYTES >> 20} MiB behind")
            return
        if not unsent:  # one message may be larger than the bound, and is no sign of a stall
            self._allowance = MAX_UNSENT_BYTES + len(data)
        self._transport.write(data)

    def _close(self, why: str, *, flush: bool = False) -> None:
        self._log("closed its connection", why)
        self._waits.add("closed")
        self._free()
        if flush:
            self._transport.close()
        else:
            self._transport.abort()

    @property
    def is_agent(self) -> bool:
        return self._element.dialect is Dialect.AGENT

    def abort(self) -> None:
        self._transport.abort()

    def check_alive(self, now: float) -> None:
        if self._element.name is None and now - self._opened > self._settings.hello_timeout:
            self._close("it sent no identity in time")
        elif now - self._heard > 2 * IDLE_SECONDS:
            self._close("it is silent")
        elif now - self._heard > IDLE_SECONDS and not self._probed:
            self._probed = True
            self._element.request(b"echo", b"[%d]" % (now * 1000) if self.is_agent else b"[]")
