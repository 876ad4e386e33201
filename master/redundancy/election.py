"""Who is active. The key `leader` lives by the active master's lease, and its revision is the term."""

from __future__ import annotations

from dataclasses import dataclass

import msgspec

from backplane.netconf.managed import Member
from master.redundancy.etcd import Etcd, created_at, delete, get, past, put
from master.redundancy.lease import Lease


@dataclass(frozen=True)
class View:
    """What etcd says of the masters at one moment."""

    leader: str | None
    term: int
    successor: str | None  # during a switchover, the only one that may stand
    members: dict[str, Member]


class Election:
    """The keys by which a `Candidacy` enters, stands and hands over."""

    def __init__(self, etcd: Etcd, prefix: str) -> None:
        self._etcd = etcd
        self.leader_key, self._successor = f"{prefix}leader", f"{prefix}leader-next"
        self._members = f"{prefix}members/"
        self.watched = (self.leader_key, past(self._members))  # the log lies between

    def view(self) -> View:
        reads = [get(self.leader_key), get(self._successor), get(self._members, past(self._members))]
        leader, successor, members = self._etcd.transact([], reads).found
        found = (msgspec.json.decode(item.value, type=Member) for item in members)
        return View(
            leader[0].value.decode() if leader else None,
            leader[0].created if leader else 0,
            successor[0].value.decode() if successor else None,
            {member.name: member for member in found},
        )

    def enter(self, member: Member, lease: Lease) -> bool:
        """False while another lease has the name."""
        key = self._members + member.name
        return self._etcd.transact(
            [created_at(key, 0)], [put(key, msgspec.json.encode(member), lease.id)]
        ).held

    def stand(self, name: str, lease: Lease) -> int | None:
        """The new term, if it wins."""
        outcome = self._etcd.transact(
            [created_at(self.leader_key, 0)],
            [put(self.leader_key, name.encode(), lease.id), delete(self._successor)],
        )
        return outcome.revision if outcome.held else None

    def name_successor(self, name: str, seconds: int) -> None:
        lease = int(self._etcd.call("lease/grant", {"TTL": seconds})["ID"])
        self._etcd.transact([], [put(self._successor, name.encode(), lease)])
