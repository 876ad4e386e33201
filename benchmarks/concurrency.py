"""Many cards and many clients at once. Each card is a process."""

import asyncio
import statistics
import time
from itertools import count

import httpx
import uvloop

from benchmarks.lean_client import Client, Server
from benchmarks.measuring import Targets, scratch_chassis
from tests.harness import REPOSITORY

CARDS, CLIENTS, BUSY = 64, 500, 16
SECONDS, ROUNDS = 3, 5


def ports(cards, milliseconds, turn):
    speed = 100 * (turn % 2 + 1) + milliseconds
    entries = "".join(f"<port><name>c{n}</name><speed>{speed}</speed></port>" for n in cards)
    return f'<ports xmlns="urn:example:ports">{entries}</ports>'


def start_cards(chassis, numbers):
    for first in range(0, len(numbers), 8):
        for n in numbers[first : first + 8]:
            chassis.card(f"c{n}", "--load", REPOSITORY / "benchmarks/slow_module.py", wait=False)
        for n in numbers[first : first + 8]:
            chassis.await_state(f"c{n}", "in-sync")


async def commit_rate(clients):
    async def work(number, client):
        for turn in count():
            if time.perf_counter() >= start + SECONDS:
                return turn
            await client.configure(ports([number], 5, turn))

    await clients[0].configure(ports(range(BUSY), 0, 0))
    start = time.perf_counter()
    done = await asyncio.gather(*(work(*pair) for pair in enumerate(clients)))
    return sum(done) / (time.perf_counter() - start)


async def main(targets, chassis):
    chassis.master("--card-timeout", 30)
    start_cards(chassis, range(BUSY))
    server = Server.of(chassis)
    clients = [await Client.connect(server) for _ in range(BUSY)]
    rates = [(await commit_rate(clients), await commit_rate(clients[:1])) for _ in range(ROUNDS)]
    many, one = map(statistics.median, zip(*rates, strict=True))
    targets.at_least("16 clients / 1, on cards that take 5 ms", many, one, 4, "commits a second")
    times = [await clients[0].configure(ports(range(BUSY), 50, turn)) for turn in range(21)]
    targets.at_most("a commit across 16 cards that take 50 ms / the bound", statistics.median(times), 100, 1)

    await asyncio.to_thread(start_cards, chassis, range(BUSY, CARDS))
    clients += [await Client.connect(server) for _ in range(CLIENTS - BUSY)]
    edits = (client.configure(ports([n % CARDS], 1, n // CARDS)) for n, client in enumerate(clients))
    slowest = max(await asyncio.gather(*edits))
    in_sync = sum(chassis.state(f"c{n}") == "in-sync" for n in range(CARDS))
    targets.at_least("cards in sync after 500 clients committed at once", in_sync, CARDS, 1, "cards")
    print(f"       the last of the 500 was answered after {slowest:.0f} ms")
    http, token = chassis.endpoints["http"], (chassis.directory / "page_token").read_text().strip()
    start = time.perf_counter()
    url, headers = f"http://{http['host']}:{http['port']}/snapshot", {"Authorization": f"Bearer {token}"}
    assert len(httpx.get(url, headers=headers, trust_env=False).json()["cards"]) == CARDS
    print(f"       the live page had all {CARDS} cards after {1000 * (time.perf_counter() - start):.0f} ms")


if __name__ == "__main__":
    with Targets() as targets, scratch_chassis() as chassis:
        uvloop.run(main(targets, chassis))
