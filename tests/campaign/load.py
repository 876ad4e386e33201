"""Clients that commit across cards, and what must hold of their commits afterwards."""

import itertools
import re
import socket
import threading
import time
from functools import partial

import paramiko

from tests.campaign.table import FOLLOWER, STEPS, table_edit
from tests.harness import Refusal, wait_for
from tests.harness.cued_card import ports

CLIENTS = 3
ANSWER_SECONDS = 3  # then a client looks for the active master again
_PACE_SECONDS = 0.05


def written_by(commit):
    """Each commit has ports of its own, so that no later one can hide its loss."""
    return {f"a/c{commit}": 1, f"b/c{commit}": 1}


def broken_promises(acknowledged, stored, applied):
    """`applied` is what each card's hardware holds, by its name. That is a file, which outlives the card."""
    begun = {name[3:] for name in stored if name[2] == "c"}
    whole = {commit for commit in begun if written_by(commit).items() <= stored.items()}
    return [
        *(f"commit {commit} was acknowledged and is lost" for commit in sorted(set(acknowledged) - begun)),
        *(f"commit {commit} is stored in part" for commit in sorted(begun - whole)),
        *(
            f"card {card} differs from its slice"
            for card, held in applied.items()
            if held != {name: speed for name, speed in stored.items() if name.startswith(f"{card}/")}
        ),
    ]


class Load:
    def __init__(self, rig):
        self.acknowledged, self.refused, self.unanswered = [], [], []
        self.times = []  # of the acknowledgements
        self.table_edits, self.table_failures, self.blocked = [], [], []  # steps; and refusals by a follower
        self._rig, self._stopped = rig, threading.Event()
        work = [partial(self._commit, map(f"{n}-{{}}".format, itertools.count())) for n in range(CLIENTS)]
        work.append(partial(self._edit_table, enumerate(itertools.cycle(STEPS))))
        self._clients = [threading.Thread(target=self._run, args=[one], daemon=True) for one in work]

    @property
    def failures(self):
        return len(self.refused) + len(self.unanswered) + len(self.table_failures)

    def await_table_edits(self, count):
        goal = len(self.table_edits) + count
        wait_for(lambda: len(self.table_edits) >= goal, "edits of the table to go on")

    def _edit_table(self, steps, wire):
        while not self._stopped.wait(_PACE_SECONDS):
            number, step = next(steps)
            try:
                wire.edit(table_edit(step, number))
            except Refusal as refusal:
                if "stuck on purpose" in str(refusal) and "undone" not in str(refusal):
                    self.table_edits.append(step)
                    continue
                self.table_failures.append(step)
                if step == "add" and re.search(rf"\b{FOLLOWER} (failed|cannot)", str(refusal)):
                    self.blocked.append(f"a follower failed an edit of the table: {refusal}")
                if refusal.app_tag == "not-active":
                    return
            except Exception:
                self.table_failures.append(step)
                raise
            else:
                self.table_edits.append(step)

    def _run(self, work):
        while not self._stopped.wait(_PACE_SECONDS):
            try:
                if active := self._rig.active():
                    # paramiko would wait 15 s for a frozen master's banner, and that would pass for a pause.
                    with socket.create_connection((active.host, active.port), 1) as probe:
                        probe.recv(1)
                    with self._rig.connect(active) as wire:
                        wire.connection.settimeout(ANSWER_SECONDS)
                        work(wire)
            except (EOFError, OSError, paramiko.SSHException):
                continue

    def _commit(self, commits, wire):
        while not self._stopped.wait(_PACE_SECONDS):
            commit = next(commits)
            try:
                wire.edit(ports(written_by(commit)))
            except Refusal as refusal:
                self.refused.append(commit)
                if refusal.app_tag == "not-active":
                    return
            except Exception:
                self.unanswered.append(commit)
                raise
            else:
                self.times.append(time.monotonic())
                self.acknowledged.append(commit)

    def __enter__(self):
        for client in self._clients:
            client.start()
        return self

    def __exit__(self, failure, *_):
        self._stopped.set()
        for client in () if failure else self._clients:
            client.join()
