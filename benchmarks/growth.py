"""Bulk load, start-up and memory from 10,000 interfaces to 100,000, and a small read during a full one."""

import asyncio
import statistics
import time

import uvloop

from benchmarks.lean_client import Client, Server, read_request
from benchmarks.measuring import Targets, resident_mb, scratch_chassis

ROUNDS = 5
MODULES = ("--module=ietf-interfaces", "--module=iana-if-type")


async def longest_wait(server, size, state):
    """Of small reads, one after another, while another client reads everything."""
    reader, prober = await Client.connect(server), await Client.connect(server)
    reading, waits = asyncio.create_task(reader.exchange(read_request(state=state))), []
    while not reading.done():
        taken, found = await prober.read("eth7")
        assert found == {"eth7": "port 7"}
        waits.append(taken)
    assert len(reader.checked(reading.result()[1])[0][0]) == size
    return max(waits)


async def measure(size):
    with scratch_chassis() as chassis:
        master = chassis.master(*MODULES)
        load = await (await Client.connect(Server.of(chassis))).load(size)
        memory = resident_mb(master.pid)
        master.terminate()
        master.wait()
        start = time.perf_counter()
        chassis.master(*MODULES)
        start_up = 1000 * (time.perf_counter() - start)
        return load, start_up, memory, await longest_wait(Server.of(chassis), size, state=True)


async def main(targets):
    rounds = [(await measure(10_000), await measure(100_000)) for _ in range(ROUNDS)]
    small, large = (list(zip(*runs, strict=True)) for runs in zip(*rounds, strict=True))
    for index, (what, unit) in enumerate((("bulk load", "ms"), ("start-up", "ms"), ("memory", "MB"))):
        medians = (statistics.median(side[index]) for side in (large, small))
        targets.at_most(f"{what}, 100,000 / 10,000", *medians, 12, unit)
    targets.at_most("the slowest small read during a full get of 100,000 / the bound", max(large[3]), 100, 1)


if __name__ == "__main__":
    with Targets() as targets:
        uvloop.run(main(targets))
