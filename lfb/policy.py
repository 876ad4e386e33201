"""A module's side of OpFlex: what it wants resolved, declared and reported.

It only states wishes, from any thread. The card's policy element makes them so, again after each reconnect.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from backplane.opflex.messages import Report, Target, Trigger
from backplane.opflex.objects import ManagedObject

MAX_WAITING = 1000  # reports, and triggers


class PolicyWishes:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.policy: dict[Target, str] = {}  # with the subject of each
        self.watched: dict[Target, str] = {}
        self.endpoints: dict[str, ManagedObject] = {}
        self.reports: deque[Report] = deque(maxlen=MAX_WAITING)
        self.triggers: deque[Trigger] = deque(maxlen=MAX_WAITING)
        self.used = False
        self.on_change: Callable[[], None] = lambda: None

    def _changed(self) -> None:
        self.used = True
        self.on_change()

    def _set(self, table: dict[Any, Any], key: object, value: object) -> None:
        with self.lock:
            table.pop(key, None) if value is None else table.__setitem__(key, value)
        self._changed()

    def resolve(self, subject: str, uri: str | None = None, *, name: str = "", context: str = "") -> None:
        """Keep a policy and all that it refers to current: by `uri`, or by `name` in `context`."""
        self._set(self.policy, _target(subject, uri, name, context), subject)

    def unresolve(self, subject: str, uri: str | None = None, *, name: str = "", context: str = "") -> None:
        self._set(self.policy, _target(subject, uri, name, context), None)

    def watch(self, subject: str, uri: str | None = None, *, identifier: str = "", context: str = "") -> None:
        """Keep an endpoint current, wherever it is declared."""
        self._set(self.watched, _target(subject, uri, identifier, context), subject)

    def unwatch(
        self, subject: str, uri: str | None = None, *, identifier: str = "", context: str = ""
    ) -> None:
        self._set(self.watched, _target(subject, uri, identifier, context), None)

    def declare(self, subject: str, uri: str, properties: Mapping[str, Any]) -> None:
        self._set(self.endpoints, uri, ManagedObject.of(subject, uri, properties))

    def undeclare(self, uri: str) -> None:
        self._set(self.endpoints, uri, None)

    def report(self, subject: str, uri: str, properties: Mapping[str, Any], about: str | None = None) -> None:
        self.reports.append(Report([ManagedObject.of(subject, uri, properties)], about or uri))
        self._changed()

    def trigger(self, peer: str, subject: str, *, name: str, context: str = "", seconds: int = 3600) -> None:
        """Have the element `peer` resolve a policy, and hold it for `seconds`."""
        self.triggers.append(Trigger(subject, context, name, seconds, peer))
        self._changed()


def _target(subject: str, uri: str | None, name: str, context: str) -> Target:
    if bool(uri) == bool(name):
        raise ValueError("give either a URI, or a name or identifier")
    ManagedObject.of(subject, uri or "/")  # one that the repository refused would hold up all the others
    return Target(uri) if uri else Target(None, subject, context, name)
