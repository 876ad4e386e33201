"""The lab: a master and simulated cards, each its own process, and a supervisor that owns the `sim` RPCs."""

from __future__ import annotations

import asyncio
import logging
import os
import signal
import tempfile
from asyncio.subprocess import Process
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from backplane.background import Background
from backplane.directory import Directory
from backplane.errors import SetupError
from backplane.files import write_atomically
from backplane.netconf.names import DEFAULT_PORT
from backplane.storage.journal import InUse, locked
from cardcage import endpoints, processes
from cardcage.client.session import Client
from cardcage.client.status import read_status
from cardcage.sim_card import sensor_file
from lfb.sm import Controller
from master.gnmi import extra as gnmi_extra
from subagent import CardInfo, Module, Refused
from subagent.card import Card
from subagent.settings import CardSettings

log = logging.getLogger(__name__)

START_SECONDS = 600.0
STOP_SECONDS = 3.0
_POLL_SECONDS = 0.05


class ChildFailed(Exception):
    """A child has failed, and has said why."""


class Lab:
    """Starts and watches the processes of `cardcage lab`."""

    def __init__(
        self,
        directory: Directory,
        cards: int,
        ports: int,
        masters: int,
        port: int | None,
        master_options: Sequence[str],
    ) -> None:
        self._masters, self._port = masters, port
        self._etcd: Process | None = None
        self._etcd_url = ""
        self._directory = directory
        self._names = [f"lc{slot}" for slot in range(1, cards + 1)]
        self._ports = ports
        self._master_options = master_options
        self._children: dict[str, Process] = {}
        self._background = Background()
        self._endpoints: endpoints.Endpoints = {}
        self._inserting = asyncio.Lock()

    async def run(self) -> None:
        self._directory.create()
        with ExitStack() as held:
            try:  # a lab outlives its master, so the store's lock does not tell
                held.enter_context(locked(self._directory.root / "lab"))
            except InUse:
                raise SetupError(
                    f"a lab is already running in {self._directory.root}; stop it first"
                ) from None
            await self._run()

    async def _run(self) -> None:
        # The masters say in this file where they listen. The lab adds its own to make `endpoints.json`.
        masters_file = self._directory.root / f"lab-{os.getpid()}.json"
        try:
            try:
                async with asyncio.timeout(START_SECONDS):
                    supervisor = await self._start(masters_file)
            except TimeoutError:
                raise SetupError(f"the lab was not in sync after {START_SECONDS:g} s") from None
            masters = f"{self._masters} masters" if self._masters > 1 else "A master"
            cards = f"{len(self._names)} card{'s' * (len(self._names) != 1)}"
            print(f"{masters} and {cards} of {self._ports} port{'s' * (self._ports != 1)} are running.")
            print(endpoints.how_to_connect(self._directory, self._endpoints, processes.program()), flush=True)
            await asyncio.shield(supervisor)
        finally:
            self._background.cancel()
            await self._background.wait(STOP_SECONDS)
            with suppress(SetupError):  # unless another master has since taken the directory
                if (
                    self._endpoints
                    and endpoints.read(self._directory.endpoints)["masters"] == self._endpoints["masters"]
                ):
                    self._directory.endpoints.unlink()
            await processes.stop(list(self._children.values()), STOP_SECONDS)
            if self._etcd:  # last, since the masters need it as they stop
                await processes.stop([self._etcd], STOP_SECONDS)
            masters_file.unlink(missing_ok=True)

    async def _start(self, masters_file: Path) -> asyncio.Task[None]:
        found = await self._start_masters(masters_file)
        for name in self._names:
            await self._insert(name)
        info = CardInfo("lab", {}, self._directory.card("lab"))
        settings = CardSettings([Controller(str(self._directory.socket))], service=True)
        supervisor = self._background.start(Card(info, [self._module()], settings).run())
        with await asyncio.to_thread(Client, found) as client:
            while waiting := {"lab", *self._names} - await asyncio.to_thread(_settled, client):
                if supervisor.done():
                    supervisor.result()
                log.debug("waiting for %s", waiting)
                await self._pause()
        self._endpoints = found
        self._publish()
        for name, child in self._children.items():
            self._background.start(self._log_end(name, child))
        if self._etcd:
            self._background.start(self._follow_active_master(masters_file))
        return supervisor

    async def _start_masters(self, file: Path) -> endpoints.Endpoints:
        """A directory that has had several masters keeps its store in etcd."""
        options = ["--endpoints", str(file), "--cops", "--netconf-tls", *self._master_options]
        options += ["--restconf", *["--gnmi"] * gnmi_extra.is_installed()]
        data = self._directory.root / "etcd"
        if self._masters > 1 or (data.exists() and not self._directory.store.exists()):
            await self._start_etcd(data)
            options += ("--etcd", self._etcd_url)
        for number in range(self._masters):  # the first makes the keys
            port = 0 if self._port == 0 else (self._port or DEFAULT_PORT) + number
            name = f"m{number + 1}" if self._etcd else "master"
            named = [f"--name={name}"] if self._etcd else []
            await self._spawn(name, "master", *named, f"--port={port}", *options)
            while not file.exists() or len((found := endpoints.read(file))["masters"]) <= number:
                await self._pause()
        return found

    async def _start_etcd(self, data: Path) -> None:
        from cardcage.lab import etcd
        from master.redundancy.moving import to_etcd
        from master.settings import EtcdSettings

        try:
            with locked(self._directory.store):
                self._directory.endpoints.unlink(missing_ok=True)
        except InUse:
            raise SetupError(f"a master is already running in {self._directory.root}") from None
        etcd.program()  # before anything is moved
        if self._directory.store.exists() and data.exists():  # the lab has been back on SQLite since
            earlier = data.replace(tempfile.mkdtemp(prefix="etcd-earlier-", dir=data.parent))
            print(f"What the lab's etcd held before is kept in {earlier}.")
        self._etcd, self._etcd_url = await etcd.start(data)
        if self._directory.store.exists():
            cluster = EtcdSettings((self._etcd_url,))
            kept = await asyncio.to_thread(to_etcd, self._directory.store, cluster, replace=False)
            print(f"The store has moved into the lab's etcd. The SQLite files are kept in {kept}.")

    async def _follow_active_master(self, masters_file: Path) -> None:
        """Whichever master is active writes `masters_file`."""
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            with suppress(SetupError):
                if (found := endpoints.read(masters_file)) != self._endpoints:
                    self._endpoints = found
                    self._publish()

    async def _pause(self) -> None:
        await asyncio.sleep(_POLL_SECONDS)
        for name, child in self._children.items():
            if child.returncode == 1:
                raise ChildFailed
            if child.returncode is not None:
                raise SetupError(f"{name} ended while the lab was starting")

    async def _spawn(self, name: str, *arguments: str) -> None:
        self._children[name] = await processes.spawn("--dir", str(self._directory.root), *arguments)

    async def _insert(self, name: str) -> None:
        sensor_file(self._directory.card(name)).unlink(missing_ok=True)
        attributes = ("--attribute", f"slot={name.removeprefix('lc')}", "--attribute", f"ports={self._ports}")
        await self._spawn(name, "card", "--name", name, "--load", "sim-card", *attributes)

    async def _log_end(self, name: str, child: Process) -> None:
        status = await child.wait()
        log.warning("%s has ended with status %d, and is not restarted", name, status)

    def _publish(self) -> None:
        children = self._children | ({"etcd": self._etcd} if self._etcd else {})
        pids = {name: child.pid for name, child in children.items()} | self._endpoints["pids"]
        etcd = {"etcd": {"url": self._etcd_url}} if self._etcd else {}
        endpoints.write(self._directory.endpoints, self._endpoints | etcd | {"pids": pids})

    def _card(self, given: dict[str, Any], *, present: bool = True) -> Process:
        name = given["card"]
        if name not in self._names:
            raise Refused(f"the lab has no card {name!r}; it has {', '.join(self._names)}")
        if (self._children[name].returncode is None) != present:
            raise Refused(f"{name} is {'not' if present else 'already'} in its slot")
        return self._children[name]

    def _module(self) -> Module:
        module = Module("lab", yang="../yang/cardcage-sim.yang")

        @module.rpc("sim-temperature")
        async def temperature(given: dict[str, Any]) -> None:
            self._card(given)
            write_atomically(sensor_file(self._directory.card(given["card"])), b"%d\n" % given["celsius"])

        @module.rpc("sim-pull")
        async def pull(given: dict[str, Any]) -> None:
            card = self._card(given)
            card.kill()
            await card.wait()

        @module.rpc("sim-insert")
        async def insert(given: dict[str, Any]) -> None:
            async with self._inserting:
                self._card(given, present=False)
                await self._insert(given["card"])
                self._background.start(self._log_end(given["card"], self._children[given["card"]]))
                self._publish()

        @module.rpc("sim-hang")
        async def hang(given: dict[str, Any]) -> None:
            self._card(given).send_signal(signal.SIGSTOP)

        @module.rpc("sim-resume")
        async def resume(given: dict[str, Any]) -> None:
            self._card(given).send_signal(signal.SIGCONT)

        return module


def _settled(client: Client) -> set[str]:
    """A card that refuses its stored slice counts too: the lab must come up for that to be put right."""
    return {
        agent["name"]
        for agent in read_status(client)["sub-agents"]
        if agent["state"] == "in-sync" or (agent["state"] == "out-of-sync" and " refused" in agent["problem"])
    }
