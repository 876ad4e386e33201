"""A one-leaf commit through a real card, with 100,000 interfaces stored and with 1,000."""

import random
from functools import partial

from benchmarks.measuring import Targets, medians, scratch_chassis

INTERFACES = "urn:ietf:params:xml:ns:yang:ietf-interfaces"
CARDS = 4


class Subject:
    def __init__(self, chassis, size):
        self.ports = size // CARDS
        chassis.lab("--cards", CARDS, "--ports", self.ports, "--card-timeout", 60)
        self.wire = chassis.connect()
        self.random = random.Random(1)
        self.written = {}
        assert len(self.wire.get_config("/interfaces")[0]) == size

    def commit(self, target, number):
        name = f"eth{self.random.randint(1, CARDS)}/{self.random.randint(1, self.ports)}"
        self.written[name] = f"{target} {number}"
        entry = f"<interface><name>{name}</name><description>{self.written[name]}</description></interface>"
        self.wire.edit(f'<interfaces xmlns="{INTERFACES}">{entry}</interfaces>', target)
        if target == "candidate":
            self.wire.rpc("<commit/>")

    def verify(self):
        stored = {
            e.findtext("{*}name"): e.findtext("{*}description")
            for e in self.wire.get_config("/interfaces")[0]
        }
        assert self.written.items() <= stored.items()


def main():
    with Targets() as targets, scratch_chassis() as first, scratch_chassis() as second:
        subjects = [Subject(first, 100_000), Subject(second, 1_000)]
        for target in ("running", "candidate"):
            large, small = medians(*(partial(subject.commit, target) for subject in subjects))
            targets.at_most(f"one leaf through {target}, 100,000 / 1,000 stored", large, small, 1.5)
        for subject in subjects:
            subject.verify()


if __name__ == "__main__":
    main()
