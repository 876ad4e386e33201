"""A lease in etcd, kept alive by a thread so that a long piece of work in the event loop does not lose it."""

from __future__ import annotations

import threading
import time
from contextlib import suppress

from master.redundancy.etcd import Etcd, Unreachable

STALL_SECONDS = 60.0  # an event loop that stands still for longer has hung, and gives the lease up
_SAFETY = 0.9
_RAN_OUT = "its lease in etcd ran out"


class Lease:
    """By this host's clock it ends before etcd can end it, and it never comes back."""

    def __init__(self, etcd: Etcd, seconds: int) -> None:
        self._etcd, self._seconds = etcd, seconds
        self._loop_seen_at = asked = time.monotonic()
        self.id = int(etcd.call("lease/grant", {"TTL": seconds})["ID"])
        self._until = asked + seconds * _SAFETY
        self._ended = threading.Event()
        self.problem = _RAN_OUT
        threading.Thread(target=self._keep, name="lease", daemon=True).start()

    @property
    def is_held(self) -> bool:
        if time.monotonic() >= self._until:
            self._ended.set()
        return not self._ended.is_set()

    def loop_is_alive(self) -> None:
        self._loop_seen_at = time.monotonic()

    def _keep(self) -> None:
        while (
            not self._ended.wait(self._seconds / 10) and time.monotonic() < self._loop_seen_at + STALL_SECONDS
        ):
            asked = time.monotonic()
            try:
                answer = self._etcd.call("lease/keepalive", {"ID": self.id}, self._seconds / 4)
            except Unreachable as error:
                self.problem = str(error)
            else:
                if int(answer.get("result", {}).get("TTL", 0)) <= 0:
                    break
                if self.is_held:
                    self._until, self.problem = asked + self._seconds * _SAFETY, _RAN_OUT
            if not self.is_held:
                break
        self._ended.set()

    def drop(self, why: str) -> None:
        if self.is_held:
            self.problem = why
        self._ended.set()

    def revoke(self) -> None:
        self._ended.set()
        with suppress(Unreachable):  # then it runs out
            self._etcd.call("lease/revoke", {"ID": self.id}, self._seconds / 4)
