"""A stand-in for etcd's transactions and leases, and one master's unreliable way to it."""

import itertools
from base64 import b64decode

from master.redundancy.etcd import Declined, Item, Outcome, Unreachable

PREFIX = "/sim/"


def _key(request, name="key"):
    return b64decode(request.get(name, "")).decode()


class MemoryEtcd:
    """It keeps one revision: a journal's whole read happens at one instant here."""

    def __init__(self, loop):
        self.loop, self.items, self.revision = loop, {}, 1
        self.lease_numbers, self.lease_ends, self._leased = itertools.count(1), {}, {}
        self.on_entry = lambda writer, entry: None

    def expire(self):
        for key, lease in list(self._leased.items()):
            if self.lease_ends[lease] <= self.loop.now:
                self.loop.note(f"expired: {key}")
                del self._leased[key]
                self.items.pop(key, None)
                self.revision += 1

    def created(self, key):
        return self.items[key].created if key in self.items else 0

    @property
    def term(self):
        self.expire()
        return self.created(f"{PREFIX}leader")

    def _span(self, request):
        key, end = _key(request), _key(request, "range_end")
        return sorted(k for k in self.items if key <= k < end) if end else [key] * (key in self.items)

    def _holds(self, condition):
        created = {self.created(key) for key in self._span(condition)} or {0}
        return created == {condition["create_revision"]}

    def transact(self, conditions, then, otherwise=(), writer=None):
        self.expire()
        held = all(map(self._holds, conditions))
        operations, found, entries = then if held else otherwise, [], []
        self.revision += any("request_range" not in operation for operation in operations)
        for operation in operations:
            ((kind, request),) = operation.items()
            found.append([])
            if kind == "request_range":
                found[-1] = [self.items[key] for key in self._span(request)[: request["limit"] or None]]
            elif kind == "request_delete_range":
                for key in self._span(request):
                    del self.items[key]
            else:
                key, value = _key(request), b64decode(request["value"])
                self.items[key] = Item(key, value, self.created(key) or self.revision)
                if request["lease"]:
                    self._leased[key] = request["lease"]
                if key.startswith(f"{PREFIX}log/"):
                    entries.append(value)
        for entry in entries:
            self.on_entry(writer, entry)
        return Outcome(held, self.revision, found)


class Connection:
    """What a master has in place of `Etcd`."""

    def __init__(self, etcd, master):
        self.etcd, self._master, self.cut_until = etcd, master, 0.0

    def require_reachable(self):
        if not self._master.alive or self.etcd.loop.now < self.cut_until:
            raise Unreachable("cut off")

    def transact(self, conditions, then, otherwise=()):
        self.require_reachable()
        loop, name = self.etcd.loop, self._master.name
        if not conditions:
            if loop.fault("request lost", name, 0.3):
                raise Unreachable("no answer")
            return self.etcd.transact(conditions, then, otherwise)
        if loop.fault("lease ended early", name):  # as if it froze just after it had looked at its clock
            self.etcd.lease_ends[self._master.lease.id] = loop.now
        if loop.fault("request lost", name):
            raise Unreachable("no answer")
        if loop.fault("etcd full", name):
            raise Declined("out of space")
        outcome = self.etcd.transact(conditions, then, otherwise, self._master)
        if loop.fault("master crashed", f"{name}, as its write landed"):
            self._master.crash()
        elif loop.fault("cut off from etcd", f"{name}, as its write landed"):
            self.cut_until = loop.now + loop.random.uniform(0.1, 1.5)
        elif loop.fault("answer lost", name, 2):
            raise Unreachable("no answer")
        self.require_reachable()
        return outcome


class TimerLease:
    """`Lease`, with a timer for its thread."""

    def __init__(self, connection, seconds):
        connection.require_reachable()
        self._connection, self._etcd, self._seconds = connection, connection.etcd, seconds
        self.id, self.problem = next(self._etcd.lease_numbers), "its lease ran out"
        connection._master.lease = self
        self._extend()
        self._etcd.loop.call_later(seconds / 3, self._keep)

    def _extend(self):
        self._etcd.lease_ends[self.id] = self._etcd.loop.now + self._seconds
        self._until = self._etcd.loop.now + 0.9 * self._seconds

    def _keep(self):
        if not self.is_held:
            return
        self._etcd.loop.call_later(self._seconds / 3, self._keep)
        try:
            self._connection.require_reachable()
        except Unreachable:
            return
        self._extend() if self._etcd.lease_ends[self.id] > self._etcd.loop.now else self.drop("it is gone")

    @property
    def is_held(self):
        return self._etcd.loop.now < self._until

    def vouch(self):
        pass

    def drop(self, why):
        self._until = 0

    def revoke(self):
        self.drop("revoked")
        try:
            self._connection.require_reachable()
        except Unreachable:
            return
        self._etcd.lease_ends[self.id] = 0
