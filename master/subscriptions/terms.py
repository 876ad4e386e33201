"""What a subscriber can ask for, and the reasons for which it is refused (RFC 8640 section 7)."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime

from backplane.errors import RpcError
from backplane.netconf.filters import Filter
from backplane.netconf.names import SUBSCRIBED, YANG_PUSH
from master.datastore.locks import Datastore
from master.read.presentation import Query

SHORTEST_PERIOD = 0.1  # seconds
SN, PUSH = "ietf-subscribed-notifications", "ietf-yang-push"

_TAGS = {
    f"{SN}:encoding-unsupported": "invalid-value",
    f"{SN}:filter-unsupported": "invalid-value",
    f"{SN}:insufficient-resources": "resource-denied",
    f"{SN}:no-such-subscription": "invalid-value",
    f"{PUSH}:datastore-not-subscribable": "invalid-value",
    f"{PUSH}:no-such-subscription-resync": "invalid-value",
    f"{PUSH}:on-change-sync-unsupported": "operation-not-supported",
    f"{PUSH}:on-change-unsupported": "operation-not-supported",
    f"{PUSH}:period-unsupported": "invalid-value",
}


@dataclass(frozen=True)
class Events:
    """The notifications that pass `filter`. With `start`, those in the log from then on come first."""

    filter: Filter | None = None
    start: datetime | None = None
    stop: datetime | None = None


@dataclass(frozen=True)
class Periodic:
    """A sample every `period` seconds, at multiples of that from `anchor` if there is one."""

    datastore: Datastore
    query: Query
    period: float
    anchor: datetime | None = None
    stop: datetime | None = None


@dataclass(frozen=True)
class OnChange:
    """Changes, at most once in `dampening` seconds. With `sync`, a sample comes first.

    `excluded` has the operations of YANG Patch that are not wanted.
    """

    datastore: Datastore
    query: Query
    dampening: float = 0.0
    sync: bool = True
    excluded: frozenset[str] = frozenset()
    stop: datetime | None = None


Terms = Events | Periodic | OnChange


def selection_of(terms: Periodic | OnChange) -> Hashable:
    """Equal for those that are about the same data."""
    wanted = terms.query.filter
    return terms.datastore, replace(terms.query, filter=None), wanted and wanted.meaning


class _Refusal(RpcError):
    """`hints` are the leaves that say what might be accepted (RFC 8641 section 3.2)."""

    hints: Mapping[str, str | int]


def refusal(identity: str, message: str, hints: Mapping[str, str | int] | None = None) -> RpcError:
    error = _Refusal(_TAGS[identity], message, app_tag=identity)
    is_of_filter = identity.endswith(":filter-unsupported")
    error.hints = hints or ({"filter-failure-hint": message} if is_of_filter else {})
    return error


@contextmanager
def hinting(operation: str, *, is_of_data: bool) -> Iterator[None]:
    """Puts a refusal's hints in its `error-info`, in the structure for that operation and that target."""
    try:
        yield
    except _Refusal as error:
        if error.hints and operation in ("establish-subscription", "modify-subscription"):
            namespace, target = (YANG_PUSH, "datastore") if is_of_data else (SUBSCRIBED, "stream")
            error.info = ((f"{{{namespace}}}{operation}-{target}-error-info", error.hints),)
        raise
