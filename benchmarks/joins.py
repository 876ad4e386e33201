"""Loading subscribers, and adding one more, under joins on non-keys, computed keys, two keys and deref()."""

import time
from functools import partial
from itertools import count
from pathlib import Path

from benchmarks.measuring import Targets, medians, scratch_chassis
from tests.harness import Refusal

XMLNS = 'xmlns="urn:example:bench-access"'
GROUP = 50  # subscribers on one Ethernet link, and in one bridge


def member(group, name, link):
    return f"<bridge><name>b{group}</name><member><name>{name}</name><link>{link}</link></member></bridge>"


def subscribers(numbers):
    groups = {number // GROUP: "" for number in numbers}
    links = [f"<link><name>e{group}</name></link>" for group in groups]
    for n in numbers:
        below = f"<kind>vlan</kind><unit><id>0</id></unit><lower>e{n // GROUP}</lower>"
        links.append(f"<link><name>s{n}</name>{below}</link>")
        groups[n // GROUP] += f"<member><name>s{n}.0</name><link>s{n}</link></member>"
    bridges = "".join(f"<bridge><name>b{group}</name>{members}</bridge>" for group, members in groups.items())
    return f"<links {XMLNS}>{''.join(links)}</links><bridges {XMLNS}>{bridges}</bridges>"


class Subject:
    def __init__(self, chassis, size):
        chassis.master("--module", Path(__file__).with_name("bench-access.yang").resolve())
        self.wire, self.numbers, config = chassis.connect(), count(size), subscribers(range(size))
        began = time.perf_counter()
        self.wire.edit(config)
        self.load_ms = (time.perf_counter() - began) * 1000

    def add_one(self, _):
        self.wire.edit(subscribers([next(self.numbers)]))

    def verify(self):
        """The constraints were really on."""
        link = f"<links {XMLNS}><link><name>{{}}</name>{{}}</link></links>"
        for config in (
            f"<bridges {XMLNS}>{member('x', 's1.0', 's7')}</bridges>",
            f"<bridges {XMLNS}>{member('x', 's1.1', 'e0')}</bridges>",
            link.format("s7", "<unit><id>0</id><bridged>false</bridged></unit>"),
            link.format("e0", "<kind>vlan</kind>"),
        ):
            try:
                self.wire.edit(config)
            except Refusal as refusal:
                assert refusal.app_tag == "must-violation", refusal
            else:
                raise AssertionError(f"accepted {config}")


def main():
    with Targets() as targets, scratch_chassis() as one, scratch_chassis() as two, scratch_chassis() as three:
        small, middle, large = Subject(one, 200), Subject(two, 2_000), Subject(three, 20_000)
        targets.at_most("loading subscribers, 20,000 / 2,000", large.load_ms, middle.load_ms, 12)
        many, few = medians(*(partial(Subject.add_one, subject) for subject in (large, small)))
        targets.at_most("one more subscriber, 20,000 / 200 stored", many, few, 1.5)
        for subject in (small, large):
            subject.verify()


if __name__ == "__main__":
    main()
