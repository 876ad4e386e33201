"""The one engine behind the three dialects: policy, endpoints and observations, and who is connected."""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from msgspec import Raw

from backplane.opflex.messages import OpflexError, PolicyRequest, Target, Trigger, encode, read
from backplane.opflex.modelled import OBJECT, POLICY, from_entry, policy_objects, to_data
from backplane.opflex.object_tree import ObjectTree, endpoint_identifiers, policy_names
from backplane.storage.store import Store
from backplane.yang.data.changes import Change, is_of_annotations
from backplane.yang.data.tree import Node, as_entries, as_node
from master.opflex.element import Dialect, Element, Request
from master.opflex.endpoints import Declarer, Endpoints, Updates
from master.opflex.inventory import (
    EMPTY_INVENTORY,
    INVENTORY,
    Entry,
    Inventory,
    Origin,
    seen_by,
    uuids_named_by,
)
from master.opflex.masters import Masters
from master.opflex.observer import Observer
from master.opflex.updates import endpoint_update, inventory_update, policy_update, removal, with_entries
from master.opflex.watched_tree import Update, WatchedTree

# An agent that is told of its deletion closes every peer that is not in its own configuration.
_PLATFORM = "PlatformConfig"
MAX_ABSENT_AGENTS = 10_000  # whose PlatformConfig is remembered
MAX_ANSWER_BYTES = 16 << 20
_OVERHEAD_BYTES = 400  # of a kept answer, and of each request in it


class _Answer(NamedTuple):
    requests: list[PolicyRequest]
    wanted: dict[Target, int]  # for so many seconds
    result: bytes = b""


def _read_question(params: Raw) -> _Answer:
    requests = read(params, list[PolicyRequest])
    return _Answer(requests, {request.target: request.prr for request in requests})


class Engine:
    """The repository, the registry and the observer, which each dialect's methods call."""

    def __init__(self, store: Store, observer: Observer) -> None:
        self._store = store
        self.observer = observer
        self.masters = Masters()
        self.elements: dict[int, Element] = {}  # those that have identified themselves
        self.policy: WatchedTree[Element] = WatchedTree(ObjectTree(policy_names))
        self.registry: WatchedTree[Element] = WatchedTree(ObjectTree(endpoint_identifiers))
        self.endpoints = Endpoints(self.registry.tree)
        self._inventory = Inventory()
        self._answers: dict[bytes, _Answer] = {}
        self._answer_bytes = 0
        self._platforms_held: dict[tuple[Declarer, str], None] = {}  # by agents as they left, oldest first
        self.policy.tree.apply({INVENTORY: EMPTY_INVENTORY} | policy_objects(store.tree))

    def resolve_policy(self, element: Element, params: Raw) -> bytes:
        """Elements ask in the same words, and again at each renewal, so answers are kept until a change."""
        question, tree = bytes(params), self.policy.tree
        requests, wanted, result = self._answers.get(question) or _read_question(params)
        new = self.policy.lease(element, wanted, time.monotonic())
        if new and element.dialect is Dialect.AGENT:
            self._remove_absent(element, [request for request in requests if request.target in new])
        if not result:
            uris = tree.resolve(wanted)
            result = b'{"policy":[%b]}' % b",".join(
                with_entries(tree, uris, self._entries_for(element, uris))
            )
            if INVENTORY not in uris:  # which differs for each element
                self._keep(question, _Answer(requests, wanted, result))
        return result

    def _keep(self, question: bytes, answer: _Answer) -> None:
        self._answer_bytes += (
            2 * len(question) + len(answer.result) + _OVERHEAD_BYTES * (1 + len(answer.requests))
        )
        self._answers[question] = answer
        if self._answer_bytes > MAX_ANSWER_BYTES:
            self._forget_answers()

    def _forget_answers(self) -> None:
        self._answers, self._answer_bytes = {}, 0

    def _remove_absent(self, agent: Element, requests: Sequence[PolicyRequest]) -> None:
        """An empty result deletes nothing in the agent, and with no lease it has heard of no deletion."""
        for subject, uri in ((r.subject, r.policy_uri) for r in requests if r.policy_uri):
            may_hold = subject != _PLATFORM or (agent.declarer, uri) in self._platforms_held
            self._platforms_held.pop((agent.declarer, uri), None)
            if may_hold and uri not in self.policy.tree.objects:
                agent.update([removal(subject, uri, delete=subject != _PLATFORM or not agent.knows_peers)])

    def _entries_for(self, element: Element, uris: Sequence[str]) -> list[Entry]:
        shown = element.dialect is not Dialect.DRAFT_00 and INVENTORY in uris
        return self._inventory.shown_to(element.declarer) if shown else []

    def committed(self, changes: Sequence[Change]) -> None:
        changes = [change for change in changes if not is_of_annotations(change)]
        keys = dict.fromkeys(c.path.steps[1].key for c in changes if c.path.steps[0].member == POLICY)
        if keys:
            entries = as_entries(as_node(self._store.tree.members.get(POLICY)).members.get(OBJECT))
            self.change_policy(
                {key[0]: from_entry(e) if isinstance(e := entries.get(key), Node) else None for key in keys}
            )

    def change_policy(self, updates: Updates) -> None:
        """An entry of the inventory leaves before a stored object takes its URI, and returns after."""
        self._forget_answers()
        if INVENTORY in updates:
            updates = updates | {INVENTORY: updates[INVENTORY] or EMPTY_INVENTORY}
        tree, uuids = self.policy.tree, uuids_named_by(updates)
        self._refresh_inventory(uuids, lambda uri: uri in tree.objects or uri in updates)
        requests: dict[Hashable, list[Request]] = {}  # many elements get the same
        for element, update in self.policy.change(updates, time.monotonic()).items():
            if element.dialect is Dialect.AGENT and element.knows_peers and update.delete:
                update = _sparing_peers(element, update)
            if entries := self._entries_for(element, update.replace):
                element.update(policy_update(tree, update, element.dialect, entries))
                continue
            if (key := (update.identity, element.dialect)) not in requests:
                requests[key] = policy_update(tree, update, element.dialect)
            element.update(requests[key])
        self._refresh_inventory(uuids, tree.objects.__contains__)

    def change_endpoints(self, updates: Updates, declared_by: Element | None = None) -> None:
        if not updates:
            return
        requests: dict[Hashable, list[Request]] = {}
        for element, update in self.registry.change(updates, time.monotonic()).items():
            if (key := (update.identity, element.dialect)) not in requests:
                requests[key] = endpoint_update(self.registry.tree, update, element.dialect)
            element.update(requests[key])
        origin = Origin(declared_by.declarer, declared_by.host) if declared_by else None
        self._refresh_inventory(self._inventory.note(updates, origin), self.policy.tree.objects.__contains__)

    def _refresh_inventory(self, uuids: Sequence[str], is_stored: Callable[[str], bool]) -> None:
        changes = self._inventory.refresh(uuids, is_stored)
        if not changes:
            return
        owners = {entry.owner for change in changes for entry in change if entry}
        requests: dict[Hashable, list[Request]] = {}  # all but the owners get the same
        for element in self.policy.watchers(INVENTORY, time.monotonic()):
            if element.dialect is not Dialect.DRAFT_00:
                who = element.declarer
                if (key := (who if who in owners else None, element.dialect)) not in requests:
                    seen = seen_by(who, changes)
                    requests[key] = inventory_update(self.policy.tree, seen, element.dialect) if seen else []
                element.update(requests[key])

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
        for target in self.policy.held.get(element, ()) if element.dialect is Dialect.AGENT else ():
            if (one := self.policy.tree.objects.get(target.uri or "")) and one.subject == _PLATFORM:
                self._platforms_held[element.declarer, one.uri] = None
                if len(self._platforms_held) > MAX_ABSENT_AGENTS:
                    del self._platforms_held[next(iter(self._platforms_held))]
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


def _sparing_peers(agent: Element, update: Update) -> Update:
    """Empties a deleted PlatformConfig in the agent, and gives the rest of the update."""
    agent.update(
        removal(one.subject, one.uri, delete=False) for one in update.delete if one.subject == _PLATFORM
    )
    return replace(update, delete=tuple(one for one in update.delete if one.subject != _PLATFORM))
