"""Moving a store from SQLite into etcd, and back. No master may be running on either."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from backplane.errors import SetupError
from backplane.storage.backup import advice_on_damage, install, set_aside
from backplane.storage.journal import InUse, NotWritten, SqliteJournal, locked
from backplane.storage.store import merged
from master.redundancy.election import Election
from master.redundancy.etcd import Etcd, Unreachable
from master.redundancy.journal import EtcdJournal, WriteRight
from master.redundancy.lease import Lease
from master.settings import EtcdSettings


@contextmanager
def _alone(settings: EtcdSettings) -> Iterator[EtcdJournal]:
    """As the leader, so that a master that starts meanwhile waits."""
    try:
        with closing(Etcd(settings)) as etcd:
            election, journal = Election(etcd, settings.prefix), EtcdJournal(etcd, settings.prefix)
            lease = Lease(etcd, settings.lease_seconds)
            try:
                running = election.view().members
                if running or (term := election.stand("(a move)", lease)) is None:
                    raise SetupError(f"stop the masters first: {', '.join(running) or 'one is active'}")
                journal.write_right = WriteRight(election.leader_key, term, lambda: lease.is_held, lease.drop)
                yield journal
            finally:
                lease.revoke()
    except (Unreachable, NotWritten) as error:
        raise SetupError(str(error)) from None
    except InUse:
        raise SetupError("stop the master that is running in this directory first") from None


def to_etcd(file: Path, settings: EtcdSettings, replace: bool) -> Path | None:
    """Gives the directory in which the SQLite store is kept, out of any master's way."""
    if not file.exists() or not file.stat().st_size:
        raise SetupError(f"there is no store {file}")
    with _alone(settings) as journal:
        if not replace and journal.read():
            raise SetupError(f"{journal.name} is not empty; --replace overwrites it")
        with advice_on_damage(), closing(SqliteJournal(file)) as source:
            if not (records := source.read()):
                raise SetupError(f"{file} is empty")
            journal.supersede(merged(records))
        with locked(file):
            return set_aside(file)


def from_etcd(file: Path, settings: EtcdSettings) -> Path | None:
    """etcd keeps its copy. Gives the directory in which an earlier SQLite store is kept."""
    with _alone(settings) as journal:
        if not (records := journal.read()):
            raise SetupError(f"{journal.name} is empty")
        return install(merged(records), file)
