"""A master, its cards and an operator's session, on a loop in a thread, for a module's tests to drive."""

from __future__ import annotations

import asyncio
import gc
import threading
from collections.abc import Callable, Coroutine, Mapping
from concurrent.futures import Future
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Any, Self, TypeVar

from lxml.etree import _Element as Element

from backplane.directory import Directory
from backplane.errors import Refused, RpcError, no_such
from backplane.netconf.channel import Channel
from backplane.netconf.link import Link
from backplane.netconf.messages import Hello, child, error_in, required, text_of
from backplane.netconf.names import BASE_1_1, CHASSIS, NETCONF, NOTIFICATION
from backplane.netconf.ssh_stream import SshStream, asyncssh
from backplane.yang.encoding.json_codec import from_json, to_python
from backplane.yang.encoding.xml_reader import read_written
from backplane.yang.encoding.xml_text import quote
from backplane.yang.encoding.xml_writer import write_xml
from backplane.yang.operations import Message, find_operation, locate, operations_of
from backplane.yang.path import Steps
from backplane.yang.schema.nodes import Kind, Schema, SchemaNode
from cardcage.client.documents import problems, unavailable
from lfb.forces.classes import SM
from lfb.sm import Controller
from master.access.accounts import ADMIN
from master.server import serving
from master.settings import Settings
from subagent import CardInfo, Module
from subagent.card import Card
from subagent.modules.loading import load_modules
from subagent.modules.module_set import ModuleSet
from subagent.settings import CardSettings
from subagent.state.paths import instance_at

T = TypeVar("T")
Values = dict[str, Any]

PATIENCE = 60.0


class Rig:
    """A master, its cards and an admin's session, for a module's tests to drive.

    Values are the dicts and lists that handlers see. Whatever a model or a handler turns down raises
    `Refused`. Without pytest, use it in a `with` statement: `directory` is the chassis directory, and `home`
    is where `load` looks for files.
    """

    def __init__(self, directory: Path, home: Path = Path()) -> None:
        self._directory, self._home = Directory.find(directory), home
        self._cards: dict[str, Card] = {}  # also those that have been stopped
        self._running: dict[str, asyncio.Task[object]] = {}
        self._events: list[Element] = []
        self._heard = threading.Condition()

    def load(
        self,
        *sources: str | Path | Module,
        name: str = "card1",
        attributes: Mapping[str, str] | None = None,
    ) -> list[Module]:
        """Start the card `name` with these `attributes`, wait until it is in sync, and return its modules.

        Each of `sources` is a file relative to the test (run afresh each time), the name of an installed
        module, or a `Module`. Call it with another name for each further card. A card that refuses what it
        has to catch up on raises `Refused`, and is stopped again.
        """
        if name in self._running:
            raise RuntimeError(
                f"{name} is running already; give all of its modules to one load(), and another card a name="
            )
        info = CardInfo(name, dict(attributes or {}), self._directory.card(name))
        modules: list[Module] = []
        for source in sources:
            if isinstance(source, Module):
                modules.append(source)
            else:
                is_file = str(source).endswith(".py")
                modules += load_modules(str(self._home / source if is_file else source), info)
        self._cards[name] = self._run(self._join(info, modules))
        return modules

    def stop(self, name: str = "card1") -> None:
        """Stop the card `name`, which is then absent. `load` starts it again, with what it has saved."""
        if name not in self._running:
            raise ValueError(str(no_such("running card", name, self._running)))
        self._run(self._leave(name))

    def edit(self, config: Mapping[str, Any] | str) -> None:
        """Merge `config` in one commit. It is a dict, or XML, whose `nc:operation` can delete or replace."""
        __tracebackhide__ = True
        if not isinstance(config, str):
            schema = self._schema
            config = write_xml(schema, schema.root, _refusing(lambda: from_json(schema, schema.root, config)))
        content = f'<config xmlns:nc="{NETCONF}">{config}</config>'
        self._call(f"<edit-config><target><running/></target>{content}</edit-config>")

    def get(self, xpath: str = "") -> Values:
        """The running configuration that `xpath` selects; else all that modules own, follow and report."""
        return self._read("<get-config><source><running/></source>{}</get-config>", xpath)

    def state(self, xpath: str = "") -> Values:
        """What `get` gives for `xpath`, with state merged in. State that is missing raises `Refused`."""
        return self._read("<get>{}</get>", xpath)

    def rpc(self, name: str, given: Mapping[str, Any] | None = None, card: str = "") -> Values:
        """Call the RPC `name` with the input `given`, and return its output.

        `card` chooses among several cards that handle it. With "*" all are called, and the result has each
        card's output, or its `Refused`, by name.
        """
        return self._invoke(self._operation(Kind.RPC, name), (), given, card)

    def action(self, name: str, at: str, given: Mapping[str, Any] | None = None) -> Values:
        """Call the action `name` with the input `given`, and return its output.

        `at` is the node that it is on, such as `/fans/fan[id='1']`.
        """
        schema = self._schema
        steps = _refusing(lambda: instance_at(schema, at)).steps
        actions = {op.name: op for op in schema.root.at(steps).operations.values() if op.kind is Kind.ACTION}
        if name not in actions:
            raise ValueError(f"at {at} {no_such('action', name, actions)}")
        return self._invoke(actions[name], steps, given)

    def notification(self, name: str, seconds: float = 10) -> Values:
        """Take the oldest notification called `name`. If none comes in `seconds`, raise `TimeoutError`."""
        schema, wanted = self._schema, self._operation(Kind.NOTIFICATION, name)

        def take() -> list[Values]:
            for event in self._events:
                with suppress(RpcError):  # the master's own are not in the card's models
                    _, node, content = locate(schema, event)
                    if node is wanted:
                        self._events.remove(event)
                        return [to_python(node, read_written(schema, node, content))]
            return []

        with self._heard:
            if not (taken := self._heard.wait_for(take, seconds)):
                raise TimeoutError(f"no notification {name} came within {seconds:g} s")
        return taken[0]

    @property
    def _schema(self) -> Schema:
        if not self._cards:
            raise RuntimeError("no module is running; call load() first")
        return self._module_sets[0].schema if len(self._cards) == 1 else self._management.schema

    @property
    def _module_sets(self) -> list[ModuleSet]:
        return [card.queue.module_set for card in self._cards.values()]

    def _operation(self, kind: Kind, name: str) -> SchemaNode:
        if node := find_operation(self._schema, kind, name):
            return node
        known = [op.name for op in operations_of(self._schema) if op.kind is kind]
        if name in known:
            raise ValueError(f"there are several named {name}; give its module or its whole path")
        raise ValueError(str(no_such(kind.value, name, known)))

    def _invoke(self, node: SchemaNode, at: Steps, given: Mapping[str, Any] | None, card: str = "") -> Values:
        schema = self._schema
        content = _refusing(lambda: from_json(schema, node, given or {}))
        request = Message(schema, node, at, content).xml(card=card)
        longest = max((s for one in self._module_sets for s in one.timeouts.values()), default=0)
        answer = self._call(request, longest)

        def output(holder: Element) -> Values:
            if node.output is None or holder.find(f"{{{NETCONF}}}ok") is not None:
                return {}
            values: Values = to_python(node.output, read_written(schema, node.output, holder))
            return values

        def outcome(part: Element) -> Values | Refused:
            if (error := part.find(f"{{{CHASSIS}}}error")) is None:
                return output(required(part, "output"))
            tag, message, app_tag = (
                text_of(error, f"error-{leaf}") for leaf in ("tag", "message", "app-tag")
            )
            return _refusal(RpcError(tag or "", message or "", app_tag=app_tag))

        return {text_of(p, "name") or "": outcome(p) for p in answer} if card == "*" else output(answer)

    def _read(self, request: str, xpath: str) -> Values:
        modules = (m for one in self._module_sets for m in one.regions if m.name != SM.name)
        paths = dict.fromkeys(path for m in modules for path in (*m.owns, *m.follows, *m.reports))
        schema, select = self._schema, xpath or " | ".join(paths)
        if not select:
            return {}
        data = required(self._call(request.format(f'<filter type="xpath" select={quote(select)}/>')), "data")
        if missing := unavailable(data):
            absent = f"{', '.join(missing)} gave no state; if it is running, its log says why"
            raise Refused("; ".join(problems(data)) or absent)
        for top in [top for top in data if top.tag not in schema.root.by_tag]:
            data.remove(top)
        values: Values = to_python(schema.root, read_written(schema, schema.root, data))
        return values

    def _call(self, operation: str, longer: float = 0) -> Element:
        __tracebackhide__ = True
        schema = self._schema
        answer = self._run(self._link.call(operation, PATIENCE + longer))
        if error := error_in(answer, schema):
            raise _refusal(error)
        return answer

    def _run(self, work: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _join(self, info: CardInfo, modules: list[Module]) -> Card:
        card = Card(info, modules, CardSettings([Controller(str(self._directory.socket))], gives_up=True))
        running, joined = self._start(card.run()), self._start(card.joined.wait())
        await asyncio.wait([running, joined], timeout=PATIENCE, return_when=asyncio.FIRST_COMPLETED)
        if running.done():
            running.result()
        self._running[info.name] = running
        try:
            await self._until(info.name, "in-sync")
        except Refused:
            await self._leave(info.name)
            raise
        return card

    async def _leave(self, name: str) -> None:
        running = self._running.pop(name)
        running.cancel()
        await asyncio.wait([running], timeout=PATIENCE)
        await self._until(name, "absent")

    async def _until(self, name: str, state: str) -> None:
        select = quote(f"/cardcage/status/sub-agent[name='{name}']")
        async with asyncio.timeout(PATIENCE):
            while True:
                answer = await self._link.call(f'<get><filter type="xpath" select={select}/></get>', PATIENCE)
                if answer.findtext(".//{*}sub-agent/{*}state", "absent") == state:
                    return
                if state == "in-sync" and (problem := answer.findtext(".//{*}sub-agent/{*}problem")):
                    raise Refused(problem)
                await asyncio.sleep(0.01)

    def _start(self, work: Coroutine[Any, Any, object]) -> asyncio.Task[object]:
        task = asyncio.create_task(work)

        async def stop() -> None:
            task.cancel()
            await asyncio.wait([task], timeout=PATIENCE)

        self._stack.push_async_callback(stop)
        return task

    def _hear(self, notification: Element) -> None:
        with self._heard:
            self._events += [event for event in notification if event is not child(notification, "eventTime")]
            self._heard.notify_all()

    async def _serve(self, started: Future[None]) -> None:
        async def no_requests(_: Element) -> str:
            raise RpcError("operation-not-supported", "this is an operator's session")

        self._loop, self._stopping = asyncio.get_running_loop(), asyncio.Event()
        async with AsyncExitStack() as self._stack:
            settings = Settings(port=0, card_timeout=PATIENCE / 4)
            server = await self._stack.enter_async_context(serving(self._directory, settings))
            self._management = server.management
            gc.unfreeze()  # or every test's master would be kept for good
            host_key = asyncssh.read_public_key(self._directory.host_key.with_suffix(".pub"))
            connection = await asyncssh.connect(
                settings.host,
                server.port,
                username=ADMIN,
                client_keys=[self._directory.admin_key],
                known_hosts=([host_key], [], []),
                preferred_auth="publickey",
                config=None,
                agent_path=None,
            )
            self._stack.callback(connection.abort)
            writer, reader, _ = await connection.open_session(subsystem="netconf", encoding=None)
            channel = Channel(SshStream(reader, writer))
            await channel.greet(Hello((BASE_1_1,)))
            self._link = Link(channel, no_requests, self._hear)
            self._start(self._link.run())
            await self._link.call(f'<create-subscription xmlns="{NOTIFICATION}"/>', PATIENCE)
            started.set_result(None)
            await self._stopping.wait()

    def __enter__(self) -> Self:
        started: Future[None] = Future()
        self._ended: Future[None] = Future()

        def run() -> None:
            try:
                asyncio.run(self._serve(started))
            except BaseException as error:
                (self._ended if started.done() else started).set_exception(error)
            else:
                self._ended.set_result(None)

        threading.Thread(target=run, name="cardcage", daemon=True).start()
        started.result(PATIENCE)
        return self

    def __exit__(self, *_: object) -> None:
        self._loop.call_soon_threadsafe(self._stopping.set)
        self._ended.result(2 * PATIENCE)


def _refusal(error: RpcError) -> Refused:
    refusal = Refused(error.message, error.path)
    refusal.tag, refusal.app_tag, refusal.info = error.tag, error.app_tag, error.info
    return refusal


def _refusing(read: Callable[[], T]) -> T:
    """A value that the model forbids is refused alike, whether that is noticed here or by the master."""
    try:
        return read()
    except RpcError as error:
        raise _refusal(error) from None
