"""A one-leaf commit where every interface is a leafref's target, and under two musts and a unique."""

import random
from functools import partial
from pathlib import Path

from benchmarks.measuring import Targets, medians, scratch_chassis
from tests.harness import Refusal

XMLNS = 'xmlns="urn:example:bench-ports"'
BATCH = 10_000


def interfaces(*entries):
    inner = "".join(f"<interface><name>e{n}</name>{leaves}</interface>" for n, leaves in entries)
    return f"<interfaces {XMLNS}>{inner}</interfaces>"


def services(*entries):
    inner = "".join(f"<service><name>s{n}</name><port>e{port}</port></service>" for n, port in entries)
    return f"<services {XMLNS}>{inner}</services>"


class Subject:
    def __init__(self, chassis, size):
        chassis.master("--module", Path(__file__).with_name("bench-ports.yang").resolve())
        self.wire, self.size, self.random = chassis.connect(), size, random.Random(1)
        for start in range(0, size, BATCH):
            numbers = range(start, min(size, start + BATCH))
            ports = interfaces(*((n, f"<tag>{n}</tag><mtu>1500</mtu>") for n in numbers))
            self.wire.edit(ports + services(*((n, n) for n in numbers)))

    def pick(self):
        return self.random.randrange(self.size)

    def must(self, number):
        self.wire.edit(interfaces((self.pick(), f"<mtu>{600 + number}</mtu>")))

    def unique(self, number):
        self.wire.edit(interfaces((self.pick(), f"<tag>{self.size + number}</tag>")))

    def leafref(self, number):
        self.wire.edit(services((self.pick(), self.pick())))

    def verify(self):
        """The constraints were really on."""
        self.wire.edit(services((0, 0)) + interfaces((0, "<tag>4000000000</tag>")))
        for config, app_tag in (
            (interfaces((0, "<mtu>9000</mtu>")), "must-violation"),
            (interfaces((0, "<mtu>100</mtu>")), "must-violation"),
            (interfaces((1, "<tag>4000000000</tag>")), "data-not-unique"),
            (services((0, self.size)), "instance-required"),
        ):
            try:
                self.wire.edit(config)
            except Refusal as refusal:
                assert refusal.app_tag == app_tag, refusal
            else:
                raise AssertionError(f"accepted {config}")


def main():
    with Targets() as targets, scratch_chassis() as first, scratch_chassis() as second:
        subjects = [Subject(first, 100_000), Subject(second, 1_000)]
        for edit in (Subject.must, Subject.unique, Subject.leafref):
            large, small = medians(*(partial(edit, subject) for subject in subjects))
            targets.at_most(f"one leaf under {edit.__name__}, 100,000 / 1,000 stored", large, small, 1.5)
        for subject in subjects:
            subject.verify()


if __name__ == "__main__":
    main()
