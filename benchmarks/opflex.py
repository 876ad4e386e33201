"""OpFlex: resolves beside a bare echo server, one change reaching many elements, and a large repository."""

import asyncio
import json
import resource
import subprocess
import sys
from contextlib import contextmanager
from functools import partial

import uvloop

from benchmarks.measuring import Targets, medians, scratch_chassis
from tests.harness.opflex_wire import OpflexWire

XMLNS = 'xmlns="urn:cardcage:yang:opflex"'
SUBTREE = 20
RESOLVE = {"subject": "Group", "policy_uri": "/Group/0/", "prr": 3600}


def entry(uri, parent, value):
    properties = f"<property><name>name</name><string>{uri}</string></property>"
    properties += f"<property><name>value</name><integer>{value}</integer></property>"
    link = f"<parent-uri>{parent}</parent-uri>" if parent else ""
    return f"<object><uri>{uri}</uri><subject>Group</subject>{link}{properties}</object>"


def stocked(chassis, objects):
    chassis.master()
    wire = chassis.connect()
    for start in range(0, objects // SUBTREE, 500):
        roots = [f"/Group/{n}/" for n in range(start, min(start + 500, objects // SUBTREE))]
        entries = (
            entry(f"{r}Rule/{n}/" if n else r, r if n else "", 0) for r in roots for n in range(SUBTREE)
        )
        wire.edit(f"<policy {XMLNS}>{''.join(entries)}</policy>")
    return wire


async def echo(reply):
    """The same stack and the same bytes, and no work: it answers each NUL with a fixed reply."""

    class Echo(asyncio.Protocol):
        def connection_made(self, transport):
            self.transport = transport

        def data_received(self, data):
            self.transport.write(reply * data.count(b"\0"))

    server = await asyncio.get_running_loop().create_server(Echo, "127.0.0.1", 0)
    print(server.sockets[0].getsockname()[1], flush=True)
    await asyncio.sleep(600)


@contextmanager
def echo_server(reply):
    with subprocess.Popen(
        [sys.executable, "-m", __spec__.name, json.dumps(reply, separators=(",", ":"))],
        stdout=subprocess.PIPE,
    ) as server:
        try:
            yield OpflexWire("127.0.0.1", int(server.stdout.readline()))
        finally:
            server.kill()


def resolve(wire, in_flight, total, _round):
    """The client parses and checks every reply."""
    request = json.dumps({"id": 1, "method": "policy_resolve", "params": [RESOLVE]}).encode() + b"\0"
    wire.connection.sendall(request * in_flight)
    sent, received, rest = in_flight, 0, b""
    while received < total:
        *replies, rest = (rest + wire.connection.recv(1 << 20)).split(b"\0")
        more = min(len(replies), total - sent)
        wire.connection.sendall(request * more)
        assert all(len(json.loads(reply)["result"]["policy"]) == SUBTREE for reply in replies)
        sent, received = sent + more, received + len(replies)


class Audience:
    def __init__(self, chassis, size):
        self.operator = stocked(chassis, 1000)
        self.elements = [chassis.element(f"e{n}") for n in range(size)]
        for element in self.elements:
            element.call("policy_resolve", RESOLVE)

    def change(self, number):
        """From the edit being sent to the last element having parsed its update."""
        self.operator.edit(f"<policy {XMLNS}>{entry('/Group/0/Rule/1/', '/Group/0/', number + 1)}</policy>")
        for element in self.elements:
            (changed,) = element.receive()["params"][0]["replace"]
            assert changed["properties"][1]["data"] == number + 1


def main():
    resource.setrlimit(resource.RLIMIT_NOFILE, (4096, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    with Targets() as targets:
        with scratch_chassis() as small, scratch_chassis() as large:
            stocked(small, 1000)
            ours = small.element("bench")
            with echo_server(ours.ask("policy_resolve", RESOLVE)) as bare:
                for in_flight in (1, 64):
                    times = medians(
                        *(partial(resolve, w, in_flight, 1000) for w in (ours, bare)), rounds=15, warm_up=2
                    )
                    targets.at_least(
                        f"resolves, {in_flight} in flight, ours / echo",
                        *(1e6 / t for t in times),
                        0.5,
                        "a second",
                    )
            stocked(large, 100_000)
            times = medians(
                *(partial(resolve, wire, 1, 1) for wire in (large.element("bench"), ours)), rounds=2000
            )
            targets.at_most("a resolve, 100,000 / 1,000 objects stored", *times, 1.5)
        with scratch_chassis() as many, scratch_chassis() as few:
            times = medians(Audience(many, 1000).change, Audience(few, 50).change, rounds=30, warm_up=3)
            targets.at_most("one change reaching 1,000 / 50 elements", *times, 25)


if __name__ == "__main__":
    uvloop.run(echo(sys.argv[1].encode() + b"\0")) if sys.argv[1:] else main()
