"""A one-leaf commit through a real card, against the size of the store and against a bare synced write."""

import argparse
import random
import statistics
import time
from contextlib import ExitStack, closing
from pathlib import Path

import uvloop

from backplane.netconf.parsing import parse_small
from backplane.storage.journal import SqliteJournal
from benchmarks.lean_client import Client, Server, interfaces, read_request
from benchmarks.measuring import Targets, scratch_chassis
from benchmarks.plot import plot

SIZES = (1_000, 10_000, 100_000)
CARDS, ROUNDS, WARM_UP = 4, 300, 20


class Subject:
    def __init__(self, client, size):
        self.client, self.size, self.random, self.written = client, size, random.Random(1), {}

    def _next(self):
        name = f"eth{self.random.randint(1, CARDS)}/{self.random.randint(1, self.size // CARDS)}"
        self.written[name] = f"text {self.random.random()}"
        return name, self.written[name]

    async def on_running(self):
        return await self.client.describe(*self._next())

    async def keyed_read(self):
        taken, found = await self.client.read("eth1/1")
        assert list(found) == ["eth1/1"]
        return taken

    async def by_candidate(self):
        entry = interfaces(
            "<interface><name>{}</name><description>{}</description></interface>".format(*self._next())
        )
        edit = f"<edit-config><target><candidate/></target><config>{entry}</config></edit-config>"
        return (await self.client.rpc(edit))[0] + (await self.client.rpc("<commit/>"))[0]

    async def verify(self):
        stored = (await self.client.read())[1]
        assert len(stored) == self.size and self.written.items() <= stored.items()


async def in_turn(*actions):
    rounds = [[await action() for action in actions] for _ in range(WARM_UP + ROUNDS)]
    return [statistics.median(times) for times in zip(*rounds[WARM_UP:], strict=True)]


def coldness():
    """How much slower this machine runs code that it has not just run, as all of a lone commit's is."""
    request = f"<rpc>{read_request('eth1/1')}</rpc>".encode()

    def parse_after(idle):
        if idle:
            time.sleep(idle)
        start = time.perf_counter()
        parse_small(request)
        return 1e6 * (time.perf_counter() - start)

    return [statistics.median(parse_after(idle) for _ in range(ROUNDS)) for idle in (0, 0.005)]


async def main(targets, stack, picture):
    subjects = []
    for size in SIZES:
        chassis = stack.enter_context(scratch_chassis())
        chassis.lab("--cards", CARDS, "--ports", size // CARDS, "--card-timeout", 60)
        subjects.append(Subject(await Client.connect(Server.of(chassis)), size))
    journal = stack.enter_context(closing(SqliteJournal(chassis.root / "bare.db")))

    async def bare_write():
        start = time.perf_counter()
        journal.append([bytes(600)])
        return 1000 * (time.perf_counter() - start)

    *running, synced = await in_turn(*(subject.on_running for subject in subjects), bare_write)
    candidate = await in_turn(*(subject.by_candidate for subject in subjects))
    reads = await in_turn(*(subject.keyed_read for subject in subjects))
    (alone,) = await in_turn(subjects[1].on_running)
    for subject in subjects:
        await subject.verify()
    targets.at_most("one leaf on running, 100,000 / 1,000 stored", running[-1], running[0], 1.5)
    targets.at_most("one leaf by candidate, 100,000 / 1,000 stored", candidate[-1], candidate[0], 1.5)
    targets.at_most("one leaf with 10,000 stored / a synced write and 3 ms", running[1], synced + 3, 1)
    print(f"       with that lab served alone it takes {alone:.2f} ms; a keyed read takes {reads[1]:.2f} ms")
    warm, cold = coldness()
    print(f"       parsing a small request takes {warm:.0f} us in a loop, {cold:.0f} us after 5 ms idle")
    if picture:
        lines = {
            "on running": running,
            "by candidate": candidate,
            "a bare synced write": [synced] * len(SIZES),
        }
        picture.write_text(plot(SIZES, lines))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, metavar="FILE.svg")
    with Targets() as targets, ExitStack() as stack:
        uvloop.run(main(targets, stack, parser.parse_args().plot))
