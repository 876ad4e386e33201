"""The locks on the datastores (RFC 6241 sections 7.5 and 7.6)."""

from collections.abc import Sequence
from enum import Enum

from backplane.errors import RpcError
from backplane.netconf.messages import timestamp
from backplane.yang.schema.nodes import Schema


class Datastore(Enum):
    """The datastores that a request can name (RFC 8342)."""

    RUNNING = "running"
    CANDIDATE = "candidate"
    STARTUP = "startup"  # a view of running, where the settings ask for it
    INTENDED = "intended"
    OPERATIONAL = "operational"


_DURABLE = (Datastore.RUNNING, Datastore.STARTUP)
LOCKABLE = (Datastore.RUNNING, Datastore.CANDIDATE, Datastore.STARTUP)
_ALL = tuple(Datastore)
_WITHOUT_STARTUP = tuple(datastore for datastore in _ALL if datastore is not Datastore.STARTUP)


def datastores(schema: Schema) -> Sequence[Datastore]:
    """Those that the master offers."""
    return _ALL if "startup" in schema.modules["ietf-netconf"].features else _WITHOUT_STARTUP


class Locks:
    """Who holds which lock. `Guard` decides by it."""

    def __init__(self) -> None:
        self.holders: dict[Datastore, int] = {}
        self.since: dict[Datastore, str] = {}
        self.confirming: int | None = None  # the session with a confirmed commit pending

    def blocker(
        self, datastore: Datastore, session_id: int, confirming: bool = False
    ) -> tuple[int, str] | None:
        """The other session that keeps this one from writing, and how."""
        if not self.holders and self.confirming is None:
            return None
        for locked in _DURABLE if datastore in _DURABLE else (datastore,):  # they hold the same data
            if (holder := self.holders.get(locked, session_id)) != session_id:
                return holder, f"{locked.value} is locked by session {holder}"
        if confirming or self.confirming is None:
            return None
        if datastore in _DURABLE and self.confirming != session_id:
            pending = f"session {self.confirming} has a confirmed commit pending"
            return self.confirming, f"{pending}; it must be confirmed or cancelled first"
        return None

    def take(self, datastore: Datastore, session_id: int) -> None:
        if blocker := self.blocker(datastore, session_id):
            raise lock_denied(*blocker)
        if datastore in self.holders:
            raise lock_denied(session_id, f"{datastore.value} is locked by this session already")
        self.holders[datastore], self.since[datastore] = session_id, timestamp()

    def release(self, datastore: Datastore, session_id: int) -> None:
        holder = self.holders.get(datastore)
        if holder is None:
            raise RpcError("operation-failed", f"{datastore.value} is not locked", layer="protocol")
        if holder != session_id:
            raise lock_denied(holder, f"the lock on {datastore.value} belongs to session {holder}")
        del self.holders[datastore]


def lock_denied(holder: int, message: str) -> RpcError:
    return RpcError("lock-denied", message, layer="protocol", info=[("session-id", str(holder))])
