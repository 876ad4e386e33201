"""The master's own state: its cards, sessions (RFC 6022), streams (RFC 5277) and denials (RFC 8341)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from backplane.addresses import join_address
from backplane.netconf.messages import timestamp
from backplane.storage.store import Store
from backplane.yang.path import Path
from backplane.yang.schema.types import NOT_XML
from lfb import sm
from master.access.rules import NACM
from master.access.sessions import Session, Sessions
from master.cards.agents import Card, State, SubAgent
from master.cards.defaults import disagreement
from master.cards.registry import Registry
from master.cards.rule_shares import runs_rules
from master.cards.shelves import Shelf
from master.commit.rules.planning import RulePlanner
from master.datastore import yang_library
from master.datastore.locks import LOCKABLE, Datastore, Locks, datastores
from master.events.notifications import STREAM, Notifications
from master.role import Role
from master.transport.calls import Call

# By the names that lead to each part, so that a part that a request cannot reach is not built.
Providers = dict[tuple[str, ...], Callable[[], object]]

_OF_A_SESSION = ("in-rpcs", "in-bad-rpcs", "out-rpc-errors", "out-notifications")
_OF_ALL_SESSIONS = ("in-bad-hellos", "in-sessions", "dropped-sessions", *_OF_A_SESSION)
_MOUNT_POINT = {"module": "cardcage-shelves", "label": "root", "inline": {}}
_ABOUT_THE_STREAM = "The events of the master and of its cards"
_DENIALS = ("denied-operations", "denied-data-writes", "denied-notifications")


def _counters(counts: Counter[str], names: Iterable[str]) -> dict[str, Any]:
    return {name: counts[name] % 2**32 for name in names}


def _given(**members: object) -> dict[str, Any]:
    return {name.replace("_", "-"): value for name, value in members.items() if value not in (None, "")}


@dataclass(eq=False)
class OwnState:
    """Describes the master's parts as YANG state, for `Reads` and for the page."""

    _store: Store
    _domain: str
    _role: Role
    _registry: Registry
    _rules: RulePlanner
    _sessions: Sessions
    _locks: Locks
    _notifications: Notifications
    _denials: Counter[str]
    _calls: list[Call]

    def providers(self) -> Providers:
        return {
            ("cardcage-chassis:cardcage",): self._status,
            ("ietf-netconf-monitoring:netconf-state",): self._monitoring,
            ("ietf-yang-library:modules-state",): lambda: yang_library.modules_state(self._store.schema),
            ("ietf-yang-library:yang-library",): lambda: yang_library.yang_library(self._store.schema),
            ("ietf-yang-schema-mount:schema-mounts",): lambda: {"mount-point": [_MOUNT_POINT]},
            ("nc-notifications:netconf",): self._streams,
            ("ietf-subscribed-notifications:streams",): self._subscribable_streams,
            (NACM,): lambda: _counters(self._denials, _DENIALS),
        }

    def _status(self) -> dict[str, Any]:
        def describe(agent: SubAgent) -> dict[str, Any]:
            entry = _given(
                name=agent.name,
                kind="managed" if isinstance(agent, Card) else "plain",
                state=agent.state.value,
                session_id=agent.session_id or None,
                owns=[
                    str(region) for region in agent.regions if region.selectors[0].namespace != sm.NAMESPACE
                ],
            )
            if isinstance(agent, Shelf):
                left_out = f"{agent.name} is mounted without {'; '.join(agent.left_out)}" * bool(
                    agent.left_out
                )
                problem = NOT_XML.sub("", agent.problem or left_out)[:4096]
                entry |= _given(kind="shelf", owns=[str(Path(agent.steps))], problem=problem)
            if isinstance(agent, Card) and agent.record:
                entry |= _given(
                    pending=bool(self._store.fact(f"pending/{agent.name}", bool)),
                    problem=NOT_XML.sub("", agent.problem or self._shortfalls(agent)),
                    service=agent.record.is_service,
                    host=agent.record.host,
                    follows=list(map(str, agent.record.follows)),
                    reports=list(map(str, agent.reports)),
                    module=agent.record.modules,
                    attribute=[
                        {"name": name, "value": value} for name, value in agent.record.attributes.items()
                    ],
                )
            return entry

        agents = (
            agent
            for agent in self._registry.agents
            if not isinstance(agent, Card) or agent.record or agent.standing_by
        )
        role = self._role
        masters = [
            _given(name=name, address=join_address(member.host, member.port), role="standby")
            | ({"role": "active", "term": role.term} if member is role.active else {})
            | _given(problem=NOT_XML.sub("", role.problem) if name == role.name else "")
            for name, member in role.members.items()
        ]
        status = {"domain": self._domain, "master": masters, "sub-agent": list(map(describe, agents))}
        calls = [
            _given(
                client=c.url,
                state=c.state.value,
                since=c.since,
                user=c.user,
                problem=NOT_XML.sub("", c.problem),
            )
            for c in self._calls
        ]
        return {"status": status | {"call-home": calls}}

    def _shortfalls(self, card: Card) -> str:
        store, in_sync = self._store, card.state is State.IN_SYNC
        defaults = disagreement(card, store.schema, store.tree) if in_sync else ""
        return "; ".join(filter(None, (self._rules_left_out(card), defaults)))

    def _rules_left_out(self, card: Card) -> str:
        if not runs_rules([card]):
            return ""
        share = self._rules.share(card, self._store.tree)
        causes = {"has no room for": share.left_out, "lacks the author's rights for": sorted(share.barred)}
        return "; ".join(
            f"{card.name} {cause} {len(names)} of its rules: {', '.join(names[:20])}"
            for cause, names in causes.items()
            if names
        )

    def _monitoring(self) -> object:
        schema, sessions, locks = self._store.schema, self._sessions, self._locks
        offering = dict.fromkeys([*(shelf.schema for shelf in self._registry.shelves.values()), schema])
        namespaces = {
            sub: m.namespace
            for one in offering
            for m in one.modules.values()
            for sub in (m.name, *m.submodules)
        }
        schemas = {
            (model.identifier, model.revision): _given(
                identifier=model.identifier,
                format="yang",
                namespace=namespaces.get(model.identifier, ""),
                location=["NETCONF"],
            )
            | {"version": model.revision}
            for one in offering
            for name, model in one.models.items()
            if name not in one.retired
        }

        def datastore(which: Datastore) -> dict[str, Any]:
            holder = locks.holders.get(which)
            lock = holder and {
                "global-lock": {"locked-by-session": holder, "locked-time": locks.since[which]}
            }
            return _given(name=which.value, locks=lock)

        def session(one: Session) -> dict[str, Any]:
            who = _given(
                session_id=one.id,
                username=one.peer.user,
                source_host=one.peer.host,
                login_time=one.login_time,
            )
            transport = "netconf-tls" if one.peer.credential else "netconf-ssh"
            return who | {"transport": transport} | _counters(one.counts, _OF_A_SESSION)

        return {
            "capabilities": {"capability": yang_library.capabilities(schema)},
            "datastores": {"datastore": [datastore(d) for d in datastores(schema) if d in LOCKABLE]},
            "schemas": {"schema": list(schemas.values())},
            "sessions": {"session": [session(one) for one in sessions.open.values() if one.peer.user]},
            "statistics": {"netconf-start-time": sessions.start_time}
            | _counters(sessions.counts, _OF_ALL_SESSIONS),
        }

    def _streams(self) -> object:
        log = self._notifications.log
        stream = _given(
            name=STREAM,
            description=_ABOUT_THE_STREAM,
            replaySupport=True,
            replayLogCreationTime=timestamp(log.created),
            replayLogAgedTime=log.aged and timestamp(log.aged),
        )
        return {"streams": {"stream": [stream]}}

    def _subscribable_streams(self) -> object:
        log = self._notifications.log
        stream = _given(
            name=STREAM,
            description=_ABOUT_THE_STREAM,
            replay_support=[None],
            replay_log_creation_time=timestamp(log.created),
            replay_log_aged_time=log.aged and timestamp(log.aged),
        )
        return {"stream": [stream]}
