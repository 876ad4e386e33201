"""Adding one VLAN to a short and to a long table that 16 cards follow. Each card is a process."""

import statistics
from contextlib import ExitStack

import uvloop

from benchmarks.lean_client import NETCONF, Client, Server
from benchmarks.measuring import Targets, scratch_chassis
from tests.harness import REPOSITORY

CARDS = [f"c{n}" for n in range(16)]
SMALL, LARGE = 40, 4_000
APPLY_MS, ROUNDS, WARM_UP = 50, 50, 5


def vlans(numbers, operation="create"):
    entries = (f'<vlan nc:operation="{operation}"><id>{n}</id><name>v{n}</name></vlan>' for n in numbers)
    return f'<vlans xmlns="urn:example:switch" xmlns:nc="{NETCONF}">{"".join(entries)}</vlans>'


async def started(chassis, size):
    """Each card's port refers to a VLAN, as in a real switch."""
    chassis.master("--card-timeout", 60)
    for name in CARDS:
        chassis.card(name, "--load", REPOSITORY / "benchmarks/slow_follower.py", wait=False)
    for name in CARDS:
        chassis.await_state(name, "in-sync")
    client = await Client.connect(Server.of(chassis))
    ports = "".join(f"<port><name>{name}</name><vlan>1</vlan></port>" for name in CARDS)
    await client.configure(vlans(range(1, size + 1)) + f'<ports xmlns="urn:example:switch">{ports}</ports>')
    return client


async def add_one(client, number):
    """It is deleted again, so that the table keeps its size."""
    taken = await client.configure(vlans([number]))
    assert taken >= APPLY_MS, "the commit did not wait for the cards"
    await client.configure(vlans([number], "delete"))
    return taken


async def main(targets, stack):
    both = [stack.enter_context(scratch_chassis()) for _ in range(2)]
    clients = [await started(chassis, size) for chassis, size in zip(both, (SMALL, LARGE), strict=True)]
    rounds = [[await add_one(client, LARGE + 1 + n) for client in clients] for n in range(WARM_UP + ROUNDS)]
    small, large = map(statistics.median, zip(*rounds[WARM_UP:], strict=True))
    assert all(chassis.status(name, "pending") == "false" for chassis in both for name in CARDS)
    targets.at_most("one VLAN on 16 followers that take 50 ms / the bound", max(small, large), 100, 1)
    targets.at_most("one VLAN on 16 followers, 4,000 / 40 stored", large, small, 1.5)
    print(f"       less the cards' 50 ms, that is {large - APPLY_MS:.1f} / {small - APPLY_MS:.1f} ms")


if __name__ == "__main__":
    with Targets() as targets, ExitStack() as stack:
        uvloop.run(main(targets, stack))
