"""Cardcage beside netconfd, or beside any server with a writable running and ietf-interfaces.

It replaces that server's /interfaces.
"""

import argparse
import asyncio
import random
import statistics
import sys
from contextlib import ExitStack

import uvloop

from backplane.addresses import split_address
from backplane.yang.schema.sources import shipped
from benchmarks.lean_client import Client, Server
from benchmarks.measuring import Targets, resident_mb, scratch_chassis
from tests.harness.netconfd import TOOLS, running_netconfd

SIZE = 10_000
PATIENCE_MS = 6000  # a measure is not repeated once it has taken this long
MODULES = ("ietf-interfaces", "iana-if-type")
_random = random.Random(1)


async def bulk(server, client):
    await client.clear()
    return await client.load(SIZE)


async def one_leaf(server, client):
    name, text = f"eth{_random.randrange(SIZE)}", f"text {_random.random()}"
    taken = await client.describe(name, text)
    assert (await client.read(name))[1] == {name: text}
    return taken


async def keyed(server, client):
    name = f"eth{_random.randrange(SIZE)}"
    taken, found = await client.read(name)
    assert list(found) == [name] and found[name]
    return taken


async def full(server, client):
    taken, found = await client.read()
    assert len(found) == SIZE and all(found.values())
    return taken


async def opening(server, client):
    other = await Client.connect(server)
    await asyncio.sleep(0.05)
    await other.close()
    return other.opening


MEASURES = (
    ("bulk edit of 10,000", bulk, 3, 0.3),
    ("one-leaf edit", one_leaf, 9, 0.02),
    ("keyed get-config", keyed, 300, 0.25),
    ("full get-config", full, 9, 1.0),
    ("opening a connection", opening, 11, 0.2),
)


async def median_of(measure, pair, rounds):
    times = []
    while len(times) < rounds and sum(times) < PATIENCE_MS:
        times.append(await measure(*pair))
    return statistics.median(times)


async def compare(targets, ours, theirs, pid):
    pairs = [(server, await Client.connect(server)) for server in (ours, theirs)]
    await asyncio.sleep(0.2)  # netconfd misses a request that comes with the hello
    for what, measure, rounds, limit in MEASURES:
        times = [await median_of(measure, pair, rounds) for pair in pairs]
        targets.at_most(f"{what}, ours / theirs", *times, limit)
    targets.at_most("the master's memory / netopeer2's", resident_mb(pid), 116, 1, "MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="USER@HOST:PORT", help="a server to use in place of netconfd")
    parser.add_argument("--key", help="the private key to log in to it with")
    given = parser.parse_args()
    with Targets() as targets, ExitStack() as stack:
        if given.against:
            user, _, rest = given.against.rpartition("@")
            if not (user and given.key and (address := split_address(rest, 830))):
                parser.error("give --against USER@HOST:PORT and --key FILE")
            theirs = Server(*address, user, given.key)
        elif all(TOOLS):
            path = ":".join({str(shipped()[name].parent) for name in MODULES}) + ":/usr/share/yuma/modules"
            options = (
                f"--modpath={path}",
                "--target=running",
                "--with-startup=true",
                "--log-level=error",
                *(f"--module={m}" for m in MODULES),
            )
            peer = stack.enter_context(running_netconfd(*options))
            theirs = Server("127.0.0.1", peer.port, peer.user, str(peer.key))
        else:
            sys.exit("install the Debian packages netconfd and openssh-server, or give --against")
        chassis = stack.enter_context(scratch_chassis())
        pid = chassis.master(*(f"--module={name}" for name in MODULES)).pid
        uvloop.run(compare(targets, Server.of(chassis), theirs, pid))


if __name__ == "__main__":
    main()
