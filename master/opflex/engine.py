"""The one engine behind the three dialects: policy, endpoints and observations, and who is connected."""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

from backplane.opflex.messages import OpflexError, Trigger, encode
from backplane.opflex.modelled import OBJECT, POLICY, from_entry, policy_objects, to_data
from backplane.opflex.object_tree import ObjectTree, endpoint_identifiers, policy_names
from backplane.opflex.objects import ManagedObject
from backplane.storage.store import Store
from backplane.yang.data.changes import Change, is_of_annotations
from backplane.yang.data.tree import Node, as_entries, as_node
from master.opflex.element import Dialect, Element
from master.opflex.endpoints import Endpoints
from master.opflex.observer import Observer
from master.opflex.updates import Request, endpoint_update, policy_update
from master.opflex.watched_tree import Update, WatchedTree


class Engine:
    """The repository, the registry and the observer, which each dialect's methods call."""

    def __init__(self, store: Store, observer: Observer) -> None:
        self._store = store
        self.observer = observer
        self.is_serving = True
        self.standbys: list[str] = []
        self.elements: dict[int, Element] = {}  # those that have identified themselves
        self.policy: WatchedTree[Element] = WatchedTree(ObjectTree(policy_names))
        self.registry: WatchedTree[Element] = WatchedTree(ObjectTree(endpoint_identifiers))
        self.endpoints = Endpoints(self.registry.tree)
        self.policy.tree.apply(policy_objects(store.tree))

    def committed(self, changes: Sequence[Change]) -> None:
        """Each element gets one update for the commit."""
        changes = [change for change in changes if not is_of_annotations(change)]
        keys = dict.fromkeys(c.path.steps[1].key for c in changes if c.path.steps[0].member == POLICY)
        if keys:
            entries = as_entries(as_node(self._store.tree.members.get(POLICY)).members.get(OBJECT))
            updates = {
                key[0]: from_entry(e) if isinstance(e := entries.get(key), Node) else None for key in keys
            }
            self._change(self.policy, updates, policy_update)

    def change_endpoints(self, updates: Mapping[str, ManagedObject | None]) -> None:
        if updates:
            self._change(self.registry, updates, endpoint_update)

    def _change(
        self,
        watched: WatchedTree[Element],
        updates: Mapping[str, ManagedObject | None],
        request_for: Callable[[ObjectTree, Update, Dialect], Request],
    ) -> None:
        requests: dict[tuple[Hashable, Dialect], Request] = {}  # many elements get the same
        for element, update in watched.change(updates, time.monotonic()).items():
            key = (update.identity, element.dialect)
            if key not in requests:
                requests[key] = request_for(watched.tree, update, element.dialect)
            element.updates_sent += 1
            element.request(*requests[key])

    def expire(self) -> None:
        now = time.monotonic()
        self.policy.expire(now)
        self.registry.expire(now)
        self.change_endpoints(self.endpoints.expire(now))

    def trigger(self, sender: Element, trigger: Trigger) -> None:
        """Pass it on to the element that it names, else to all others that speak the draft that has it."""
        others = (element for element in self.elements.values() if element is not sender)
        if trigger.peer is None:
            peers = [element for element in others if element.dialect is Dialect.DRAFT_00]
        else:  # the deployed agent aborts on a method that it does not know
            peers = [e for e in others if e.name == trigger.peer and e.dialect is not Dialect.AGENT]
            if not peers:
                raise OpflexError(f"no element {trigger.peer} that takes triggers is connected")
        members = {name: getattr(trigger, name) for name in ("policy_type", "context", "policy_name", "prr")}
        for peer in peers:
            peer.request(b"trigger_policy", encode([members]))

    def leave(self, element: Element) -> None:
        self.elements.pop(element.id, None)
        self.policy.leave(element)
        self.registry.leave(element)

    def element_state(self) -> list[dict[str, Any]]:
        self.expire()
        return [
            {
                "id": element.id,
                "name": element.name,
                "address": element.address,
                "dialect": element.dialect.value,
                "policy-leases": len(self.policy.held.get(element, ())),
                "endpoint-leases": len(self.registry.held.get(element, ())),
                "updates-sent": element.updates_sent,
            }
            for element in self.elements.values()
        ]

    def endpoint_state(self) -> list[dict[str, Any]]:
        self.expire()
        objects = self.registry.tree.objects
        return [
            to_data(objects[uri]) | {"declared-by": owner.name}
            for uri, owner in self.endpoints.owners.items()
        ]
