"""The command line's NETCONF client. It has no way in that another client lacks."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from functools import cache, partial
from itertools import count
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, Self, TypeVar

from lxml.etree import _Element as Element
from msgspec.structs import replace
from ncclient import NCClientError, manager
from ncclient.operations import RPC, RaiseMode
from ncclient.transport import AuthenticationError, SSHUnknownHostError
from ncclient.transport import session as ncclient_session
from paramiko import SSHException

from backplane.errors import RpcError, SetupError
from backplane.netconf.framing import Piece
from backplane.netconf.get_schema import schema_request
from backplane.netconf.messages import child, error_in, read_time, required, timestamp
from backplane.netconf.names import CHASSIS, MONITORING, NETCONF, NOTIFICATION
from backplane.netconf.parsing import parse_own
from backplane.netconf.shelf import LIBRARY, Source, distinct, listed_sources, models_of
from backplane.yang.data.tree import Node
from backplane.yang.encoding.json_codec import to_python
from backplane.yang.encoding.xml_reader import read_xml, split_tag
from backplane.yang.encoding.xml_text import element, escape, quote
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.types import NOT_XML
from cardcage.client.replies import IN_PIECES, Replies
from cardcage.client.ssh import Login, Transport
from cardcage.endpoints import Endpoints

T = TypeVar("T")

REPLY_SECONDS = 600
ANSWER_SECONDS = 10  # for a request that only tries whether the master is there
_POLL_SECONDS = 0.25

ncclient_session.TICK = 0.005  # it looks for requests to send only this often; its own 0.1 s would add up


def _admin(endpoints: Endpoints) -> Login:
    netconf = endpoints["netconf"]
    key = Path(netconf["key"])
    return Login(netconf["host"], netconf["port"], netconf["user"], key, key.with_name("host_key.pub"))


class _Request(RPC):  # type: ignore[misc]
    """Sent as it is. ncclient would move it in lxml, which drops the prefixes that only values use."""

    def request(self, operation: str) -> Any:
        return self._request(operation)

    def _wrap(self, operation: str) -> str:
        return _wrapped(operation, self.id)


class LoginRefused(SetupError):
    """The master was reached, and did not let the user in."""


class Client:
    """One session with a master, for the commands and the lab."""

    def __init__(self, master_at: Login | Endpoints) -> None:
        login = master_at if isinstance(master_at, Login) else _admin(master_at)
        self.address, self.user = (login.host, login.port), login.user
        master = f"the master at {login.host} port {login.port}"
        device = manager.make_device_handler(None)
        self._transport = Transport(device)
        try:
            with ExitStack() as unless_logged_in:
                unless_logged_in.callback(self.close)
                self._transport.log_in(login)
                unless_logged_in.pop_all()
        except SSHUnknownHostError:
            raise SetupError(
                f"the host key of {master} is not in {login.host_key or '~/.ssh/known_hosts'}; "
                "give a copy of its host_key.pub with --host-key"
            ) from None
        except AuthenticationError:
            means = f"the key {login.key}" if login.key else "that password"
            raise LoginRefused(f"{master} did not let {login.user} in with {means}") from None
        except (NCClientError, OSError, ValueError) as error:
            raise SetupError(f"cannot reach {master}: {error}") from None
        self._began, self._requests = time.monotonic(), count()
        self._replies = self._transport.parser = Replies(self._transport._dispatch_message)
        self._session = manager.Manager(self._transport, device)
        self._session.raise_mode = RaiseMode.NONE
        self._session.timeout = REPLY_SECONDS
        self._session.huge_tree = True

    @property
    def host_key(self) -> str:
        return self._transport.host_key

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._transport.transport:
            self._transport.close()

    def call(self, operation: str) -> Element:
        """The reply, or its error raised. The default namespace of `operation` is NETCONF's."""
        with _unless_lost():
            answer = parse_own(self._session.execute(_Request, operation).xml)
        if refusal := error_in(answer, Schema({}, {})):
            raise refusal
        return answer

    def rpc(
        self, operation: str, given: Iterable[tuple[str, object]], *, namespace: str = CHASSIS, card: str = ""
    ) -> Element:
        """Call an RPC whose input is the leaves `given`."""
        start = f"{operation} xmlns={quote(namespace)}" + (f" card={quote(card)}" if card else "")
        return self.call(f"<{start}>{''.join(element(*leaf) for leaf in given)}</{operation}>")

    def get(self, selection: str, *, state: bool = False) -> Element:
        return required(self.call(_read(selection, state)), "data")

    def get_in_pieces(self, selection: str, *, state: bool = False) -> Iterator[bytes]:
        """The `<rpc-reply>` as it arrives. The caller looks for errors in it."""
        identifier, queue = f"{IN_PIECES}{next(self._requests)}", SimpleQueue[Piece]()
        self._replies.readers[identifier] = queue
        with _unless_lost():
            self._transport.send(_wrapped(_read(selection, state), identifier))
        while piece := self._awaited(lambda: queue.get(timeout=_POLL_SECONDS), REPLY_SECONDS):
            yield piece.data
            if piece.last:
                return
        raise SetupError(f"lost the master: it sent nothing for {REPLY_SECONDS} s")

    def _awaited(self, take: Callable[[], T | None], seconds: float) -> T | None:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            was_connected = self._session.connected
            with suppress(Empty):
                if (taken := take()) is not None:
                    return taken
            if not was_connected:
                raise SetupError("lost the master")
        return None

    def values(self, model: str, selection: str, *, state: bool = False) -> dict[str, Any]:
        """Data of one of our own models, as Python values."""
        schema, data = own_schema(model), self.get(f"<filter>{selection}</filter>", state=state)
        values: dict[str, Any] = to_python(schema.root, own_data(schema, data))
        return values

    def edit(
        self, config: str, target: str = "running", *, default: str = "merge", comment: str = ""
    ) -> None:
        content = f"{_default_operation(default)}<config>{config}</config>{_comment(comment)}"
        self.call(f"<edit-config><target><{target}/></target>{content}</edit-config>")

    def check_edit(self, config: str) -> None:
        """Unlike `try_edit`, it needs only the rights that the edit does."""
        content = f"<test-option>test-only</test-option><config>{config}</config>"
        self.call(f"<edit-config><target><running/></target>{content}</edit-config>")

    @contextmanager
    def _own_candidate(self) -> Iterator[None]:
        """The lock is refused while the candidate holds changes, so a commit within has only ours."""
        self.call("<lock><target><candidate/></target></lock>")
        try:
            yield
        finally:
            with suppress(SetupError, RpcError):  # the session's end unlocks and discards too, only later
                self.call("<unlock><target><candidate/></target></unlock>")

    @property
    def persist_id(self) -> str:
        """It is the user's own, so that nobody confirms a colleague's commit by accident."""
        return f"cardcage:{self.user}"

    def commit(
        self,
        config: str,
        persist_id: str,
        seconds: int,
        comment: str,
        *,
        follows: bool = False,
        default: str = "merge",
    ) -> None:
        """With `seconds`, a confirmed commit that outlives this session (RFC 6241 section 8.4).

        One that `follows` such a commit confirms it or, with `seconds`, becomes a part of it.
        """
        terms = ""
        if seconds:
            terms = f"<confirmed/>{element('confirm-timeout', seconds)}{element('persist', persist_id)}"
        if follows:
            terms += element("persist-id", persist_id)
        with self._own_candidate(), _pending(persist_id):
            if config or default != "merge":
                self.edit(config, "candidate", default=default)
            self.call(f"<commit>{terms}{_comment(comment)}</commit>")

    def confirm(self, persist_id: str) -> None:
        self.commit("", persist_id, 0, "", follows=True)

    def cancel(self, persist_id: str) -> None:
        with _pending(persist_id):
            self.call(f"<cancel-commit>{element('persist-id', persist_id)}</cancel-commit>")

    def subscribe(self, xpath: str | None, start: datetime) -> None:
        selection = f'<filter type="xpath" select={quote(xpath)}/>' if xpath else ""
        terms = selection + element("startTime", timestamp(start))
        self.call(f'<create-subscription xmlns="{NOTIFICATION}">{terms}</create-subscription>')

    def notification(self, seconds: float) -> Element | None:
        taken = self._awaited(partial(self._session.take_notification, True, _POLL_SECONDS), seconds)
        return None if taken is None else parse_own(taken.notification_xml)

    def clock(self) -> datetime:
        """The master's time, or a little earlier. It fails if the master does not answer soon."""
        own = f"<session>{element('session-id', self._session.session_id)}<login-time/></session>"
        wanted = (
            f'<filter><netconf-state xmlns="{MONITORING}"><sessions>{own}</sessions></netconf-state></filter>'
        )
        self._session.timeout = ANSWER_SECONDS
        try:
            began = read_time(self.get(wanted, state=True).findtext(".//{*}login-time", ""))
        finally:
            self._session.timeout = REPLY_SECONDS
        return began + timedelta(seconds=time.monotonic() - self._began) if began else datetime.now(UTC)

    def output(self, model: str, operation: str, content: str = "") -> dict[str, Any]:
        """Call an RPC of one of our own models, and give its output as Python values."""
        schema = own_schema(model)
        namespace = schema.namespaces[model]
        answer = self.call(f"<{operation} xmlns={quote(namespace)}>{content}</{operation}>")
        node = schema.root.operations[f"{{{namespace}}}{operation}"].output
        if node is None or child(answer, "ok") is not None:
            return {}
        values: dict[str, Any] = to_python(node, read_xml(schema, node, answer))
        return values

    def try_edit(self, config: str, *, default: str = "merge") -> dict[str, Any]:
        content = f'{_default_operation(default)}<config xmlns="{NETCONF}">{config}</config>'
        return self.output("cardcage-chassis", "try-edit", content)

    def schema(self) -> Schema:
        """The master's, for one thread: JSON cannot be read or written without it."""
        from backplane.yang.compiler.cached import load_schema

        return load_schema(models_of(self._sources()))

    def models_identifier(self) -> str | None:
        return self._library("<module-set-id/>").findtext("*/{*}module-set-id")

    def _library(self, selection: str = "") -> Element:
        wanted = f'<modules-state xmlns="{LIBRARY}">{selection}</modules-state>'
        return self.get(f"<filter>{wanted}</filter>", state=True)

    def _sources(self) -> list[Source]:
        """What the YANG library lists, with the texts. A master's `module-set-id` changes with any text."""
        from backplane.yang.cache import key_of, recall, remember

        library = self._library()
        identifier = library.findtext("*/{*}module-set-id")
        listed = distinct(listed_sources(library))
        names = [source.name for source in listed]
        # With the host key, one master cannot supply the texts for another.
        key = key_of("texts", self.host_key, identifier, sorted(names))
        texts = recall(key, dict[str, str]) or {}
        if texts.keys() != set(names):
            texts = {name: required(self.call(schema_request(name)), "data").text or "" for name in names}
            if identifier and identifier == self.models_identifier():
                remember(key, texts)
        return [replace(source, text=texts[source.name]) for source in listed]


def _wrapped(operation: str, identifier: str) -> str:
    return f'<rpc xmlns="{NETCONF}" xmlns:nc="{NETCONF}" message-id={quote(identifier)}>{operation}</rpc>'


def _read(selection: str, state: bool) -> str:
    source = "<source><running/></source>"
    return f"<get>{selection}</get>" if state else f"<get-config>{source}{selection}</get-config>"


def _comment(text: str) -> str:
    if NOT_XML.search(text):
        raise SetupError("the comment holds a control character, or is not UTF-8")
    return f'<comment xmlns="urn:cardcage:yang:history">{escape(text)}</comment>' if text else ""


@contextmanager
def _unless_lost() -> Iterator[None]:
    try:
        yield
    except (NCClientError, OSError, EOFError, SSHException) as error:
        raise SetupError(f"lost the master: {error}") from None


@contextmanager
def _pending(persist_id: str) -> Iterator[None]:
    try:
        yield
    except RpcError as error:
        if "has this persist-id" not in error.message:
            raise
        raise SetupError(
            f"no commit with the id {persist_id} is pending; `cardcage history` shows if it was undone"
        ) from None


def _default_operation(name: str) -> str:
    return "" if name == "merge" else element("default-operation", name)


@cache
def own_schema(model: str) -> Schema:
    from backplane.yang.compiler.cached import load_schema
    from backplane.yang.schema.sources import find_models

    return load_schema(find_models([model]))


def own_data(schema: Schema, data: Element) -> Node:
    """Without what other models have added by augment."""
    for foreign in [e for e in data.iterdescendants() if split_tag(e)[0] not in schema.module_of]:
        if (parent := foreign.getparent()) is not None:
            parent.remove(foreign)
    return read_xml(schema, schema.root, data)
