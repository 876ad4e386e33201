"""NETCONF messages over a byte stream, which is an SSH channel or a Unix socket."""

from __future__ import annotations

import asyncio
import time
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

from lxml.etree import _Element as Element

from backplane.budget import UNFINISHED, Share
from backplane.errors import RpcError
from backplane.memory import give_back
from backplane.netconf.admission import HEAVY_BYTES, Admission
from backplane.netconf.framing import MAX_MESSAGE_BYTES, Deframer, FramingError, Piece, TooBig, frame
from backplane.netconf.messages import Hello, error_xml, reply
from backplane.netconf.names import BASE_1_0, BASE_1_1, PARTS
from backplane.netconf.parsing import MessageParser, parse_small

HELLO_SECONDS = 30.0
MAX_HELLO_BYTES = 1 << 20
MAX_UNSENT_BYTES = 2 * MAX_MESSAGE_BYTES
STALL_SECONDS = 30.0
_BLOCK = 1 << 16
_PARSING = ThreadPoolExecutor(4, "parsing")  # its own, so that a card's reply never waits for long reads


class Stream(Protocol):
    """Its methods raise OSError when the connection is lost."""

    async def read(self, most: int) -> bytes: ...
    def write(self, data: bytes) -> None: ...
    async def drain(self) -> None: ...
    def unsent(self) -> int: ...
    def close(self, *, flush: bool) -> None: ...


class SocketStream:
    """A Unix socket as the `Stream` of a `Channel`."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer

    async def read(self, most: int) -> bytes:
        return await self._reader.read(most)

    def write(self, data: bytes) -> None:
        if self._writer.is_closing():
            raise BrokenPipeError("the connection is closed")
        self._writer.write(data)

    async def drain(self) -> None:
        await self._writer.drain()

    def unsent(self) -> int:
        return self._writer.transport.get_write_buffer_size()

    def close(self, *, flush: bool) -> None:
        if flush:
            self._writer.close()
        else:
            self._writer.transport.abort()


class Closed(Exception):
    """The session is over. The message says why."""


class BadMessage(Exception):
    """A message that was framed well but could not be parsed. `start` is its root, if it got that far."""

    def __init__(self, error: RpcError, start: Element | None) -> None:
        super().__init__(error.message)
        self.error, self.start = error, start


async def parsed(parser: MessageParser) -> Element:
    if parser.weight > HEAVY_BYTES:
        return await asyncio.get_running_loop().run_in_executor(_PARSING, parser.finish)
    return parser.finish()


class Channel:
    """One session's messages. What has come of an unfinished one counts as `owner`'s in the budget."""

    def __init__(self, stream: Stream, counters: Counter[str] | None = None, owner: str = "") -> None:
        self._stream = stream
        self.owner = owner
        self.counters = Counter[str]() if counters is None else counters  # by the names of RFC 7121
        self.heard_at = time.monotonic()
        self._deframer = Deframer(MAX_HELLO_BYTES)
        self._skipping = False
        self._turn: tuple[Admission, int] | None = None
        self.chunked = False
        self.has_parts = False  # whether both ends have that capability

    async def greet(self, own: Hello, seconds: float = HELLO_SECONDS) -> Hello:
        """Exchange hellos (RFC 6241 section 8.1). The server is the one whose hello has a session id."""
        self.send(own.xml())
        try:
            async with asyncio.timeout(seconds):
                peer = Hello.read(await self.receive())
        except TimeoutError:
            raise Closed(f"no hello came within {seconds:g} s") from None
        except (BadMessage, RpcError) as error:
            raise Closed(f"bad hello: {error}") from None
        if (peer.session_id is None) == (own.session_id is None):
            raise Closed("bad hello: only the server's has a session-id")
        if not (peer.has(BASE_1_0) or peer.has(BASE_1_1)):
            raise Closed("bad hello: there is no common version of NETCONF")
        self.chunked = self._deframer.chunked = peer.has(BASE_1_1)
        self._deframer.limit = MAX_MESSAGE_BYTES
        self.has_parts = own.has(PARTS) and peer.has(PARTS)
        return peer

    async def receive(self, admission: Admission | None = None) -> Element:
        """With `admission`, a large message waits for its turn, and has it until `answered` is called."""
        try:
            piece = await self._piece()
        except FramingError as error:
            raise self._broken(error, None) from None
        message = parse_small(piece.data) if piece.last else None
        if message is None:
            message = await self._gather(piece, admission)
        self.counters["recv-packets"] += 1
        return message

    async def _piece(self) -> Piece:
        while True:
            piece = self._deframer.next()
            if piece is None:
                await self._fill()
            elif self._skipping:
                self._skipping = not piece.last
            else:
                return piece

    async def _gather(self, piece: Piece, admission: Admission | None) -> Element:
        parser, loop, dropping = MessageParser(), asyncio.get_running_loop(), asyncio.timeout(None)

        def drop() -> None:
            parser.discard()
            dropping.reschedule(0)  # the sender is told at once, even if it has stalled

        def still_held() -> None:
            if dropping.when() is not None:
                raise TimeoutError

        share = Share(self.owner, drop)
        try:
            async with dropping:
                while True:
                    parser.add(piece.data)
                    UNFINISHED.hold(share, parser.size, loop.time())
                    still_held()
                    if piece.last:
                        break
                    piece = await self._piece()
                    still_held()
                if admission:
                    await admission.enter(parser.weight)
                    self._turn = admission, parser.weight
                    still_held()
            UNFINISHED.release(share)
            return await parsed(parser)
        except FramingError as error:
            raise self._broken(error, parser.root) from None
        except (TimeoutError, RpcError) as error:
            self._skipping = not piece.last
            self.counters.update({"recv-err-packets": 1, "recv-err-bytes": parser.size})
            self.answered(None)
            dropped = RpcError("resource-denied", UNFINISHED.refusal, layer="rpc")
            raise BadMessage(error if isinstance(error, RpcError) else dropped, parser.root) from None
        finally:
            UNFINISHED.release(share)
            parser.discard()
            if parser.weight > HEAVY_BYTES and not self._turn:
                loop.call_soon(give_back)

    def answered(self, request: Element | None) -> None:
        """End the turn of the last message, if it had one. The caller then lets go of it at once."""
        if self._turn:
            (admission, weight), self._turn = self._turn, None
            admission.leave(weight, request)

    def _broken(self, error: FramingError, start: Element | None) -> Closed:
        if isinstance(error, TooBig) and self._deframer.limit == MAX_MESSAGE_BYTES and not self._skipping:
            self.send(reply(start, error_xml(RpcError("too-big", str(error), layer="rpc"))))
        return Closed(str(error))

    async def _fill(self) -> None:
        try:
            data = await self._stream.read(_BLOCK)
        except OSError as error:
            raise Closed(f"the connection was lost: {error}") from None
        if not data:
            raise Closed("the connection was closed")
        self.heard_at = time.monotonic()
        self.counters["recv-bytes"] += len(data)
        self._deframer.feed(data)
        if len(data) >= _BLOCK:  # a read of buffered data does not yield, and a long message must
            await asyncio.sleep(0)

    def refuse(self, bad: BadMessage) -> None:
        """Answer a message that could not be parsed. A 1.0 session has no error for that, and ends."""
        if self.chunked or bad.error.tag != "malformed-message":
            self.send(reply(bad.start, error_xml(bad.error)))
            return
        self.send(reply(bad.start, error_xml(RpcError("operation-failed", str(bad), layer="rpc"))))
        raise Closed(str(bad))

    def send(self, message: str) -> None:
        """Queue a whole message, without waiting."""
        self._write(frame(message.encode(), self.chunked))
        self.counters["txmit-packets"] += 1

    async def stream(self, pieces: Iterable[str]) -> None:
        """Send one message as it is produced, at the pace of the peer. Nothing else may be sent meanwhile."""
        block, size = [], 0
        for piece in pieces:
            block.append(piece)
            size += len(piece)
            if size >= _BLOCK:
                self._write(frame("".join(block).encode(), self.chunked, last=False))
                block, size = [], 0
                await self.drain()
                await asyncio.sleep(0)
        self.send("".join(block))
        await self.drain()

    async def drain(self) -> None:
        while unsent := self._stream.unsent():
            try:
                async with asyncio.timeout(STALL_SECONDS):
                    await self._stream.drain()
                    return
            except TimeoutError:
                if self._stream.unsent() >= unsent:
                    self.close(flush=False)
                    raise Closed(f"the peer read nothing for {STALL_SECONDS:g} s") from None
            except OSError as error:
                raise Closed(f"the connection was lost: {error}") from None

    def _write(self, data: bytes) -> None:
        try:
            if self._stream.unsent() > MAX_UNSENT_BYTES:
                self.close(flush=False)
                raise Closed("the peer has stopped reading")
            self._stream.write(data)
            self.counters["txmit-bytes"] += len(data)
        except (OSError, RuntimeError) as error:  # uvloop raises RuntimeError on a closed transport
            self.counters.update({"txmit-err-packets": 1, "txmit-err-bytes": len(data)})
            raise Closed(f"the connection was lost: {error}") from None

    def close(self, *, flush: bool = True) -> None:
        self.answered(None)
        self._stream.close(flush=flush)
