"""The locks on the datastores (RFC 6241 sections 7.5 and 7.6)."""

from enum import Enum

from backplane.errors import RpcError


class Datastore(Enum):
    RUNNING = "running"
    CANDIDATE = "candidate"


class Locks:
    def __init__(self) -> None:
        self.holders: dict[Datastore, int] = {}

    def take(self, datastore: Datastore, session_id: int) -> None:
        if (holder := self.holders.get(datastore)) is not None:
            raise lock_denied(holder, f"{datastore.value} is locked by session {holder}")
        self.holders[datastore] = session_id

    def release(self, datastore: Datastore, session_id: int) -> None:
        holder = self.holders.get(datastore)
        if holder is None:
            raise RpcError("operation-failed", f"{datastore.value} is not locked", layer="protocol")
        if holder != session_id:
            raise lock_denied(holder, f"the lock on {datastore.value} belongs to session {holder}")
        del self.holders[datastore]

    def check_writable(self, datastore: Datastore, session_id: int) -> None:
        holder = self.holders.get(datastore, session_id)
        if holder != session_id:
            raise RpcError("in-use", f"{datastore.value} is locked by session {holder}", layer="protocol")


def lock_denied(holder: int, message: str) -> RpcError:
    return RpcError("lock-denied", message, layer="protocol", info=[("session-id", str(holder))])
