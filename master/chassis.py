"""The parts of a running master, put together."""

from __future__ import annotations

from backplane.directory import Directory
from backplane.store import Store
from master import own_state
from master.accounts import Accounts
from master.candidate import Candidate
from master.commits import Commits
from master.locks import Datastore, Locks
from master.models import Models
from master.notifications import Notifications
from master.reads import Reads
from master.registry import Registry
from master.sessions import Session, Sessions
from master.settings import Settings


class Chassis:
    def __init__(self, store: Store, directory: Directory, settings: Settings) -> None:
        self.store = store
        self.settings = settings
        self.stopping = False
        self.models = Models(store, settings)
        self.accounts = Accounts(store, directory)
        self.registry = Registry(store, self.models.own_modules)
        self.locks = Locks()
        self.candidate = Candidate(store)
        self.commits = Commits(store, self.registry, self.locks, settings.card_timeout)
        self.reads = Reads(store, self.registry, own_state.providers(self), settings.card_timeout)
        self.notifications = Notifications()
        self.sessions = Sessions()
        self.sessions.on_end.append(self._release)

    def unlock(self, datastore: Datastore, session_id: int) -> None:
        self.locks.release(datastore, session_id)
        if datastore is Datastore.CANDIDATE:  # RFC 6241 section 8.3.5.2
            self.candidate.discard()

    def _release(self, session: Session) -> None:
        self.notifications.subscriptions.pop(session.id, None)
        for datastore, holder in list(self.locks.holders.items()):
            if holder == session.id:
                self.unlock(datastore, holder)
