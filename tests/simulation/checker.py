"""What must hold. The store is judged by what etcd holds, at each entry and again at the end."""

import json

from backplane.errors import RpcError, SetupError
from backplane.netconf.names import CHASSIS
from backplane.storage.store import decode_record
from backplane.yang.data.changes import patch
from backplane.yang.data.tree import EMPTY
from backplane.yang.validation.full_check import validate_tree
from master.redundancy.journal import EtcdJournal
from tests.simulation import rack
from tests.simulation.etcd import PREFIX


class Checker:
    def __init__(self, etcd):
        self._etcd, self._follower, self._stored = etcd, EtcdJournal(etcd, PREFIX), EMPTY
        self._writers = {}
        self.marks = {}  # by commit: the entries that it alone makes, one on each of its cards
        self.acknowledged = []
        self.violations = {}

    def fail(self, promise, detail):
        self._etcd.loop.note(f"BROKEN {promise}: {detail}")
        self.violations.setdefault(promise, detail)

    def wrote(self, writer, term):
        if self._writers.setdefault(term, writer) is not writer:
            self.fail("one writer in a term", f"two masters wrote in term {term}")
        if term < (newest := max(*self._writers, self._etcd.term)) or not self._etcd.term:
            self.fail(
                "no write after its term", f"term {term} wrote once it was over; the newest is {newest}"
            )

    def entry_landed(self, writer, entry):
        term = json.loads(entry.partition(b"\n")[0])["term"]
        self._etcd.loop.note(f"stored: by {writer.name} in term {term}")
        self.wrote(writer, term)
        self._replay(self._follower)

    def _replay(self, journal):
        try:
            records, anew = journal.news()
        except SetupError as error:
            self.fail("the log is readable", str(error))
            return
        self._stored = EMPTY if anew else self._stored
        for record in records:
            self._stored = patch(rack.schema().root, self._stored, decode_record(record)[0])
            if (watts := sum(rack.values(self._stored, "port").values())) > rack.BUDGET:
                self.fail("running is valid", f"the ports draw {watts} W")
        stored = rack.values(self._stored, "mark").keys()
        for number, marks in self.marks.items():
            if marks & stored and marks - stored:
                self.fail("no commit is partly stored", f"commit {number} lacks {sorted(marks - stored)}")

    def acknowledge(self, number):
        self.acknowledged.append(number)
        self._require_stored([number])

    def _require_stored(self, numbers):
        stored = rack.values(self._stored, "mark").keys()
        for number in numbers:
            if self.marks[number] - stored:
                self.fail("acknowledged commits are stored", f"commit {number} is not")

    def _values(self, tree):
        return {name: value for kind in rack.LEAVES for name, value in rack.values(tree, kind).items()}

    def table_edit_failed(self, error):
        """It changed nothing that a follower owns. A follower may refuse it, but not by being away."""
        card = dict(error.info).get(f"{{{CHASSIS}}}card")
        if card in rack.FOLLOWERS and not any(words in error.message for words in ("refused", "stuck")):
            self.fail("an absent follower fails no edit", str(error))

    def compare_references(self, hardware):
        """Of the cards not in doubt. A trunk's VLAN must be on the owner, and on a follower's own."""
        for card, holds in hardware.items():
            vlan = holds.get(f"{card}/trunk")
            for other in (rack.OWNER, *{card} & {*rack.FOLLOWERS}):
                if vlan and other in hardware and vlan not in hardware[other]:
                    self.fail("no reference dangles", f"{card}'s trunk has {vlan}, which {other} lacks")

    def compare_card(self, card):
        wanted = {n: v for n, v in self._values(self._stored).items() if rack.is_held(card.name, n)}
        if card.device.holds != wanted:
            self.fail("cards equal their slices", f"{card.name} has {card.device.holds}, not {wanted}")

    def finish(self, active, cards):
        self._replay(EtcdJournal(self._etcd, PREFIX))
        self._require_stored(self.acknowledged)
        try:
            validate_tree(rack.schema(), self._stored)
        except RpcError as error:
            self.fail("running is valid", str(error))
        if active is None:
            self.fail("the chassis recovers", "no master has all its cards in sync")
            return
        if self._values(active.chassis.store.tree) != self._values(self._stored):
            self.fail("running is what is stored", f"{active.name} serves something else")
        if pending := active.chassis.store.facts("pending", bool):
            self.fail("a pending card catches up", f"{sorted(pending)} are in sync, and still pending")
        for card in cards:
            self.compare_card(card)
