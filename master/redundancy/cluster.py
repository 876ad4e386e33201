"""What a master needs to run as one of several: the log in etcd, its own files, and its part in elections."""

from __future__ import annotations

import asyncio
import os
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from dataclasses import replace
from typing import Self

from backplane.addresses import join_address, reachable
from backplane.background import set_within
from backplane.directory import Directory
from backplane.errors import SetupError
from backplane.netconf.managed import Member
from backplane.storage.journal import InUse, locked
from master.chassis import Chassis
from master.redundancy.candidacy import Candidacy
from master.redundancy.etcd import Etcd
from master.redundancy.journal import EtcdJournal
from master.settings import EtcdSettings, Settings

START_SECONDS = 20.0  # beside two leases' time, to find its place


class Cluster:
    """The server opens one in place of a SQLite store when the settings name an etcd."""

    def __init__(self, directory: Directory, settings: Settings, etcd: EtcdSettings) -> None:
        if etcd.advertise is None and reachable(settings.host) != settings.host:
            raise SetupError(
                f"a redundant master on {settings.host} needs etcd.advertise, the host to give others"
            )
        if directory.store.exists():
            raise SetupError(f"{directory.store} would go unused; move it with `cardcage store to-etcd`")
        self._shared, self._settings, self._host = directory, etcd, etcd.advertise or settings.host
        self._opflex = settings.opflex
        self.directory = replace(directory, member=settings.name)
        with ExitStack() as stack:
            stack.enter_context(locked(directory.store, shared=True))
            try:
                stack.enter_context(locked(directory.root / f"master-{settings.name}.lock"))
            except InUse:
                raise SetupError(
                    f"a master named {settings.name} is already running in {directory.root}; "
                    "give this one another --name"
                ) from None
            self._etcd = stack.enter_context(closing(Etcd(etcd)))
            self._held = stack.pop_all()
        self.journal = EtcdJournal(self._etcd, etcd.prefix)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def _point_socket(self, chassis: Chassis) -> None:
        """The directory's usual socket leads to the active master or, until there is one here, to any."""
        link = self._shared.socket
        if chassis.role.is_active or not link.exists():
            draft = link.with_name(f".{link.name}.{os.getpid()}")
            with suppress(OSError):
                draft.symlink_to(self.directory.socket)
                draft.replace(link)

    @asynccontextmanager
    async def taking_part(
        self, chassis: Chassis, port: int, failure: asyncio.Future[SetupError]
    ) -> AsyncIterator[None]:
        opflex_host = self._opflex.host if reachable(self._opflex.host) == self._opflex.host else self._host
        me = Member(
            name=chassis.role.name,
            host=self._host,
            port=port,
            host_key=chassis.accounts.public_host_key,
            socket=str(self.directory.socket),
            pid=os.getpid(),
            opflex_port=chassis.opflex_port,
            cops_port=chassis.cops_port,
            opflex_address=self._opflex.advertise or join_address(opflex_host, chassis.opflex_port),
        )
        candidacy = Candidacy(chassis, self._etcd, self.journal, self._settings, me)

        async def run() -> None:
            try:
                await candidacy.run()
            except Exception as error:  # what it holds may no longer be what the log says
                failure.set_result(
                    error
                    if isinstance(error, SetupError)
                    else SetupError(f"cannot follow the log: {error!r}")
                )
                candidacy.has_place.set()

        chassis.role.on_change.append(lambda: self._point_socket(chassis))
        running = asyncio.create_task(run())
        try:
            if not await set_within(candidacy.has_place, START_SECONDS + 2 * self._settings.lease_seconds):
                raise SetupError(f"cannot start: {chassis.role.problem or 'no master became active'}")
            if failure.done():
                raise failure.result()
            yield
        finally:
            running.cancel()
            await candidacy.close()
